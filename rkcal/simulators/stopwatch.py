"""Time as f's calls measure it, which is the same however many workers make them."""

import math
import statistics
import time
from collections import deque

_RECENT, _LEAST_TIMED = 64, 16  # calls, whose median time is typical
_SLOW = 2.0**-9  # seconds: a call that takes this long outweighs the work between calls
_GRACE = 3  # a deadline that is counted in calls passes anyway after this many times its seconds


class Stopwatch:
    def __init__(self) -> None:
        self.calls = 0
        self._recent: deque[float] = deque(maxlen=_RECENT)
        self._saved = 0.0  # seconds, by workers

    def __reduce__(self) -> tuple[type["Stopwatch"], tuple[()]]:
        """A copy starts anew. A process pool pickles f in another thread, while this one is still counting."""
        return Stopwatch, ()

    def add(self, seconds: float, waited: float) -> None:
        """Count a call that took so many `seconds`, and for which the caller `waited` so many."""
        self.calls += 1
        self._recent.append(seconds)
        self._saved += seconds - waited

    def now(self) -> float:
        """What `time.perf_counter` would say if the caller had made every call itself."""
        return time.perf_counter() + self._saved

    @property
    def typical(self) -> float:
        """The seconds of a call; 0 if too few have been made to tell."""
        return statistics.median(self._recent) if len(self._recent) >= _LEAST_TIMED else 0.0


class Deadline:
    """So many seconds from now, by the stopwatch.

    For a slow f they are turned into a number of calls, at a price that is rounded to a power of two. So small
    changes of pace, from one run to the next or from a worker to the caller, do not change where work stops.
    """

    def __init__(self, stopwatch: Stopwatch, seconds: float) -> None:
        self._stopwatch = stopwatch
        self._last_call = math.inf
        if stopwatch.typical >= _SLOW:
            self._last_call = stopwatch.calls + seconds / 2.0 ** round(math.log2(stopwatch.typical))
            seconds *= _GRACE
        self._end = stopwatch.now() + seconds

    @property
    def passed(self) -> bool:
        return self._stopwatch.calls > self._last_call or self._stopwatch.now() > self._end
