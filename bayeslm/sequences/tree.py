"""Finds what subjects have in common: equal rows, and equal beginnings and ends of sequences."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Ints

#: A tree is folded if that leaves no more than this share of the work.
_WORTHWHILE = 0.7


def distinct(columns: Iterable[Array], size: int) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns: each row's number, and one row for each number."""
    key, bound = np.zeros(size, dtype=np.int64), 1
    for column in columns if size else ():
        if column.dtype.kind == "f":
            codes, found = pd.factorize(column, use_na_sentinel=False)
            if len(found) == size:
                return np.arange(size), np.arange(size)
            low, width = 0, len(found)
        else:
            codes, low = column, int(column.min())
            width = int(column.max()) - low + 1
        if bound * width >= 2**62:
            key, bound = _compact(key, bound)
        if width > 1:
            key = key * width + codes - low
            bound *= width
    key, bound = _compact(key, bound)
    example = np.empty(bound, dtype=np.int64)
    example[key[::-1]] = np.arange(size)[::-1]
    return key, example


def _compact(key: Ints, bound: int) -> tuple[Ints, int]:
    if bound <= 4 * len(key) + 64:
        seen = np.zeros(bound, dtype=bool)
        seen[key] = True
        return (np.cumsum(seen) - 1)[key], int(seen.sum())
    codes, found = pd.factorize(key)
    return codes, len(found)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """Each start, start + 1, ... for its length, all joined."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def _by_family(parent: Ints, step: Ints) -> Ints:
    """An order with siblings together; families of a size too, so that branches are predictable."""
    family, _ = distinct([parent, step], len(parent))
    return np.argsort(np.bincount(family)[family] * len(family) + family, kind="stable")


class Tree(NamedTuple):
    """Nodes as (node, [parent, step, emit]), level by level, and where each sequence ends."""

    nodes: Ints
    ends: Ints
    #: If it is folded: each sequence's tail, and the steps whose matrices the tails transpose.
    tails: Ints = np.empty(0, dtype=np.int64)
    flipped: Ints = np.empty(0, dtype=np.int64)


def grow(lengths: Ints, step: Ints, emit: Ints) -> Tree:
    """The tree of sequences laid end to end."""
    key, _ = distinct([step, emit], len(step))
    longest_first = np.argsort(-lengths, kind="stable")
    first = (np.cumsum(lengths) - lengths)[longest_first]
    alive = np.searchsorted(-lengths[longest_first], -np.arange(lengths.max()))
    node = np.full(len(lengths), -1)
    parents, positions, count, shared = [], [], 0, True
    for level, n in enumerate(alive):
        here = first[:n] + level
        number = example = np.arange(n)
        if shared:
            number, example = distinct([node[:n], key[here]], n)
            # Sequences that have all parted never meet again.
            shared = len(example) < n
            order = _by_family(node[example], step[here[example]])
            number, example = np.argsort(order)[number], example[order]
        parents.append(node[example])
        positions.append(here[example])
        node[:n] = count + number
        count += len(example)
    position = np.concatenate(positions)
    ends = np.empty_like(node)
    ends[longest_first] = node
    return Tree(np.column_stack([np.concatenate(parents), step[position], emit[position]]), ends)


def _promising(n_nodes: int, lengths: Ints, n_matrices: int) -> bool:
    """Whether a tree costs more than a call, shares much already, and has few matrices to copy."""
    return bool(max(500, 1.5 * len(lengths), 50 * n_matrices) < n_nodes < 0.7 * lengths.sum())


def fold(tree: Tree, lengths: Ints, blank: int, free: int, shape: tuple[int, int]) -> Tree:
    """Cut each sequence in two, if that saves work: halves are shared far more than wholes.

    The backward recursion is the forward one with transposed matrices and a start of ones. So a
    second half is one more sequence in the tree, read backwards, and closed by the emission
    ``blank`` of no response. The ones, and then the transposes of ``shape``, go in the cells from
    ``free`` on.
    """
    nodes, n = tree.nodes, len(lengths)
    moves = np.unique(nodes[nodes[:, 0] >= 0, 1])
    if not _promising(len(nodes), lengths, len(moves)):
        return tree
    # The nodes of each sequence, from its last back to its first.
    path, first = np.empty(lengths.sum(), dtype=np.int64), np.cumsum(lengths) - lengths
    node, alive = tree.ends, np.arange(n)
    for back in range(lengths.max()):
        path[first[alive] + back] = node
        going = nodes[node, 0] >= 0
        node, alive = nodes[node[going], 0], alive[going]
    late = (lengths - 1) // 2
    at, opening = ranges(first, late + 1), np.cumsum(late + 1) - late - 1
    step = free + shape[1] * (1 + shape[0] * np.searchsorted(moves, nodes[path[at - 1], 1]))
    emit = nodes[path[at], 2]
    step[opening], emit[opening + late] = free, blank
    tails = grow(late + 1, step, emit)
    # The first halves are already in the tree: they are its lower levels.
    heads = path[first + late]
    kept = np.zeros(len(nodes), dtype=bool)
    kept[path[ranges(first + late, lengths - late)]] = True
    if kept.sum() + len(tails.nodes) + n / 2 > _WORTHWHILE * len(nodes):
        return tree
    number, early, later = np.cumsum(kept) - 1, nodes[kept], tails.nodes
    early[:, 0] = np.where(early[:, 0] < 0, -1, number[early[:, 0]])
    later[:, 0] += len(early) * (later[:, 0] >= 0)
    return Tree(np.vstack([early, later]), number[heads], tails.ends + len(early), moves)
