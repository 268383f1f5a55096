"""The outcome of a test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bayeslm.analysis import chibar
from bayeslm.arrays import Floats
from bayeslm.estimates.standard_errors import Imputed


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        The number of constraints tested.
    distribution : str
        ``"chi-squared"``, ``"chi-bar-squared"``, ``"bootstrap"``, or after `pool`, ``"F"``.
    weights : numpy.ndarray
        ``weights[j]`` is the share of the chi-squared distribution on j degrees of freedom in the
        null distribution. Empty for the others.
    replicates : numpy.ndarray
        A bootstrap's statistics; otherwise empty.
    scaling : float
        What a likelihood ratio was divided by, under a survey design or sandwich errors.
    """

    statistic: float
    df: int
    pvalue: float
    distribution: str
    weights: Floats
    replicates: Floats = field(default_factory=lambda: np.empty(0))
    scaling: float = 1.0

    def __repr__(self) -> str:
        null = self.distribution
        if null == "chi-bar-squared":
            shares = (f"{w:.3f} on {df} df" for df, w in enumerate(self.weights) if w > 0)
            null += f" with weights {', '.join(shares)}"
        elif null == "bootstrap":
            null += f" of {len(self.replicates)} replicates"
        scaled = f" (divided by {self.scaling:.3f})" * (self.scaling != 1)
        outcome = f"statistic {self.statistic:.3f}{scaled}, df {self.df}, p-value {self.pvalue:.4g}"
        return f"{outcome}\nnull distribution: {null}"


def chi_squared_test(
    statistic: float, free: int, weights: Sequence[float] | Floats = (1.0,)
) -> HypothesisTest:
    """A test whose null is chi-squared on ``free`` degrees of freedom plus a mixture."""
    weights = np.concatenate([np.zeros(free), weights])
    kind = "chi-squared" if weights[-1] == 1 else "chi-bar-squared"
    return HypothesisTest(
        statistic, len(weights) - 1, chibar.tail(statistic, weights), kind, weights
    )


def simulated_test(statistic: float, df: int, null: Floats) -> HypothesisTest:
    pvalue = (1 + int((null >= statistic - 1e-6).sum())) / (1 + len(null))
    return HypothesisTest(statistic, df, pvalue, "bootstrap", np.empty(0), null)


def wald(
    values: Floats, slopes: Floats, covariance: Floats, imputed: Imputed | None
) -> HypothesisTest:
    """That some ``values`` are zero. They have ``slopes``, in rows, for what has the covariance.

    After imputation it is the F test of Li, Raghunathan and Rubin (1991).
    """
    from scipy.special import fdtrc

    total, df = slopes @ covariance @ slopes.T, len(values)
    if imputed is None:
        return chi_squared_test(float(values @ np.linalg.solve(total, values)), df)
    between = slopes @ imputed.between @ slopes.T
    rise = max(np.trace(np.linalg.solve(total - between, between)) / df, 1e-6)
    statistic = float(values @ np.linalg.solve(total - between, values)) / (df * (1 + rise))
    t = df * (imputed.panels - 1)
    many, few = 4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2, t * (1 + 1 / df) * (1 + 1 / rise) ** 2
    pvalue = float(fdtrc(df, many if t > 4 else few / 2, statistic))
    return HypothesisTest(statistic, df, pvalue, "F", np.empty(0))
