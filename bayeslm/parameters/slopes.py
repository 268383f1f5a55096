"""Regression coefficients, and the deviations of the group effects that act as they do."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.kernel.trace import exp
from bayeslm.parameters.positive import Positive
from bayeslm.parameters.real import Real
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.parameters.scalar import Scalar


@dataclass
class Slopes(Real):
    """With the terms on the first axis. A formula of group terms alone has none."""

    #: The cells that one term's coefficients have.
    acts: Bools = field(default_factory=lambda: np.array(True))
    #: What counts as a change of 1 in the predictors.
    step: float = 1.0

    def restrict(self, acts: Bools) -> None:
        self.acts, self.free = acts, np.broadcast_to(acts, self.start.shape)

    def one_term(self) -> Real:
        """A parameter that is renumbered as any number of terms are."""
        return replace(self, start=np.zeros((1, *self.acts.shape)), free=self.acts, mixing=None)


@dataclass(kw_only=True)
class Deviation(Positive):
    """Those of normal effects by the groups in a ``column``, which act ``like`` a slope.

    Theta is the log of the variance. The likelihood is linear in the variance near zero, as it is
    in a small probability, so the same rules find that boundary.
    """

    column: str
    like: Real

    @property
    def odd(self) -> bool:
        return self.like.odd

    @property
    def effect_name(self) -> str:
        return f"{self.name.removesuffix('_sd')}_effect"

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Scalar]:
        return exp(theta / 2) * self.unit, theta.sum() / 2 + len(at) * np.log(self.unit / 2)

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        return 2 * np.log(value / self.unit)

    def _inside(self, value: Floats, floor: float) -> Floats:
        return super()._inside(value, np.sqrt(floor))

    def moved(self, effects: Floats, order: Relabelling) -> Floats:
        """Effects, with any leading axes, under another numbering."""
        rows = effects.reshape(-1, *self.like.start.shape[1:])
        return self.like.relabel(rows, order).reshape(effects.shape)

    def relabel(self, value: Floats, order: Relabelling) -> Floats:
        return np.abs(self.moved(value, order))

    def stays_independent(self, order: Relabelling) -> bool:
        """Against another reference, each of several effects would be a difference of two."""
        acts = self.like.free.ravel()
        return bool((np.count_nonzero(self.moved(np.eye(len(acts))[acts], order), 1) == 1).all())
