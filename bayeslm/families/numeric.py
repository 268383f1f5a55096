"""What the families of numeric responses share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats
from bayeslm.data.items import numeric_item
from bayeslm.data.panel import Panel
from bayeslm.families.base import Family
from bayeslm.parameters import Real
from bayeslm.parameters.priors import Prior
from bayeslm.parts.base import Context, Given, Table, Values, Variable
from bayeslm.parts.conditional import slopes


class Numeric(Family, listed=False):
    categorical: ClassVar[bool] = False

    def _learn_levels(self, panel: Panel) -> dict[str, pd.Index]:
        return {}

    def _read(
        self,
        panel: Panel,
        levels: Mapping[str, pd.Index],
        answers: Mapping[str, Array],
        families: Sequence[Family],
    ) -> dict[str, Array]:
        return {item: numeric_item(panel, item, self.counts) for item in self.items}


class Regression(Table):
    """Items whose linear predictors have intercepts by state, and slopes by item or by both."""

    role = "response"
    discrete = False

    def __init__(
        self, context: Context, items: tuple[str, ...], terms: str | None, family: Family
    ) -> None:
        slope_dims = ("state",) * ("state" in family.slopes)
        self.width = (context.states if slope_dims else 1) * len(items)
        self.name, self.items, self.terms, self.states = (
            f"response_{items[0]}",
            items,
            terms,
            context.states,
        )
        self.locations, self.units, coefs = [], [], []
        for item in items:
            origin, unit, sigma = self._scale(item, *context.schema.margins[item][:2])
            neutral = np.full(context.states, origin)
            start = neutral + unit * 0.4 * context.tilt()
            prior = Prior("Normal", mu=origin, sigma=sigma)
            name = f"response_{item}_location"
            self.locations.append(
                Real(
                    name,
                    ("state",),
                    start,
                    prior,
                    neutral=neutral,
                    spread=0.6,
                    unit=unit,
                    origin=origin,
                )
            )
            self.units.append(unit)
            if terms:
                learned = context.schema.terms[terms]
                self.centre = learned.mean
                if learned.estimated.names or learned.varying:
                    coefs.append(slopes(context, f"response_{item}_coef", terms, slope_dims, unit))
        self.coefs = coefs
        #: Whether the intercepts are reported, and read, in place of the means.
        self.shows_intercepts = bool(terms)
        self.parameters = [*self.locations, *self.coefs]

    def _scale(self, item: str, mean: float, sd: float) -> tuple[float, float, float]:
        """The typical value and spread of an item's linear predictor, and its prior deviation."""
        raise NotImplementedError

    def linear(self, arrays: Sequence[Array]) -> Array:
        return np.stack(arrays, -1).reshape(-1, self.width)

    def _slopes(self, values: Values) -> Array:
        """With the axes (term, linear); those of the offsets are 1."""
        arrays = [values[p.name] for p in self.coefs]
        own = self.linear(arrays) if arrays else np.empty((0, self.width))
        return np.vstack([own, np.ones((len(self.centre) - len(own), self.width))])

    def _centring(self, values: Values) -> Array:
        """What the mean covariates add to the predictors, with the items on the last axis."""
        return np.reshape(self.centre @ self._slopes(values), (-1, len(self.items)))

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        base = np.array([values[p.name] for p in self.locations]).T.reshape(1, -1)
        return base, self._slopes(values) if self.terms else np.empty((0, 0))

    def _predictors(self, base: Array, linear: Array) -> Array:
        predictors = base[: self.states * len(self.items)].reshape(self.states, -1)
        return predictors + linear.reshape(-1, len(self.items)) if self.terms else predictors

    def summaries(self, profile: Array) -> dict[str, Variable]:
        return {
            f"response_{item}": Variable(("state",), profile[..., 0, 0, :, j])
            for j, item in enumerate(self.items)
        }

    def report(self, values: Values) -> dict[str, Variable]:
        found, centring = {}, self._centring(values)
        for j, item in enumerate(self.items) if self.shows_intercepts else ():
            intercept = values[self.locations[j].name] - centring[:, j]
            found[f"response_{item}_intercept"] = Variable(("state",), intercept)
            found |= {p.name: Variable(p.dims, values[p.name]) for p in self.coefs[j : j + 1]}
        return found

    def _link(self, mean: Floats) -> Floats:
        return mean

    def read(self, given: Given) -> Values:
        values = {p.name: given(p.name, p.dims) for p in self.coefs}
        centring = self._centring(values)
        for j, item in enumerate(self.items):
            if self.shows_intercepts:
                location = given(f"response_{item}_intercept", ("state",)) + centring[:, j]
            else:
                location = self._link(given(f"response_{item}", ("state",)))
            values[self.locations[j].name] = location
        return values
