"""Array type names."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
