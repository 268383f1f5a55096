"""Counts that vary more than Poisson counts do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.families.numeric import Numeric
from bayeslm.families.poisson import Counted, Counts
from bayeslm.kernel.trace import exp, log1p
from bayeslm.parameters import Positive
from bayeslm.parameters.priors import Prior
from bayeslm.parts.base import Context, Part

#: Stirling's series for log gamma, with these coefficients, is exact to rounding from `_SHIFT` on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 8
#: Added to the dispersion, so that its inverse and that one's square stay finite.
_TINY = 1e-30


@dataclass(frozen=True, repr=False)
class NegativeBinomial(Counted):
    """Counts with the mean mu and the variance mu + a mu^2, where a is a dispersion by state.

    Parameters
    ----------
    items
        A column name, or a list of them.
    formula, zero_inflated, slopes, by
        As in `Poisson`.

    Examples
    --------
    >>> NegativeBinomial("visits", formula="age + offset(log(years))")
    NegativeBinomial(items=['visits'], formula='age + offset(log(years))')
    """

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        return [Dispersed(context, item, terms, self, self.zero_inflated) for item in self.items]


def _stirling(x: Array) -> Array:
    """What log gamma(x) has beyond (x - 1/2) log x - x + log(2 pi) / 2."""
    inverse = 1 / x
    series = 0 * inverse
    for coefficient in _STIRLING[::-1]:
        series = series * (inverse * inverse) + coefficient
    return series * inverse


def _log_rising(size: Array, count: Array) -> Array:
    """log gamma(size + count) - log gamma(size) - count log size, also where size is vast."""
    shifted, excess = size + _SHIFT, 0 * size
    for step in range(_SHIFT):
        ratio = count / (size + step)
        excess = excess + ratio + excess * ratio
    return (
        (shifted + count - 0.5) * log1p(count / shifted)
        + (log1p(_SHIFT / size) - 1) * count
        + (_stirling(shifted + count) - _stirling(shifted))
        - log1p(excess)
    )


class Dispersed(Counts):
    """A Poisson count whose mean is times a gamma variable of mean 1. The dispersion comes last."""

    def __init__(
        self, context: Context, item: str, terms: str | None, family: Numeric, inflated: bool
    ) -> None:
        super().__init__(context, item, terms, family, inflated)
        prior, start = Prior("Gamma", alpha=1.5, beta=1.5), np.full(self.states, 0.3)
        self._add(Positive(f"{self.name}_dispersion", ("state",), start, prior, spread=0.4))

    def _log_mass(self, log_mean: Array, extras: Array, count: Array) -> Array:
        dispersion = extras[:, -1] + _TINY
        size = 1 / dispersion
        return (
            _log_rising(size, count)
            + log_mean * count
            - (size + count) * log1p(exp(log_mean) * dispersion)
        )

    def _rates(self, rng: np.random.Generator, profile: Floats) -> Floats:
        dispersion = profile[:, -1] + _TINY
        return profile[:, 1] * rng.gamma(1 / dispersion, dispersion)
