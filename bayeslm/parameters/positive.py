"""Positive parameters: deviations, and gaps between abilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.kernel.trace import exp, log, maximum
from bayeslm.parameters.base import Parameter
from bayeslm.parameters.scalar import Scalar


@dataclass
class Positive(Parameter):
    """Positive numbers, in multiples of ``unit``."""

    unit: float = 1.0
    #: Whether the model still has a meaning where one of them is zero.
    may_vanish: bool = True
    support: ClassVar[str] = "positive"

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Scalar]:
        return exp(theta) * self.unit, theta.sum() + len(at) * np.log(self.unit)

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        return np.log(value / self.unit)

    def _inside(self, value: Floats, floor: float) -> Floats:
        return np.maximum(value, floor * self.unit)

    def problem(self, value: Floats) -> str | None:
        return super().problem(value) or ("is negative" if (value < -1e-8).any() else None)

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.eye(self.size), np.exp(theta)


@dataclass
class Gap(Positive):
    """Positive differences, as log(1 + exp(theta)).

    Large gaps are then linear in theta. With exp they would bend the ridges along which abilities
    and thresholds move together, and NUTS would diverge there.
    """

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Scalar]:
        top = maximum(theta, 0.0)
        value = top + log(exp(-top) + exp(theta - top))
        return value, (theta - value).sum()

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        return value + np.log(-np.expm1(-value))

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.eye(self.size), np.logaddexp(0, theta)
