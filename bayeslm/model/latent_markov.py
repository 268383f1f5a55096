"""`LatentMarkov`: an immutable description of a model, with no data in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from bayeslm import display
from bayeslm.chains.base import Chain
from bayeslm.chains.clusters import Clusters
from bayeslm.chains.initial import Initial
from bayeslm.chains.transition import Transition
from bayeslm.constraints.labels import with_nan
from bayeslm.data.panel import Panel
from bayeslm.errors import one_line
from bayeslm.families.base import Family
from bayeslm.hints import Equal, Fixed
from bayeslm.model.description import Description
from bayeslm.model.observations import learn
from bayeslm.model.structure import Structure
from bayeslm.parameters.priors import Prior

#: A part as it is written in a model file.
Written = Mapping[str, object]


class LatentMarkov(Description):
    """A latent Markov model.

    Parameters
    ----------
    states
        The number of hidden states.
    measurement
        One family, such as `Categorical`, or a list of families that are independent given the
        state.
    initial, transition
        The chain. By default it is homogeneous, with free probabilities.
    clusters
        Latent classes of clusters, for a multilevel or mixed model.
    priors
        A `Prior` by parameter name, replacing that default. `priors_for` lists the names.
    quadrature
        The number of Gauss-Hermite nodes that integrate a random intercept.
    fixed
        Values by their labels in ``summary()``: a cell such as ``"transition[2, 1]"``, with ``:``
        for a whole axis, or a whole array with NaN for its free cells. The free cells of a row of
        probabilities share what is left.
    equal
        Lists of such labels, each of which is one parameter. Rows and arrays are matched cell by
        cell; one that is alone in its list has all its cells equal.

    Examples
    --------
    >>> from bayeslm import Ordinal
    >>> model = LatentMarkov(3, Ordinal("use"), transition=Transition(pattern="tridiagonal"))
    >>> model.to_dict()["transition"]
    {'pattern': 'tridiagonal'}
    >>> LatentMarkov.from_dict(model.to_dict()) == model
    True
    """

    def __init__(
        self,
        states: int,
        measurement: Family | Written | Sequence[Family | Written],
        initial: Initial | Written = Initial(),  # noqa: B008 (immutable)
        transition: Chain | Written = Transition(),  # noqa: B008
        clusters: Clusters | Written | None = None,
        priors: Mapping[str, Prior | Written] | None = None,
        *,
        quadrature: int = 21,
        fixed: Fixed | None = None,
        equal: Equal | None = None,
    ) -> None:
        vars(self).update(
            states=states,
            measurement=measurement,
            initial=initial,
            transition=transition,
            clusters=clusters,
            priors=priors,
            quadrature=quadrature,
            fixed=fixed,
            equal=equal,
        )
        self.__post_init__()

    def priors_for(self, panel: Panel) -> dict[str, Prior]:
        """Each parameter's prior, by its name in ``priors``. Defaults are scaled to the data."""
        return Structure(self, learn(self, panel)[0]).priors

    def _repr_html_(self) -> str:
        table = pd.DataFrame(lines_of(self)).set_index(0)
        return display.as_html(["Latent Markov model"], table, header=False)


def lines_of(model: LatentMarkov) -> list[tuple[str, str]]:
    return [
        ("states", str(model.states)),
        *(("measurement", repr(family)) for family in model.measurement),
        ("initial", repr(model.initial)),
        ("transition", repr(model.transition)),
        *([("clusters", repr(model.clusters))] if model.clusters else []),
        *((f"fixed {x}", one_line(with_nan(y))) for x, y in (model.fixed or {}).items()),
        *(("equal", " = ".join(labels)) for labels in model.equal or ()),
        *((f"prior of {name}", repr(prior)) for name, prior in (model.priors or {}).items()),
    ]
