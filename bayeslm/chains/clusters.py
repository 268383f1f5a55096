"""A latent class for each cluster, which acts on the chains of all its subjects."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from bayeslm.arrays import Array, Ints
from bayeslm.chains.base import Setting, Traits
from bayeslm.limits import check_limit
from bayeslm.parameters import Simplex, one_pseudo_observation
from bayeslm.parts.base import Context, Given, Part, Values, Variable
from bayeslm.parts.baselines import Free, normalised
from bayeslm.parts.conditional import Layout
from bayeslm.parts.links import Link
from bayeslm.parts.spec import Spec


@dataclass(frozen=True, repr=False)
class Clusters(Spec):
    """Latent classes of clusters; of subjects, when the panel has no cluster column.

    Under a multinomial link each class has its own initial and transition intercepts. Under a
    global or probit link it adds one shift, which is 0 for class 1.

    Parameters
    ----------
    classes
        The number of classes.
    formula
        Cluster covariates of the logits of the classes against class 1.
    stayers
        Make the last class one whose subjects never move: the mover-stayer model.
    dynamic
        Let a cluster's class change between occasions, as a Markov chain of its own. The
        likelihood sums over all classes ** occasions paths, so this is for short panels.
    by_period
        Under a global or probit link, give each period of the moves its own shifts.

    Examples
    --------
    >>> Clusters(2, formula="inner_city")
    Clusters(classes=2, formula='inner_city')
    """

    classes: int
    formula: str | None = None
    _: KW_ONLY
    stayers: bool = False
    dynamic: bool = False
    by_period: bool = False

    def __post_init__(self) -> None:
        self._count("classes")
        check_limit("classes", self.classes, "use fewer")
        self._formula()
        self._flags("stayers", "dynamic", "by_period")
        if self.stayers and self.classes < 2:
            raise self._refuse("stayers needs at least 2 classes, one of them for the movers")

    def _check(self, setting: Setting, chain: Traits) -> None:
        still = setting.states == 1 or (chain.still and setting.initial.pattern == "uniform")
        if still and self.classes > 1:
            raise self._refuse(
                "classes act on the chain, and this one has no parameter; drop clusters"
            )
        if self.by_period and not chain.shifted_periods:
            raise self._refuse(
                "by_period is for the shifts of a Transition with by_time or breaks, and a global "
                "or probit link; under other links each class has its own moves in every period"
            )
        if self.dynamic and chain.continuous:
            raise self._refuse("classes change from wave to wave, and Rates has none; drop dynamic")
        if self.stayers and chain.still:
            raise self._refuse("under the identity pattern everybody is a stayer; drop stayers")
        if self.stayers and chain.order == 2 and self.dynamic:
            raise self._refuse("changing stayers have no second-order history; use order=1")

    def _paths(self, n_occasions: int) -> Ints:
        """Each component's class at each occasion; or at all, in one column."""
        if not self.dynamic:
            return np.arange(self.classes)[:, None]
        mend = "changing classes need classes ** occasions paths, so use fewer of either"
        check_limit("class paths", self.classes ** min(n_occasions, 64), mend)
        return np.array(list(np.ndindex((self.classes,) * min(n_occasions, 32))))

    def _part(self, context: Context, paths: Ints) -> Part:
        dims = (context.numbered("cluster_class", self.classes),)
        link = Link("multinomial", np.ones(self.classes, dtype=bool))
        layout = Layout(
            "cluster", "classes", link, dims, dims, terms="cluster" if self.formula else None
        )
        if not self.dynamic:
            return Free(context, layout, np.ones(self.classes))
        return Paths(context, layout, paths)


class Paths(Free):
    """The first class, as in the static model, times the moves along each path of classes."""

    def __init__(self, context: Context, layout: Layout, paths: Ints) -> None:
        m = context.classes
        super().__init__(context, layout, np.ones(m))
        self.paths = paths
        dims = (context.numbered("from_class", m), context.numbered("to_class", m))
        prior = one_pseudo_observation(np.ones(m, dtype=bool))
        start = normalised(1 + 3 * np.eye(m))
        self.own(Simplex("cluster_transition", dims, start, prior, spread=0.7, closed_form=True))

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        base, slopes = super().coefficients(values)
        return np.hstack([base, values["cluster_transition"].reshape(1, -1)]), slopes

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        m = self.context.classes
        moves = base[-m * m :].reshape(m, m)[self.paths[:, :-1], self.paths[:, 1:]]
        return self.profile(base, linear)[self.paths[:, 0]] * moves.prod(axis=1)

    def report(self, values: Values) -> dict[str, Variable]:
        moves = Variable(("from_class", "to_class"), values["cluster_transition"])
        return super().report(values) | {"cluster_transition": moves}

    def read(self, given: Given) -> Values:
        moves = given("cluster_transition", ("from_class", "to_class"))
        return super().read(given) | {"cluster_transition": moves}
