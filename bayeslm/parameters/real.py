"""Parameters on the whole line: coefficients, and thresholds that rise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.kernel.trace import exp
from bayeslm.parameters.base import Parameter
from bayeslm.parameters.priors import draw_rising
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.parameters.scalar import Scalar


@dataclass
class Real(Parameter):
    """Any numbers. Theta is (value - ``origin``) / ``unit``, so that it is of order one.

    Entries may be contrasts with the entry ``reference`` of the last axis. ``odd`` values change
    sign when the states are reversed, and ``loading`` values when the random intercept is. With
    ``mixing``, that upper triangle is applied to theta along the axis of terms, before the unit.
    """

    unit: float | Floats = 1.0
    origin: float | Floats = 0.0
    reference: int | Ints | None = None
    odd: bool = False
    loading: bool = False
    mixing: Floats | None = None

    def scale(self, at: Ints) -> tuple[Floats, Floats]:
        origin, unit = (np.broadcast_to(x, self.start.shape) for x in (self.origin, self.unit))
        return origin.flat[at], unit.flat[at]

    @property
    def term_axis(self) -> int:
        """Of an array of slopes."""
        return int(self.grouped)

    def _mixed(self) -> list[tuple[Ints, Floats]]:
        """The positions in theta of each set of slopes that are mixed, and their triangle."""
        if self.mixing is None or not self.size:
            return []
        cells = np.argwhere(self.free)
        terms, others = cells[:, self.term_axis], np.delete(cells, self.term_axis, axis=1)
        which = np.unique(np.column_stack([others, 0 * terms]), axis=0, return_inverse=True)[1]
        sets = (np.flatnonzero(which.ravel() == n) for n in range(which.max() + 1))
        return [(at, self.mixing[np.ix_(terms[at], terms[at])]) for at in sets]

    def mix(self, theta: Array) -> Array:
        """From theta, or from a matrix with one in each column, to the values in their units."""
        mixed = theta.copy()
        for at, triangle in self._mixed():
            mixed[at] = [sum(x[j] * theta[at[j]] for j in np.flatnonzero(x)) for x in triangle]
        return mixed

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Scalar]:
        origin, unit = self.scale(at)
        stretch = sum(np.log(np.diagonal(triangle)).sum() for _, triangle in self._mixed())
        return origin + self.mix(theta) * unit, np.log(unit).sum() + stretch

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        origin, unit = self.scale(at)
        theta = (value - origin) / unit
        for own, triangle in self._mixed():
            theta[own] = np.linalg.solve(triangle, theta[own])
        return theta

    def disturbed(self, value: Floats, noise: Floats) -> Floats:
        return value + noise * self.unit

    def relabel(self, value: Floats, order: Relabelling) -> Floats:
        value = super().relabel(value, order)
        if self.reference is not None:
            index = np.broadcast_to(self.reference, value.shape[:-1])[..., None]
            value = np.where(self.free, value - np.take_along_axis(value, index, -1), 0.0)
        negate = (self.odd and order.reverses_states) or (self.loading and order.flip)
        return -value if negate else value


@dataclass
class Ordered(Parameter):
    """Numbers that rise along the last axis."""

    def vectors(self) -> list[Ints]:
        return self._rows(1)

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Scalar]:
        return np.cumsum(np.concatenate([theta[:1], exp(theta[1:])])), theta[1:].sum()

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        return np.concatenate([value[:1], np.log(np.maximum(np.diff(value), 1e-300))])

    def _inside(self, value: Floats, floor: float) -> Floats:
        gaps = np.maximum(np.diff(value), floor)
        return np.cumsum(np.concatenate([value[..., :1], gaps], axis=-1), axis=-1)

    def problem(self, value: Floats) -> str | None:
        return super().problem(value) or ("must rise" if (np.diff(value) < -1e-8).any() else None)

    def _draw(self, rng: np.random.Generator, arguments: dict[str, Floats]) -> Floats:
        return draw_rising(self.prior, rng, arguments)

    def disturbed(self, value: Floats, noise: Floats) -> Floats:
        return np.sort(value + noise)

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        lengths, gaps = np.array([len(at) for at in self.vectors()], dtype=int), np.exp(theta)
        gaps[np.cumsum(lengths) - lengths] = np.inf
        return np.eye(self.size), gaps
