"""The posterior density as C functions, which a sampler calls with no Python in between.

The sampler moves in z, and the tape's inputs are ``centre + root @ z``. Everything else reaches the
functions through one table of addresses and lengths.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

import numba
import numpy as np
from numba import types

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel.chunk import Chunk, aligned
from bayeslm.kernel.compiler import callback, inner, viewing
from bayeslm.kernel.linking import EVALUATE, pointer
from bayeslm.kernel.trace import Tape

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc

# The table begins with two counts. Then come the (address, length) of these arrays, and of each
# chunk's ints and floats.
_N_CHUNKS, _N_DRAWS = range(2)
_CENTRE, _ROOT, _TRANSPOSED, _WORK, _SCRATCH, _CODE, _CONSTANTS, _CHUNKS = range(2, 18, 2)
#: What nutpie takes for a point outside the model.
_DIVERGENT = 4
_evaluate = EVALUATE.call
# Only numba can follow the types of a C pointer, and of the array that it is viewed as.
Pointer: TypeAlias = Any
carray: Callable[..., Any] = numba.carray


class Target:
    """One chain's table, and the arrays that it points to."""

    def __init__(self, chunks: Sequence[Chunk], tape: Tape, centre: Floats, root: Floats) -> None:
        self._arrays = [
            *map(np.ascontiguousarray, (centre, root, root.T)),
            np.empty(3 * len(centre)),
            aligned(max(chunk.size for chunk in chunks)),
            tape.code,
            tape.constants,
            *(array for chunk in chunks for array in (chunk.ints, chunk.floats)),
        ]
        places = (x for array in self._arrays for x in (array.ctypes.data, array.size))
        self.table: Ints = np.array([len(chunks), 0, *places], dtype=np.int64)

    @property
    def draws(self) -> int:
        """How many the sampler has made so far."""
        return int(self.table[_N_DRAWS])


@viewing
def _floats(table: Ints, at: int) -> Floats:
    array: Floats = carray(pointer(table[at]), table[at + 1], np.float64)
    return array


@viewing
def _ints(table: Ints, at: int) -> Ints:
    array: Ints = carray(pointer(table[at]), table[at + 1], np.int32)
    return array


@inner
def _add_product(rows: Floats, weights: Floats, total: Floats) -> None:
    """Add ``weights @ rows``, for a flat square matrix."""
    n = len(weights)
    for i in range(n):
        row, weight = rows[i * n : (i + 1) * n], weights[i]
        for j in range(n):
            total[j] += weight * row[j]


def _density(n: int, z: Pointer, gradient: Pointer, value: Pointer, data: Pointer) -> int:
    table = carray(data, _CHUNKS, np.int64)
    table = carray(data, _CHUNKS + 4 * table[_N_CHUNKS], np.int64)
    size, work, centre = np.int64(n), _floats(table, _WORK), _floats(table, _CENTRE)
    x, own, slope = work[:size], work[size : 2 * size], work[2 * size :]
    result, total = carray(gradient, size), 0.0
    for i in range(size):
        x[i], slope[i], result[i] = centre[i], 0.0, 0.0
    _add_product(_floats(table, _TRANSPOSED), carray(z, size), x)
    code, constants = _ints(table, _CODE), _floats(table, _CONSTANTS)
    for at in range(_CHUNKS, len(table), 4):
        ints, floats, prior = _ints(table, at), _floats(table, at + 2), 1.0 * (at == _CHUNKS)
        total += _evaluate((x, code, constants, ints, floats, prior, own, _floats(table, _SCRATCH)))
        for i in range(size):
            slope[i] += own[i]
    _add_product(_floats(table, _ROOT), slope, result)
    carray(value, 1)[0] = total
    return 0 if math.isfinite(total) else _DIVERGENT


def _keep(n: int, n_kept: Pointer, z: Pointer, kept: Pointer, data: Pointer) -> int:
    carray(data, _CHUNKS, np.int64)[_N_DRAWS] += 1
    source, copy = carray(z, n), carray(kept, n)
    for i in range(len(source)):
        copy[i] = source[i]
    return 0


@cache
def functions() -> tuple[CFunc, CFunc]:
    """The log density with its gradient, and what keeps a draw; as nutpie declares them."""
    EVALUATE.publish()
    size, numbers = types.uint64, types.CPointer(types.float64)
    return (
        callback(_density, types.int64(size, numbers, numbers, numbers, types.voidptr)),
        callback(_keep, types.int64(size, size, numbers, numbers, types.voidptr)),
    )
