"""The group of renumberings that leave a likelihood the same: its size, and its action on theta."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.errors import ModelError
from bayeslm.likelihood.labels import Labeller, Order, Scope
from bayeslm.parameters.relabelling import Relabelling

#: Some of the generators, to be applied from the last to the first.
Word = tuple[int, ...]
_MOST = 2000


def _product(first: Order, second: Order) -> Order:
    return tuple(first[at] for at in second)


def group_size(generators: list[Order]) -> int:
    """The number of permutations that some generate, by the method of Schreier and Sims."""
    size = len(generators[0]) if generators else 0
    strong: list[list[Order]] = [[] for _ in range(size)]
    # For each point, permutations that fix all earlier ones, by where they take it.
    cosets = [{at: tuple(range(size))} for at in range(size)]

    def sifted(element: Order, level: int) -> Order:
        return _product(tuple(np.argsort(cosets[level][element[level]]).tolist()), element)

    waiting = [(0, element) for element in generators]
    while waiting:
        level, element = waiting.pop()
        rest = element
        for deeper in range(level, size):
            if rest[deeper] not in cosets[deeper]:
                break
            rest = rest if rest[deeper] == deeper else sifted(rest, deeper)
        else:
            continue
        strong[level].append(element)
        found = [_product(element, x) for x in cosets[level].values()]
        while found:
            if (new := found.pop())[level] in cosets[level]:
                waiting.append((level + 1, sifted(new, level)))
            else:
                cosets[level][new[level]] = new
                found += [_product(x, new) for x in strong[level]]
    return math.prod(map(len, cosets))


def _orders(scope: Scope) -> list[Order]:
    """Its rivals, and exchanges of whole blocks, which are all that a nested chain may allow."""
    n, found = len(scope.same), list(scope.rivals)
    for width in (width for width in range(2, n) if n % width == 0):
        blocks = np.arange(n).reshape(-1, width)
        for moved in (np.roll(blocks, 1, 0), blocks[[1, 0, *range(2, len(blocks))]]):
            found += [order] if scope.allows(order := tuple(moved.ravel().tolist())) else []
    return list(dict.fromkeys(found))


class _Map:
    """One renumbering of many thetas, with the log of its Jacobian. Nearly always it is affine."""

    def __init__(self, labeller: Labeller, order: Relabelling, centre: Floats) -> None:
        self.labeller, self.order, self.centre = labeller, order, centre

    def _slopes(self, theta: Floats, step: float) -> tuple[Floats, Floats]:
        points = theta + step * np.eye(len(theta) + 1, len(theta), -1)
        moved = np.array([self.labeller.apply(x, self.order) for x in points])
        return moved[0], (moved[1:] - moved[0]) / step

    @cached_property
    def affine(self) -> tuple[Floats, Floats] | None:
        origin, slopes = self._slopes(self.centre, 1e-3)
        step = 0.02 * np.random.default_rng(0).standard_normal(len(origin))
        found = self.labeller.apply(self.centre + step, self.order)
        return (origin, slopes) if np.abs(found - origin - step @ slopes).max() < 1e-8 else None

    def __call__(self, thetas: Floats) -> tuple[Floats, Floats]:
        if self.affine is not None:
            origin, slopes = self.affine
            # Some power of it changes nothing, so it keeps volumes.
            return origin + (thetas - self.centre) @ slopes, np.zeros(len(thetas))
        moved, slopes = map(np.array, zip(*(self._slopes(x, 1e-6) for x in thetas), strict=True))
        return moved, np.linalg.slogdet(np.nan_to_num(slopes))[1]


class Symmetry:
    """The renumberings of a bound model, whatever its priors."""

    def __init__(self, labeller: Labeller) -> None:
        self.labeller, structure = labeller, labeller.structure
        scopes = [*labeller.state_scopes, labeller.class_scope]
        pairs = [(scope, order) for scope in scopes for order in _orders(scope)]
        every = [(self._permutation(*pair), pair[0].relabelling(pair[1])) for pair in pairs]
        every += [(self._permutation(None, (), flip), flip) for flip in labeller.flips]
        self.permutations = [permutation for permutation, _ in every]
        centre = structure.theta(structure.generic_values())
        self.maps = [_Map(labeller, order, centre) for _, order in every]
        self.size = group_size(self.permutations)

    @property
    def is_affine(self) -> bool:
        return all(each.affine is not None for each in self.maps)

    def invariants(self) -> Floats:
        """In columns, the linear functions of theta that no renumbering changes."""
        size = self.labeller.structure.size
        changes = [each.affine[1] - np.eye(size) for each in self.maps if each.affine is not None]
        _, sizes, rows = np.linalg.svd(np.vstack([np.zeros((size, size)), *changes]), False)
        return rows[(sizes < 1e-6) & self.is_affine].T

    def _permutation(
        self, scope: Scope | None, order: Order, flip: Relabelling | None = None
    ) -> Order:
        """As one of each region's states, the classes, and the two signs in each group."""
        labeller = self.labeller
        firsts = np.array([region[0] for region in labeller.regions])
        by_state = scope is not None and scope.kind == "states"
        reached = scope.covers(firsts) if scope and by_state else np.zeros(len(firsts), dtype=bool)
        pieces = [order if here else labeller.states for here in reached]
        pieces.append(order if scope and not by_state else labeller.classes)
        for group in [x.group for x in labeller.flips if x.group is not None] or [0]:
            pieces.append((1, 0) if flip and flip.group in (None, group) else (0, 1))
        starts = np.cumsum([0, *map(len, pieces)]).tolist()
        return tuple(start + at for start, own in zip(starts, pieces, strict=False) for at in own)

    def apply(self, word: Word, thetas: Floats) -> tuple[Floats, Floats]:
        """The renumbered thetas, and the log of the Jacobian at each."""
        stretch = np.zeros(len(thetas))
        for at in reversed(word):
            thetas, own = self.maps[at](thetas)
            stretch = stretch + own
        return thetas, stretch

    def _walk(
        self, key: Callable[[Word], Hashable], worth: Callable[[Word], bool]
    ) -> Iterator[Word]:
        """One word for each ``key``, as far as they are reached through those ``worth`` it."""
        words, seen = [()], {key(())}  # type: list[Word], set[Hashable]
        for word in words:
            yield word
            for longer in ((*word, at) for at in range(len(self.maps))):
                if (own := key(longer)) not in seen:
                    seen.add(own)
                    words += [longer] * worth(longer)
            if len(words) > _MOST:
                raise ModelError(
                    f"over {_MOST:,} numberings of the states and classes differ in their priors "
                    "or overlap, too many to sum; use fewer states or classes"
                )

    def variants(self, density: Callable[[Floats], Floats], thetas: Floats) -> list[Word]:
        """One renumbering for each distinct form that a log ``density`` takes at some thetas."""
        forms: list[Floats] = []

        def key(word: Word) -> int:
            moved, stretch = self.apply(word, thetas)
            form = density(moved) + stretch
            same = [np.allclose(x, form, rtol=1e-7, atol=1e-3, equal_nan=True) for x in forms]
            forms.extend([form] * (not any(same)))
            return [*same, True].index(True)

        return list(self._walk(key, lambda word: True))

    def near(self, density: Callable[[Floats], Floats], thetas: Floats) -> list[Word]:
        """The renumberings under which a log ``density`` is not negligible at some ``thetas``."""
        own = density(thetas)

        def key(word: Word) -> Order:
            found = tuple(range(len(self.permutations[0]))) if self.permutations else ()
            for at in word:
                found = _product(self.permutations[at], found)
            return found

        def worth(word: Word) -> bool:
            moved, stretch = self.apply(word, thetas)
            return bool((density(moved) + stretch - own > -10).any())

        return list(self._walk(key, worth))
