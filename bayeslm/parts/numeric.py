"""Continuous and count responses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats
from bayeslm.data.items import numeric_item
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.kernel.trace import exp, log, sqrt, zeros
from bayeslm.limits import check_limit
from bayeslm.parts.base import Context, Given, Part, Table, Values, Variable
from bayeslm.parts.conditional import slopes
from bayeslm.parts.family import Family
from bayeslm.parts.parameters import Positive, Real
from bayeslm.parts.priors import Prior

#: A deviation this small, relative to the item's, means that a state has shrunk onto a point.
_COLLAPSED = 1e-4


class _Numeric(Family):
    categorical: ClassVar[bool] = False

    def _learn_levels(self, panel: Panel) -> dict[str, pd.Index]:
        return {}

    def _read(
        self, panel: Panel, levels: Mapping[str, pd.Index], answers: Mapping[str, Array], model: Any
    ) -> dict[str, Array]:
        return {item: numeric_item(panel, item, isinstance(self, Poisson)) for item in self.items}


@dataclass(frozen=True, repr=False)
class Gaussian(_Numeric):
    """Continuous items, jointly normal with means by state. Any of them may be missing.

    Parameters
    ----------
    items
        A column name, or a list of them.
    covariance
        ``"shared"``: one matrix for all states. ``"by_state"``: one for each. ``"diagonal"``:
        variances by state, and no correlation.
    formula
        Covariates of the means, with slopes by item.

    Examples
    --------
    >>> Gaussian(["weight", "pressure"], covariance="by_state")
    Gaussian(items=['weight', 'pressure'], covariance='by_state')
    """

    items: Any
    covariance: str = "shared"
    formula: str | None = None

    def __post_init__(self) -> None:
        self._check_items()
        self._choice("covariance", ["shared", "by_state", "diagonal"])
        if self.covariance != "diagonal":
            check_limit(
                "correlated items of Gaussian", len(self.items), 'use covariance="diagonal"'
            )

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        blocks = [(item,) for item in self.items] if self.covariance == "diagonal" else [self.items]
        return [Normal(context, items, terms, self.covariance != "shared") for items in blocks]


@dataclass(frozen=True, repr=False)
class Poisson(_Numeric):
    """Counts, with log means that have intercepts by state and slopes by item.

    Parameters
    ----------
    items
        A column name, or a list of them.
    formula
        Covariates.

    Examples
    --------
    >>> Poisson("visits", formula="age")
    Poisson(items=['visits'], formula='age')
    """

    items: Any
    formula: str | None = None

    def __post_init__(self) -> None:
        self._check_items()

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        return [Counts(context, (item,), terms) for item in self.items]


class _Regression(Table):
    """Items whose linear predictors have intercepts by state and slopes by item."""

    role = "response"
    discrete = False

    def __init__(self, context: Context, items: tuple[str, ...], terms: str | None) -> None:
        self.name, self.items, self.terms, self.states = (
            f"response_{items[0]}",
            items,
            terms,
            context.states,
        )
        self.locations, self.coefs, self.units = [], [], []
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
                self.coefs.append(slopes(context, f"response_{item}_coef", terms, scale=unit))
                self.centre = context.schema.terms[terms].mean
        self.parameters = [*self.locations, *self.coefs]

    def _scale(self, item: str, mean: float, sd: float) -> tuple[float, float, float]:
        """The typical value and spread of an item's linear predictor, and its prior deviation."""
        raise NotImplementedError

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        base = np.array([values[p.name] for p in self.locations]).T.reshape(1, -1)
        coefs = np.array([values[p.name] for p in self.coefs]).T
        return base, coefs if self.coefs else np.empty((0, 0))

    def _predictors(self, base: Array, linear: Array) -> Array:
        predictors = base[: self.states * len(self.items)].reshape(self.states, -1)
        return predictors + linear if self.coefs else predictors

    def summaries(self, profile: Array) -> dict[str, Variable]:
        return {
            f"response_{item}": Variable(("state",), profile[..., 0, 0, :, j])
            for j, item in enumerate(self.items)
        }

    def report(self, values: Values) -> dict[str, Variable]:
        found = {}
        for j, coef in enumerate(self.coefs):
            intercept = values[self.locations[j].name] - self.centre @ values[coef.name]
            found[f"response_{self.items[j]}_intercept"] = Variable(("state",), intercept)
            found[coef.name] = Variable(coef.dims, values[coef.name])
        return found

    def _link(self, mean: Floats) -> Floats:
        return mean

    def read(self, given: Given) -> Values:
        values = {p.name: given(p.name, p.dims) for p in self.coefs}
        for j, item in enumerate(self.items):
            if self.coefs:
                offset = self.centre @ values[self.coefs[j].name]
                location = given(f"response_{item}_intercept", ("state",)) + offset
            else:
                location = self._link(given(f"response_{item}", ("state",)))
            values[self.locations[j].name] = location
        return values


class Counts(_Regression):
    """One Poisson item; its profile is the mean by state."""

    n_data = 2

    def _scale(self, item: str, mean: float, sd: float) -> tuple[float, float, float]:
        return math.log(mean + 0.01), 1.0, 2.0

    def _link(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, 1e-300))

    def profile(self, base: Array, linear: Array) -> Array:
        return exp(self._predictors(base, linear))

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        log_mean = self._predictors(base, linear)[:, 0]
        return log_mean * data[0] - exp(log_mean) - data[1]

    def data(self, responses: list[Array]) -> Floats:
        from scipy.special import gammaln

        return np.column_stack([responses[0], gammaln(responses[0] + 1)])

    def draw(self, rng: np.random.Generator, profile: Floats) -> list[Array]:
        if not (profile < 1e15).all():
            raise ModelError(
                f"the mean of {self.items[0]!r} is too large to draw counts; check params"
            )
        return [rng.poisson(profile[:, 0]).astype(float)]


class Normal(_Regression):
    """Jointly normal items; its profile is, by state, the means and then the covariance matrix.

    A correlation matrix is L L', where L is a unit lower triangle with its rows scaled to length 1.
    """

    def __init__(
        self, context: Context, items: tuple[str, ...], terms: str | None, by_state: bool
    ) -> None:
        super().__init__(context, items, terms)
        size = len(items)
        self.n_data = 2 * size
        self.lead = ("state",) if by_state else ()
        shape = (context.states,) if by_state else ()
        self.deviations = [
            Positive(
                f"response_{item}_sd",
                self.lead,
                np.full(shape, 0.8 * unit),
                Prior("LogNormal", mu=math.log(0.7 * unit), sigma=0.75),
                spread=0.15,
                unit=unit,
            )
            for item, unit in zip(items, self.units, strict=True)
        ]
        self.parameters += self.deviations
        self.factor = None
        if size > 1:
            self.shown = context.claim("correlation")
            axes = (context.axis(f"{self.shown}_{side}", items) for side in ("row", "column"))
            start = np.broadcast_to(np.eye(size), (*shape, size, size))
            prior, free = Prior("Normal", sigma=1), np.tri(size, k=-1, dtype=bool)
            self.factor = Real(
                f"{self.shown}_factor", (*self.lead, *axes), start, prior, free, spread=0.1
            )
            self.parameters.append(self.factor)

    def _scale(self, item: str, mean: float, sd: float) -> tuple[float, float, float]:
        if not sd > 0:
            raise DataError(f"column {item!r} is constant, so it has no variance to model; drop it")
        return mean, sd, 2.5 * sd

    def _correlation(self, values: Values) -> Array:
        if self.factor is None:
            return np.ones((1, 1))
        factor = values[self.factor.name]
        factor = factor / sqrt((factor * factor).sum(-1, keepdims=True))
        eye = np.eye(len(self.items))
        return (factor @ np.swapaxes(factor, -1, -2)) * (1 - eye) + eye

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        base, coefs = super().coefficients(values)
        sd = np.stack([values[p.name] for p in self.deviations], axis=-1)
        covariance = sd[..., :, None] * sd[..., None, :] * self._correlation(values)
        return np.hstack([base, covariance.reshape(1, -1)]), coefs

    def profile(self, base: Array, linear: Array) -> Array:
        means, size = self._predictors(base, linear), len(self.items)
        covariance = base[means.size :].reshape(-1, size * size)
        return np.hstack([means, np.broadcast_to(covariance, (self.states, size * size))])

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        size = len(self.items)
        values, seen = data[:size], data[size:]
        result = zeros(self.states, base)
        for u, row in enumerate(self.profile(base, linear)):
            # A missing item becomes an independent unit normal at its mean, which adds nothing.
            residual = (values - row[:size]) * seen
            matrix = row[size:].reshape(size, size) * np.outer(seen, seen) + np.diag(1 - seen)
            deviance = seen.sum() * math.log(2 * math.pi)
            for i in range(size):
                deviance = deviance + log(matrix[i, i]) + residual[i] * residual[i] / matrix[i, i]
                weights = matrix[i + 1 :, i] / matrix[i, i]
                residual[i + 1 :] = residual[i + 1 :] - weights * residual[i]
                matrix[i + 1 :, i + 1 :] -= np.outer(weights, matrix[i + 1 :, i])
            result[u] = deviance * -0.5
        return result

    def data(self, responses: list[Array]) -> Floats:
        values = np.column_stack(responses)
        return np.hstack([np.nan_to_num(values), ~np.isnan(values)])

    def draw(self, rng: np.random.Generator, profile: Floats) -> list[Array]:
        size = len(self.items)
        factor = np.linalg.cholesky(profile[:, size:].reshape(-1, size, size))
        noise = factor @ rng.standard_normal((len(profile), size, 1))
        return list((profile[:, :size] + noise[..., 0]).T)

    def report(self, values: Values) -> dict[str, Variable]:
        found = super().report(values)
        found |= {p.name: Variable(p.dims, values[p.name]) for p in self.deviations}
        if self.factor is not None:
            found[self.shown] = Variable(self.factor.dims, self._correlation(values))
        return found

    def read(self, given: Given) -> Values:
        values = super().read(given) | {p.name: given(p.name, p.dims) for p in self.deviations}
        if self.factor is not None:
            factor = np.linalg.cholesky(given(self.shown, self.factor.dims))
            values[self.factor.name] = factor / np.diagonal(factor, 0, -2, -1)[..., None]
        return values

    def degenerate(self, values: Values) -> str | None:
        # What is left of each deviation once the earlier items are known.
        lengths = np.linalg.norm(values[self.factor.name], axis=-1) if self.factor else np.ones(1)
        for j, (item, unit) in enumerate(zip(self.items, self.units, strict=True)):
            left = np.atleast_1d(values[self.deviations[j].name] / lengths[..., j] / unit)
            if left.min() < _COLLAPSED:
                where = "in one state" if self.lead else "in all states"
                return (
                    f"the variance of {item!r} collapsed to zero {where}, where the likelihood has "
                    'no maximum; use fewer states, covariance="shared", or fit_map'
                )
        return None
