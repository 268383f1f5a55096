"""What every measurement family provides."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.data.items import encode_item, learn_levels
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, suggest
from bayeslm.formulas import check_formula
from bayeslm.formulas.parse import parse_formula
from bayeslm.hints import Items, Label, Slopes
from bayeslm.parts.base import Context, Part
from bayeslm.parts.conditional import Layout
from bayeslm.parts.links import Link
from bayeslm.parts.spec import Spec
from bayeslm.plain import FrozenMap, Plain, check_keys

#: Every family by its name in a model file.
FAMILIES: dict[str, type[Family]] = {}


class Family(Spec):
    """Base of the measurement families. The defaults suit categorical items."""

    items: Items
    formula: str | None
    by: str | None
    slopes: Slopes
    #: Whether it describes whether subjects answer, rather than what they answer.
    about_missing: ClassVar[bool] = False
    categorical: ClassVar[bool] = True
    #: Whether its items are whole numbers from zero, and so its formula may have offsets.
    counts: ClassVar[bool] = False
    #: Whether it gives the state itself.
    tells_state: ClassVar[bool] = False
    #: The choices for ``slopes``.
    _slope_kinds: ClassVar[tuple[str, ...]] = ("state", "shared")
    #: Whether it explains why rows end, and whether it explains whole waves that were missed.
    _explains_leaving: ClassVar[bool] = False
    _explains_waves: ClassVar[bool] = False

    def __init_subclass__(cls, listed: bool = True) -> None:
        if listed:
            FAMILIES[cls.__name__.lower()] = cls

    def _check_items(self) -> None:
        given = self._labels("items", [self.items] if isinstance(self.items, str) else self.items)
        items = tuple(item for item in given if isinstance(item, str) and item)
        if not items or items != given:
            raise self._refuse(f"items must be a column name or a list of them, not {self.items!r}")
        self._set("items", items)
        self._check_slopes()
        levels = getattr(self, "levels", None)
        if isinstance(levels, Mapping):
            check_keys(f"levels of {type(self).__name__}", levels, items)
            checked = {item: self._labels("levels", found) for item, found in levels.items()}
            self._set("levels", FrozenMap(checked))
        elif levels is not None:
            self._set("levels", self._labels("levels", levels))
        if any(self._declared(item) == () for item in items):
            raise self._refuse("levels is empty; list the categories, or leave it out")

    def _check_slopes(self) -> None:
        self._formula(offsets=self.counts)
        given = self._labels(
            "slopes", [self.slopes] if isinstance(self.slopes, str) else self.slopes
        )
        for kind in given:
            self._choice("slopes", self._slope_kinds, kind)
        self._set("slopes", tuple(kind for kind in self._slope_kinds if kind in given))
        if "threshold" in given and self.formula and check_formula(self.formula).groups:
            raise self._refuse(
                "group effects by threshold could make the logits cross; drop the group term, or "
                'slopes="threshold"'
            )
        if given and not self.formula:
            raise self._refuse("slopes says how the effects of covariates differ; give a formula")

    def _equalities(self) -> list[list[str]]:
        """Its own sets of labels, as in a model's ``equal``."""
        names = [f"response_{name}_coef" for name in self._responses()]
        sloped = self.formula and parse_formula(self.formula)
        return [names] if "shared" in self.slopes and len(names) > 1 and sloped else []

    def to_dict(self) -> dict[str, Plain]:
        """The family as in a model file."""
        return {"family": type(self).__name__.lower(), **super().to_dict()}

    def _responses(self) -> tuple[str, ...]:
        """The names of what it models."""
        return tuple(self.items)

    def _ordered(self, item: str) -> bool:
        return False

    def _declared(self, item: str) -> Sequence[Label] | None:
        levels = getattr(self, "levels", None)
        return levels.get(item) if isinstance(levels, Mapping) else levels

    def _usual_levels(self, item: str, states: int) -> Sequence[Label] | None:
        """The categories to simulate where nothing names them, if the family knows any."""
        return None

    def _learn_levels(self, panel: Panel) -> dict[str, pd.Index]:
        return {
            item: pd.Index(learn_levels(panel, item, self._declared(item), self._ordered(item)))
            for item in self.items
        }

    def _levels_in(self, item: str, shapes: Mapping[str, tuple[int, ...]]) -> int | None:
        """How many categories an item has, by the ``shapes`` of a user's parameters."""
        found = shapes.get(f"response_{item}_intercept") or shapes.get(f"response_{item}")
        return found[-1] if found else None

    def _read(
        self,
        panel: Panel,
        levels: Mapping[str, pd.Index],
        answers: Mapping[str, Array],
        families: Sequence[Family],
    ) -> dict[str, Array]:
        """Each response at each cell: codes with -1 for missing, or numbers with NaN.

        ``answers`` holds those of the other families, for one that is ``about_missing``.
        """
        return {item: encode_item(panel, item, list(levels[item])) for item in self.items}

    def _hide(self, drawn: dict[str, Array], gone: Array) -> None:
        """In a simulation, blank one occasion's ``drawn`` responses and mark who is ``gone``."""

    def _check(self, states: int, families: Sequence[Family]) -> None:
        """Refuse a model in which this family has no meaning."""

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        raise NotImplementedError


def family_from_dict(table: object) -> Family:
    if not isinstance(table, Mapping) or "family" not in table:
        raise ModelError(
            'each measurement must be a family, such as {family = "categorical", items = ["y"]}'
        )
    name = table["family"]
    name = name.replace("_", "") if isinstance(name, str) else name
    if not isinstance(name, str) or name not in FAMILIES:
        hint = suggest(str(name), list(FAMILIES)) or f" Choose from {', '.join(FAMILIES)}."
        raise ModelError(f"there is no family {name!r}.{hint}")
    return FAMILIES[name].from_dict({key: x for key, x in table.items() if key != "family"})


def answered(response: Array) -> Array:
    """Where a response is not missing."""
    return response >= 0 if response.dtype.kind == "i" else ~np.isnan(response)


def item_layout(
    context: Context, item: str, link: str, terms: str | None, family: Family
) -> Layout:
    """The layout of one categorical item's table, with the ``family``'s options."""
    schema = context.schema
    level = context.axis(f"{item}_level", schema.levels[item])
    by_level = link == "multinomial" or "threshold" in family.slopes
    layout = Layout(
        f"response_{item}",
        "response",
        Link(link, np.ones((context.states, len(schema.levels[item])), dtype=bool)),
        ("state", level),
        slope_dims=("state",) * ("state" in family.slopes) + (level,) * by_level,
        terms=terms,
        random_intercept=getattr(family, "random_intercept", False),
        item=item,
    )
    if getattr(family, "by_time", False):
        layout.period_dim, layout.period_of = periods_of(context, item)
    return layout


def periods_of(context: Context, item: str) -> tuple[str, Ints]:
    """The axis of the times at which an item was asked, and each occasion's place on it or -1."""
    schema = context.schema
    asked, period_of = schema.asked[item], np.full(len(schema.times), -1)
    always = len(asked) == len(schema.times) - schema.first
    period_of[asked] = np.arange(len(asked))
    return context.axis("time" if always else f"{item}_time", schema.times[asked]), period_of


def starting_responses(context: Context, item: str) -> tuple[Floats, Floats]:
    """An item's overall shares tilted upwards by state, and the same without the tilt."""
    shares = np.array(context.schema.margins[item]) + 0.01
    shares = np.tile(shares / shares.sum(), (context.states, 1))
    link = Link("global", np.ones(shares.shape, dtype=bool))
    return link.probabilities(link.logits(shares) + context.tilt()[:, None]), shares


def responses_of(families: Iterable[Family]) -> list[str]:
    """The names of all that they model, the indicators of gaps included."""
    return [name for family in families for name in family._responses()]


def leaving_indicators(families: Iterable[Family]) -> list[str]:
    """The responses that say who drops out. Nobody gives them at the last time or a missed wave."""
    return responses_of(family for family in families if family._explains_leaving)


def explains_waves(families: Iterable[Family]) -> bool:
    return any(family._explains_waves for family in families)
