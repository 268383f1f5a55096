"""P(t) = exp(tQ) for matrices of rates, with its exact gradient.

For one Q, a step h is chosen so short that the Taylor series of exp(hQ) hardly cancels. Its terms,
and the powers P(h), P(2h), P(4h) and so on, serve all that Q's intervals: t = (m + f)h takes the
series at f, times one power for each binary digit of m. Where many intervals in a row have one m,
the powers multiply the terms instead. Each cell is right relative to its own size, and no
eigenvalue is needed. A matrix is k rows of ``stride`` numbers, and in the work array
it has at least `WIDTH` rows, so that up to four states share loops of a fixed length.
"""

from __future__ import annotations

import math

import numpy as np
from numba.core import types

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel.compiler import entry, inner, unrolled
from bayeslm.kernel.linking import FLOATS, INTS, Deferred
from bayeslm.kernel.simd import (
    WIDTH,
    fma,
    load,
    padded,
    peek,
    poke,
    splat,
    store,
    total,
)

#: The expected number of moves out of the fastest state in one step.
_MOVES_IN_STEP = 0.25
#: Terms beyond the longest route between two states; the next is below 1e-15 of a cell.
_EXTRA_TERMS = 13
#: An interval of more than 2 ** this many steps is outside the model.
_MOST_POWERS = 60
_BATCH = 100_000


def work_size(k: int) -> int:
    """Room for the terms and the powers, their derivatives, and one interval's products."""
    return (3 * (k + _EXTRA_TERMS) + 4 * _MOST_POWERS + 8) * max(k, WIDTH) * padded(k)


@unrolled
def _product(
    n: int, work: Floats, left: int, turned: bool, right: int, out: int, add: bool
) -> None:
    """Write or ``add`` left @ right, where left may be ``turned`` to its transpose."""
    stride = (n + WIDTH - 1) // WIDTH * WIDTH
    down, across = (1, stride) if turned else (stride, 1)
    for u in range(n):
        for i in range(0, stride, WIDTH):
            value = load(work, out + u * stride + i) if add else splat(0.0)
            for w in range(n):
                weight = splat(peek(work, left + u * down + w * across))
                value = fma(weight, load(work, right + w * stride + i), value)
            store(work, out + u * stride + i, value)


@unrolled
def _copy(size: int, a: Floats, source: int, factor: float, b: Floats, out: int) -> None:
    for i in range(0, size, WIDTH):
        store(b, out + i, splat(factor) * load(a, source + i))


@unrolled
def _clear(size: int, work: Floats, at: int) -> None:
    for i in range(at, at + size, WIDTH):
        store(work, i, splat(0.0))


@unrolled
def _transpose(n: int, stride: int, work: Floats, source: int, out: int) -> None:
    _clear(n * stride, work, out)
    for u in range(n):
        for v in range(n):
            poke(work, out + v * stride + u, peek(work, source + u * stride + v))


@unrolled
def _series(size: int, n_terms: int, work: Floats, terms: int, f: float, out: int) -> None:
    """Horner's rule, on four vectors at once so that none waits. The last four may overlap."""
    x, wide = splat(f), 4 * WIDTH
    for first in range(0, size, wide):
        i = min(first, size - wide)
        a = b = c = d = splat(0.0)
        for at in range(terms + (n_terms - 1) * size + i, terms - 1, -size):
            a, b = fma(x, a, load(work, at)), fma(x, b, load(work, at + WIDTH))
            c, d = fma(x, c, load(work, at + 2 * WIDTH)), fma(x, d, load(work, at + 3 * WIDTH))
        store(work, out + i, a)
        store(work, out + i + WIDTH, b)
        store(work, out + i + 2 * WIDTH, c)
        store(work, out + i + 3 * WIDTH, d)


@unrolled
def _add(size: int, a: Floats, source: int, factor: float, b: Floats, out: int) -> None:
    for i in range(0, size, WIDTH):
        store(b, out + i, fma(splat(factor), load(a, source + i), load(b, out + i)))


@unrolled
def _pull_series(size: int, n_terms: int, work: Floats, d_terms: int, f: float, d_sum: int) -> None:
    power = 1.0
    for at in range(d_terms, d_terms + n_terms * size, size):
        _add(size, work, d_sum, power, work, at)
        power *= f


@unrolled
def _exponentials(
    k: int,
    n: int,
    rates: int,
    lengths: Floats,
    out: int,
    spacing: int,
    cells: Floats,
    d_cells: Floats,
    work: Floats,
    pull: bool,
) -> None:
    """From ``out`` on, with this ``spacing``, write P for each length, for the Q at ``rates``.

    With ``pull``, add the derivatives for those to the derivatives for Q instead.
    """
    stride, n_terms, no, yes = (n + WIDTH - 1) // WIDTH * WIDTH, k + _EXTRA_TERMS, n < 0, n > 0
    size, used = n * stride, k * stride
    terms, d_terms, moved, powers = 0 * size, n_terms * size, 2 * n_terms * size, 3 * n_terms * size
    d_powers, turned = powers + _MOST_POWERS * size, powers + 2 * _MOST_POWERS * size
    partial, own = powers + 3 * _MOST_POWERS * size, powers + (4 * _MOST_POWERS + 2) * size
    spare, d_own = own + size, own + 2 * size
    fastest, longest = 0.0, 1e-300
    for u in range(k):
        fastest = max(fastest, -peek(cells, rates + u * stride + u))
    for i in range(len(lengths)):
        longest = max(longest, peek(lengths, i))
    step, n_powers, reach = min(longest, _MOVES_IN_STEP / (fastest + 1e-300)), 0, 1.0
    while longest > step and reach <= longest / step and n_powers < _MOST_POWERS:
        n_powers, reach = n_powers + 1, 2 * reach
    if n_powers == _MOST_POWERS:
        step, n_powers = math.nan, 0
    _clear(size, work, own)
    _copy(used, cells, rates, 1.0, work, own)
    _clear(size, work, terms)
    for u in range(n):
        poke(work, u * stride + u, 1.0)
    for term in range(1, n_terms):
        _copy(size, work, own, step / term, work, spare)
        _product(n, work, (term - 1) * size, no, spare, term * size, no)
    for at in range(powers, powers + n_powers * size, size):
        if at > powers:
            _product(n, work, at - size, no, at - size, at, no)
        else:
            _series(size, n_terms, work, terms, 1.0, at)
        # Without this, each squaring would double the rounding error of a slow state's row.
        for row in range(at, at + size, stride):
            mass = splat(0.0)
            for i in range(row, row + stride, WIDTH):
                mass = mass + load(work, i)
            _copy(stride, work, row, 1 / total(mass), work, row)
        if pull:
            _transpose(n, stride, work, at, turned + at - powers)
    _clear(n_terms * size * pull, work, d_terms)
    _clear(n_powers * size * pull, work, d_powers)

    stop = np.int64(0)
    while stop < len(lengths):
        first, whole = stop, np.int64(peek(lengths, stop) / step) if n_powers else np.int64(0)
        stop += 1
        while stop < len(lengths) and whole <= peek(lengths, stop) / step < whole + 1:
            stop += 1
        crowded = stop - first > n_terms
        _clear(n_terms * size * crowded * pull, work, moved)
        _clear(size, work, spare)
        for i in range(first, stop if crowded and pull else first):
            _copy(used, d_cells, out + i * spacing, 1.0, work, spare)
            _pull_series(size, n_terms, work, moved, peek(lengths, i) / step - whole, spare)
        # The powers multiply each term of a crowd, or else each interval's series.
        for i in range(n_terms if crowded else stop - first):
            f, at = 0.0 if crowded else peek(lengths, first + i) / step - whole, partial
            if crowded:
                _copy(size, work, i * size, 1.0, work, at)
            elif whole or not pull:
                _series(size, n_terms, work, terms, f, at)
            for j in range(n_powers):
                if whole >> j & 1:
                    _product(n, work, at, no, powers + j * size, at + size, no)
                    at += size
            if not pull:
                if crowded:
                    _copy(size, work, at, 1.0, work, moved + i * size)
                else:
                    _copy(used, work, at, 1.0, cells, out + (first + i) * spacing)
                continue
            # Each product's derivative takes the place of that product, which is no longer needed.
            if crowded:
                _copy(size, work, moved + i * size, 1.0, work, at)
            else:
                _clear(size - used, work, at + used)
                _copy(used, d_cells, out + (first + i) * spacing, 1.0, work, at)
            for j in range(n_powers - 1, -1, -1):
                if whole >> j & 1:
                    _product(n, work, at - size, yes, at, d_powers + j * size, yes)
                    _product(n, work, at, no, turned + j * size, at - size, no)
                    at -= size
            if crowded:
                _add(size, work, at, 1.0, work, d_terms + i * size)
            else:
                _pull_series(size, n_terms, work, d_terms, f, at)
        for i in range(first, stop if crowded and not pull else first):
            _series(size, n_terms, work, moved, peek(lengths, i) / step - whole, spare)
            _copy(used, work, spare, 1.0, cells, out + i * spacing)
    if not pull:
        return

    for below in range((n_powers - 2) * size, -1, -size):
        _product(n, work, powers + below, yes, d_powers + below + size, d_powers + below, yes)
        _product(n, work, d_powers + below + size, no, turned + below, d_powers + below, yes)
    if n_powers:
        _pull_series(size, n_terms, work, d_terms, 1.0, d_powers)
    _transpose(n, stride, work, own, spare)
    _clear(size, work, d_own)
    _copy(used, d_cells, rates, 1.0, work, d_own)
    for term in range(n_terms - 1, 0, -1):
        at = d_terms + term * size
        _copy(size, work, at, step / term, work, at)
        _product(n, work, (term - 1) * size, yes, at, d_own, yes)
        _product(n, work, at, no, spare, at - size, yes)
    _copy(used, work, d_own, 1.0, d_cells, rates)


@inner
def _joined(
    k: int, stride: int, join: Ints, columns: Floats, cells: Floats, d_cells: Floats, pull: bool
) -> None:
    left, right, out, kept = join[0], join[1], join[2], join[3] * stride
    for v in range(k):
        weight = peek(columns, kept + v)
        for u in range(0, k * stride if weight else 0, stride):
            value = 0.0
            for w in range(k):
                first, second = left + u + w, right + w * stride + v
                factor = peek(cells, second) if right else 1.0 * (v == w)
                value += weight * peek(cells, first) * factor
                if pull:
                    gain = weight * peek(d_cells, out + u + v)
                    poke(d_cells, first, peek(d_cells, first) + gain * factor)
                    if right:
                        poke(d_cells, second, peek(d_cells, second) + gain * peek(cells, first))
            poke(cells, out + u + v, value)


@entry
def intervals(
    k: int,
    stride: int,
    runs: Ints,
    lengths: Floats,
    joins: Ints,
    columns: Floats,
    cells: Floats,
    d_cells: Floats,
    work: Floats,
    pull: bool,
) -> None:
    """The matrices of a chunk's intervals, or with ``pull`` their derivatives.

    Each of the ``runs`` is (Q, first length, stop, first P, matrices from one P to the next). Each
    of the ``joins`` is (left, right, product, row of ``columns`` that weighs its columns), where a
    right of 0 is the identity.
    """
    for at in range(len(joins) - 4 if pull else -1, -1, -4):
        _joined(k, stride, joins[at:], columns, cells, d_cells, pull)
    for at in range(0, len(runs), 5):
        rates, own, out = np.int64(runs[at]), lengths[runs[at + 1] : runs[at + 2]], runs[at + 3]
        spacing = runs[at + 4] * k * stride
        given = (rates, own, np.int64(out), spacing, cells, d_cells, work, pull)
        if k <= WIDTH:
            _exponentials(k, np.int64(WIDTH), *given)
        else:
            _exponentials(k, k, *given)
    for at in range(0, 0 if pull else len(joins), 4):
        _joined(k, stride, joins[at:], columns, cells, d_cells, pull)


INTERVALS = Deferred(
    intervals, types.none, *[types.int64] * 2, INTS, FLOATS, INTS, *[FLOATS] * 4, types.boolean
)


def exponential(rates: Floats, lengths: Floats | float) -> Floats:
    """P for ``rates`` with the axes (..., from, to), whose rows sum to 0, after ``lengths``."""
    k, lead = rates.shape[-1], np.broadcast_shapes(rates.shape[:-2], np.shape(lengths))
    rates = np.broadcast_to(rates, (*lead, k, k)).reshape(-1, k, k)
    flat, found = np.array(np.broadcast_to(lengths, lead), float).ravel(), np.empty(rates.shape)
    size, work = k * padded(k), np.empty(work_size(k))
    for first in range(0, len(flat), step := _BATCH // size + 1):
        own = slice(first, first + step)
        n = np.arange(len(flat[own]), dtype=np.int32)
        cells = np.zeros((2, len(n), k, padded(k)))
        cells[0, ..., :k] = rates[own]
        runs, both = np.column_stack([n * size, n, n + 1, (len(n) + n) * size, n]), cells.ravel()
        intervals(k, padded(k), runs.ravel(), flat[own], n[:0], work, both, both, work, False)
        found[own] = cells[1, ..., :k]
    return found.reshape(*lead, k, k)


def integral(rates: Floats, lengths: Floats | float) -> Floats:
    """That of `exponential` from 0 to the ``lengths``. It doubles as I(2t) = I(t) + P(t) I(t)."""
    k = rates.shape[-1]
    moves = np.abs(rates).max(axis=(-2, -1)) * lengths / _MOVES_IN_STEP
    doublings = math.ceil(math.log2(np.nan_to_num(moves, posinf=0).max(initial=1.0)))
    step = np.asarray(lengths) / 2.0**doublings
    found = term = np.eye(k) * step[..., None, None]
    for n in range(2, k + _EXTRA_TERMS):
        term = term @ rates * (step / n)[..., None, None]
        found = found + term
    for n in range(doublings):
        found = found + exponential(rates, step * 2.0**n) @ found
    return np.asarray(found)
