"""Starts made by rearranging a mode, which lead to modes that few random starts reach.

A poor mode usually has most things right. It spends two states on one group and one on two
(Ueda and others, 2000), or it has two states the wrong way round in one class or at some waves.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import combinations, permutations, product, zip_longest

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel import likelihood
from bayeslm.kernel.simd import padded
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.labels import Labeller, Scope
from bayeslm.model.structure import Structure
from bayeslm.parameters import Parameter
from bayeslm.parameters.relabelling import CLASS_AXES, STATE_AXES, Relabelling, is_period
from bayeslm.parts.base import Table, Values

Move = Callable[[], Values]
#: Probabilities start no lower than this, so that a state can take over another's responses.
_FLOOR = 0.01
_SPLIT_NOISE, _SHAKE_NOISE, _CHAIN_NOISE = 1.0, 0.7, 1.8
_NEW_CHAINS, _ALL_ORDERS = 6, 4


def _with(order: tuple[int, ...], changes: dict[int, int]) -> tuple[int, ...]:
    return tuple(changes.get(u, u) for u in order)


def _along(p: Parameter, axis: int, values: Floats) -> Floats:
    return values.reshape([-1 if at == axis else 1 for at in range(len(p.dims))])


def with_group(
    structure: Structure, values: Values, other: Values, column: str, group: int
) -> Values:
    """``values``, with the parameters that one observed group has for itself from ``other``."""
    mixed = dict(values)
    for p in (p for p in structure.parameters if p.grouped and p.dims[0] == column):
        own = _along(p, 0, np.arange(len(p.start)) == group)
        mixed[p.name] = np.where(own, other[p.name], values[p.name])
    return mixed


def crossed(bound: BoundModel, theta: Floats, others: Iterable[Floats]) -> Floats:
    """``theta``, with each group's own parameters from whichever of the ``others`` fits best.

    Few starts reach the best mode of every group at once.
    """
    height = bound.loglik(theta)
    for other in others:
        for at in range(sum(map(len, bound.structure.schema.groups.values()))):
            mixed = _with_nth_group(bound.structure, theta, other, at)
            if (found := bound.loglik(mixed)) > height + 0.01:
                theta, height = mixed, found
    return theta


def _with_nth_group(structure: Structure, theta: Floats, other: Floats, at: int) -> Floats:
    groups = [(x, n) for x, labels in structure.schema.groups.items() for n in range(len(labels))]
    mixed = with_group(structure, structure.values(theta), structure.values(other), *groups[at])
    return structure.theta(mixed)


def spliced(bound: BoundModel, modes: list[Floats], lowest: float) -> Iterator[Floats]:
    """New mixes of the groups' own parameters in some ``modes``, above a ``lowest`` likelihood."""
    n_groups = sum(map(len, bound.structure.schema.groups.values()))
    found = [(theta, bound.unit_loglik(theta)) for theta in modes if n_groups]
    for theta, _ in found:
        for other, at in product(modes, range(n_groups)):
            own = bound.unit_loglik(mixed := _with_nth_group(bound.structure, theta, other, at))
            if bound.unit_weights @ own > lowest and all(
                np.abs(own - x).max() > 0.1 for _, x in found
            ):
                found.append((mixed, own))
                yield mixed


class _Moves:
    """The rearrangements of one mode. Each returns new values of all the parameters."""

    def __init__(self, labeller: Labeller, theta: Floats, rng: np.random.Generator) -> None:
        structure = self.structure = labeller.structure
        self.labeller, self.rng, self.same = labeller, rng, labeller.same
        self.chain = {p.name for table in structure.chain_tables for p in table.parameters}
        inside = np.clip(structure.theta(structure.values(theta), _FLOOR), -8, 8)
        self.values = structure.values(inside)
        if not all(np.isfinite(x).all() for x in self.values.values()):
            self.values = structure.values(theta)

    def _changed(self, change: Callable[[Parameter, Floats], Floats]) -> Values:
        return {p.name: change(p, self.values[p.name]) for p in self.structure.parameters}

    def shake(self) -> Values:
        return self._changed(lambda p, x: p.disturbed(x, _SHAKE_NOISE * p.noise(self.rng)))

    def new_chain(self) -> Values:
        """Keep the measurement, under a random chain with no tendency to stay."""
        return self._changed(
            lambda p, x: p.random_start(self.rng, _CHAIN_NOISE, True) if p.name in self.chain else x
        )

    def split(self, scope: Scope, kept: int, dropped: int) -> Values:
        """Give up one label, and let it share another's members."""
        labels, axes = scope.same, STATE_AXES if scope.kind == "states" else CLASS_AXES
        order = scope.relabelling(_with(labels, {dropped: kept}))
        apart = np.eye(len(labels))[kept] - np.eye(len(labels))[dropped]

        def change(p: Parameter, value: Floats) -> Floats:
            own = [at for at, dim in enumerate(p.axes) if dim in axes]
            if not own or p.start.shape[own[0]] != len(labels):
                return value
            sign, value = _along(p, own[0], apart), p.relabel(value, order)
            if len(own) > 1:
                # The two halves can only part if subjects tend to stay in one of them.
                crossing = sign * _along(p, own[1], apart) < 0
                return p.disturbed(value, -2.5 * crossing * (p.support == "probabilities"))
            noise = np.take(p.noise(self.rng), [0], own[0])
            return p.disturbed(value, _SPLIT_NOISE * sign * noise)

        return self._changed(change)

    def _swap(self, a: int, b: int) -> Relabelling:
        return dataclasses.replace(self.same, states=_with(self.same.states, {a: b, b: a}))

    def exchange_in_class(self, klass: int | None, a: int, b: int) -> Values:
        """Exchange two states in the chain alone: in one class, or in all."""

        def change(p: Parameter, value: Floats) -> Floats:
            moved = p.relabel(value, self._swap(a, b))
            if klass is None:
                return value if p.name in self.chain else moved
            axis = int(p.grouped)
            if p.name not in self.chain or not set(p.axes[axis : axis + 1]) & set(CLASS_AXES):
                return value
            return np.where(_along(p, axis, np.arange(value.shape[axis]) == klass), moved, value)

        return self._changed(change)

    def renumber(self, order: Relabelling) -> Values:
        return self._changed(lambda p, x: p.relabel(x, order))

    def in_group(self, column: str, group: int, move: Move) -> Values:
        """A ``move`` in one observed group's own parameters alone."""
        return with_group(self.structure, self.values, move(), column, group)

    def _at_waves(self, order: Relabelling, waves: range) -> Values:
        values = dict(self.values)
        for table in self.structure.tables:
            for p in (p for p in table.parameters if any(map(is_period, p.axes))):
                values[p.name] = p.relabel(values[p.name], self._reaching(table, order, waves))
        return values

    def _reaching(self, table: Table, order: Relabelling, waves: range) -> Relabelling:
        reach = tuple(
            (axis, tuple((np.bincount(periods, np.isin(occasions, waves)) > 0).tolist()))
            for axis, (occasions, periods) in table.uses(self.labeller.timeline).items()
        )
        return dataclasses.replace(order, reach=reach)

    def exchange_at_waves(self, waves: range, a: int, b: int) -> Values:
        return self._at_waves(self._swap(a, b), waves)

    def split_at_wave(self, wave: int, kept: int, dropped: int) -> Values:
        split, values = self.split(self.labeller.state_scopes[0], kept, dropped), dict(self.values)
        for table in self.structure.tables:
            reach = dict(self._reaching(table, self.same, range(wave, wave + 1)).reach)
            for p in table.parameters:
                for axis in (at for at, dim in enumerate(p.axes) if is_period(dim) and reach):
                    here = _along(p, axis, np.any(list(reach.values()), axis=0))
                    fresh = split[p.name] if table.items else p.start
                    values[p.name] = np.where(here, fresh, values[p.name])
        return values

    def kinds(self) -> list[list[Move]]:
        """All the moves that the model has, by kind."""
        states, classes = self.same.states, self.same.classes
        by_state, by_class = self.labeller.state_scopes[0], self.labeller.class_scope
        pairs = list(combinations(states, 2))
        fixed = [x for x in pairs if not self.labeller.allows(self._swap(*x))]
        splits: list[Move] = [partial(self.split, by_state, *x) for x in permutations(states, 2)]
        kinds: list[list[Move]] = [
            splits,
            [partial(self.split, by_class, *pair) for pair in permutations(classes, 2)],
            [partial(self.exchange_in_class, None, *pair) for pair in fixed],
            [self.new_chain] * _NEW_CHAINS * bool(pairs),
            [self.shake] * 2,
        ]
        if len(classes) > 1:
            kinds.append([partial(self.exchange_in_class, c, *x) for c in classes for x in pairs])
        if any(table.items and table.n_periods > 1 for table in self.structure.tables):
            waves = range(self.structure.schema.first, len(self.structure.schema.times))
            kinds.append(
                [partial(self.split_at_wave, t, *x) for t in waves for x in permutations(states, 2)]
            )
            if len(self.labeller.spans) < len(waves):
                spans = {x for t in waves[1:] for x in (range(t, waves.stop), range(t, t + 1))}
                spans_in_order = sorted(spans, key=lambda x: (x.start, x.stop))
                kinds.append(
                    [partial(self.exchange_at_waves, x, *y) for x in spans_in_order for y in pairs]
                )
        swaps: list[Move] = [partial(self.renumber, self._swap(*pair)) for pair in pairs]
        for column, groups in self.structure.schema.groups.items():
            for own in (splits, swaps * (self.labeller.by is None)) if len(groups) > 1 else ():
                kinds.append(
                    [partial(self.in_group, column, n, x) for n in range(len(groups)) for x in own]
                )
        return kinds


def neighbours(labeller: Labeller, theta: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Starts near the mode ``theta``: each kind of move in turn, and within a kind at random."""
    moves = _Moves(labeller, theta, rng)
    shuffled = [[kind[at] for at in rng.permutation(len(kind))] for kind in moves.kinds()]
    for move in (move for turn in zip_longest(*shuffled) for move in turn if move):
        yield labeller.structure.theta(move(), _FLOOR / 10)


def _shown(bound: BoundModel, theta: Floats) -> Ints:
    """The states that nobody is in, unless the responses leave no other."""
    structure, k = bound.structure, len(bound.structure.space.state)
    certain, every = np.zeros((2, k))
    for chunk in (block.chunk for block in bound.blocks):
        scratch = chunk.inspect(theta, structure.likelihood_tape, True)
        logs, counts = (
            chunk.piece(scratch, name).reshape(-1, padded(k))[:, :k]
            for name in (likelihood.LOG_EMISSION, likelihood.D_LOG_EMISSION)
        )
        certain += counts[np.isneginf(logs).sum(axis=1) == k - 1].sum(axis=0)
        every += counts.sum(axis=0)
    return np.flatnonzero(certain > 0.99 * every)


def renumberings(labeller: Labeller, theta: Floats) -> list[Floats]:
    """Starts at which the constraints, or the known states, fall on other states or classes.

    Of up to four labels all orders are tried, and of more the exchanges of two. A state that the
    responses always show keeps its number, as do stayers.
    """
    moves, found = _Moves(labeller, theta, np.random.default_rng(0)), []
    for scope in (labeller.state_scopes[0], labeller.class_scope):
        swaps = [_with(scope.same, {a: b, b: a}) for a, b in combinations(scope.same, 2)]
        orders = permutations(scope.same) if len(scope.same) <= _ALL_ORDERS else swaps
        stayers = scope.same[-1:] * labeller.structure.context.stayers
        shown = _shown(labeller.bound, theta) if scope.kind == "states" else stayers
        orders = [order for order in orders if all(order[u] == u for u in shown)]
        found += [moves.renumber(scope.relabelling(x)) for x in orders if not scope.allows(x)]
    return [labeller.structure.theta(values, _FLOOR / 10) for values in found]
