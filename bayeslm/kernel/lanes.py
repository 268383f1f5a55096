"""The recursions with one subject in each vector lane, for chains that share their matrices.

Where every subject has emissions of its own there is no work to share, and this is about twice as
fast as vectors across the states. It gives up on sequences that need logs.
"""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.kernel import simd
from bayeslm.kernel.compiler import entry, inner, unrolled
from bayeslm.kernel.recursion import RESCALE_BELOW, SAFE_PROBABILITY
from bayeslm.kernel.simd import LANES, accumulate, by_sign, fma, peek, poke, store, total
from bayeslm.kernel.simd import wide_load as load
from bayeslm.kernel.simd import wide_splat as splat

#: One log is taken for so many occasions, whose masses may each be as small as this.
_MASSES, _LEAST = 6, 1e-50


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
def run(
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
    """As `dense.forward_backward`, on flat arrays; ``d_initial`` is zero. False if it gave up."""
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
