"""Names for the array types that every layer passes around."""

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.bool_]
Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
