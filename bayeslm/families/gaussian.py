"""Continuous responses."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.errors import DataError
from bayeslm.families.numeric import Numeric, Regression
from bayeslm.hints import Items, Slopes
from bayeslm.kernel.trace import log, sqrt, zeros
from bayeslm.limits import check_limit
from bayeslm.parameters import Positive, Real
from bayeslm.parameters.priors import Prior
from bayeslm.parts.base import Context, Given, Part, Values, Variable

#: A deviation this small, relative to the item's, means that a state has shrunk onto a point.
_COLLAPSED = 1e-4


@dataclass(frozen=True, repr=False)
class Gaussian(Numeric):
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
    slopes, by
        As in `Categorical`.

    Examples
    --------
    >>> Gaussian(["weight", "pressure"], covariance="by_state")
    Gaussian(items=['weight', 'pressure'], covariance='by_state')
    """

    items: Items
    covariance: Literal["shared", "by_state", "diagonal"] = "shared"
    formula: str | None = None
    _: KW_ONLY
    slopes: Slopes = ()
    by: str | None = None

    def __post_init__(self) -> None:
        self._check_items()
        self._choice("covariance", ["shared", "by_state", "diagonal"])
        if self.covariance != "diagonal":
            check_limit(
                "correlated items of Gaussian", len(self.items), 'use covariance="diagonal"'
            )

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        blocks = [(item,) for item in self.items] if self.covariance == "diagonal" else [self.items]
        return [Normal(context, tuple(items), terms, self) for items in blocks]


class Normal(Regression):
    """Jointly normal items; its profile is, by state, the means and then the covariance matrix.

    A correlation matrix is L L', where L is a unit lower triangle with its rows scaled to length 1.
    """

    def __init__(
        self, context: Context, items: tuple[str, ...], terms: str | None, family: Gaussian
    ) -> None:
        super().__init__(context, items, terms, family)
        size, by_state = len(items), family.covariance != "shared"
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
                may_vanish=False,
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
            factor = _cholesky(given(self.shown, self.factor.dims))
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
                    "no maximum; use fewer states"
                    + ', covariance="shared"' * bool(self.lead)
                    + " or fit_map, or Categorical for an item with few values"
                )
        return None


def _cholesky(matrix: Array) -> Array:
    """The lower triangle, also of traced values."""
    if matrix.dtype != object:
        return np.linalg.cholesky(matrix)
    lower = zeros(matrix.shape, matrix)
    for j in range(matrix.shape[-1]):
        rest = matrix[..., j:, j] - (lower[..., j:, :] * lower[..., j : j + 1, :]).sum(-1)
        lower[..., j:, j] = rest / sqrt(rest[..., :1])
    return lower
