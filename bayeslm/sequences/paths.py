"""The most probable path, and random paths, of a mixture of chains.

The arrays are logs. ``first`` has the axes (subject, component, state) and holds the component's
weight, the initial probability and the first emission. ``moves`` has the axes (subject, component,
move, from_state, to_state) and holds the transition probability and the emission moved into.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayeslm.arrays import Floats, Ints

#: The search keeps at most this many numbers for the beginnings that could still win.
_FRONTIER = 8_000_000


def log_sum(values: Floats, axis: int) -> Floats:
    top = np.maximum(values.max(axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


def _futures(first: Floats, moves: Floats, reduce: Callable[..., Floats]) -> list[Floats]:
    """For each occasion and state, the best (or the total) of all that follows."""
    future = [np.zeros_like(first)]
    for t in range(moves.shape[2] - 1, -1, -1):
        future.append(reduce(moves[:, :, t] + future[-1][:, :, None, :], axis=-1))
    return future[::-1]


def _walk(
    first: Floats, moves: Floats, future: list[Floats], pick: Callable[[Floats], Ints]
) -> tuple[Ints, Floats]:
    """Choose one state after another by what each promises; returns the paths and their scores."""
    subjects, reach = np.arange(len(first)), first
    path = np.empty((len(first), len(future)), dtype=int)
    for t, ahead in enumerate(future):
        path[:, t] = state = pick(log_sum(reach + ahead, axis=1))
        score = reach[subjects, :, state]
        if t < moves.shape[2]:
            reach = score[:, :, None] + moves[subjects, :, t, state]
    return path, log_sum(score, axis=1)


def sample_paths(first: Floats, moves: Floats, rng: np.random.Generator) -> Ints:
    """One path for each subject, drawn given its responses."""
    future = _futures(first, moves, log_sum)

    def pick(scores: Floats) -> Ints:
        return (scores + rng.gumbel(size=scores.shape)).argmax(-1)

    return _walk(first, moves, future, pick)[0]


def best_paths(first: Floats, moves: Floats) -> tuple[Ints, bool]:
    """The paths that maximise the sum over components, and whether that is proven.

    With one component this is the Viterbi algorithm. With several, each component's own best
    continuation bounds what a beginning can reach, and every beginning that could beat the first
    guess is followed up (branch and bound).
    """
    future = _futures(first, moves, np.max)
    path, score = _walk(first, moves, future, lambda scores: scores.argmax(-1))
    if first.shape[1] == 1:
        return path, True
    subject, reach, proven = np.arange(len(first)), first, True
    trail = []
    for t, ahead in enumerate(future):
        margin = log_sum(reach + ahead[subject], axis=1) - score[subject, None]
        parent, state = np.nonzero(margin > 1e-10)
        margin = margin[parent, state]
        if len(parent) * first[0].size > _FRONTIER:
            keep = np.argsort(-margin)[: _FRONTIER // first[0].size]
            parent, state, margin, proven = parent[keep], state[keep], margin[keep], False
        subject = subject[parent]
        trail.append((parent, state))
        if t < moves.shape[2]:
            reach = reach[parent, :, state][:, :, None] + moves[subject, :, t, state]
    by_margin = np.argsort(-margin, kind="stable")
    winners, best = np.unique(subject[by_margin], return_index=True)
    at = by_margin[best]
    for t in range(len(trail) - 1, -1, -1):
        path[winners, t], at = trail[t][1][at], trail[t][0][at]
    return path, proven
