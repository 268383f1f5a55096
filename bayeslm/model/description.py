"""The checks on a model's description, and what follows from it without any data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from bayeslm.chains.base import Chain, Setting, chain_from_dict, traits
from bayeslm.chains.clusters import Clusters
from bayeslm.chains.initial import Initial
from bayeslm.chains.transition import Transition
from bayeslm.constraints.labels import Partial, checked_equal, checked_fixed, with_nan
from bayeslm.errors import ModelError
from bayeslm.families.base import Family, family_from_dict, responses_of
from bayeslm.formulas import check_formula
from bayeslm.limits import check_limit
from bayeslm.parameters.priors import Prior
from bayeslm.parts.spec import Spec
from bayeslm.plain import FrozenMap, Plain


@dataclass(frozen=True, repr=False)
class Description(Spec):
    """The fields of `LatentMarkov`, checked and in their final types."""

    states: int
    measurement: tuple[Family, ...]
    initial: Initial = Initial()  # noqa: RUF009 (immutable)
    transition: Chain = Transition()  # noqa: RUF009
    clusters: Clusters | None = None
    priors: Mapping[str, Prior] | None = None
    _: KW_ONLY
    quadrature: int = 21
    fixed: Mapping[str, Partial] | None = None
    equal: tuple[tuple[str, ...], ...] | None = None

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
        self._part("initial", Initial)
        if isinstance(self.transition, Mapping):
            self._set("transition", chain_from_dict(self.transition))
        elif not isinstance(self.transition, Chain):
            raise self._refuse(
                f"transition must be Transition(...), Rates(...) or its table, "
                f"not {self.transition!r}"
            )
        if self.clusters is not None:
            self._part("clusters", Clusters)
        self._set("priors", self._checked_priors())
        self._set("fixed", checked_fixed(self.fixed))
        self._set("equal", checked_equal(self.equal))
        self._check_responses()
        for family in self.measurement:
            family._check(self.states, self.measurement)
        stayers = self.clusters is not None and self.clusters.stayers
        labels = [*(self.fixed or ()), *(label for same in self.equal or () for label in same)]
        named = frozenset(label.split("[")[0].strip() for label in labels)
        setting = Setting(
            self.states, self.initial, self.clusters is not None, stayers, max_lag(self) > 0, named
        )
        self.transition._check(setting)
        if self.clusters is not None:
            self.clusters._check(setting, traits(self.transition))

    def to_dict(self) -> dict[str, Plain]:
        """The model as plain data, as in a model file. Defaults are left out."""
        fixed = {label: with_nan(value) for label, value in (self.fixed or {}).items()}
        return super().to_dict() | ({"fixed": fixed} if fixed else {})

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
        for name in responses_of(self.measurement):
            if name in seen:
                raise self._refuse(f"{name!r} is in two families; keep it in one")
            seen.add(name)
        for column in seen.intersection(groups_of(self)):
            raise self._refuse(f"{column!r} is a response, so it cannot be the groups in by too")
        for column in seen.intersection(pools_of(self)):
            raise self._refuse(f"{column!r} is a response, so it cannot follow a bar too")
        # A response may explain those of later families, but not itself or the state behind it.
        chain: list[Initial | Chain | Clusters | Family | None] = [
            self.initial,
            # Rates take the responses of the row before.
            None if traits(self.transition).continuous else self.transition,
            self.clusters,
        ]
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


def term_keys(model: Description) -> list[str | None]:
    """The name of each family's covariates: response, response2 and so on."""
    keys, count = [], 0
    for family in model.measurement:
        count += bool(family.formula)
        keys.append(f"response{count if count > 1 else ''}" if family.formula else None)
    return keys


def formulas_of(model: Description) -> dict[str, str]:
    formulas = {
        "initial": model.initial.formula,
        "transition": model.transition.formula,
        "cluster": model.clusters.formula if model.clusters else None,
        **{k: f.formula for k, f in zip(term_keys(model), model.measurement, strict=True) if k},
    }
    return {key: text for key, text in formulas.items() if text}


def covariates_of(model: Description) -> list[str]:
    """The columns that the formulas use, and those of the observed groups."""
    used = (check_formula(text).columns for text in formulas_of(model).values())
    return list(dict.fromkeys(name for columns in (*used, groups_of(model)) for name in columns))


def groups_of(model: Description) -> list[str]:
    """The columns that some part is ``by``."""
    columns = (model.initial.by, model.transition.by, *(family.by for family in model.measurement))
    return list(dict.fromkeys(filter(None, columns)))


def pools_of(model: Description) -> list[str]:
    """The columns of the group terms."""
    used = (check_formula(text).groups for text in formulas_of(model).values())
    return list(dict.fromkeys(name for columns in used for name in columns))


def equalities_of(model: Description) -> list[Sequence[str]]:
    """The sets of labels that are one parameter: the families' own, and then the user's."""
    return [
        *(x for family in model.measurement for x in family._equalities()),
        *(model.equal or ()),
    ]


def known_items(model: Description) -> list[str]:
    """The columns that give the state itself."""
    return responses_of(family for family in model.measurement if family.tells_state)


def items_of(model: Description) -> list[str]:
    """The columns that hold responses."""
    return [item for f in model.measurement if not f.about_missing for item in f.items]


def max_lag(model: Description) -> int:
    """How many occasions only supply lags."""
    return max((check_formula(text).max_lag for text in formulas_of(model).values()), default=0)


def has_random_intercept(model: Description) -> bool:
    return any(getattr(family, "random_intercept", False) for family in model.measurement)


def measured_by_time(model: Description) -> bool:
    return any(getattr(family, "by_time", False) for family in model.measurement)


def check_model(model: object) -> Description:
    if not isinstance(model, Description):
        raise ModelError(
            f"the model must be a LatentMarkov, not {type(model).__name__}; "
            "LatentMarkov.from_dict makes one from a dictionary"
        )
    return model


def formula_notes(formulas: Iterable[str | None], at_means: bool = False) -> list[str]:
    """What the probabilities of ``params`` stand for, under these formulas."""
    found = [check_formula(text) for text in formulas if text]
    covariates = any(x.current or x.lagged for x in found)
    words = "at the mean covariates" if at_means else "averaged over covariates"
    return [words] * covariates + ["a typical group"] * any(x.groups for x in found)
