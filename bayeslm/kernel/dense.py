"""The recursions for plain arrays: one initial vector, matrix and emission per subject and time."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.kernel import recursion, simd
from bayeslm.kernel.compiler import entry, inner, unrolled
from bayeslm.kernel.recursion import RESCALE_BELOW, SAFE_PROBABILITY
from bayeslm.kernel.simd import LANES, WIDTH, accumulate, by_sign, fma, peek, poke, store, total
from bayeslm.kernel.simd import wide_load as load
from bayeslm.kernel.simd import wide_splat as splat

#: Subjects are taken in blocks whose work arrays stay in the processor's cache.
_BLOCK_NODES = 1024
#: One log is taken for so many occasions, whose masses may each be as small as this.
_MASSES, _LEAST = 6, 1e-50


@inner
def _pad(k: int, stride: int, n_rows: int, plain: Floats, padded: Floats) -> None:
    for row in range(n_rows):
        for u in range(k):
            poke(padded, row * stride + u, peek(plain, row * k + u))


@inner
def _drain(k: int, stride: int, n_rows: int, padded: Floats, plain: Floats) -> None:
    """Add padded rows to plain ones, and leave zeros behind."""
    for row in range(n_rows):
        for u in range(k):
            poke(plain, row * k + u, peek(plain, row * k + u) + peek(padded, row * stride + u))
            poke(padded, row * stride + u, 0.0)


@entry
def forward_backward(
    initial: Floats, transition: Floats, log_emission: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each subject's log-likelihood, and the derivatives of their sum under ``weights``.

    The arrays are C-contiguous with axes ``initial`` (subject, state), ``transition`` (subject,
    move, from_state, to_state) and ``log_emission`` (subject, time, state). A subject or move axis
    of length 1 is shared. With empty ``weights`` the backward pass is skipped and the derivatives
    are empty. With weights of one, the derivative for ``log_emission`` is P(state | responses).
    """
    n, n_times, k = log_emission.shape
    n_initial, n_own, n_moves = initial.shape[0], transition.shape[0], transition.shape[1]
    if initial.shape[1] != k or transition.shape[2] != k or transition.shape[3] != k:
        raise ValueError("initial, transition and log_emission differ in their number of states")
    if (n_initial != 1 and n_initial != n) or (n_own != 1 and n_own != n):
        raise ValueError("initial and transition need one entry for each subject, or one for all")
    if n_times < 1 or (n_moves != 1 and n_moves != n_times - 1):
        raise ValueError("transition needs one matrix for each of the T - 1 moves, or one for all")
    stride = (k + WIDTH - 1) // WIDTH * WIDTH
    size = max(1, min(n, _BLOCK_NODES // n_times))
    # A block's tables: its initial vectors, and then the rows of its matrices.
    own_rows, most_initial = n_moves * k, min(n_initial, size)
    n_rows, n_nodes = most_initial + min(n_own, size) * own_rows, size * n_times
    if (n_rows + 1) * stride >= 2**31 or n_nodes >= 2**31:
        raise ValueError("one subject's arrays are too large")
    tables, d_tables = np.zeros(n_rows * stride), np.zeros(n_rows * stride)
    emission, d_emission = np.zeros(n_nodes * stride), np.zeros(n_nodes * stride)
    nodes, ends = np.empty(3 * n_nodes, np.int32), np.empty(size, np.int32)
    work, loglik = np.empty((3 * stride + 3) * n_nodes), np.empty(n)
    given = (initial.reshape(-1), transition.reshape(-1), log_emission.reshape(-1))
    pull = len(weights) > 0
    d_initial, d_transition = np.zeros(initial.size * pull), np.zeros(transition.size * pull)
    d_log_emission = np.zeros(log_emission.size * pull)

    for first in range(0, n, size):
        count = min(size, n - first)
        at_initial, at_moves = first * (n_initial > 1) * k, first * (n_own > 1) * own_rows * k
        moves, used = most_initial * stride, count * n_times
        rows = (min(n_initial, count), min(n_own, count) * own_rows, used)
        _pad(k, stride, rows[0], given[0][at_initial:], tables)
        _pad(k, stride, rows[1], given[1][at_moves:], tables[moves:])
        _pad(k, stride, rows[2], given[2][first * n_times * k :], emission)
        for t in range(n_times):
            for i in range(count):
                node, matrix = t * count + i, min(i, n_own - 1) * n_moves + min(t, n_moves) - 1
                nodes[3 * node], nodes[3 * node + 2] = node - count, i * n_times + t
                nodes[3 * node + 1] = (
                    moves + matrix * k * stride if t else min(i, n_initial - 1) * stride
                )
                ends[i] = node
        tree, last, logs = nodes[: 3 * used], ends[:count], emission[: used * stride]
        scaled = recursion.forward(
            k, stride, tree, last, last[:0], tables, logs, work, loglik[first:]
        )
        if pull:
            recursion.backward(
                k, stride, tree, last, last[:0], tables, logs, work, loglik[first:], scaled,
                weights[first:], d_tables, d_emission,
            )  # fmt: skip
            _drain(k, stride, rows[0], d_tables, d_initial[at_initial:])
            _drain(k, stride, rows[1], d_tables[moves:], d_transition[at_moves:])
            _drain(k, stride, rows[2], d_emission, d_log_emission[first * n_times * k :])
    return (
        loglik,
        d_initial.reshape((n_initial * pull, k)),
        d_transition.reshape((n_own * pull, n_moves, k, k)),
        d_log_emission.reshape((n * pull, n_times, k)),
    )


@inner
def _gather(source: Floats, first: int, live: int, size: int, step: int, lanes: Floats) -> None:
    """Rows ``step`` apart, from the ``first``, as (number, lane). Spare lanes repeat the last."""
    for lane in range(LANES):
        at = (first + min(lane, live - 1)) * step
        for j in range(size):
            poke(lanes, j * LANES + lane, peek(source, at + j))


@unrolled
def _forward(k: int, n_times: int, arrays: tuple[Floats, ...]) -> None:
    """Scale the ``emission`` logs and fill ``alpha``, in which each occasion sums to one.

    ``sums`` gets the inverse of each occasion's mass; then the log-likelihood, that without the
    emissions' scales, and the least mass.
    """
    transition, start, emission, alpha, sums, _ = arrays
    shifts, logs, least, product = splat(0.0), splat(0.0), splat(1.0), splat(1.0)
    for t in range(n_times):
        here, matrix = t * k * LANES, (t - 1) * k * k * (len(transition) > k * k)
        top, mass = splat(-1e300), splat(0.0)
        for v in range(k):
            value = load(emission, here + v * LANES)
            top = by_sign(value - top, value, top)
        for v in range(k):
            scaled = simd.exp(load(emission, here + v * LANES) - top)
            store(emission, here + v * LANES, scaled)
            q = splat(0.0) if t else load(start, v * LANES)
            for u in range(k if t else 0):
                move = splat(peek(transition, matrix + u * k + v))
                q = fma(load(alpha, here + (u - k) * LANES), move, q)
            q = q * scaled
            store(alpha, here + v * LANES, q)
            mass = mass + q
        inverse = splat(1.0) / mass
        for v in range(here, here + k * LANES, LANES):
            store(alpha, v, load(alpha, v) * inverse)
        store(sums, t * LANES, inverse)
        shifts, least, product = shifts + top, by_sign(mass - least, least, mass), product * mass
        if t % _MASSES == _MASSES - 1 or t == n_times - 1:
            logs, product = logs + simd.log(product), splat(1.0)
    store(sums, n_times * LANES, shifts + logs)
    store(sums, (n_times + 1) * LANES, logs)
    store(sums, (n_times + 2) * LANES, least)


@unrolled
def _backward(k: int, n_times: int, arrays: tuple[Floats, ...]) -> None:
    """From the weights in ``beta``: counts in ``alpha``, derivatives in ``emission``, ``moves``."""
    transition, beta, emission, alpha, sums, moves = arrays
    for t in range(n_times - 1, -1, -1):
        here, matrix = t * k * LANES, (t - 1) * k * k * (len(transition) > k * k)
        inverse = load(sums, t * LANES)
        for v in range(0, k * LANES, LANES):
            b = load(beta, v)
            store(alpha, here + v, b * load(alpha, here + v))
            store(emission, here + v, b * load(emission, here + v) * inverse)
        for u in range(k if t else 0):
            before, onward = load(alpha, here + (u - k) * LANES), splat(0.0)
            for v in range(k):
                b, cell = load(emission, here + v * LANES), matrix + u * k + v
                onward = fma(splat(peek(transition, cell)), b, onward)
                accumulate(moves, cell * LANES, before * b)
            store(beta, u * LANES, onward)


@inner
def _sweep(k: int, n_times: int, arrays: tuple[Floats, ...], pull: bool) -> None:
    # The commonest numbers of states get loops of their own.
    if k == 2:
        _backward(np.int64(2), n_times, arrays) if pull else _forward(np.int64(2), n_times, arrays)
    elif k == 3:
        _backward(np.int64(3), n_times, arrays) if pull else _forward(np.int64(3), n_times, arrays)
    elif k == 4:
        _backward(np.int64(4), n_times, arrays) if pull else _forward(np.int64(4), n_times, arrays)
    elif k == 5:
        _backward(np.int64(5), n_times, arrays) if pull else _forward(np.int64(5), n_times, arrays)
    else:
        _backward(k, n_times, arrays) if pull else _forward(k, n_times, arrays)


@entry
def across_subjects(
    k: int,
    initial: Floats,
    transition: Floats,
    log_emission: Floats,
    weights: Floats,
    loglik: Floats,
    d_initial: Floats,
    d_transition: Floats,
    d_log_emission: Floats,
) -> bool:
    """As `forward_backward`, on flat arrays, for shared matrices; ``d_initial`` starts at zero.

    Each vector lane holds a subject, which is about twice as fast. It gives up on sequences that
    need logs, and then returns False.
    """
    n = len(loglik)
    size = len(log_emission) // n
    n_times = size // k
    work = np.zeros(LANES * (2 * size + n_times + 4 + k + len(transition)))
    emission, alpha, sums = work, work[size * LANES :], work[2 * size * LANES :]
    beta = sums[(n_times + 4) * LANES :]
    moves, own = beta[k * LANES :], k * (len(initial) > k)
    arrays = (transition, beta, emission, alpha, sums, moves)
    floor = -np.inf
    for cell in range(len(transition)):
        floor = floor if peek(transition, cell) >= SAFE_PROBABILITY else np.log(RESCALE_BELOW)
    for first in range(0, n, LANES):
        live = min(LANES, n - first)
        _gather(log_emission, first, live, size, size, emission)
        _gather(initial, first, live, k, own, beta)
        _sweep(k, n_times, arrays, n < 0)  # no literal, which would be compiled apart
        for lane in range(live):
            at = n_times * LANES + lane
            if not (sums[at + LANES] > floor and sums[at + 2 * LANES] > _LEAST):
                return False
            poke(loglik, first + lane, peek(sums, at))
        if not len(weights):
            continue
        for lane in range(LANES):
            for v in range(k):
                poke(beta, v * LANES + lane, peek(weights, first + lane) if lane < live else 0.0)
        _sweep(k, n_times, arrays, n > 0)
        for lane in range(live):
            for j in range(size):
                poke(d_log_emission, (first + lane) * size + j, peek(alpha, j * LANES + lane))
            for v in range(k):
                at = (first + lane) * own + v
                poke(d_initial, at, peek(d_initial, at) + peek(emission, v * LANES + lane))
    for cell in range(len(d_transition)):
        poke(d_transition, cell, total(load(moves, cell * LANES)))
    return True
