"""Priors as data: a distribution's name and arguments, as PyMC spells them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayeslm.arrays import Array, Floats
from bayeslm.errors import ModelError, suggest
from bayeslm.kernel.trace import log
from bayeslm.parameters.scalar import Scalar
from bayeslm.plain import FrozenMap, Numbers, Plain, check_keys, numbers, thaw

Distribution: TypeAlias = Literal[
    "Dirichlet", "Normal", "StudentT", "HalfNormal", "LogNormal", "Gamma"
]
_lgamma = np.vectorize(math.lgamma, otypes=[float])


def _normal(x: Array, mu: float | Floats, sigma: Floats) -> Array:
    z = (x - mu) / sigma
    return z * z * -0.5 - np.log(sigma * math.sqrt(2 * math.pi))


def _student(x: Array, nu: Floats, mu: Floats, sigma: Floats) -> Array:
    z = (x - mu) / sigma
    constant = _lgamma((nu + 1) / 2) - _lgamma(nu / 2) - np.log(sigma * np.sqrt(nu * math.pi))
    return constant - (nu + 1) / 2 * log(1 + z * z / nu)


def _gamma(x: Array, alpha: Floats, beta: Floats) -> Array:
    return (alpha - 1) * log(x) - beta * x + (alpha * np.log(beta) - _lgamma(alpha))


def _dirichlet(x: Array, alpha: Floats) -> Array:
    return (alpha - 1) * log(x) + (math.lgamma(alpha.sum()) / len(alpha) - _lgamma(alpha))


class _Distribution(NamedTuple):
    support: str
    defaults: dict[str, float | None]
    log_density: Callable[..., Array]
    draw: Callable[..., Floats]


_DISTRIBUTIONS = {
    "Dirichlet": _Distribution(
        "probabilities", {"alpha": None}, _dirichlet, lambda rng, alpha: rng.dirichlet(alpha)
    ),
    "Normal": _Distribution(
        "real", {"mu": 0.0, "sigma": None}, _normal, lambda rng, mu, sigma: rng.normal(mu, sigma)
    ),
    "StudentT": _Distribution(
        "real",
        {"nu": None, "mu": 0.0, "sigma": None},
        _student,
        lambda rng, nu, mu, sigma: mu + sigma * rng.standard_t(nu),
    ),
    "HalfNormal": _Distribution(
        "positive",
        {"sigma": None},
        lambda x, sigma: _normal(x, 0.0, sigma) + math.log(2),
        lambda rng, sigma: abs(rng.normal(0.0, sigma)),
    ),
    "LogNormal": _Distribution(
        "positive",
        {"mu": 0.0, "sigma": None},
        lambda x, mu, sigma: _normal(log(x), mu, sigma) - log(x),
        lambda rng, mu, sigma: rng.lognormal(mu, sigma),
    ),
    "Gamma": _Distribution(
        "positive",
        {"alpha": None, "beta": None},
        _gamma,
        lambda rng, alpha, beta: rng.gamma(alpha, 1 / beta),
    ),
}


class Prior:
    """A prior distribution, as printable data.

    Parameters
    ----------
    distribution
        ``"Dirichlet"`` (alpha) for probabilities; ``"Normal"`` (mu, sigma) or ``"StudentT"``
        (nu, mu, sigma) for coefficients; ``"HalfNormal"`` (sigma), ``"LogNormal"`` (mu, sigma)
        or ``"Gamma"`` (alpha, beta) for positive numbers.
    **arguments
        Numbers, or arrays that broadcast to the parameter's shape.

    Examples
    --------
    >>> Prior("Dirichlet", alpha=[[8, 2], [2, 8]])
    Prior('Dirichlet', alpha=[[8, 2], [2, 8]])
    """

    def __init__(self, distribution: Distribution, /, **arguments: ArrayLike) -> None:
        if not isinstance(distribution, str) or distribution not in _DISTRIBUTIONS:
            raise ModelError(
                f"there is no prior {distribution!r}; choose from {', '.join(_DISTRIBUTIONS)}."
                + suggest(str(distribution), list(_DISTRIBUTIONS))
            )
        defaults = _DISTRIBUTIONS[distribution].defaults
        check_keys(f"the prior {distribution}", arguments, defaults)
        values = {}
        for name, default in defaults.items():
            if arguments.get(name, default) is None:
                raise ModelError(f"the prior {distribution} needs {name}")
            values[name] = numbers(f"{name} of {distribution}", arguments.get(name, default))
            if name != "mu" and np.min(values[name]) <= 0:
                raise ModelError(f"{name} of the prior {distribution} must be above zero")
        self._distribution, self._arguments = distribution, FrozenMap(values)

    @property
    def distribution(self) -> Distribution:
        """The distribution's name."""
        return self._distribution

    @property
    def arguments(self) -> Mapping[str, Numbers]:
        """The distribution's arguments."""
        return self._arguments

    def to_dict(self) -> dict[str, Plain]:
        """The prior as in a model file."""
        return {"distribution": self.distribution, **thaw(self.arguments)}

    @classmethod
    def from_dict(cls, table: Mapping[str, Plain]) -> Prior:
        """The inverse of `to_dict`."""
        if not isinstance(table, Mapping) or "distribution" not in table:
            raise ModelError(
                'a prior must be a Prior, or a table such as {distribution = "Normal", sigma = 1}'
            )
        arguments = {str(key): value for key, value in table.items() if key != "distribution"}
        return cls(table["distribution"], **arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.distribution, self._arguments))

    def __repr__(self) -> str:
        def show(value: Numbers) -> str:
            return (
                f"[{', '.join(map(show, value))}]" if isinstance(value, tuple) else f"{value:.4g}"
            )

        arguments = (f"{name}={show(value)}" for name, value in self.arguments.items())
        return f"Prior({self.distribution!r}, {', '.join(arguments)})"


def support(prior: Prior) -> str:
    """Where the prior lives: ``probabilities``, ``real`` or ``positive``."""
    return _DISTRIBUTIONS[prior.distribution].support


def choices(kind: str) -> list[str]:
    """The distributions with a given support."""
    return [name for name, found in _DISTRIBUTIONS.items() if found.support == kind]


def log_density(prior: Prior, x: Array, arguments: Mapping[str, Floats]) -> Scalar:
    """The joint log density of a vector ``x``, given arguments of the same length."""
    return _DISTRIBUTIONS[prior.distribution].log_density(x, **arguments).sum()


def draw(prior: Prior, rng: np.random.Generator, arguments: Mapping[str, Floats]) -> Floats:
    """One random vector, as long as the arguments."""
    return _DISTRIBUTIONS[prior.distribution].draw(rng, **arguments)


def draw_rising(prior: Prior, rng: np.random.Generator, arguments: Mapping[str, Floats]) -> Floats:
    """`draw`, given that the numbers rise. If all have one prior, sorting does that exactly."""
    if all(np.ptp(values) == 0 for values in arguments.values()):
        return np.sort(draw(prior, rng, arguments))
    tiled = {name: np.tile(values, (1000, 1)) for name, values in arguments.items()}
    for _ in range(1000):
        drawn = draw(prior, rng, tiled)
        if len(rising := drawn[(np.diff(drawn) > 0).all(axis=1)]):
            return np.asarray(rising[0])
    raise ModelError(f"hardly any draw from {prior} rises; let its means rise")
