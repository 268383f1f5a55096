"""The recursions for plain arrays: one initial vector, matrix and emission per subject and time."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.kernel import recursion
from bayeslm.kernel.compiler import entry
from bayeslm.kernel.simd import WIDTH


@entry
def forward_backward(
    initial: Floats, transition: Floats, log_emission: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each subject's log-likelihood, and the derivatives of their sum under ``weights``.

    The arrays are C-contiguous with axes ``initial`` (subject, state), ``transition`` (subject,
    move, from_state, to_state) and ``log_emission`` (subject, time, state). A subject or move axis
    of length 1 is shared. With empty ``weights`` the backward pass is skipped and the derivatives
    are zero. With weights of one, the derivative for ``log_emission`` is P(state | responses).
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
    n_rows, n_nodes = n_initial + n_own * n_moves * k, n * n_times
    if (n_rows + 1) * stride >= 2**31 or n_nodes >= 2**31:
        raise ValueError("these arrays are too large for one call: split the subjects")
    tables, d_tables = np.zeros(n_rows * stride), np.zeros(n_rows * stride)
    emission, d_emission = np.zeros(n_nodes * stride), np.zeros(n_nodes * stride)
    flat_initial, flat_transition = initial.reshape(-1), transition.reshape(-1)
    for row in range(n_rows):
        for u in range(k):
            tables[row * stride + u] = (
                flat_initial[row * k + u]
                if row < n_initial
                else flat_transition[(row - n_initial) * k + u]
            )
    nodes, ends = np.empty(3 * n_nodes, np.int32), np.empty(n, np.int32)
    for t in range(n_times):
        for i in range(n):
            node = t * n + i
            matrix = min(i, n_own - 1) * n_moves + min(t, n_moves) - 1
            row = n_initial + matrix * k if t else min(i, n_initial - 1)
            nodes[3 * node], nodes[3 * node + 1], nodes[3 * node + 2] = node - n, row * stride, node
            ends[i] = node
            for u in range(k):
                emission[node * stride + u] = log_emission[i, t, u]
    work, loglik = np.empty((3 * stride + 3) * n_nodes), np.empty(n)
    scaled = recursion.forward(k, stride, nodes, ends, tables, emission, work, loglik)
    if len(weights):
        recursion.backward(
            k, stride, nodes, ends, tables, emission, work, loglik, scaled, weights,
            d_tables, d_emission,
        )  # fmt: skip
    d_initial, d_transition = np.empty(initial.size), np.empty(transition.size)
    for row in range(n_rows):
        for u in range(k):
            if row < n_initial:
                d_initial[row * k + u] = d_tables[row * stride + u]
            else:
                d_transition[(row - n_initial) * k + u] = d_tables[row * stride + u]
    d_log_emission = np.empty(log_emission.shape)
    for t in range(n_times):
        for i in range(n):
            for u in range(k):
                d_log_emission[i, t, u] = d_emission[(t * n + i) * stride + u]
    return (
        loglik,
        d_initial.reshape(initial.shape),
        d_transition.reshape(transition.shape),
        d_log_emission,
    )
