"""The forward and backward recursions on a tree of shared beginnings.

A node is one occasion of all the sequences that are identical up to it. It has a ``parent``
(negative at the first occasion), a ``step`` (where its initial vector or transition matrix starts
in ``tables``) and an ``emit`` (its row of ``log_emission``). Parents come before their children.
Neighbours with the same parent and step are siblings, and share one product with the matrix.
Every vector over the ``k`` states is padded with zeros to ``stride`` numbers.

A sequence ends at a node, and its likelihood is the sum of that node's vector. Or it has a *tail*:
a second node, which holds the chance of its later responses in each state (see `tree.fold`). Its
likelihood is then the product of the two vectors.

The forward pass is q(t) = diag(phi) Pi' q(t-1). The backward pass is its reverse-mode derivative,
which is the paper's backward recursion summed over all the sequences that pass through a node.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel import simd
from bayeslm.kernel.compiler import inner, unrolled
from bayeslm.kernel.simd import WIDTH, accumulate, fma, load, peek, poke, splat, store, total

RESCALE_BELOW, TOO_SMALL = 1e-100, 1e-250
#: With transition probabilities above this, no state can be lost to underflow and matter later.
SAFE_PROBABILITY = 1e-60


@inner
def _scale_emissions(
    k: int, stride: int, n_emissions: int, log_emission: Floats, emission: Floats, shift: Floats
) -> None:
    for row in range(n_emissions):
        at = row * stride
        top = -1e300
        for u in range(k):
            top = max(top, peek(log_emission, at + u))
        poke(shift, row, top)
        for i in range(at, at + stride, WIDTH):
            store(emission, i, simd.exp(load(log_emission, i) - splat(top)))
        for u in range(k, stride):
            poke(emission, at + u, 0.0)


@unrolled
def _forward_scaled(k: int, arrays: tuple[Any, ...]) -> int:
    """Fill ``alpha``, and ``scales`` with each node's log scale and factor.

    Returns how many nodes were rescaled, or -1 if one was too small for that.
    """
    nodes, tables, emission, shift, alpha, scales, predicted = arrays
    stride, rescaled = (k + WIDTH - 1) // WIDTH * WIDTH, 0
    last_parent, last_step = -1, -1
    for n in range(len(nodes) // 3):
        at = np.uint64(3 * n)
        parent, step, emit = nodes[at], nodes[at + np.uint64(1)], nodes[at + np.uint64(2)]
        out, source = n * stride, parent * stride
        sibling = parent == last_parent and step == last_step
        last_parent, last_step, mass = parent, step, splat(0.0)
        for i in range(0, stride, WIDTH):
            if sibling:
                q = load(predicted, i)
            else:
                q = load(tables, step + i)
                if parent >= 0:
                    q = q * splat(peek(alpha, source))
                    for u in range(1, k):
                        row = load(tables, step + u * stride + i)
                        q = fma(splat(peek(alpha, source + u)), row, q)
                store(predicted, i, q)
            q = q * load(emission, emit * stride + i)
            store(alpha, out + i, q)
            mass = mass + q
        log_scale = peek(shift, emit) + (peek(scales, 2 * parent) if parent >= 0 else 0.0)
        factor, size = 1.0, total(mass)
        if size < RESCALE_BELOW:
            if size < TOO_SMALL:
                return -1
            rescaled += 1
            factor = 1.0 / size
            log_scale += math.log(size)
            for i in range(out, out + stride, WIDTH):
                store(alpha, i, load(alpha, i) * splat(factor))
        poke(scales, 2 * n, log_scale)
        poke(scales, 2 * n + 1, factor)
    return rescaled


@unrolled
def _pull_row(k: int, u: int, move: tuple[Any, ...]) -> Any:
    """Add to the derivatives of the moves from state u; the lanes returned sum to its beta."""
    tables, d_tables, alpha, beta, step, source, here = move
    stride, onward = (k + WIDTH - 1) // WIDTH * WIDTH, splat(0.0)
    if u < k:
        before = splat(peek(alpha, source + u))
        for i in range(0, stride, WIDTH):
            b, cell = load(beta, here + i), step + u * stride + i
            onward = fma(load(tables, cell), b, onward)
            store(d_tables, cell, fma(before, b, load(d_tables, cell)))
    return onward


@unrolled
def _backward_scaled(k: int, arrays: tuple[Any, ...]) -> None:
    nodes, tables, emission, alpha, scales, beta, d_tables, d_log_emission = arrays
    stride, sibling = (k + WIDTH - 1) // WIDTH * WIDTH, False
    for n in range(len(nodes) // 3 - 1, -1, -1):
        at = np.uint64(3 * n)
        parent, step, emit = nodes[at], nodes[at + np.uint64(1)], nodes[at + np.uint64(2)]
        here, source = n * stride, parent * stride
        factor = splat(peek(scales, 2 * n + 1))
        for i in range(0, stride, WIDTH):
            b = load(beta, here + i)
            accumulate(d_log_emission, emit * stride + i, b * load(alpha, here + i))
            b = b * load(emission, emit * stride + i) * factor
            if parent < 0:
                accumulate(d_tables, step + i, b)
            elif sibling:
                b = b + load(beta, here + stride + i)
            store(beta, here + i, b)
        # A node with a parent is never the first. The first of some siblings acts for them all.
        sibling = (
            parent >= 0 and nodes[at - np.uint64(3)] == parent and nodes[at - np.uint64(2)] == step
        )
        if parent < 0 or sibling:
            continue
        move = (tables, d_tables, alpha, beta, step, source, here)
        for u in range(0, stride, WIDTH):
            a, b = _pull_row(k, u, move), _pull_row(k, u + 1, move)
            c, d = _pull_row(k, u + 2, move), _pull_row(k, u + 3, move)
            accumulate(beta, source + u, simd.totals(a, b, c, d))


@inner
def _any_tiny(k: int, stride: int, nodes: Ints, tables: Floats) -> bool:
    for n in range(len(nodes) // 3):
        for u in range(k if nodes[3 * n] >= 0 else 0):
            for v in range(k):
                if peek(tables, nodes[3 * n + 1] + u * stride + v) < SAFE_PROBABILITY:
                    return True
    return False


@inner
def _forward_logs(
    k: int, stride: int, nodes: Ints, tables: Floats, log_emission: Floats, alpha: Floats
) -> None:
    """Fill ``alpha`` with logs: slower, but a state may fall any distance behind and come back."""
    for n in range(len(nodes) // 3):
        parent, step, emit = nodes[3 * n], nodes[3 * n + 1], nodes[3 * n + 2]
        for v in range(k):
            top, mass = 0.0, peek(tables, step + v)
            if parent >= 0:
                top, mass = -1e300, 0.0
                for u in range(k):
                    if peek(tables, step + u * stride + v) != 0:
                        top = max(top, peek(alpha, parent * stride + u))
                for u in range(k):
                    gap = min(peek(alpha, parent * stride + u) - top, 0.0)
                    mass += peek(tables, step + u * stride + v) * math.exp(gap)
            value = top + math.log(mass) + peek(log_emission, emit * stride + v)
            poke(alpha, n * stride + v, value)


@inner
def _backward_logs(
    k: int,
    stride: int,
    nodes: Ints,
    tables: Floats,
    log_emission: Floats,
    alpha: Floats,
    counts: Floats,
    d_tables: Floats,
    d_log_emission: Floats,
) -> None:
    for n in range(len(nodes) // 3 - 1, -1, -1):
        parent, step, emit = nodes[3 * n], nodes[3 * n + 1], nodes[3 * n + 2]
        for v in range(k):
            count = peek(counts, n * stride + v)
            if count == 0:
                continue
            at = emit * stride + v
            poke(d_log_emission, at, peek(d_log_emission, at) + count)
            predicted = peek(alpha, n * stride + v) - peek(log_emission, at)
            for u in range(k if parent >= 0 else 1):
                cell, source = step + u * stride + v, parent * stride + u
                before = peek(alpha, source) if parent >= 0 else 0.0
                slope = count * math.exp(min(before - predicted, 650.0))
                poke(d_tables, cell, peek(d_tables, cell) + slope)
                if parent >= 0:
                    poke(counts, source, peek(counts, source) + slope * peek(tables, cell))


@unrolled
def _mass(stride: int, ends: Ints, tails: Ints, alpha: Floats, s: int) -> float:
    """A sequence's likelihood, apart from the scales."""
    lanes = splat(0.0)
    for i in range(0, stride, WIDTH):
        later = load(alpha, tails[np.uint64(s)] * stride + i) if len(tails) else splat(1.0)
        lanes = fma(load(alpha, ends[np.uint64(s)] * stride + i), later, lanes)
    mass: float = total(lanes)
    return mass


@inner
def _ends_scaled(
    stride: int, ends: Ints, tails: Ints, alpha: Floats, scales: Floats, loglik: Floats
) -> bool:
    """Fill ``loglik``, unless a sequence's two vectors hardly overlap."""
    for s in range(len(ends)):
        mass = _mass(stride, ends, tails, alpha, s)
        if mass < TOO_SMALL:
            return False
        poke(loglik, s, mass)
    whole = len(ends) // WIDTH * WIDTH
    for s in range(0, whole, WIDTH):
        store(loglik, s, simd.log(load(loglik, s)))
    for s in range(len(ends)):
        value = peek(loglik, s) if s < whole else math.log(peek(loglik, s))
        value += peek(scales, 2 * tails[np.uint64(s)]) if len(tails) else 0.0
        poke(loglik, s, value + peek(scales, 2 * ends[np.uint64(s)]))
    return True


@inner
def _log_joint(stride: int, ends: Ints, tails: Ints, alpha: Floats, s: int, u: int) -> float:
    later = peek(alpha, tails[s] * stride + u) if len(tails) else 0.0
    joint: float = peek(alpha, ends[s] * stride + u) + later
    return joint


def work_size(stride: int, n_nodes: int, n_emissions: int) -> int:
    """The length of the work array that `forward` and `backward` share."""
    return (2 * stride + 2) * n_nodes + (stride + 1) * n_emissions


@inner
def forward(
    k: int,
    stride: int,
    nodes: Ints,
    ends: Ints,
    tails: Ints,
    tables: Floats,
    log_emission: Floats,
    work: Floats,
    loglik: Floats,
) -> bool:
    """The log-likelihood of the sequence ending at each of ``ends``; says if it ran scaled."""
    n_nodes, n_emissions = len(nodes) // 3, len(log_emission) // stride
    emission = work[2 * stride * n_nodes :]
    scales = emission[stride * n_emissions :]
    shift = scales[2 * n_nodes :]
    _scale_emissions(k, stride, n_emissions, log_emission, emission, shift)
    arrays = (nodes, tables, emission, shift, work, scales, work[stride * n_nodes :])
    # The commonest numbers of states get loops of their own, which are twice as fast.
    if k == 2:
        rescaled = _forward_scaled(np.int64(2), arrays)
    elif k == 3:
        rescaled = _forward_scaled(np.int64(3), arrays)
    elif k == 4:
        rescaled = _forward_scaled(np.int64(4), arrays)
    elif k == 5:
        rescaled = _forward_scaled(np.int64(5), arrays)
    else:
        rescaled = _forward_scaled(k, arrays)
    scaled = rescaled == 0 or (rescaled > 0 and not _any_tiny(k, stride, nodes, tables))
    if scaled and _ends_scaled(stride, ends, tails, work, scales, loglik):
        return True
    _forward_logs(k, stride, nodes, tables, log_emission, work)
    for s in range(len(ends)):
        top, mass = -1e300, 0.0
        for u in range(k):
            top = max(top, _log_joint(stride, ends, tails, work, s, u))
        for u in range(k):
            mass += math.exp(_log_joint(stride, ends, tails, work, s, u) - top)
        poke(loglik, s, top + math.log(mass))
    return False


@inner
def backward(
    k: int,
    stride: int,
    nodes: Ints,
    ends: Ints,
    tails: Ints,
    tables: Floats,
    log_emission: Floats,
    work: Floats,
    loglik: Floats,
    scaled: bool,
    weights: Floats,
    d_tables: Floats,
    d_log_emission: Floats,
) -> None:
    """Add the derivatives of sum(weights * loglik), after `forward` on the same arrays.

    The derivative for a log emission is an expected count; that for a probability is an
    expected count divided by the probability.
    """
    n_nodes, n_emissions = len(nodes) // 3, len(log_emission) // stride
    beta = work[stride * n_nodes :]
    emission = work[2 * stride * n_nodes :]
    scales = emission[stride * n_emissions :]
    for i in range(0, stride * n_nodes, WIDTH):
        store(beta, i, splat(0.0))
    for s in range(len(ends)):
        at, weight = ends[np.uint64(s)] * stride, peek(weights, s)
        tail = tails[np.uint64(s)] * stride if len(tails) else -1
        if scaled:
            share = splat(weight / _mass(stride, ends, tails, work, s))
            for i in range(0, stride, WIDTH):
                if tail < 0:
                    accumulate(beta, at + i, share)
                else:
                    accumulate(beta, at + i, share * load(work, tail + i))
                    accumulate(beta, tail + i, share * load(work, at + i))
        elif peek(loglik, s) > -math.inf:
            for u in range(k):
                joint = _log_joint(stride, ends, tails, work, s, u)
                count = weight * math.exp(joint - peek(loglik, s))
                poke(beta, at + u, peek(beta, at + u) + count)
                if tail >= 0:
                    poke(beta, tail + u, peek(beta, tail + u) + count)
    arrays = (nodes, tables, emission, work, scales, beta, d_tables, d_log_emission)
    if not scaled:
        _backward_logs(k, stride, nodes, tables, log_emission, work, beta, d_tables, d_log_emission)
    elif k == 2:
        _backward_scaled(np.int64(2), arrays)
    elif k == 3:
        _backward_scaled(np.int64(3), arrays)
    elif k == 4:
        _backward_scaled(np.int64(4), arrays)
    elif k == 5:
        _backward_scaled(np.int64(5), arrays)
    else:
        _backward_scaled(k, arrays)
