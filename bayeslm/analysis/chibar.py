"""The chi-bar-squared distribution: a mixture of chi-squared distributions."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from bayeslm.arrays import Floats

EXACT_UP_TO = 3
_SIMULATIONS = 20_000


def _correlation(matrix: Floats) -> Floats:
    scale = np.sqrt(np.diagonal(matrix))
    return np.clip(matrix / np.outer(scale, scale), -1, 1)


def _all_positive(covariance: Floats) -> float:
    """The chance that a centred normal vector of up to three numbers is all positive."""
    size = len(covariance)
    angles = np.arcsin(_correlation(covariance)[np.triu_indices(size, 1)]).sum()
    return float(0.5**size + angles / (2 ** (size - 1) * np.pi))


def orthant_weights(covariance: Floats, rng: np.random.Generator) -> Floats:
    """The chances that 0, 1, ... entries are positive in a normal vector projected onto x >= 0.

    They are exact for up to three entries (Kudo, 1963), and otherwise by Monte Carlo.
    """
    size = len(covariance)
    covariance = _correlation(covariance)
    if size <= EXACT_UP_TO:
        none, every = _all_positive(np.linalg.inv(covariance)), _all_positive(covariance)
        # The weights of even counts sum to a half, and so do those of odd counts.
        return np.array(
            [[none, every], [none, 0.5, every], [none, 0.5 - every, 0.5 - none, every]][size - 1]
        )
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    counts = [
        np.count_nonzero(optimize.nnls(whiten, z)[0])
        for z in rng.standard_normal((_SIMULATIONS, size))
    ]
    return np.bincount(counts, minlength=size + 1) / _SIMULATIONS


def tail(statistic: float, weights: Floats) -> float:
    """P(X >= statistic), where X is chi-squared on j degrees of freedom with chance weights[j]."""
    if statistic <= 1e-6:
        return 1.0
    return float(weights[1:] @ special.chdtrc(np.arange(1, len(weights)), statistic))
