"""Count responses."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.errors import ModelError
from bayeslm.families.numeric import Numeric, Regression
from bayeslm.hints import Items, Slopes
from bayeslm.kernel.trace import exp, log, maximum
from bayeslm.parameters import Parameter, Simplex, one_pseudo_observation
from bayeslm.parts.base import Context, Given, Part, Values, Variable


@dataclass(frozen=True, repr=False)
class Counted(Numeric, listed=False):
    """The options of the families of counts."""

    items: Items
    formula: str | None = None
    _: KW_ONLY
    zero_inflated: bool = False
    slopes: Slopes = ()
    by: str | None = None
    counts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_items()
        self._flags("zero_inflated")


@dataclass(frozen=True, repr=False)
class Poisson(Counted):
    """Counts, with log means that have intercepts by state and slopes by item.

    Parameters
    ----------
    items
        A column name, or a list of them.
    formula
        Covariates. ``offset(log(years))`` makes the mean proportional to an exposure.
    zero_inflated
        Give each state a chance of an extra zero, whatever the count would have been.
    slopes, by
        As in `Categorical`.

    Examples
    --------
    >>> Poisson("visits", formula="age")
    Poisson(items=['visits'], formula='age')
    """

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        return [Counts(context, item, terms, self, self.zero_inflated) for item in self.items]


class Counts(Regression):
    """One count. By state, its profile is the mean, that without extra zeros, and the `extras`.

    Its data are the count, the log of its factorial, and whether it is zero.
    """

    n_data = 3

    def __init__(
        self, context: Context, item: str, terms: str | None, family: Numeric, inflated: bool
    ) -> None:
        super().__init__(context, (item,), terms, family)
        self.inflated, self.shows_intercepts = inflated, inflated or bool(terms)
        #: The parameters beside the means, each with the state first.
        self.extras: list[Parameter] = []
        if inflated:
            dims = ("state", context.axis("count_or_zero", ["count", "zero"]))
            start, prior = np.tile([0.85, 0.15], (self.states, 1)), np.ones(2, dtype=bool)
            self._add(Simplex(f"{self.name}_inflation", dims, start, one_pseudo_observation(prior)))

    def _add(self, parameter: Parameter) -> None:
        self.extras.append(parameter)
        self.parameters.append(parameter)

    def _scale(self, item: str, mean: float, sd: float) -> tuple[float, float, float]:
        return math.log(mean + 0.01), 1.0, 2.0

    def _link(self, mean: Floats) -> Floats:
        return log(maximum(mean, 1e-300))

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        base, slopes = super().coefficients(values)
        extras = np.column_stack(
            [np.empty((self.states, 0)), *(values[p.name] for p in self.extras)]
        )
        return np.hstack([base, extras.reshape(1, -1)]), slopes

    def _extras(self, base: Array) -> Array:
        return base[self.states :].reshape(self.states, len(base) // self.states - 1)

    def profile(self, base: Array, linear: Array) -> Array:
        mean, extras = exp(self._predictors(base, linear)), self._extras(base)
        return np.hstack([mean * extras[:, :1] if self.inflated else mean, mean, extras])

    def _log_mass(self, log_mean: Array, extras: Array, count: Array) -> Array:
        """Of a count without extra zeros, times its factorial."""
        return log_mean * count - exp(log_mean)

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        extras, zero = self._extras(base), data[2]
        own = self._log_mass(self._predictors(base, linear)[:, 0], extras, data[0]) - data[1]
        if not self.inflated:
            return own
        return log(extras[:, 1] * zero + extras[:, 0] * exp(own * zero)) + own * (1 - zero)

    def data(self, responses: list[Array]) -> Floats:
        from scipy.special import gammaln

        return np.column_stack([responses[0], gammaln(responses[0] + 1), responses[0] == 0])

    def _rates(self, rng: np.random.Generator, profile: Floats) -> Floats:
        """The Poisson mean of each draw."""
        return profile[:, 1]

    def draw(self, rng: np.random.Generator, profile: Floats) -> list[Array]:
        rates = self._rates(rng, profile)
        if not (rates < 1e15).all():
            raise ModelError(
                f"the mean of {self.items[0]!r} is too large to draw counts; check params"
            )
        counts = rng.poisson(rates).astype(float)
        return [counts * (rng.random(len(counts)) < profile[:, 2]) if self.inflated else counts]

    def report(self, values: Values) -> dict[str, Variable]:
        extras = {p.name: Variable(p.dims, values[p.name]) for p in self.extras}
        return super().report(values) | extras

    def read(self, given: Given) -> Values:
        return super().read(given) | {p.name: given(p.name, p.dims) for p in self.extras}
