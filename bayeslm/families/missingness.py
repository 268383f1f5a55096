"""Informative missingness: whether a subject answers is itself a response to the state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from bayeslm.arrays import Array
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, suggest
from bayeslm.families.base import (
    Family,
    answered,
    explains_waves,
    item_layout,
    leaving_indicators,
    starting_responses,
)
from bayeslm.hints import Items, Slopes
from bayeslm.parts.base import Context, Part
from bayeslm.parts.baselines import Free


class _Indicator(Family, listed=False):
    """Yes-or-no responses that the library derives from the gaps in the panel."""

    about_missing: ClassVar[bool] = True

    def _learn_levels(self, panel: Panel) -> dict[str, pd.Index]:
        return {name: pd.Index([0, 1]) for name in self._responses()}

    def _levels_in(self, item: str, shapes: Mapping[str, tuple[int, ...]]) -> int | None:
        return 2

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        parts: list[Part] = []
        for name in self._responses():
            layout = item_layout(context, name, "multinomial", terms, self)
            layout.slope_dims = layout.slope_dims[:-1]
            table = Free(context, layout, starting_responses(context, name)[1])
            table.orders_states, table.simplex.spread = False, 0.3
            parts.append(table)
        return parts


@dataclass(frozen=True, repr=False)
class Missingness(_Indicator):
    """Makes the chance that an item is missing depend on the state.

    List it in ``measurement``, beside the item's own family. The results hold it as the item
    ``<item>_missing``, whose level 1 is a missing response.

    Parameters
    ----------
    items
        The items whose gaps are informative.
    by_time
        Give each occasion its own chances.
    formula
        Covariates of the logit of being missing.
    slopes, by
        As in `Categorical`.

    Examples
    --------
    >>> Missingness("income")
    Missingness(items=['income'])
    """

    items: Items
    by_time: bool = False
    formula: str | None = None
    _: KW_ONLY
    slopes: Slopes = ()
    by: str | None = None
    _explains_waves: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_items()
        self._flags("by_time")

    def _responses(self) -> tuple[str, ...]:
        return tuple(f"{item}_missing" for item in self.items)

    def _check(self, states: int, families: Sequence[Family]) -> None:
        known = [item for f in families if not f.about_missing for item in f.items]
        for item in self.items:
            if item not in known:
                raise self._refuse(f"no family has the item {item!r}." + suggest(item, known))

    def _read(
        self,
        panel: Panel,
        levels: Mapping[str, pd.Index],
        answers: Mapping[str, Array],
        families: Sequence[Family],
    ) -> dict[str, Array]:
        ends = panel.grid.offsets[1:] - 1
        early = ends[panel.grid.occasion[ends] < len(panel.times) - 1]
        if len(early) and panel.align != "visits" and not leaving_indicators(families):
            raise DataError(
                f"the rows end early for {panel.describe_cell(early[0])}, which Missingness would "
                "overlook; add Dropout() to the measurement, or empty rows for the later waves"
            )
        return {
            f"{item}_missing": (~answered(answers[item])).astype(np.int16) for item in self.items
        }

    def _hide(self, drawn: dict[str, Array], gone: Array) -> None:
        for item in self.items:
            drawn[item][drawn[f"{item}_missing"] == 1] = np.nan


@dataclass(frozen=True, repr=False)
class Dropout(_Indicator):
    """Makes leaving the study an absorbing state, entered with a chance that depends on the state.

    List it in ``measurement``. A subject leaves after its last response; with `Missingness` in
    the model, after its last row. The results hold it as the item ``dropout``, whose level 1 is
    leaving before the next occasion.

    Parameters
    ----------
    formula
        Covariates of the logit of leaving, taken at the occasion before the absence.
    by_time
        Give each occasion its own chances.
    slopes, by
        As in `Categorical`.

    Examples
    --------
    >>> Dropout("age")
    Dropout(formula='age')
    """

    formula: str | None = None
    by_time: bool = False
    _: KW_ONLY
    slopes: Slopes = ()
    by: str | None = None
    items = ()
    _explains_leaving: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_slopes()
        self._flags("by_time")

    def _responses(self) -> tuple[str, ...]:
        return ("dropout",)

    def _read(
        self,
        panel: Panel,
        levels: Mapping[str, pd.Index],
        answers: Mapping[str, Array],
        families: Sequence[Family],
    ) -> dict[str, Array]:
        grid = panel.grid
        at_risk = np.logical_or.reduce([answered(response) for response in answers.values()])
        at_risk |= explains_waves(families)
        cells = np.arange(len(at_risk))
        last = np.maximum.reduceat(np.where(at_risk, cells, -1), grid.offsets[:-1])
        left = np.zeros(len(at_risk), dtype=np.int16)
        left[last[last >= 0]] = 1
        # Nobody can be seen to leave after the final occasion.
        left[~at_risk | (grid.occasion == len(panel.times) - 1)] = -1
        return {"dropout": left}

    def _hide(self, drawn: dict[str, Array], gone: Array) -> None:
        gone |= drawn["dropout"] == 1
