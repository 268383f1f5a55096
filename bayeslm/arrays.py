"""Array type names and small array helpers shared by every layer."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

# The names tell the reader what an array holds; the checker cannot follow dtypes through NumPy.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
#: Numbers, or traced values that stand for numbers (see `bayeslm.kernel.trace`).
Array = NDArray[Any]
