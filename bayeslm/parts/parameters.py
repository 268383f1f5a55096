"""Parameters: named arrays with a constraint, a prior and a map from unconstrained numbers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.errors import ModelError
from bayeslm.kernel.trace import exp, largest, log, maximum, zeros
from bayeslm.limits import check_limit
from bayeslm.parts import priors
from bayeslm.parts.priors import Prior
from bayeslm.parts.relabelling import Relabelling, is_period

#: A probability or a positive number below this is on the boundary.
BOUNDARY = 1e-6
TOO_MANY = "use fewer states or categories, or drop by_time"


@dataclass
class Parameter:
    """An array, of which the ``free`` entries are estimated and the rest stay as in ``start``.

    ``start`` is the deterministic starting value, and ``neutral`` the same with nothing that
    tells the states apart. ``spread`` scales the noise of random starts.
    """

    name: str
    dims: tuple[str, ...]
    start: Floats
    prior: Prior
    free: Bools = field(default_factory=lambda: np.array(True))
    neutral: Floats | None = None
    spread: Any = 1.0
    support: ClassVar[str] = "real"

    def __post_init__(self) -> None:
        self.start = np.asarray(self.start, dtype=float)
        self.free = np.broadcast_to(self.free, self.start.shape)
        check_limit("parameters", self.size, TOO_MANY)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.free))

    def vectors(self) -> list[Ints]:
        """Flat positions of the free entries, split into the vectors that the prior is on."""
        return [np.flatnonzero(self.free)] if self.size else []

    def _rows(self, least: int) -> list[Ints]:
        width = self.free.shape[-1]
        rows = (i * width + np.flatnonzero(r) for i, r in enumerate(self.free.reshape(-1, width)))
        return [row for row in rows if len(row) >= least]

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Any]:
        """One vector's value and log-Jacobian."""
        raise NotImplementedError

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        raise NotImplementedError

    def _length(self, at: Ints) -> int:
        return len(at)

    def constrain(self, theta: Array) -> tuple[Array, Any]:
        """The value that unconstrained numbers stand for, and the map's log-Jacobian."""
        value = zeros(self.start.size, theta) + self.start.ravel()
        log_jacobian, first = 0.0, 0
        for at in self.vectors():
            stop = first + self._length(at)
            value[at], term = self._to_value(theta[first:stop], at)
            log_jacobian, first = log_jacobian + term, stop
        return value.reshape(self.start.shape), log_jacobian

    def unconstrain(self, value: Floats, floor: float = 1e-300) -> Floats:
        """The inverse of `constrain`, keeping at least ``floor`` away from any boundary."""
        flat = self._inside(np.broadcast_to(value, self.start.shape), floor).ravel()
        return np.concatenate(
            [np.empty(0), *(self._to_theta(flat[at], at) for at in self.vectors())]
        )

    def _inside(self, value: Floats, floor: float) -> Floats:
        return value

    def problem(self, value: Floats) -> str | None:
        """Why ``value`` is not a value of this parameter, if it is not."""
        return None if np.isfinite(value).all() else "is not finite"

    def arguments(self) -> dict[str, Floats]:
        """The prior's arguments, each in the parameter's shape."""
        return {
            name: np.broadcast_to(np.array(value), self.start.shape)
            for name, value in self.prior.arguments.items()
        }

    def _arguments_at(self) -> list[tuple[Ints, dict[str, Floats]]]:
        flat = {name: value.ravel() for name, value in self.arguments().items()}
        return [(at, {name: value[at] for name, value in flat.items()}) for at in self.vectors()]

    def set_prior(self, prior: Prior) -> None:
        if priors.support(prior) != self.support:
            fitting = " or ".join(priors.choices(self.support))
            raise ModelError(f"the prior of {self.name!r} must be {fitting}, not {prior}")
        self.prior = prior
        try:
            self.arguments()
        except ValueError:
            raise ModelError(
                f"the prior of {self.name!r} needs numbers, or arrays that fit the shape "
                f"{self.start.shape} with axes ({', '.join(self.dims)})"
            ) from None

    def log_prior(self, value: Array) -> Any:
        flat = value.ravel()
        return sum(priors.log_density(self.prior, flat[at], a) for at, a in self._arguments_at())

    def draw(self, rng: np.random.Generator) -> Floats:
        """A value from the prior."""
        value = self.start.flatten()
        for at, arguments in self._arguments_at():
            value[at] = priors.draw(self.prior, rng, arguments)
        return value.reshape(self.start.shape)

    def noise(self, rng: np.random.Generator) -> Floats:
        """Noise for `disturbed`. It is the same at all times, so that labels do not cross."""
        shape = [
            1 if is_period(dim) else size
            for dim, size in zip(self.dims, self.start.shape, strict=True)
        ]
        return self.spread * rng.standard_normal(shape)

    def random_start(self, rng: np.random.Generator, noise: float, neutral: bool) -> Floats:
        centre = self.neutral if neutral and self.neutral is not None else self.start
        return self.disturbed(centre, noise * self.noise(rng))

    def disturbed(self, value: Floats, noise: Floats) -> Floats:
        return value * np.exp(noise)

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        """A basis for theta (in columns), and how far each direction is from its boundary."""
        return np.eye(self.size), np.full(self.size, np.inf)

    def relabel(self, value: Floats, order: Relabelling) -> Floats:
        return order.apply(value, self.dims)


@dataclass
class Real(Parameter):
    """Any numbers. Theta is (value - ``origin``) / ``unit``, so that it is of order one.

    Entries may be contrasts with the entry ``reference`` of the last axis. ``odd`` values change
    sign when the states are reversed, and ``loading`` values when the random intercept is. With
    ``mixing``, that upper triangle is applied to theta along the first axis, before the unit.
    """

    unit: Any = 1.0
    origin: Any = 0.0
    reference: Any = None
    odd: bool = False
    loading: bool = False
    mixing: Floats | None = None

    def scale(self, at: Ints) -> tuple[Floats, Floats]:
        origin, unit = (np.broadcast_to(x, self.start.shape) for x in (self.origin, self.unit))
        return origin.flat[at], unit.flat[at]

    def mix(self, theta: Array) -> Array:
        """From theta, or from a matrix with one in each column, to the values in their units."""
        if self.mixing is None:
            return theta
        rows = theta.reshape(len(self.mixing), -1)
        mixed = [sum(row[j] * rows[j] for j in np.flatnonzero(row)) for row in self.mixing]
        return np.array(mixed).reshape(theta.shape)

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Any]:
        origin, unit = self.scale(at)
        stretch = 0.0 if self.mixing is None else np.log(np.diagonal(self.mixing)).mean()
        return origin + self.mix(theta) * unit, (np.log(unit) + stretch).sum()

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        origin, unit = self.scale(at)
        mixed = (value - origin) / unit
        if self.mixing is None:
            return mixed
        return np.linalg.solve(self.mixing, mixed.reshape(len(self.mixing), -1)).ravel()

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
class Positive(Parameter):
    """Positive numbers, in multiples of ``unit``."""

    unit: float = 1.0
    support: ClassVar[str] = "positive"

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Any]:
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

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Any]:
        top = maximum(theta, 0.0)
        value = top + log(exp(-top) + exp(theta - top))
        return value, (theta - value).sum()

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        return value + np.log(-np.expm1(-value))

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.eye(self.size), np.logaddexp(0, theta)


@dataclass
class Ordered(Parameter):
    """Numbers that rise along the last axis."""

    def vectors(self) -> list[Ints]:
        return self._rows(1)

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Any]:
        return np.cumsum(np.concatenate([theta[:1], exp(theta[1:])])), theta[1:].sum()

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        return np.concatenate([value[:1], np.log(np.maximum(np.diff(value), 1e-300))])

    def _inside(self, value: Floats, floor: float) -> Floats:
        gaps = np.maximum(np.diff(value), floor)
        return np.cumsum(np.concatenate([value[..., :1], gaps], axis=-1), axis=-1)

    def problem(self, value: Floats) -> str | None:
        return super().problem(value) or ("must rise" if (np.diff(value) < -1e-8).any() else None)

    def draw(self, rng: np.random.Generator) -> Floats:
        return np.sort(super().draw(rng))

    def disturbed(self, value: Floats, noise: Floats) -> Floats:
        return np.sort(value + noise)

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        gaps = np.exp(theta).reshape(-1, self.start.shape[-1])
        gaps[:, 0] = np.inf
        return np.eye(self.size), gaps.ravel()


@dataclass
class Simplex(Parameter):
    """Probabilities that sum to one over the last axis; entries that are not free are zero.

    Theta holds each row's log-ratios against its first free entry. ``closed_form`` says that the
    complete-data likelihood is a product of powers of these, so that the M-step normalises counts.
    """

    closed_form: bool = False
    support: ClassVar[str] = "probabilities"

    @property
    def size(self) -> int:
        return super().size - self.start.size // self.start.shape[-1]

    def vectors(self) -> list[Ints]:
        return self._rows(2)

    def _length(self, at: Ints) -> int:
        return len(at) - 1

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Any]:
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
        return value / value.sum(-1, keepdims=True)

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
    cells = np.count_nonzero(free, axis=-1, keepdims=True)
    return Prior("Dirichlet", alpha=1 + 1 / (cells.flat[0] if np.ptp(cells) == 0 else cells))
