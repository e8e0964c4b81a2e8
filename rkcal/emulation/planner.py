"""Share the runs out: to find the best mode, to look for its rivals, and to cover the posterior of each."""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.emulation.evidence import Evidence, Setting
from rkcal.emulation.survey import Survey
from rkcal.emulation.track import CLOUD, Track
from rkcal.simulators.patch import Patch

# In −2 log mass, above the best mode's. It is a share of 1 in 3,000, which allows for a tangent's error.
_PLAUSIBLE = 16
_SHARE_POWER = 0.25  # of a mode's share, in its claim on runs: even a light one must be weighed rightly
_RESERVE = 0.3  # of all the runs, which are kept to cover the posterior
_LAST_RESERVE = 0.2  # the same, while no fit is good
_RIVALS_SHARE = 0.3  # of all the runs, while a fit is good and its patch still needs runs
_AMPLE, _FAIR = 0.05, 0.5  # a patch's whitened error
_PATIENCE = 3  # batches in which a search gains nothing
_CONTENDS = 1.5  # times the least misfit
_MOST_APPROACHES = 2  # batches in a row in which a rival makes for a known mode


class Order(NamedTuple):
    """Runs to make. They are for the survey if there is no `track`."""

    track: Track | None
    predictor: Patch
    etas: Array

    @classmethod
    def of(cls, track: Track, count: int) -> "Order":
        return cls(track, track.patch, track.proposals(count))


class Planner:
    """Ask it for `orders`, `note` how each went, and `finish` before reading its `modes`."""

    def __init__(self, setting: Setting, n_runs: int, rng: np.random.Generator) -> None:
        self.setting = setting
        self.n_runs = n_runs
        self.rng = rng
        self.tracks = [Track(setting, setting.prior_points[:CLOUD])]
        self.spent_on_rivals = 0
        self._looked = False  # whether the last batch looked beyond the known modes
        self._due = set(self.tracks)  # those that have had runs since their last update
        self._given_up: list[Array] = []  # where searches stalled

    @property
    def modes(self) -> list[Track]:
        """The located tracks that may hold a share of the posterior, best first."""
        located = sorted((track for track in self.tracks if track.located), key=lambda track: track.objective)
        return [track for track in located if track.objective <= located[0].objective + _PLAUSIBLE]

    @property
    def searches(self) -> list[Track]:
        return [track for track in self.tracks if not track.located]

    def orders(self, evidence: Evidence, made: int, batch: int) -> list[Order]:
        """The next batch, of this size if so many runs are left."""
        left, good = self.n_runs - made, self.setting.is_good(evidence.misfits.min())
        closing = left <= (_RESERVE if good else _LAST_RESERVE) * self.n_runs
        self.update(evidence, hurry=closing and not self.modes)
        size, modes = min(batch, left), self.modes
        error = max((track.error for track in modes), default=np.inf)
        # Covering and looking take turns, so that the looking can be cut short where covering proves hard.
        allowance = (_RIVALS_SHARE if error < _FAIR else _RIVALS_SHARE / 2) * self.n_runs
        its_turn = error < _FAIR or not self._looked or not good
        may_look = error < _AMPLE or (
            its_turn and not (closing or (good and self.spent_on_rivals >= allowance))
        )
        searches = [track for track in self.searches if may_look or self._leads(track, evidence)]
        # Beside a known mode, a search gets no more of a large batch than it can use in one step.
        share = min(size, max(2 * self.setting.dimensions, size // 2)) if modes else size
        orders = [Order.of(track, share) for track in searches[:1]]
        if may_look and modes and not searches:
            orders.append(self._looking_elsewhere(evidence, share, good))
        self._looked = bool(modes and orders)
        self.spent_on_rivals += _total(orders) if modes and good else 0
        orders += self._covering(modes or searches, size - _total(orders))
        return orders

    def note(self, order: Order, misfits: Array) -> None:
        """The misfits of an order's runs that worked."""
        if order.track is not None:
            order.track.note(misfits)
            self._due.add(order.track)

    def finish(self, evidence: Evidence) -> None:
        self._due.update(self.modes)
        self.update(evidence, hurry=True)

    def update(self, evidence: Evidence, hurry: bool) -> None:
        """In a `hurry`, a search that leads goes on to its posterior, however unsure it is of its optimum."""
        for track in [track for track in self.tracks if track in self._due]:
            if track not in self.tracks:
                continue
            others = self._centres(track)
            located = track.located or track.search(evidence, others, self.rng)
            stalled = track.stalls >= _PATIENCE
            if located or (self._leads(track, evidence) and (stalled or hurry) and not track.approaches):
                track.spread(evidence, others, self.rng)
            elif stalled or track.approaches >= _MOST_APPROACHES:
                self._given_up += [track.centre] if stalled else []
                self.tracks.remove(track)
                continue
            self._merge(track, evidence)
        self._due.clear()

    def _leads(self, track: Track, evidence: Evidence) -> bool:
        return len(self.tracks) == 1 or track.misfit <= _CONTENDS * float(evidence.misfits.min())

    def _centres(self, but: Track | None = None) -> Array:
        """Of the tracks that another must keep away from: any for a search, and else the other modes."""
        tracks = self.modes if but is not None and but.located else self.tracks
        return np.reshape(
            [track.centre for track in tracks if track is not but], (-1, self.setting.dimensions)
        )

    def _merge(self, track: Track, evidence: Evidence) -> None:
        """Of two tracks in one place, the better stays."""
        for other in self.tracks:
            if other is not track and other.located and track.is_one_with(other, evidence):
                better = track.located and track.objective < other.objective
                kept, dropped = (track, other) if better else (other, track)
                kept.misfit = min(kept.misfit, dropped.misfit)
                self.tracks.remove(dropped)
                return

    def _looking_elsewhere(self, evidence: Evidence, count: int, good: bool) -> Order:
        survey = Survey(evidence)
        if not good and survey.is_rough:
            track = Track.restart(survey, self.rng)
        else:
            start = survey.rival(np.array([*self._centres(), *self._given_up]), self.rng)
            if start is None:
                return Order(None, survey.patch, survey.probes(count))
            track = Track.rival(start, survey, self._centres(), self.rng)
        self.tracks.append(track)
        return Order.of(track, count)

    def _covering(self, tracks: list[Track], count: int) -> list[Order]:
        """Each run goes to the mode whose error weighs most, for the runs that it has been given."""
        best = min(track.objective for track in tracks)
        needs = np.array(
            [
                track.error * np.exp(np.nan_to_num(best - track.objective) / 2 * _SHARE_POWER)
                for track in tracks
            ]
        )
        counts = np.zeros(len(tracks), int)
        for _ in range(count):
            counts[np.argmax(needs / (1 + counts))] += 1
        return [Order.of(track, own) for track, own in zip(tracks, counts, strict=True) if own]


def _total(orders: list[Order]) -> int:
    return sum(len(order.etas) for order in orders)
