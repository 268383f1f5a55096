"""Columns that give the state itself, or a set of states that it is in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, cast

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.data.items import distinct_values
from bayeslm.data.labels import match_levels, show, show_all
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError
from bayeslm.families.base import Family
from bayeslm.hints import Items, Label, Levels
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.parts.base import Context, Part, Table, Values, Variable
from bayeslm.plain import freeze

_EXAMPLE = "such as [[99, [1, 2]]]"


@dataclass(frozen=True, repr=False)
class Known(Family):
    """Columns that give the state without error, and are empty where it is unknown.

    Alone, this makes the model an observed Markov chain. Whether a state is known, or only known
    to be in a set, is taken to say nothing more about it.

    Parameters
    ----------
    items
        A column name, or a list of them.
    sets
        Pairs of a code and the numbers of the states that it may mean, as in ``[[99, [1, 2]]]``.
    levels
        The code of each state, in order. By default the column's sorted values, less the codes in
        ``sets``. If every code is in ``sets``, there need be none.

    Examples
    --------
    >>> Known("dead", sets=[[0, [1, 2]], [1, [3]]])
    Known(items=['dead'], sets=[(0, (1, 2)), (1, (3,))])
    """

    items: Items
    sets: Sequence[Sequence[object]] | Mapping[Label, Sequence[int]] | None = None
    _: KW_ONLY
    levels: Levels | None = None
    by: None = None

    formula = None
    slopes = ()
    tells_state: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_sets()
        self._check_items()
        if self.by is not None:
            raise self._refuse("it has no parameter that could differ between groups; drop by")
        for item in self.items:
            for code in self._sets().keys() & set(self._listed(item) or ()):
                raise self._refuse(f"the code {show(code)} is in both levels and sets; keep one")

    def _check_sets(self) -> None:
        given = list(self.sets.items()) if isinstance(self.sets, Mapping) else self.sets
        pairs = () if given is None else freeze(given)
        if not isinstance(pairs, tuple) or not all(
            isinstance(x, tuple) and len(x) == 2 and isinstance(x[1], tuple) and x[1] for x in pairs
        ):
            raise self._refuse(f"sets must be pairs of a code and a list of states, {_EXAMPLE}")
        self._labels("sets", [code for code, _ in pairs])
        self._set("sets", pairs or None)

    def _sets(self) -> dict[Label, tuple[int, ...]]:
        return dict(cast(tuple[tuple[Label, tuple[int, ...]], ...], self.sets or ()))

    def _listed(self, item: str) -> Sequence[Label] | None:
        return super()._declared(item)

    def _declared(self, item: str) -> Sequence[Label] | None:
        listed = self._listed(item)
        return listed and (*listed, *self._sets())

    def _usual_levels(self, item: str, states: int) -> Sequence[Label] | None:
        covered = {state for own in self._sets().values() for state in own}
        plain = [] if len(covered) == states else range(1, states + 1)
        return [*plain, *self._sets()] if not set(plain) & set(self._sets()) else [*self._sets()]

    def _check(self, states: int, families: Sequence[Family]) -> None:
        for code, own in self._sets().items():
            if not all(type(state) is int and 1 <= state <= states for state in own):
                raise self._refuse(
                    f"the code {show(code)} in sets means {list(own)}, but states are given by "
                    f"their numbers, from 1 to {states}"
                )
        for item in self.items:
            if (listed := self._listed(item)) and len(listed) != states:
                raise self._refuse(
                    f"levels has {len(listed)} codes for {item!r}, and the model has {states} "
                    "states; give one code for each"
                )

    def _learn_levels(self, panel: Panel) -> dict[str, pd.Index]:
        found, coarse = {}, list(self._sets())
        for item in self.items:
            if (levels := self._declared(item)) is None:
                seen = distinct_values(panel, item)
                own = [x for x, at in zip(seen, match_levels(seen, coarse), strict=True) if at < 0]
                levels = [*own, *coarse]
            mixed = len({type(level) for level in levels}) > 1
            found[item] = pd.Index(levels, dtype=object if mixed else None)
        return found

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        parts: list[Part] = []
        for item in self.items:
            levels, k = context.schema.levels[item], context.states
            coarse = match_levels(levels, list(self._sets()))
            if (coarse < 0).sum() not in (0, k):
                raise DataError(
                    f"column {item!r} names {(coarse < 0).sum()} states "
                    f"({show_all(levels[coarse < 0])}), and the model has {k}; give Known the code "
                    f"of every state in levels, or say what a code means in sets, {_EXAMPLE}"
                )
            meaning = np.zeros((len(levels), k), dtype=bool)
            meaning[coarse < 0] = np.eye(k, dtype=bool)[: (coarse < 0).sum()]
            for at in np.flatnonzero(coarse >= 0):
                meaning[at, np.array(list(self._sets().values())[coarse[at]]) - 1] = True
            parts.append(Codes(context, item, meaning))
        return parts


class Codes(Table):
    """One such column. ``meaning`` has the axes (code, state).

    Its profile is 1 for the most exact code of each state, which is what a simulation records.
    """

    role = "response"
    orders_states = False

    def __init__(self, context: Context, item: str, meaning: Bools) -> None:
        self.name, self.items, self.parameters = f"response_{item}", (item,), []
        self.meaning, self.n_data = meaning, context.states
        self.dims = ("state", context.axis(f"{item}_level", context.schema.levels[item]))
        sizes = np.where(meaning.T, meaning.sum(axis=1), np.inf)
        self.usual = np.eye(len(meaning))[sizes.argmin(axis=1)] * np.isfinite(
            sizes.min(axis=1, keepdims=True)
        )

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        return self.usual.reshape(1, -1), np.empty((0, 0))

    def profile(self, base: Array, linear: Array) -> Array:
        return base.reshape(self.usual.shape)

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        return data

    def data(self, responses: list[Array]) -> Floats:
        return np.where(self.meaning[responses[0]], 0.0, -np.inf)

    def summaries(self, profile: Array) -> dict[str, Variable]:
        return {self.name: Variable(self.dims, profile[..., 0, 0, :, :])}

    def draw(self, rng: np.random.Generator, profile: Floats) -> list[Array]:
        return [np.where(profile.any(axis=1), profile.argmax(axis=1), np.nan)]

    def recorded(self, drawn: Array, states: Ints, observed: Floats) -> Array:
        """A code that was recorded stays, as long as it is true of the drawn state."""
        codes = np.nan_to_num(observed).astype(int)
        return np.where(~np.isnan(observed) & self.meaning[codes, states], observed, drawn)

    def allows(self, order: Relabelling) -> bool:
        return np.array_equal(order.apply(self.meaning.T, self.dims), self.meaning.T)
