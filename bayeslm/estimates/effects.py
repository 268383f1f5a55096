"""What a maximum says of the group effects, and whether Laplace's approximation served it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayeslm.arrays import Floats
from bayeslm.estimates.standard_errors import Uncertainty
from bayeslm.pooling.integral import Integral
from bayeslm.pooling.laplace import Laplace

_DRAWS, _STEP = 50, 1e-4
#: The errors that matter: of an estimate in standard errors, and of the log-likelihood.
_SHIFT, _LOGLIK = 0.5, 2.0


class Predicted(NamedTuple):
    """The effects' most probable values, and with the effect on the first axis, their spread."""

    modes: Floats
    #: Steps of one standard deviation, each of which moves all the groups.
    roots: Floats
    #: How the modes change with theta.
    slopes: Floats
    #: Draws given theta and the data, in columns.
    draws: Floats

    def joined(self, known: Uncertainty) -> Uncertainty:
        """That of theta and the effects. It holds for any quantity that rests on one group."""
        regular, flat, edge = (
            np.vstack([x, self.slopes @ x]) for x in (known.regular, known.flat, known.edge)
        )
        own = np.vstack([np.zeros((len(known.theta), self.roots.shape[1])), self.roots])
        return Uncertainty(
            np.concatenate([known.theta, self.modes]),
            np.hstack([regular, own]),
            flat,
            edge,
            block_diag(known.covariance, np.eye(own.shape[1])),
        )


def predict(bound: Laplace, theta: Floats) -> Predicted:
    (column,), rng = bound.columns, np.random.default_rng(0)
    density, top, shapes = bound.peak(theta)
    slopes = [
        (bound.point(theta + step) - bound.point(theta - step))[len(theta) :] / (2 * _STEP)
        for step in _STEP * np.eye(len(theta))
    ]
    return Predicted(
        density.sd * top.z,
        density.sd[:, None] * shapes[column].roots.reshape(len(top.z), -1),
        np.reshape(slopes, (len(theta), len(top.z))).T,
        Integral(bound.given, column, theta, rng, 4)
        .draws(theta, _DRAWS, rng)
        .reshape(_DRAWS, -1)
        .T,
    )


def small_groups(bound: Laplace, known: Uncertainty) -> list[str]:
    """Laplace's approximation is far enough from the true integral to mislead."""
    true = bound.truly(known.theta, np.random.default_rng(0))

    def error(theta: Floats) -> float:
        return float(true(theta).sum()) - bound.loglik(theta)

    here, deviations = error(known.theta), np.sqrt(np.diagonal(known.covariance)) + 1e-9
    steps = np.minimum(0.2 * deviations, 0.05)
    slopes = [(error(known.theta + x) - here) for x in (known.regular * steps).T] / steps
    shift = float(np.linalg.norm(slopes * deviations))
    if abs(here) <= _LOGLIK and shift <= _SHIFT:
        return []
    return [
        f"the groups of {bound.columns[0]!r} are too small for Laplace's approximation: the true "
        f"integral changes the log-likelihood by about {here:.1f}, and some estimates by up to "
        f"{shift:.1f} standard errors, and the errors may be too small; use sample, which needs no "
        "approximation"
    ]
