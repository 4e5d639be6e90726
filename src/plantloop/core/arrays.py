"""The array that the laws' mathematics works on."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
