"""`Fit`: a point estimate, by maximum likelihood or maximum a posteriori."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.errors import ModelError
from bayeslm.estimates.maximum import Maximum
from bayeslm.hints import ErrorKind
from bayeslm.results.base import Result, estimate_of

if TYPE_CHECKING:
    import xarray as xr


class Fit(Result[Maximum]):
    """A point estimate, from `fit_ml` or `fit_map`.

    Attributes
    ----------
    loglik : float
        The log-likelihood at the estimate, without any prior.
    converged : bool
        False if the best start reached the iteration limit.
    starts : pandas.DataFrame
        For each start: the ``objective`` that it reached, its ``iterations``, whether it
        ``converged`` and ``reached_best`` (to within 0.01), any ``failure``, and how often it
        was ``rearranged`` to reach a higher mode.
    trace : numpy.ndarray
        The best start's objective after each step. Under group terms it can fall where the
        approximation of their integral is made anew.
    """

    def __init__(self, estimate: Maximum) -> None:
        super().__init__(estimate)
        search = estimate.search
        self.loglik: float = search.loglik
        self.converged: bool = search.converged
        self.starts: pd.DataFrame = search.starts
        self.trace: Floats = search.trace

    @cached_property
    def best_finite(self) -> Fit | None:
        """Where some slope is infinite: the best mode found at which none is, if there was one."""
        finite = self._estimate.finite
        return None if finite is None else Fit(finite)

    @property
    def rank(self) -> int:
        """How many of the `n_params` parameters any data of this design could tell apart.

        It is lower where the model has redundant ones, as when one item is measured by time.
        """
        return self._estimate.rank

    @property
    def aic(self) -> float:
        """-2 loglik + 2 n_params; under a survey design, with n_params times `scaling`."""
        return self._estimate.criterion("aic")

    @property
    def bic(self) -> float:
        """-2 loglik + n_params log(n): n is `n_subjects`, or below 8 of those, the occasions.

        Under a survey design, n_params is multiplied by `scaling`.
        """
        return self._estimate.criterion("bic")

    @property
    def scaling(self) -> float:
        """The mean factor by which a survey design, or a wrong model, multiplies the variances.

        It is Mplus's scaling correction factor: trace(H^-1 B) / `n_params`, without any parameters
        that are on a boundary.
        """
        return self._estimate.scaling

    @property
    def n_best(self) -> int:
        """How many starts reached the best mode."""
        return self._estimate.n_best

    @property
    def se(self) -> xr.Dataset:
        """Standard errors from the observed information or the survey design, shaped like `params`.

        They are NaN for an estimate that is on a boundary or not identified, and 0 for a number
        that the model fixes.
        """
        return self.standard_errors()

    def standard_errors(self, errors: ErrorKind = "observed") -> xr.Dataset:
        """`se`; or with ``"sandwich"``, errors that allow for a wrong model and for clusters.

        Under a survey design, both kinds are the design's.
        """
        return self._estimate.cells.dataset(self._estimate.errors_of(errors).se.copy())

    @property
    def boundary(self) -> xr.Dataset:
        """Which estimates are on a boundary or an order constraint, shaped like `params`."""
        return self._estimate.cells.dataset(self._estimate.errors.boundary | self._estimate.tied)

    @property
    def unidentified(self) -> list[str]:
        """The estimates that the data leave open, by the rank of the information. Empty if none."""
        return list(self._estimate.cells.labels()[self._estimate.errors.unidentified])

    def summary(self, level: float = 0.95, errors: ErrorKind = "observed") -> pd.DataFrame:
        """Each estimate with its standard error and interval.

        Intervals for probabilities are made on the logit scale, so they stay inside 0..1. The
        ``note`` is ``fixed``, ``boundary``, ``constrained``, ``unidentified`` or
        ``unreachable``, if any.
        """
        return self._estimate.summary(level, errors)


def likelihood_maximum(result: object, refusal: str) -> Maximum:
    """What lies behind a fit by maximum likelihood; anything else gets the ``refusal``."""
    if not isinstance(result, Fit) or estimate_of(result).uses_priors:
        raise ModelError(refusal)
    return estimate_of(result)
