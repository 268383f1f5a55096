"""The recursions for plain arrays: one initial vector, matrix and emission per subject and time."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.kernel import recursion
from bayeslm.kernel.compiler import entry, inner
from bayeslm.kernel.simd import WIDTH, peek, poke

#: Subjects are taken in blocks whose work arrays stay in the processor's cache.
_BLOCK_NODES = 1024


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
