"""Which renumberings of states and classes leave a model the same, and the standard one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from itertools import combinations, permutations

import numpy as np

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.kernel.exponential import exponential
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.report import report
from bayeslm.parameters import Deviation, Parameter, Real
from bayeslm.parameters.relabelling import Relabelling, Timeline
from bayeslm.parts.base import Part, Values, Variable

Order = tuple[int, ...]
#: Up to this many labels, every order is tried when the best one would change the model.
_SEARCHED = 6


class Scope:
    """Labels that are renumbered together: the classes, or the states.

    The states may be those at some ``occasions`` only, and in one observed ``group``.
    """

    def __init__(
        self, labeller: Labeller, kind: str, occasions: Ints | None = None, group: int | None = None
    ) -> None:
        self.labeller, self.kind, self.occasions, self.group = labeller, kind, occasions, group
        self.same: Order = getattr(labeller, kind)

    def relabelling(self, order: Order) -> Relabelling:
        where = None if self.occasions is None else frozenset(self.occasions.tolist())
        same = self.labeller.same
        if self.kind == "classes":
            return dataclasses.replace(same, classes=order)
        return dataclasses.replace(same, states=order, occasions=where, group=self.group)

    def covers(self, places: Ints) -> Bools:
        """Whether it reaches each of some of the labeller's `places`."""
        groups, occasions = np.divmod(places, len(self.labeller.structure.schema.times))
        when = occasions >= 0 if self.occasions is None else np.isin(occasions, self.occasions)
        return when if self.group is None else when & (groups == self.group)

    def allows(self, order: Order) -> bool:
        return order == self.same or self.labeller.allows(self.relabelling(order))

    @cached_property
    def _all(self) -> list[Order]:
        return [order for order in permutations(self.same) if self.allows(order)]

    @cached_property
    def rivals(self) -> list[Order]:
        """The simplest other orders that are the same model; none if the model fixes the order."""
        swaps = [
            tuple({a: b, b: a}.get(u, u) for u in self.same) for a, b in combinations(self.same, 2)
        ]
        found = [x for x in dict.fromkeys([*swaps, self.same[::-1]]) if self.allows(x)]
        if len(self.same) <= _SEARCHED and found != swaps:
            found = found if set(swaps) <= set(found) else self._all
        return [order for order in found if order != self.same]

    def best(self, wanted: Order, cost: Callable[[Order], float]) -> Order:
        """``wanted`` if that is the same model, and otherwise the cheapest order that is."""
        if self.allows(wanted):
            return wanted
        if len(self.same) <= _SEARCHED:
            return min(self._all, key=cost)
        order = self.same
        while True:
            steps = [order, *(tuple(order[u] for u in rival) for rival in self.rivals)]
            if (cheapest := min(steps, key=cost)) == order:
                return order
            order = cheapest

    def rising(self, scores: Floats, wanted: Order | None = None) -> Order:
        """The allowed order that comes closest to rising ``scores``."""

        def inversions(order: Order) -> float:
            return float(sum(max(0.0, scores[a] - scores[b]) for a, b in combinations(order, 2)))

        return self.best(wanted or tuple(np.argsort(scores, kind="stable").tolist()), inversions)


class Labeller:
    """Relabels theta. With ``priors``, only in ways that keep the user's priors as they are.

    Without ``effects``, also in ways that change which logits have independent group effects.
    """

    def __init__(self, bound: BoundModel, priors: bool = False, effects: bool = True) -> None:
        self._independent = effects
        self.bound, self.structure = bound, bound.structure
        structure, schema = bound.structure, bound.structure.schema
        self.states = tuple(range(structure.model.states))
        self.classes = tuple(range(structure.context.classes))
        self.same = Relabelling(self.states, self.classes)
        moves = np.arange(bound.entries.min() + 1, len(schema.times))
        self.timeline = Timeline(bound.entries, moves, schema.asked)
        self._chosen = (structure.model.priors or {}) if priors else {}
        self._loadings = [p for p in structure.parameters if isinstance(p, Real) and p.loading]
        stateful = (part for part in structure.parts if getattr(part, "role", "") != "classes")
        columns = {part.by for part in stateful if any(p.size for p in part.parameters)}
        #: The column whose groups share no parameter of any state, and so have labels of their own.
        self.by = columns.pop() if len(columns) == 1 else None
        self.n_groups = 1 if self.by is None else len(schema.groups[self.by])
        self._allowed: dict[Relabelling, bool] = {}
        self._seen: dict[Relabelling, list[tuple[Part, Relabelling]]] = {}

    @cached_property
    def spans(self) -> list[Ints]:
        """The sets of occasions whose states share no parameter with those of any other."""
        leader = np.arange(len(self.structure.schema.times))
        for part in self.structure.parts:
            for tied in filter(len, part.ties(self.timeline)):
                leader[np.isin(leader, leader[tied])] = leader[tied].min()
        used = np.arange(self.timeline.starts.min(), len(leader))
        return [used[leader[used] == first] for first in np.unique(leader[used])]

    def places(self, occasions: Ints, groups: Ints | int) -> Ints:
        """One number for each occasion in each of the groups that have labels of their own."""
        return occasions + len(self.structure.schema.times) * np.asarray(groups)

    @cached_property
    def regions(self) -> list[Ints]:
        """The `places` of each of the `spans` in each such group."""
        return [self.places(span, group) for group in range(self.n_groups) for span in self.spans]

    @cached_property
    def state_scopes(self) -> list[Scope]:
        """All occasions at once, and then each of several `spans`; and so for each such group."""
        spans = (None, *self.spans) if len(self.spans) > 1 else (None,)
        groups = (None, *range(self.n_groups)) if self.n_groups > 1 else (None,)
        return [Scope(self, "states", span, group) for group in groups for span in spans]

    @cached_property
    def class_scope(self) -> Scope:
        return Scope(self, "classes")

    def _by_part(self, order: Relabelling) -> list[tuple[Part, Relabelling]]:
        if order not in self._seen:
            self._seen[order] = [(x, x.seen(order, self.timeline)) for x in self.structure.parts]
        return self._seen[order]

    def allows(self, order: Relabelling) -> bool:
        if order not in self._allowed:
            chosen = {p.name: p for p in self.structure.parameters if p.name in self._chosen}
            self._allowed[order] = all(
                part.allows(seen)
                and all(
                    p.stays_independent(seen)
                    for p in part.parameters
                    if isinstance(p, Deviation) and self._independent
                )
                and all(
                    _keeps_prior(chosen[p.name], seen) for p in part.parameters if p.name in chosen
                )
                for part, seen in self._by_part(order)
            ) and self._keeps_constraints(order)
        return self._allowed[order]

    @cached_property
    def _generic(self) -> Values:
        return self.structure.generic_values()

    def _keeps_constraints(self, order: Relabelling) -> bool:
        if self.structure.constraints is None:
            return True
        moved = self.relabelled(self._generic, order)
        kept = self.structure.values(self.structure.theta(moved))
        return all(np.allclose(kept[name], x, rtol=1e-7, atol=1e-10) for name, x in moved.items())

    def relabelled(self, values: Values, order: Relabelling) -> Values:
        return {
            name: value
            for part, seen in self._by_part(order)
            for name, value in part.relabel(values, seen).items()
        }

    def apply(self, theta: Floats, *orders: Relabelling) -> Floats:
        """Theta, or a point, after each of the ``orders`` in turn."""
        if not orders:
            return theta
        moved = self.structure.theta(reduce(self.relabelled, orders, self.structure.values(theta)))
        if len(theta) == len(moved):
            return moved
        return np.concatenate([moved, reduce(self._moved_effects, orders, theta[len(moved) :])])

    def _moved_effects(self, effects: Floats, order: Relabelling) -> Floats:
        layout = self.structure.effects
        arrays = {name: x.values for name, x in layout.arrays(effects).items()}
        for part, seen in self._by_part(order):
            for p in (p for p in part.parameters if isinstance(p, Deviation)):
                own = arrays[p.effect_name]
                at = slice(None) if seen.group is None or not p.grouped else seen.group
                own[at] = p.moved(own[at], seen)
        return layout.joined(arrays)

    def heights(self, found: dict[str, Variable]) -> tuple[Floats, Floats, Ints]:
        """Expected responses in 0..1 as (item and stratum, state); their weights and `places`."""
        schema, rows, weights, places = self.structure.schema, [], [], []
        for table in self.structure.tables:
            for item in table.items if table.orders_states else ():
                values = found[f"response_{item}"].values
                if item in schema.levels:
                    values = values @ np.linspace(0, 1, values.shape[-1])
                else:
                    low, high = schema.margins[item][2:]
                    values = (values - low) / ((high - low) or 1.0)
                rows.append(values.reshape(-1, len(self.states)))
                weights += [1 / len(rows[-1])] * len(rows[-1])
                occasions = np.array(schema.asked[item][: table.n_periods])
                for group in range(table.n_by):
                    places += self.places(occasions, group * (self.n_groups > 1)).tolist()
        none = np.empty((0, len(self.states)))
        return np.vstack([none, *rows]), np.array(weights), np.array(places, dtype=int)

    def rising_states(self, found: dict[str, Variable]) -> list[Relabelling]:
        """The steps to the allowed order that comes closest to rising expected responses."""
        (heights, weights, places), steps = self.heights(found), []
        for scope in self.state_scopes:
            own = scope.covers(places)
            scores = weights[own] @ heights[own]
            special = filter(None, (part.arrange(scores) for part in self.structure.parts))
            order = scope.rising(scores, next(special, None))
            if order != scope.same:
                heights[own] = heights[own][:, order]
                steps.append(scope.relabelling(order))
        return steps

    def rising_classes(self, found: dict[str, Variable]) -> list[Relabelling]:
        """The step, if any, to the allowed order that comes closest to rising expected states."""
        heights = np.zeros(len(self.classes))
        for dims, values in (found[table.name] for table in self.structure.chain_tables):
            if "cluster_class" in dims:
                if (timing := self.structure.timing) and "to_state" in dims:
                    values = exponential(values, timing.pace)
                means = values @ np.array(self.states)
                if "to_state" in dims:
                    # Symmetric moves give every class the same expected state, but for rounding.
                    means = means + 1e-9 * np.diagonal(values, axis1=-2, axis2=-1)
                means = np.moveaxis(means, dims.index("cluster_class"), 0)
                heights += means.reshape(len(heights), -1).mean(-1)
        order = self.class_scope.rising(heights)
        return [self.class_scope.relabelling(order)] if order != self.classes else []

    def canonical(self, theta: Floats) -> Floats:
        """States in rising order of expected response, and classes in that of expected state."""
        found = report(self.structure, theta, self.bound, responses_only=True)
        theta = self.apply(theta, *self.rising_states(found))
        if len(self.classes) > 1:
            found = report(self.structure, theta, self.bound)
            theta = self.apply(theta, *self.rising_classes(found))
        return self.flipped([theta])[0]

    @cached_property
    def flips(self) -> list[Relabelling]:
        """The allowed reversals of the random intercept: in everybody, or in each group alone."""
        columns = {p.dims[0] if p.grouped else None for p in self._loadings}
        groups = range(len(self._loadings[0].start)) if len(columns) == 1 and all(columns) else ()
        flips = [dataclasses.replace(self.same, flip=True, group=x) for x in (None, *groups)]
        return [flip for flip in flips if self._loadings and self.allows(flip)]

    def _loadings_in(self, thetas: Floats, group: int | None) -> Floats:
        found = self.structure.free_parameters(thetas)
        own = (found[p.name].values for p in self._loadings)
        return np.hstack([(x if group is None else x[:, group]).reshape(len(x), -1) for x in own])

    def flipped(self, thetas: Iterable[Floats], reference: Floats | None = None) -> Floats:
        """``thetas``, with the random intercept reversed where its loadings are negative.

        With a ``reference``, where they oppose that one's.
        """
        result = np.array(thetas)
        for flip in self.flips:
            signs = 1.0 if reference is None else self._loadings_in(reference[None], flip.group)
            for at in np.flatnonzero((self._loadings_in(result, flip.group) * signs).sum(1) < 0):
                result[at] = self.apply(result[at], flip)
        return result


def _keeps_prior(parameter: Parameter, order: Relabelling) -> bool:
    def moved(name: str, x: Floats) -> Floats:
        return parameter.relabel(x, order) if name == "mu" else order.apply(x, parameter.axes)

    free = parameter.free
    return all(
        np.allclose(moved(name, x)[free], x[free]) for name, x in parameter.arguments().items()
    )
