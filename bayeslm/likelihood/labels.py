"""Which renumberings of states and classes leave a model the same, and the standard one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import combinations, permutations

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.report import report
from bayeslm.parameters import Parameter, Real
from bayeslm.parameters.relabelling import Relabelling, Timeline
from bayeslm.parts.base import Part, Values, Variable

Order = tuple[int, ...]
#: Up to this many labels, every order is tried when the best one would change the model.
_SEARCHED = 6


class Scope:
    """Labels that are renumbered together: the classes, or the states at some ``occasions``."""

    def __init__(self, labeller: Labeller, kind: str, occasions: Ints | None = None) -> None:
        self.labeller, self.kind, self.occasions = labeller, kind, occasions
        self.same: Order = getattr(labeller, kind)

    def relabelling(self, order: Order) -> Relabelling:
        where = None if self.occasions is None else frozenset(self.occasions.tolist())
        same = self.labeller.same
        if self.kind == "classes":
            return dataclasses.replace(same, classes=order)
        return dataclasses.replace(same, states=order, occasions=where)

    def covers(self, occasions: Ints) -> Ints:
        return occasions >= 0 if self.occasions is None else np.isin(occasions, self.occasions)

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
    """Relabels theta. With ``priors``, only in ways that keep the user's priors as they are."""

    def __init__(self, bound: BoundModel, priors: bool = False) -> None:
        self.bound, self.structure = bound, bound.structure
        structure, schema = bound.structure, bound.structure.schema
        self.states = tuple(range(structure.model.states))
        self.classes = tuple(range(structure.context.classes))
        self.same = Relabelling(self.states, self.classes)
        moves = np.arange(bound.entries.min() + 1, len(schema.times))
        self.timeline = Timeline(bound.entries, moves, schema.asked)
        self._chosen = (structure.model.priors or {}) if priors else {}
        self._loadings = [p for p in structure.parameters if isinstance(p, Real) and p.loading]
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

    @cached_property
    def state_scopes(self) -> list[Scope]:
        """All occasions at once, and then each of several `spans`."""
        spans = self.spans if len(self.spans) > 1 else []
        return [Scope(self, "states", span) for span in (None, *spans)]

    @cached_property
    def class_scope(self) -> Scope:
        return Scope(self, "classes")

    def _by_part(self, order: Relabelling) -> list[tuple[Part, Relabelling]]:
        if order not in self._seen:
            self._seen[order] = [(x, x.seen(order, self.timeline)) for x in self.structure.parts]
        return self._seen[order]

    def allows(self, order: Relabelling) -> bool:
        if order not in self._allowed:
            self._allowed[order] = all(
                part.allows(seen)
                and all(_keeps_prior(p, seen) for p in part.parameters if p.name in self._chosen)
                for part, seen in self._by_part(order)
            )
        return self._allowed[order]

    def apply(self, theta: Floats, *orders: Relabelling) -> Floats:
        """Theta after each of the ``orders`` in turn."""
        if not orders:
            return theta
        values = self.structure.values(theta)
        for order in orders:
            moved: Values = {}
            for part, seen in self._by_part(order):
                moved |= part.relabel(values, seen)
            values = moved
        return self.structure.theta(values)

    def _heights(self, found: dict[str, Variable]) -> tuple[Floats, Floats, Ints]:
        """Expected responses in 0..1 as (item and period, state); their weights and occasions."""
        schema, rows, weights, occasions = self.structure.schema, [], [], []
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
                occasions += schema.asked[item][: len(rows[-1])]
        return np.vstack(rows), np.array(weights), np.array(occasions)

    def rising_states(self, found: dict[str, Variable]) -> list[Relabelling]:
        """The steps to the allowed order that comes closest to rising expected responses."""
        (heights, weights, occasions), steps = self._heights(found), []
        for scope in self.state_scopes:
            own = scope.covers(occasions)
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
            if dims[0] == "cluster_class":
                heights += (values @ np.array(self.states)).reshape(len(heights), -1).mean(-1)
        order = self.class_scope.rising(heights)
        return [self.class_scope.relabelling(order)] if order != self.classes else []

    def canonical(self, theta: Floats) -> Floats:
        """States in rising order of expected response, and classes in that of expected state."""
        found = report(self.structure, theta, self.bound, responses_only=True)
        theta = self.apply(theta, *self.rising_states(found))
        if len(self.classes) > 1:
            found = report(self.structure, theta, self.bound)
            theta = self.apply(theta, *self.rising_classes(found))
        return self.flipped([theta], np.ones(len(self._loadings)))[0]

    def loadings(self, thetas: Floats) -> Floats:
        return thetas[..., [self.structure.slices[p.name].start for p in self._loadings]]

    def flipped(self, thetas: Iterable[Floats], signs: Floats) -> Floats:
        """``thetas``, with the random intercept reversed where its loadings oppose ``signs``."""
        result, flip = np.array(thetas), dataclasses.replace(self.same, flip=True)
        if self._loadings and self.allows(flip):
            for at in np.flatnonzero(self.loadings(result) @ signs < 0):
                result[at] = self.apply(result[at], flip)
        return result


def _keeps_prior(parameter: Parameter, order: Relabelling) -> bool:
    def moved(name: str, x: Floats) -> Floats:
        return parameter.relabel(x, order) if name == "mu" else order.apply(x, parameter.dims)

    free = parameter.free
    return all(
        np.allclose(moved(name, x)[free], x[free]) for name, x in parameter.arguments().items()
    )
