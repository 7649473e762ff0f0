"""The types of the NumPy arrays that hold one value for each point."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Values: TypeAlias = Mapping[str, Any]  # by symbol name: one number, or one for each point
