"""Rows of probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.kernel.trace import exp, largest, log, zeros
from bayeslm.parameters.base import Parameter
from bayeslm.parameters.priors import Prior
from bayeslm.parameters.scalar import Scalar


@dataclass
class Simplex(Parameter):
    """Probabilities that sum to one over the last axis; entries that are not free are zero.

    Under constraints, the free entries of a row are shares of what the others leave.

    Theta holds each row's log-ratios against its first free entry. ``closed_form`` says that the
    complete-data likelihood is a product of powers of these, so that the M-step normalises counts.
    """

    closed_form: bool = False
    support: ClassVar[str] = "probabilities"

    @property
    def size(self) -> int:
        return int(np.maximum(self.free.sum(axis=-1) - 1, 0).sum())

    def _shares(self, weights: Floats, free: Bools) -> Floats:
        weights = np.maximum(weights, 1e-300) * free
        return weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300)

    def held(self, free: Bools, value: Floats) -> Self:
        prior = one_pseudo_observation(free)
        return replace(self, free=free, start=self._shares(value, free), prior=prior)

    def placeholder(self) -> Floats:
        return self._shares(np.ones(self.start.shape), self.free)

    def vectors(self) -> list[Ints]:
        return self._rows(2)

    def _length(self, at: Ints) -> int:
        return len(at) - 1

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Scalar]:
        value = softmax(np.concatenate([zeros(1, theta), theta]))
        return value, log(value).sum() if value.dtype == object else 0.0

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        return np.log(value[1:]) - np.log(value[0])

    def _inside(self, value: Floats, floor: float) -> Floats:
        return np.maximum(value, floor)

    def problem(self, value: Floats) -> str | None:
        if not (value >= -1e-8).all() or not np.allclose(value.sum(-1), 1, atol=2e-3):
            return "must hold probabilities that sum to 1 over its last axis"
        return (
            "is above zero where the model has a zero" if (value[~self.free] > 1e-8).any() else None
        )

    def disturbed(self, value: Floats, noise: Floats) -> Floats:
        value = super().disturbed(value, noise)
        return value / np.maximum(value.sum(-1, keepdims=True), 1e-300)

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each direction raises one probability against the row's largest."""
        basis, room, first = np.eye(self.size), np.empty(self.size), 0
        for at in self.vectors():
            span = slice(first, first + len(at) - 1)
            value = softmax(np.concatenate([[0.0], theta[span]]))
            room[span], top = value[1:], int(value.argmax())
            if top:
                basis[span, first + top - 1], room[first + top - 1] = -1.0, value[0]
            first = span.stop
        return basis, room


def softmax(logits: Array) -> Array:
    """Probabilities proportional to the exponentials of a vector."""
    if len(logits) == 2 and logits.dtype == object:
        # One exponential does; on a tape it is capped, so it cannot overflow.
        odds = exp(logits[1] - logits[0])
        # Neither probability may be made from the other, or their expected counts would mix.
        return np.array([1 / (1 + odds), odds / (1 + odds)])
    weights = exp(logits - largest(logits))
    return weights * (1 / weights.sum())


def one_pseudo_observation(free: Bools) -> Prior:
    """The default for probabilities: flat, plus one observation spread evenly over the row."""
    cells = np.maximum(np.count_nonzero(free, axis=-1, keepdims=True), 1)
    return Prior("Dirichlet", alpha=1 + 1 / (cells.flat[0] if np.ptp(cells) == 0 else cells))
