"""The posterior density as C functions, which a sampler calls with no Python in between.

The sampler moves in z, and the tape's inputs are ``centre + root @ z``. The rest of z stands for
any group effects, as a `Transport` says. Everything else reaches the functions through one table
of addresses and lengths.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numba
import numpy as np
from numba import types

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel.chunk import Chunk, aligned
from bayeslm.kernel.compiler import callback, inner, viewing
from bayeslm.kernel.exports import EVALUATE, RUN
from bayeslm.kernel.linking import pointer
from bayeslm.kernel.trace import Tape

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc

# The table begins with two counts. Then come the (address, length) of these arrays, and of each
# chunk's ints, floats and effects.
_N_CHUNKS, _N_DRAWS = range(2)
_CENTRE, _ROOT, _TRANSPOSED, _WORK, _SCRATCH, _CODE, _CONSTANTS = range(2, 16, 2)
_FACTS, _SLOPES, _ROOTS, _PLACES, _MOVES_CODE, _MOVES_CONSTANTS, _SPARE, _CHUNKS = range(16, 32, 2)
_EACH_CHUNK = 6
#: What nutpie takes for a point outside the model.
_DIVERGENT = 4
_evaluate, _run = EVALUATE.call, RUN.call
# Only numba can follow the types of a C pointer, and of the array that it is viewed as.
Pointer: TypeAlias = Any
carray: Callable[..., Any] = numba.carray


class Transport(NamedTuple):
    """Takes standard normal numbers w to group effects that are near their conditional posterior.

    At the mode, an effect in units of its deviation is m + e, where m = peak + slopes @ change of
    theta and e = roots @ w. Where the deviation is r times that at the mode, it is
    r k m + sqrt(k) e, with k = 1 / (1 - q + q r^2). That is exact for a normal likelihood of
    reliability q: so large groups are sampled centred, and small ones non-centred.
    """

    #: With the axes (effect, fact): the peak, q, and the deviation at the mode.
    facts: Floats
    slopes: Floats
    #: Each effect's row of its group's root, laid end to end.
    roots: Floats
    #: With the axes (effect, place): its group's first effect, their number, and which r it has.
    places: Ints
    #: From the tape's inputs to the change of theta, and then each r.
    moves: Tape


class Target:
    """One chain's table, and the arrays that it points to."""

    def __init__(
        self, chunks: Sequence[Chunk], tape: Tape, centre: Floats, root: Floats, moved: Transport
    ) -> None:
        size, n_effects = len(centre), len(moved.facts)
        self.transport = moved
        self._arrays = [
            *map(np.ascontiguousarray, (centre, root, root.T)),
            np.empty(3 * size + 4 * n_effects),
            aligned(max(chunk.size for chunk in chunks)),
            tape.code,
            tape.constants,
            *map(np.ascontiguousarray, (moved.facts, moved.slopes, moved.roots)),
            np.ascontiguousarray(moved.places, dtype=np.int32),
            moved.moves.code,
            moved.moves.constants,
            np.empty(2 * moved.moves.n_outputs + 2 * n_effects),
            *(x for c in chunks for x in (c.ints, c.floats, c.effects.astype(np.int32))),
        ]
        places = (x for array in self._arrays for x in (array.ctypes.data, array.size))
        self.table: Ints = np.array([len(chunks), 0, *places], dtype=np.int64)

    @property
    def draws(self) -> int:
        """How many the sampler has made so far."""
        return int(self.table[_N_DRAWS])

    def density(self, z: Floats) -> tuple[float, Floats]:
        """The log density and its gradient, for a sampler in Python."""
        value, gradient = np.empty(1), np.empty(len(z))
        functions()[0].ctypes(len(z), *map(_address, (z, gradient, value)), self.table.ctypes.data)
        return float(value[0]), gradient

    def keep(self, z: Floats) -> Floats:
        """The tape's inputs and the effects."""
        kept = np.empty(len(z))
        functions()[1].ctypes(len(z), len(z), _address(z), _address(kept), self.table.ctypes.data)
        return kept


def _address(array: Floats) -> object:
    return array.ctypes.data_as(ctypes.POINTER(ctypes.c_double))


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


@inner
def _transport(
    facts: Floats,
    slopes: Floats,
    roots: Floats,
    places: Ints,
    w: Floats,
    spare: Floats,
    effects: Floats,
) -> float:
    """Fill in the effects from the moves in ``spare``; returns the log prior density of w."""
    n, total, first_root = len(w), 0.0, 0
    size, kept = len(slopes) // n, spare[len(spare) - 2 * n :]
    for i in range(n):
        m, e, first, width = facts[3 * i], 0.0, places[3 * i], places[3 * i + 1]
        row = slopes[i * size : (i + 1) * size]
        for j in range(size):
            m += row[j] * spare[j]
        for j in range(width):
            e += roots[first_root + j] * w[first + j]
        first_root += width
        r, q = spare[size + places[3 * i + 2]], facts[3 * i + 1]
        k = 1 / (1 - q + q * r * r)
        z = r * k * m + math.sqrt(k) * e
        kept[2 * i], kept[2 * i + 1], effects[i] = m, e, facts[3 * i + 2] * r * z
        total += 0.5 * (math.log(k) - z * z)
    return total


@inner
def _pull_transport(
    facts: Floats,
    slopes: Floats,
    roots: Floats,
    places: Ints,
    d_w: Floats,
    spare: Floats,
    d_effects: Floats,
) -> None:
    """Add the derivatives for w to ``d_w``, and put those for the moves after the moves."""
    n, first_root = len(d_w), 0
    size, n_moves = len(slopes) // n, len(spare) // 2 - n
    d_moves, kept = spare[n_moves : 2 * n_moves], spare[2 * n_moves :]
    for j in range(n_moves):
        d_moves[j] = 0.0
    for i in range(n):
        m, e, at = kept[2 * i], kept[2 * i + 1], size + places[3 * i + 2]
        r, q, sd = spare[at], facts[3 * i + 1], facts[3 * i + 2]
        k = 1 / (1 - q + q * r * r)
        root, fall = math.sqrt(k), -q * r * k
        z = r * k * m + root * e
        d_z = sd * r * d_effects[i] - z
        d_moves[at] += d_z * (k * m * (1 + 2 * r * fall) + fall * root * e)
        d_moves[at] += d_effects[i] * sd * z + fall
        row, d_m = slopes[i * size : (i + 1) * size], d_z * r * k
        for j in range(size):
            d_moves[j] += row[j] * d_m
        for j in range(places[3 * i + 1]):
            d_w[places[3 * i] + j] += roots[first_root + j] * d_z * root
        first_root += places[3 * i + 1]


@viewing
def _place(table: Ints, z: Floats, x: Floats, effects: Floats) -> float:
    """Fill in the tape's inputs and the effects; returns the log prior density of the latter."""
    centre, spare = _floats(table, _CENTRE), _floats(table, _SPARE)
    for i in range(len(x)):
        x[i] = centre[i]
    _add_product(_floats(table, _TRANSPOSED), z[: len(x)], x)
    if not len(effects):
        return 0.0
    _run((_ints(table, _MOVES_CODE), _floats(table, _MOVES_CONSTANTS), 1, x, spare, False))
    facts, slopes, roots = _floats(table, _FACTS), _floats(table, _SLOPES), _floats(table, _ROOTS)
    found: float = _transport(
        facts, slopes, roots, _ints(table, _PLACES), z[len(x) :], spare, effects
    )
    return found


def _density(n: int, z: Pointer, gradient: Pointer, value: Pointer, data: Pointer) -> int:
    table = carray(data, _CHUNKS, np.int64)
    table = carray(data, _CHUNKS + _EACH_CHUNK * table[_N_CHUNKS], np.int64)
    whole, size, work = np.int64(n), table[_CENTRE + 1], _floats(table, _WORK)
    x, own, slope = work[:whole], work[whole : 2 * whole], work[2 * whole : 3 * whole]
    result, effects = carray(gradient, whole), work[3 * whole :]
    for i in range(whole):
        slope[i], result[i] = 0.0, 0.0
    total = _place(table, carray(z, whole), x[:size], effects)
    code, constants = _ints(table, _CODE), _floats(table, _CONSTANTS)
    for at in range(_CHUNKS, len(table), _EACH_CHUNK):
        ints, floats, used = _ints(table, at), _floats(table, at + 2), _ints(table, at + 4)
        for i in range(len(used)):
            x[size + i] = effects[used[i]]
        stop, prior, scratch = size + len(used), 1.0 * (at == _CHUNKS), _floats(table, _SCRATCH)
        total += _evaluate((x[:stop], code, constants, ints, floats, prior, own[:stop], scratch))
        for i in range(size):
            slope[i] += own[i]
        for i in range(len(used)):
            slope[size + used[i]] += own[size + i]
    if len(effects):
        facts, slopes = _floats(table, _FACTS), _floats(table, _SLOPES)
        roots, places, spare = _floats(table, _ROOTS), _ints(table, _PLACES), _floats(table, _SPARE)
        _pull_transport(facts, slopes, roots, places, result[size:], spare, slope[size:])
        code, constants = _ints(table, _MOVES_CODE), _floats(table, _MOVES_CONSTANTS)
        _run((code, constants, 1, x[:size], spare[len(spare) // 2 - len(effects) :], True))
        for i in range(size):
            slope[i] += x[i]
    _add_product(_floats(table, _ROOT), slope[:size], result)
    carray(value, 1)[0] = total
    return 0 if math.isfinite(total) else _DIVERGENT


def _keep(n: int, n_kept: Pointer, z: Pointer, kept: Pointer, data: Pointer) -> int:
    """Keeps the tape's inputs and the effects."""
    table, copy = carray(data, _CHUNKS, np.int64), carray(kept, n)
    table[_N_DRAWS] += 1
    _place(table, carray(z, n), copy[: table[_CENTRE + 1]], copy[table[_CENTRE + 1] :])
    return 0


@cache
def functions() -> tuple[CFunc, CFunc]:
    """The log density with its gradient, and what keeps a draw; as nutpie declares them."""
    EVALUATE.publish()
    RUN.publish()
    size, numbers = types.uint64, types.CPointer(types.float64)
    return (
        callback(_density, types.int64(size, numbers, numbers, numbers, types.voidptr)),
        callback(_keep, types.int64(size, size, numbers, numbers, types.voidptr)),
    )
