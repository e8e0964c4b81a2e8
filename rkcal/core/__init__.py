"""The numerical core. It knows nothing of PyMC or pandas."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
