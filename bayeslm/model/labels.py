"""Numbers the states and classes the same way in every estimator, chain and bootstrap sample."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import combinations, permutations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.model.bound import Bound
from bayeslm.model.report import report
from bayeslm.model.structure import Structure
from bayeslm.parts.base import Values, Variable
from bayeslm.parts.parameters import Parameter, Real, Relabelling

Order = tuple[int, ...]
#: Up to this many labels, every order is tried when the best one would change the model.
_SEARCHED = 6


class Labeller:
    """Relabels theta. With ``priors``, only in ways that keep the user's priors as they are."""

    def __init__(
        self, structure: Structure, bound: Bound | None = None, priors: bool = False
    ) -> None:
        self.structure, self.bound = structure, bound
        self.states = tuple(range(structure.model.states))
        self.classes = tuple(range(structure.context.classes))
        given = (structure.model.priors or {}) if priors else {}
        self._chosen = [p for p in structure.parameters if p.name in given]
        self._loadings = [p for p in structure.parameters if isinstance(p, Real) and p.loading]
        self._allowed: dict[Relabelling, bool] = {}

    def allows(self, order: Relabelling) -> bool:
        if order not in self._allowed:
            same = all(part.allows(order) for part in self.structure.parts)
            self._allowed[order] = same and all(self._keeps_prior(p, order) for p in self._chosen)
        return self._allowed[order]

    @staticmethod
    def _keeps_prior(parameter: Parameter, order: Relabelling) -> bool:
        arguments = parameter.arguments()
        return all(
            np.allclose(
                (parameter.relabel(x, order) if name == "mu" else order.apply(x, parameter.dims))[
                    parameter.free
                ],
                x[parameter.free],
            )
            for name, x in arguments.items()
        )

    def apply(self, theta: Floats, order: Relabelling) -> Floats:
        if order == Relabelling(self.states, self.classes):
            return theta
        values = self.structure.values(theta)
        moved: Values = {}
        for part in self.structure.parts:
            moved |= part.relabel(values, order)
        return self.structure.theta(moved)

    def _best(
        self, wanted: Order, cost: Callable[[Order], float], make: Callable[[Order], Relabelling]
    ) -> Order:
        """``wanted`` if that is the same model, and otherwise the cheapest order that is."""
        same = tuple(range(len(wanted)))
        if wanted == same or self.allows(make(wanted)):
            return wanted
        others: Iterable[Order] = (
            permutations(same) if len(same) <= _SEARCHED else [same, same[::-1]]
        )
        return next(o for o in sorted(others, key=cost) if o == same or self.allows(make(o)))

    def _by_state(self, order: Order) -> Relabelling:
        return Relabelling(order, self.classes)

    def _by_class(self, order: Order) -> Relabelling:
        return Relabelling(self.states, order)

    def _rising(
        self, scores: Floats, make: Callable[[Order], Relabelling], wanted: Order | None = None
    ) -> Order:
        def inversions(order: Order) -> float:
            return float(sum(max(0.0, scores[a] - scores[b]) for a, b in combinations(order, 2)))

        return self._best(
            wanted or tuple(np.argsort(scores, kind="stable").tolist()), inversions, make
        )

    def _profiles(self, found: dict[str, Variable], ordering: bool = False) -> list[Floats]:
        """Each item's responses as (draw, state, ...), scaled to 0..1."""
        schema, profiles = self.structure.schema, []
        for table in self.structure.tables:
            for item in table.items if table.orders_states or not ordering else ():
                dims, values = found[f"response_{item}"]
                values = np.moveaxis(values, 1 + dims.index("state"), 1)
                if item not in schema.levels:
                    low, high = schema.margins[item][2:]
                    values = (values - low) / ((high - low) or 1.0)
                elif ordering:
                    values = values @ np.linspace(0, 1, values.shape[-1])
                profiles.append(values.reshape(*values.shape[:2], -1))
        return profiles

    def _chains(self, found: dict[str, Variable]) -> list[Floats]:
        """The tables of the chain that vary by class, as (draw, class, ..., state)."""
        return [
            found[x].values
            for x in ("initial", "transition")
            if found[x].dims[0] == "cluster_class"
        ]

    def rising_states(self, found: dict[str, Variable]) -> Relabelling:
        """The allowed order of states that comes closest to rising expected responses."""
        scores = np.mean([x[0].mean(-1) for x in self._profiles(found, ordering=True)], axis=0)
        special = next(filter(None, (part.arrange(scores) for part in self.structure.parts)), None)
        return self._by_state(self._rising(scores, self._by_state, special))

    def canonical(self, theta: Floats) -> Floats:
        """States in rising order of expected response, and classes in that of expected state."""
        found = report(self.structure, theta[None], self.bound, responses_only=True)
        theta = self.apply(theta, self.rising_states(found))
        if len(self.classes) > 1:
            chains = self._chains(report(self.structure, theta[None], self.bound))
            heights = sum(
                (p[0] @ np.array(self.states)).reshape(len(self.classes), -1).mean(-1)
                for p in chains
            )
            theta = self.apply(
                theta, self._by_class(self._rising(np.array(heights), self._by_class))
            )
        return self._flip(theta[None], np.ones(len(self._loadings)))[0]

    def _loading_values(self, thetas: Floats) -> Floats:
        return thetas[..., [self.structure.slices[p.name].start for p in self._loadings]]

    def _flip(self, thetas: Floats, signs: Floats) -> Floats:
        flip = Relabelling(self.states, self.classes, flip=True)
        if self._loadings and self.allows(flip):
            for at in np.flatnonzero(self._loading_values(thetas) @ signs < 0):
                thetas[at] = self.apply(thetas[at], flip)
        return thetas

    def align(self, thetas: Floats, reference: Floats) -> Floats:
        """Give each row of ``thetas`` the labels under which it is most like ``reference``.

        Whole response profiles are matched, so states with equal mean responses keep apart.
        """
        thetas = np.vstack([reference, thetas])
        steps = [(self._profiles, self._by_state), (self._chains, self._by_class)]
        for features_of, make in steps[: 1 + (len(self.classes) > 1)]:
            parts = features_of(report(self.structure, thetas))
            features = np.concatenate([x.reshape(*x.shape[:2], -1) for x in parts], axis=-1)
            # The squared lengths are the same in every order, so the products alone decide.
            costs = -features[0] @ np.swapaxes(features, 1, 2)
            lengths = (features**2).sum(-1)[:, None, :]
            nearest = (2 * costs + lengths).argmin(-1)
            for at in np.flatnonzero((nearest != np.arange(len(features[0]))).any(-1)):
                thetas[at] = self.apply(thetas[at], make(self._match(costs[at], make)))
        return self._flip(thetas[1:], self._loading_values(reference))

    def _match(self, costs: Floats, make: Callable[[Order], Relabelling]) -> Order:
        from scipy.optimize import linear_sum_assignment

        wanted = tuple(linear_sum_assignment(np.nan_to_num(costs))[1].tolist())
        return self._best(wanted, lambda order: costs[range(len(order)), order].sum(), make)
