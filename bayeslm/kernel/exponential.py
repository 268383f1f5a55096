"""P(t) = exp(tQ) for matrices of rates, with its exact gradient.

For one Q, a step h is chosen so short that the Taylor series of exp(hQ) hardly cancels. Its terms,
and the powers P(h), P(2h), P(4h) and so on, serve all that Q's intervals: t = (m + f)h takes the
series at f, times one power for each binary digit of m. Each cell is then right relative to its
own size, and no eigenvalue is needed. A matrix is k rows of ``stride`` numbers.
"""

from __future__ import annotations

import math

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel.compiler import entry, inner, unrolled
from bayeslm.kernel.simd import WIDTH, accumulate, fma, load, padded, peek, poke, splat, store

#: The expected number of moves out of the fastest state in one step.
_MOVES_IN_STEP = 0.25
#: Terms beyond the longest route between two states; the next is below 1e-15 of a cell.
_EXTRA_TERMS = 13
#: An interval of more than 2 ** this many steps is outside the model.
_MOST_POWERS = 60


def work_size(k: int) -> int:
    """Room for the terms and the powers, their derivatives, and one interval's products."""
    return (2 * (k + _EXTRA_TERMS) + 4 * _MOST_POWERS + 8) * k * padded(k)


@unrolled
def _times(
    k: int,
    stride: int,
    a: Floats,
    left: int,
    turned: bool,
    b: Floats,
    right: int,
    c: Floats,
    out: int,
    keep: float,
) -> None:
    """out = left @ right + keep * out, where left may be ``turned`` to its transpose."""
    down, across = (1, stride) if turned else (stride, 1)
    for u in range(k):
        for i in range(0, stride, WIDTH):
            value = load(c, out + u * stride + i) if keep else splat(0.0)
            for w in range(k):
                weight = splat(peek(a, left + u * down + w * across))
                value = fma(weight, load(b, right + w * stride + i), value)
            store(c, out + u * stride + i, value)


@inner
def _product(
    k: int,
    stride: int,
    a: Floats,
    left: int,
    turned: bool,
    b: Floats,
    right: int,
    c: Floats,
    out: int,
    keep: float,
) -> None:
    if k == WIDTH:
        _times(WIDTH, WIDTH, a, left, turned, b, right, c, out, keep)
    else:
        _times(k, stride, a, left, turned, b, right, c, out, keep)


@inner
def _copy(size: int, a: Floats, source: int, factor: float, b: Floats, out: int) -> None:
    for i in range(0, size, WIDTH):
        store(b, out + i, splat(factor) * load(a, source + i))


@inner
def _clear(size: int, a: Floats, at: int) -> None:
    for i in range(at, at + size, WIDTH):
        store(a, i, splat(0.0))


@inner
def _transpose(k: int, stride: int, a: Floats, source: int, b: Floats, out: int) -> None:
    _clear(k * stride, b, out)
    for u in range(k):
        for v in range(k):
            poke(b, out + v * stride + u, peek(a, source + u * stride + v))


@inner
def _series(size: int, n_terms: int, work: Floats, f: float, out: int) -> None:
    """Horner's rule on the terms, which come first in ``work``."""
    _copy(size, work, (n_terms - 1) * size, 1.0, work, out)
    for n in range(n_terms - 2, -1, -1):
        for i in range(0, size, WIDTH):
            store(work, out + i, fma(splat(f), load(work, out + i), load(work, n * size + i)))


@inner
def _pull_series(size: int, n_terms: int, work: Floats, f: float, source: int, out: int) -> None:
    power = 1.0
    for n in range(1, n_terms):
        power *= f
        for i in range(0, size, WIDTH):
            accumulate(work, out + n * size + i, splat(power) * load(work, source + i))


@inner
def _rescale_rows(k: int, stride: int, work: Floats, at: int) -> None:
    """Without this, each squaring would double the rounding error of a slow state's row."""
    for row in range(at, at + k * stride, stride):
        mass = 0.0
        for v in range(k):
            mass += peek(work, row + v)
        _copy(stride, work, row, 1 / mass, work, row)


@inner
def exponentials(
    k: int,
    stride: int,
    rates: int,
    lengths: Floats,
    out: int,
    apart: int,
    cells: Floats,
    d_cells: Floats,
    work: Floats,
    pull: bool,
) -> None:
    """From ``out`` on, and so far ``apart``, write P for each length, for the Q at ``rates``.

    With ``pull``, add the derivatives for those to the derivatives for Q instead.
    """
    size, n_terms, no = k * stride, k + _EXTRA_TERMS, k < 0
    d_terms, powers = n_terms * size, 2 * n_terms * size
    d_powers, turned = powers + _MOST_POWERS * size, powers + 2 * _MOST_POWERS * size
    partial, spare = powers + 3 * _MOST_POWERS * size, powers + (4 * _MOST_POWERS + 2) * size
    fastest, longest = 0.0, 1e-300
    for u in range(k):
        fastest = max(fastest, -peek(cells, rates + u * stride + u))
    for length in lengths:
        longest = max(longest, length)
    step = min(longest, _MOVES_IN_STEP / fastest) if fastest > 0 else longest
    if not longest < step * 2.0 ** (_MOST_POWERS - 1):
        for i in range(0 if pull else len(lengths)):
            _copy(size, cells, rates, math.nan, cells, out + i * apart)
        return
    _clear(size, work, np.int64(0))
    for u in range(k):
        poke(work, u * stride + u, 1.0)
    for n in range(1, n_terms):
        _copy(size, cells, rates, step / n, work, spare)
        _product(k, stride, work, (n - 1) * size, no, work, spare, work, n * size, 0.0)
    n_powers = 0
    while longest > step and 2.0**n_powers <= longest / step:
        at = powers + n_powers * size
        if n_powers:
            _product(k, stride, work, at - size, no, work, at - size, work, at, 0.0)
        else:
            _series(size, n_terms, work, 1.0, at)
        _rescale_rows(k, stride, work, at)
        if pull:
            _transpose(k, stride, work, at, work, turned + n_powers * size)
        n_powers += 1
    if pull:
        _clear(n_terms * size, work, d_terms)
        _clear(n_powers * size, work, d_powers)

    for i in range(len(lengths)):
        steps = lengths[i] / step
        whole = np.int64(steps) if n_powers else np.int64(0)
        _series(size, n_terms, work, steps - whole, partial)
        at = partial
        for j in range(n_powers):
            if whole >> j & 1:
                _product(k, stride, work, at, no, work, powers + j * size, work, at + size, 0.0)
                at += size
        if not pull:
            _copy(size, work, at, 1.0, cells, out + i * apart)
            continue
        # Each product's derivative takes the place of that product, which is no longer needed.
        _copy(size, d_cells, out + i * apart, 1.0, work, at)
        for j in range(n_powers - 1, -1, -1):
            if whole >> j & 1:
                _product(k, stride, work, at - size, pull, work, at, work, d_powers + j * size, 1.0)
                _product(k, stride, work, at, no, work, turned + j * size, work, at - size, 0.0)
                at -= size
        _pull_series(size, n_terms, work, steps - whole, at, d_terms)
    if not pull:
        return

    for j in range(n_powers - 1, 0, -1):
        above, below = d_powers + j * size, d_powers + (j - 1) * size
        _product(k, stride, work, powers + (j - 1) * size, pull, work, above, work, below, 1.0)
        _product(k, stride, work, above, no, work, turned + (j - 1) * size, work, below, 1.0)
    if n_powers:
        _pull_series(size, n_terms, work, 1.0, d_powers, d_terms)
    _transpose(k, stride, cells, rates, work, spare)
    for n in range(n_terms - 1, 0, -1):
        at = d_terms + n * size
        _copy(size, work, at, step / n, work, at)
        _product(k, stride, work, (n - 1) * size, pull, work, at, d_cells, rates, 1.0)
        _product(k, stride, work, at, no, work, spare, work, at - size, 1.0)


@inner
def _joined(
    k: int,
    stride: int,
    join: Ints,
    columns: Floats,
    cells: Floats,
    d_cells: Floats,
    work: Floats,
    pull: bool,
) -> None:
    left, right, out, kept = np.int64(join[0]), np.int64(join[1]), np.int64(join[2]), join[3]
    size, no, changed = k * stride, k < 0, d_cells if pull else cells
    if right and not pull:
        _product(k, stride, cells, left, no, cells, right, cells, out, 0.0)
    source = out if right or pull else left
    for row in range(0, size, stride):
        for i in range(0, stride, WIDTH):
            value = load(changed, source + row + i) * load(columns, kept * stride + i)
            if pull and not right:
                accumulate(changed, left + row + i, value)
            else:
                store(changed, out + row + i, value)
    if right and pull:
        _product(k, stride, cells, left, pull, d_cells, out, d_cells, right, 1.0)
        _transpose(k, stride, cells, right, work, size)
        _product(k, stride, d_cells, out, no, work, size, d_cells, left, 1.0)


@inner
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
        _joined(k, stride, joins[at:], columns, cells, d_cells, work, pull)
    for at in range(0, len(runs), 5):
        rates, own, out = np.int64(runs[at]), lengths[runs[at + 1] : runs[at + 2]], runs[at + 3]
        apart = runs[at + 4] * k * stride
        exponentials(k, stride, rates, own, np.int64(out), apart, cells, d_cells, work, pull)
    for at in range(0, 0 if pull else len(joins), 4):
        _joined(k, stride, joins[at:], columns, cells, d_cells, work, pull)


@entry
def _each(k: int, stride: int, lengths: Floats, cells: Floats, work: Floats) -> None:
    size = k * stride
    for i in range(len(lengths)):
        own, out = lengths[i : i + 1], (len(lengths) + i) * size
        exponentials(k, stride, i * size, own, out, size, cells, cells, work, k < 0)


def exponential(rates: Floats, lengths: Floats | float) -> Floats:
    """P for ``rates`` with the axes (..., from, to), whose rows sum to 0, after ``lengths``."""
    k = rates.shape[-1]
    lead = np.broadcast_shapes(rates.shape[:-2], np.shape(lengths))
    cells = np.zeros((2, *lead, k, padded(k)))
    cells[0, ..., :k] = rates
    flat = np.array(np.broadcast_to(lengths, lead), dtype=float).ravel()
    _each(k, padded(k), flat, cells.reshape(-1), np.empty(work_size(k)))
    return cells[1, ..., :k].copy()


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
