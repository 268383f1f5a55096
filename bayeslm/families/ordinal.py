"""Ordered responses driven by one ability for each state: g(y) = xi_u - tau_jy + x'beta_j."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from bayeslm.arrays import Array
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.families.base import Family, item_layout, starting_responses
from bayeslm.families.categorical import _Designable
from bayeslm.hints import Items, Levels, Matrix, Slopes
from bayeslm.kernel.trace import zeros
from bayeslm.parameters import Gap, Ordered, Real
from bayeslm.parameters.priors import Prior
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Context, Given, Part, Values, Variable
from bayeslm.parts.conditional import Conditional, Layout


class Ability(Part):
    """xi, with xi_1 = 0. A model's first ability rises with the state; any others are free."""

    def __init__(self, context: Context, scale: float) -> None:
        self.name = context.claim("ability")
        self.tables: list[Thresholds] = []
        self.rising = self.name == "ability"
        tilt = context.tilt() * scale
        if self.rising:
            dims = (context.axis("state_above", range(2, context.states + 1)),)
            prior = Prior("Gamma", alpha=2, beta=0.5 / scale)
            self.parameters = [Gap("ability_gap", dims, np.diff(tilt), prior, spread=0.5)]
        else:
            prior, free = Prior("Normal", sigma=4 * scale), np.arange(context.states) > 0
            start = tilt - tilt[0]
            self.parameters = [
                Real(self.name, ("state",), start, prior, free, 0 * start, reference=0)
            ]

    def values(self, values: Values) -> Array:
        own = values[self.parameters[0].name]
        return np.cumsum(np.concatenate([zeros(1, own), own])) if self.rising else own

    def report(self, values: Values) -> dict[str, Variable]:
        return {self.name: Variable(("state",), self.values(values))}

    def read(self, given: Given) -> Values:
        ability = given(self.name, ("state",))
        if ability.dtype != object and abs(ability[0]) > 1e-8:
            raise ModelError(f"params must have 0 as the {self.name!r} of state 1")
        return {self.parameters[0].name: np.diff(ability) if self.rising else ability}

    def allows(self, order: Relabelling) -> bool:
        return order.keeps_states or not self.rising


class Thresholds(Conditional):
    """One item's logits, a (xi_u - tau_y).

    Its parameters are a (tau - the states' mean ability) at the mean covariates, which the data
    pin down far better than tau itself.
    """

    def __init__(
        self, context: Context, layout: Layout, ability: Ability, rasch: bool, fixed: int | None
    ) -> None:
        """``fixed`` is how many discriminations stay at 1; None is all of them."""
        super().__init__(context, layout)
        assert layout.item is not None
        self.ability = ability
        ability.tables.append(self)
        self.shown = f"{'difficulty' if rasch else 'threshold'}_{layout.item}"
        start = -self.link.logits(starting_responses(context, layout.item)[1])[0, 1:]
        start = np.broadcast_to(start, (*self.shape[:-2], len(start)))
        prior = Prior("Normal", sigma=3 * self.link.scale)
        self.cut_dims = self.lead
        if rasch:
            start = start[..., 0]
        else:
            levels = context.coords[layout.dims[-1]]
            self.cut_dims += (context.axis(f"{layout.item}_threshold", levels[1:]),)
        kind = Ordered if self.link.cumulative and not rasch else Real
        self.key = self.own(kind(f"{self.shown}_centred", self.cut_dims, start, prior, spread=0.5))
        self.slope = None
        if fixed is not None and self.groups[1] > fixed:
            free = (np.arange(self.groups[1]) >= fixed).reshape(self.shape[:-2])
            name, prior = f"discrimination_{layout.item}", Prior("Normal", mu=1, sigma=1)
            self.slope = self.own(
                Real(name, self.lead, np.ones(free.shape), prior, free, spread=0.2)
            )

    def _pieces(self, values: Values) -> tuple[Array, Scalar, Array]:
        """Abilities, their mean, and the discrimination with the axes (period..., 1)."""
        ability = self.ability.values(values)
        slope = values[self.slope] if self.slope else np.ones(self.shape[:-2])
        return ability, ability.sum() / len(ability), slope[..., None]

    def baseline_logits(self, values: Values) -> Array:
        ability, mean, slope = self._pieces(values)
        cuts = values[self.key].reshape(*self.shape[:-2], 1, -1)
        logits = zeros(self.shape, cuts)
        logits[..., 1:] = (slope * (ability - mean))[..., None] - cuts
        if "state" in self.layout.slope_dims:
            logits[..., 1:] += self.offset(values)[:, 1:] - self._centring(values)
        return logits

    def _centring(self, values: Values) -> Array:
        """What the mean covariates add to each logit, on average over the states."""
        offset = self.offset(values)[:, 1:]
        return offset.sum(axis=0) / len(offset) if "state" in self.layout.slope_dims else offset[0]

    def report_baseline(self, values: Values) -> dict[str, Variable]:
        _, mean, slope = self._pieces(values)
        cuts = values[self.key].reshape(*self.shape[:-2], -1) + self._centring(values)
        shown = (cuts / slope + mean).reshape(values[self.key].shape)
        found = {self.shown: Variable(self.cut_dims, shown)}
        if self.slope:
            found[self.slope] = Variable(self.lead, values[self.slope])
        return found

    def read_intercepts(self, given: Given, effects: Values) -> Values:
        values = {self.slope: given(self.slope, self.lead)} if self.slope else {}
        _, mean, slope = self._pieces(values | self.ability.read(given))
        shown = given(self.shown, self.cut_dims)
        cuts = (shown.reshape(*self.shape[:-2], -1) - mean) * slope - self._centring(effects)
        return values | {self.key: cuts.reshape(shown.shape)}


@dataclass(frozen=True, repr=False)
class Ordinal(_Designable):
    """Ordered items that share one ability by state: g(y) = xi_u - tau_jy + x'beta_j.

    The abilities rise from xi_1 = 0. Of several such families, only the first's must rise.

    Parameters
    ----------
    items
        A column name, or a list of them.
    link
        ``"global"``: g is logit P(Y >= y). ``"probit"``: the normal quantile of P(Y >= y).
        ``"continuation"``: log P(Y >= y) / P(Y = y - 1).
    by_time
        Give each occasion its own thresholds.
    formula
        Covariates, with one slope for each item.
    levels, design, inequalities, random_intercept
        As in `Categorical`. A design replaces xi_u - tau_jy.
    slopes, by
        As in `Categorical`. ``slopes="threshold"`` gives each logit slopes of its own.

    Examples
    --------
    >>> Ordinal("health", levels=["poor", "fair", "good"])
    Ordinal(items=['health'], levels=['poor', 'fair', 'good'])
    """

    items: Items
    link: Literal["global", "continuation", "probit"] = "global"
    by_time: bool = False
    formula: str | None = None
    _: KW_ONLY
    levels: Levels | None = None
    design: Matrix | None = None
    inequalities: Matrix | None = None
    random_intercept: bool = False
    slopes: Slopes = ()
    by: str | None = None

    _slope_kinds: ClassVar[tuple[str, ...]] = ("state", "threshold", "shared")

    def __post_init__(self) -> None:
        self._check_items()
        self._choice("link", ["global", "continuation", "probit"])
        self._flags("by_time", "random_intercept")
        self._check_design()

    def _ordered(self, item: str) -> bool:
        return True

    def _learn_levels(self, panel: Panel) -> dict[str, pd.Index]:
        return at_least_two(super()._learn_levels(panel))

    def _levels_in(self, item: str, shapes: Mapping[str, tuple[int, ...]]) -> int | None:
        cuts = shapes.get(f"threshold_{item}")
        return cuts[-1] + 1 if cuts else super()._levels_in(item, shapes)

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        if self.design is not None:
            return self._designed(context, terms, self.link)
        layouts = [item_layout(context, item, self.link, terms, self) for item in self.items]
        ability = Ability(context, layouts[0].link.scale)
        return [ability, *(Thresholds(context, each, ability, False, None) for each in layouts)]


@dataclass(frozen=True, repr=False)
class Rasch(Family):
    """Binary items with logit P(Y = 1) = a_j (xi_u - tau_j) + x'beta_j.

    Parameters
    ----------
    items
        A column name, or a list of them.
    by_time
        One difficulty for each item and occasion at which it was asked.
    formula
        Covariates, with one slope for each item.
    discrimination
        Estimate a_j, which is otherwise 1: the two-parameter model. The first stays at 1.
    levels, random_intercept, slopes, by
        As in `Categorical`. The second level is the success.

    Examples
    --------
    >>> Rasch("correct", by_time=True)
    Rasch(items=['correct'], by_time=True)
    """

    items: Items
    by_time: bool = False
    formula: str | None = None
    discrimination: bool = False
    _: KW_ONLY
    levels: Levels | None = None
    random_intercept: bool = False
    slopes: Slopes = ()
    by: str | None = None

    def __post_init__(self) -> None:
        self._check_items()
        self._flags("by_time", "discrimination", "random_intercept")

    def _check(self, states: int, families: Sequence[Family]) -> None:
        if self.discrimination and states == 1:
            raise self._refuse(
                "with one state there is nothing to discriminate; drop discrimination"
            )

    def _ordered(self, item: str) -> bool:
        return True

    def _learn_levels(self, panel: Panel) -> dict[str, pd.Index]:
        return at_least_two(super()._learn_levels(panel))

    def _levels_in(self, item: str, shapes: Mapping[str, tuple[int, ...]]) -> int | None:
        return 2

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        ability = Ability(context, 1.0)
        parts: list[Part] = [ability]
        for item in self.items:
            levels = list(context.schema.levels[item])
            if len(levels) != 2:
                raise self._refuse(
                    f"{item!r} has {len(levels)} categories, {levels}, and Rasch items have two; "
                    "use Ordinal, or recode the item"
                )
            fixed = int(len(parts) == 1) if self.discrimination else None
            layout = item_layout(context, item, "global", terms, self)
            parts.append(Thresholds(context, layout, ability, True, fixed))
        return parts


def at_least_two(levels: dict[str, pd.Index]) -> dict[str, pd.Index]:
    for item, found in levels.items():
        if len(found) < 2:
            raise DataError(
                f"column {item!r} has only the category {found.tolist()[0]!r}; "
                "drop the item, or give all its categories in levels"
            )
    return levels
