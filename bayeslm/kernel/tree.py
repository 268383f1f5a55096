"""Finds what subjects have in common: equal rows, and equal beginnings of their sequences."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Ints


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


def grow(lengths: Ints, step: Ints, emit: Ints) -> tuple[Ints, Ints]:
    """The tree of sequences laid end to end: its nodes, level by level, and where each ends."""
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
    return np.column_stack([np.concatenate(parents), step[position], emit[position]]), ends
