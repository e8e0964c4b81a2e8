"""The numerical core. It knows nothing of PyMC or pandas."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
Tick = Callable[[], object]  # called at each step of long work, to move a progress bar
