"""The kernel's entries that other compiled code calls by name."""

from __future__ import annotations

from typing import Any

from numba.core import types

from bayeslm.kernel import dense, likelihood, tape
from bayeslm.kernel.linking import FLOATS, INTS, Linked

EVALUATE = Linked(
    likelihood.evaluate,
    types.float64,
    FLOATS,
    INTS,
    FLOATS,
    INTS,
    FLOATS,
    types.float64,
    FLOATS,
    FLOATS,
)
RUN = Linked(tape.run, types.none, INTS, FLOATS, types.int64, FLOATS, FLOATS, types.boolean)


def _array(axes: int) -> Any:
    return types.Array(types.float64, axes, "C")


_GIVEN = (_array(2), _array(4), _array(3))
DENSE = Linked(dense.forward_backward, types.Tuple((FLOATS, *_GIVEN)), *_GIVEN, FLOATS)
LANES = Linked(dense.across_subjects, types.boolean, types.int64, *[FLOATS] * 8)
