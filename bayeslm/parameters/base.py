"""A named array with a constraint, a prior and a map from unconstrained numbers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.errors import ModelError
from bayeslm.kernel.trace import zeros
from bayeslm.limits import check_limit
from bayeslm.parameters.priors import Prior, choices, draw, log_density, support
from bayeslm.parameters.relabelling import Relabelling, is_period
from bayeslm.parameters.scalar import Scalar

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
    spread: float | Floats = 1.0
    #: Whether its first axis runs over observed groups.
    grouped: bool = False
    support: ClassVar[str] = "real"

    def __post_init__(self) -> None:
        self.start = np.asarray(self.start, dtype=float)
        self.free = np.broadcast_to(self.free, self.start.shape)
        check_limit("parameters", self.size, TOO_MANY)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.free))

    @property
    def axes(self) -> tuple[str, ...]:
        """``dims``, less the name of any groups, which is the user's and could look like ours."""
        return ("", *self.dims[1:]) if self.grouped else self.dims

    def by_group(self, dim: str, size: int) -> Self:
        """One copy for each of some groups, on a new first axis."""
        shape = (size, *self.start.shape)
        neutral = None if self.neutral is None else np.broadcast_to(self.neutral, shape)
        start = np.broadcast_to(self.start, shape)
        return replace(self, dims=(dim, *self.dims), start=start, neutral=neutral, grouped=True)

    def held(self, free: Bools, value: Floats) -> Self:
        """With only the entries ``free`` left to estimate, and started at ``value``."""
        return replace(self, free=free, start=value)

    def placeholder(self) -> Floats:
        """What entries hold that can have no effect."""
        return self.start if self.neutral is None else self.neutral

    def vectors(self) -> list[Ints]:
        """Flat positions of the free entries, split into the vectors that the prior is on."""
        return [np.flatnonzero(self.free)] if self.size else []

    def _rows(self, least: int) -> list[Ints]:
        width = self.free.shape[-1]
        rows = (i * width + np.flatnonzero(r) for i, r in enumerate(self.free.reshape(-1, width)))
        return [row for row in rows if len(row) >= least]

    def _to_value(self, theta: Array, at: Ints) -> tuple[Array, Scalar]:
        """One vector's value and log-Jacobian."""
        raise NotImplementedError

    def _to_theta(self, value: Floats, at: Ints) -> Floats:
        raise NotImplementedError

    def _length(self, at: Ints) -> int:
        return len(at)

    def constrain(self, theta: Array) -> tuple[Array, Scalar]:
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
        flat = np.broadcast_to(value, self.start.shape).ravel()
        pieces = (self._to_theta(self._inside(flat[at], floor), at) for at in self.vectors())
        return np.concatenate([np.empty(0), *pieces])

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

    def arguments_at(self) -> list[tuple[Ints, dict[str, Floats]]]:
        flat = {name: value.ravel() for name, value in self.arguments().items()}
        return [(at, {name: value[at] for name, value in flat.items()}) for at in self.vectors()]

    def set_prior(self, prior: Prior) -> None:
        if support(prior) != self.support:
            fitting = " or ".join(choices(self.support))
            raise ModelError(f"the prior of {self.name!r} must be {fitting}, not {prior}")
        self.prior = prior
        try:
            self.arguments()
        except ValueError:
            raise ModelError(
                f"the prior of {self.name!r} needs numbers, or arrays that fit the shape "
                f"{self.start.shape} with axes ({', '.join(self.dims)})"
            ) from None

    def log_prior(self, value: Array) -> Scalar:
        flat = value.ravel()
        return sum(log_density(self.prior, flat[at], a) for at, a in self.arguments_at())

    def draw(self, rng: np.random.Generator) -> Floats:
        """A value from the prior."""
        value = self.start.flatten()
        for at, arguments in self.arguments_at():
            value[at] = self._draw(rng, arguments)
        return value.reshape(self.start.shape)

    def _draw(self, rng: np.random.Generator, arguments: dict[str, Floats]) -> Floats:
        return draw(self.prior, rng, arguments)

    def noise(self, rng: np.random.Generator) -> Floats:
        """Noise for `disturbed`. Times and groups share it, so that labels do not cross."""
        shape = [
            1 if is_period(dim) or not dim else size
            for dim, size in zip(self.axes, self.start.shape, strict=True)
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
        return order.apply(value, self.axes)
