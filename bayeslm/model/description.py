"""`LatentMarkov`: an immutable description of a model, with no data in it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayeslm import display
from bayeslm.data.formula import check_formula
from bayeslm.errors import ModelError
from bayeslm.limits import check_limit
from bayeslm.parts import categorical, gaussian, marginal, missingness, ordinal, poisson  # noqa: F401
from bayeslm.parts.clusters import Clusters
from bayeslm.parts.family import Family, family_from_dict
from bayeslm.parts.initial import Initial
from bayeslm.parts.nested import Nested
from bayeslm.parts.priors import Prior
from bayeslm.parts.spec import FrozenMap, Spec
from bayeslm.parts.transition import Transition

if TYPE_CHECKING:
    from bayeslm.data.panel import Panel


@dataclass(frozen=True, repr=False)
class LatentMarkov(Spec):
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

    Examples
    --------
    >>> from bayeslm import Ordinal
    >>> model = LatentMarkov(3, Ordinal("use"), transition=Transition(pattern="tridiagonal"))
    >>> model.to_dict()["transition"]
    {'pattern': 'tridiagonal'}
    >>> LatentMarkov.from_dict(model.to_dict()) == model
    True
    """

    states: int
    measurement: Any
    initial: Initial = Initial()  # noqa: RUF009 (immutable)
    transition: Transition | Nested = Transition()  # noqa: RUF009
    clusters: Clusters | None = None
    priors: Mapping[str, Any] | None = None
    _: KW_ONLY
    quadrature: int = 21

    def __post_init__(self) -> None:
        self._count("states")
        check_limit("states", self.states, "use fewer")
        self._count("quadrature", least=3)
        check_limit("quadrature nodes", self.quadrature, "use fewer")
        given = (
            self.measurement if isinstance(self.measurement, list | tuple) else [self.measurement]
        )
        self._set(
            "measurement", tuple(f if isinstance(f, Family) else family_from_dict(f) for f in given)
        )
        nested = isinstance(self.transition, Nested) or (
            isinstance(self.transition, Mapping) and "outer_states" in self.transition
        )
        self._part("initial", Initial)
        self._part("transition", Nested if nested else Transition)
        if self.clusters is not None:
            self._part("clusters", Clusters)
        self._set("priors", self._checked_priors())
        self._check_responses()
        for part in (*self.measurement, self.transition, self.clusters):
            if part is not None:
                part._check(self)

    def _part(self, name: str, kind: type[Spec]) -> None:
        given = getattr(self, name)
        if isinstance(given, Mapping):
            self._set(name, kind.from_dict(given))
        elif not isinstance(given, kind):
            raise self._refuse(f"{name} must be {kind.__name__}(...) or its table, not {given!r}")

    def _checked_priors(self) -> FrozenMap | None:
        if self.priors is not None and not isinstance(self.priors, Mapping):
            raise self._refuse("priors must map parameter names to priors")
        checked = {
            str(name): prior if isinstance(prior, Prior) else Prior.from_dict(prior)
            for name, prior in (self.priors or {}).items()
        }
        return FrozenMap(checked) if checked else None

    def _check_responses(self) -> None:
        if all(family.about_missing for family in self.measurement):
            raise self._refuse('measurement needs a family of responses, such as Categorical("y")')
        seen: set[str] = set()
        for name in (name for family in self.measurement for name in family._responses()):
            if name in seen:
                raise self._refuse(f"{name!r} is in two families; keep it in one")
            seen.add(name)
        # A response may explain those of later families, but not itself or the state behind it.
        chain = [self.initial, self.transition, self.clusters]
        for at, part in enumerate([*chain, *self.measurement], start=-len(chain)):
            later = [
                item
                for f in self.measurement[max(at, 0) :]
                if not f.about_missing
                for item in f.items
            ]
            for name in check_formula(part.formula).current if part and part.formula else ():
                if name in later:
                    raise self._refuse(
                        f"the response {name!r} cannot explain itself; write lag({name}) for its "
                        "past, or list its family before the one that it explains"
                    )
        if self.clusters and self.clusters.formula and check_formula(self.clusters.formula).lagged:
            raise self._refuse("a cluster's covariates are constant, so lag() has no meaning there")

    def _term_keys(self) -> list[str | None]:
        """The name of each family's covariates: response, response2 and so on."""
        keys, count = [], 0
        for family in self.measurement:
            count += bool(family.formula)
            keys.append(f"response{count if count > 1 else ''}" if family.formula else None)
        return keys

    def _formulas(self) -> dict[str, str]:
        formulas = {
            "initial": self.initial.formula,
            "transition": self.transition.formula,
            "cluster": self.clusters.formula if self.clusters else None,
            **{k: f.formula for k, f in zip(self._term_keys(), self.measurement, strict=True) if k},
        }
        return {key: text for key, text in formulas.items() if text}

    def _covariates(self) -> list[str]:
        """The columns that the formulas use."""
        used = (check_formula(text).columns for text in self._formulas().values())
        return list(dict.fromkeys(name for columns in used for name in columns))

    def _lag(self) -> int:
        """How many occasions only supply lags."""
        return max((check_formula(text).max_lag for text in self._formulas().values()), default=0)

    def _random_intercept(self) -> bool:
        return any(getattr(family, "random_intercept", False) for family in self.measurement)

    def priors_for(self, panel: Panel) -> dict[str, Prior]:
        """Each parameter's prior, by its name in ``priors``. Defaults are scaled to the data."""
        from bayeslm.model.reading import learn
        from bayeslm.model.structure import Structure

        return {
            p.name: p.prior for p in Structure(self, learn(self, panel)[0]).parameters if p.size
        }

    def _lines(self) -> list[tuple[str, str]]:
        return [
            ("states", str(self.states)),
            *(("measurement", repr(family)) for family in self.measurement),
            ("initial", repr(self.initial)),
            ("transition", repr(self.transition)),
            *([("clusters", repr(self.clusters))] if self.clusters else []),
            *((f"prior of {name}", repr(prior)) for name, prior in (self.priors or {}).items()),
        ]

    def _repr_html_(self) -> str:
        table = pd.DataFrame(self._lines()).set_index(0)
        return display.as_html(["Latent Markov model"], table, header=False)


def check_model(model: Any) -> LatentMarkov:
    if not isinstance(model, LatentMarkov):
        raise ModelError(
            f"the model must be a LatentMarkov, not {type(model).__name__}; "
            "LatentMarkov.from_dict makes one from a dictionary"
        )
    return model
