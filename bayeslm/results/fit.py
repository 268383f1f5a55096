"""`Fit`: a point estimate, by maximum likelihood or maximum a posteriori."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, warn
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread
from bayeslm.results import doubts, implied
from bayeslm.results.base import Result, describe
from bayeslm.results.uncertainty import Errors, Uncertainty, at_maximum, interval

if TYPE_CHECKING:
    import xarray as xr

_FEW_CLUSTERS = 30


class Search(NamedTuple):
    """How a maximum was found."""

    theta: Floats
    loglik: float
    converged: bool
    starts: pd.DataFrame
    trace: Floats
    #: Whether the maximised function includes the priors.
    penalised: bool


class Fit(Result):
    """A point estimate, from `fit_ml` or `fit_map`.

    Attributes
    ----------
    loglik : float
        The log-likelihood at the estimate, without any prior.
    converged : bool
        False if the best start reached the iteration limit.
    starts : pandas.DataFrame
        For each start: the ``objective`` that it reached, its ``iterations``, whether it
        ``converged`` and ``reached_best`` (to within 0.01), and any ``failure``.
    trace : numpy.ndarray
        The best start's objective after each step.
    """

    def __init__(
        self,
        structure: Structure,
        panel: Panel | None,
        method: str,
        n_subjects: float,
        search: Search,
    ) -> None:
        super().__init__(structure, panel, method, n_subjects)
        self._theta, self.loglik, self.converged, self.starts, self.trace, self._penalised = search

    @property
    def aic(self) -> float:
        """-2 loglik + 2 n_params."""
        return -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        """-2 loglik + n_params log(n_subjects)."""
        return -2 * self.loglik + self.n_params * math.log(self.n_subjects)

    @property
    def n_best(self) -> int:
        """How many starts reached the best mode."""
        return int(self.starts["reached_best"].sum())

    def _thetas(self, most: int) -> Floats:
        return self._theta[None]

    @cached_property
    def _values(self) -> Floats:
        return self._report(self._theta[None])[0]

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        bound = self._bound
        objective = (
            partial(bound.posterior, jacobian=False) if self._penalised else bound.likelihood
        )
        with one_blas_thread():
            return at_maximum(
                objective,
                self._structure,
                self._theta,
                lambda x: self._report(x)[:, self._cells.tables],
            )

    def _n_clusters(self) -> int:
        """The independent units behind sandwich errors: clusters, or else subjects."""
        cluster = self._fitted_panel().grid.cluster
        if cluster is None:
            return round(self.n_subjects)
        return len(np.unique(cluster[self._bound.subject_units()[0]]))

    @cached_property
    def _sandwich(self) -> Uncertainty:
        grid, count = self._fitted_panel().grid, self._n_clusters()
        units = "subjects" if grid.cluster is None else "clusters"
        if count < 2:
            raise DataError(f'sandwich errors need many {units}, not one; use errors="observed"')
        if count < _FEW_CLUSTERS:
            warn(f"sandwich errors from only {count} {units} are rough, and tend to be too small")
        with one_blas_thread():
            return self._uncertainty.sandwich(self._bound, grid.cluster, grid.weights)

    def _covariance(self, errors: str) -> Uncertainty:
        if errors not in ("observed", "sandwich"):
            raise ModelError(f'errors must be "observed" or "sandwich", not {errors!r}')
        return self._sandwich if errors == "sandwich" else self._uncertainty

    @cached_property
    def _runaway(self) -> dict[str, Bools]:
        return doubts.runaway_slopes(self)

    def _cell_errors(self, errors: str) -> Errors:
        cells = self._cells
        se, boundary, unidentified = self._covariance(errors).errors(
            self._report, cells.probability
        )
        for name, where in self._runaway.items():
            at = np.flatnonzero(cells.names == name)[where.ravel()]
            se[at], boundary[at] = np.nan, ~unidentified[at]
        free = ~cells.fixed
        return Errors(np.where(free, se, 0.0), boundary & free, unidentified & free)

    @cached_property
    def _errors(self) -> Errors:
        found = self._cell_errors("observed")
        if found.unidentified.any():
            self._warn(doubts.unidentified(self, found.unidentified))
        return found

    @cached_property
    def _tied(self) -> Bools:
        return doubts.on_constraints(self) & ~self._errors.boundary

    @property
    def se(self) -> xr.Dataset:
        """Standard errors from the observed information, shaped like `params`.

        They are NaN for an estimate that is on a boundary or not identified, and 0 for a number
        that the model fixes.
        """
        return self.standard_errors()

    def standard_errors(self, errors: str = "observed") -> xr.Dataset:
        """`se`; or with ``"sandwich"``, errors that allow for a wrong model and for clusters."""
        return self._cells.dataset(
            (self._errors if errors == "observed" else self._cell_errors(errors)).se.copy()
        )

    @property
    def boundary(self) -> xr.Dataset:
        """Which estimates are on a boundary or an order constraint, shaped like `params`."""
        return self._cells.dataset(self._errors.boundary | self._tied)

    @property
    def unidentified(self) -> list[str]:
        """The estimates that the data leave open, by the rank of the information. Empty if none."""
        return list(self._cells.labels()[self._errors.unidentified])

    def summary(self, level: float = 0.95, errors: str = "observed") -> pd.DataFrame:
        """Each estimate with its standard error and interval.

        Intervals for probabilities are made on the logit scale, so they stay inside 0..1. The
        ``note`` is ``fixed``, ``boundary``, ``constrained`` or ``unidentified``, if any.
        """
        cells, found = (
            self._cells,
            self._errors if errors == "observed" else self._cell_errors(errors),
        )
        lower, upper = interval(self._values, found.se, level, cells.low, cells.high)
        marks = [cells.fixed, found.boundary, found.unidentified, self._tied]
        note = np.select(marks, ["fixed", "boundary", "unidentified", "constrained"], "")
        return cells.table(estimate=self._values, se=found.se, lower=lower, upper=upper, note=note)

    def _estimates(
        self, quantities: implied.Quantities, level: float, probability: bool
    ) -> pd.DataFrame:
        labels, function = quantities
        value = function(self._theta[None])[0]
        se = np.where(
            np.isin(value, [0, 1]), 0.0, self._uncertainty.errors(function, probability).se
        )
        lower, upper = interval(
            value, se, level, *((0.0, 1.0) if probability else (-np.inf, np.inf))
        )
        return labels.assign(estimate=value, lower=lower, upper=upper)

    def _shown(self) -> pd.DataFrame:
        table = self.summary()
        exact = (table["note"] == "boundary") & table["estimate"].between(0, 1)
        return table.assign(estimate=table["estimate"].mask(exact, table["estimate"].round(6)))

    def _headline(self) -> list[str]:
        title = (
            "Maximum likelihood"
            if self.method == "ml"
            else "MAP" + " with flat priors" * (not self._penalised)
        )
        return [
            f"{title}: {describe(self.model, self.n_subjects, self.n_params)}",
            f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            f"{'converged' if self.converged else 'NOT converged'}; "
            f"{self.n_best} of {len(self.starts)} starts reached this mode",
        ]
