"""The type of one number in code that is also run to record a tape."""

from typing import TypeAlias

from bayeslm.kernel.trace import Traced

#: A number, or a traced value that stands for one.
Scalar: TypeAlias = float | Traced
