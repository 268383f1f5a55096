"""Count responses."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.errors import ModelError
from bayeslm.families.numeric import Numeric, Regression
from bayeslm.hints import Items
from bayeslm.kernel.trace import exp, log, maximum
from bayeslm.parts.base import Context, Part


@dataclass(frozen=True, repr=False)
class Poisson(Numeric):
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

    items: Items
    formula: str | None = None
    counts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_items()

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        return [Counts(context, (item,), terms) for item in self.items]


class Counts(Regression):
    """One Poisson item; its profile is the mean by state."""

    n_data = 2

    def _scale(self, item: str, mean: float, sd: float) -> tuple[float, float, float]:
        return math.log(mean + 0.01), 1.0, 2.0

    def _link(self, mean: Floats) -> Floats:
        return log(maximum(mean, 1e-300))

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
