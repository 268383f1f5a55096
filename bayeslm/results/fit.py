"""`Fit`: a point estimate, by maximum likelihood or maximum a posteriori."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.model.separation import runaway_slopes
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread
from bayeslm.parts.family import answered
from bayeslm.results import doubts, implied
from bayeslm.results.base import Result, describe
from bayeslm.results.rank import model_rank
from bayeslm.results.uncertainty import Errors, Uncertainty, at_maximum, independent_draws, interval

if TYPE_CHECKING:
    import xarray as xr

_FEW_CLUSTERS = 30
#: With fewer subjects, log n is below the 2 that AIC charges for a parameter.
_FEW_SUBJECTS = 8


class Search(NamedTuple):
    """How a maximum was found."""

    theta: Floats
    loglik: float
    converged: bool
    starts: pd.DataFrame
    trace: Floats
    #: Whether the maximised function includes the priors.
    penalised: bool
    #: If some slope is infinite at theta: the best mode found at which none is.
    finite: Floats | None = None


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
        ``converged`` and ``reached_best`` (to within 0.01), any ``failure``, and how often it
        was ``rearranged`` to reach a higher mode.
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
        self._theta, self.loglik, self.converged, self.starts, self.trace = search[:5]
        self._penalised, self._finite = search.penalised, search.finite

    @property
    def _uses_priors(self) -> bool:
        return self._penalised

    @cached_property
    def best_finite(self) -> Fit | None:
        """Where some slope is infinite: the best mode found at which none is, if there was one."""
        if self._finite is None:
            return None
        loglik = self._bound.loglik(self._finite)
        starts = self.starts.assign(reached_best=(self.starts["objective"] - loglik).abs() < 0.01)
        found = Search(self._finite, loglik, True, starts, np.array([loglik]), False)
        fit = Fit(self._structure, self.panel, self.method, self.n_subjects, found)
        fit._bound = self._bound
        fit.warnings.append(
            f"this is the best mode found with finite slopes; one with infinite slopes is "
            f"{self.loglik - loglik:.3f} higher"
        )
        return fit

    @cached_property
    def rank(self) -> int:
        """How many of the `n_params` parameters any data of this design could tell apart.

        It is lower where the model has redundant ones, as when one item is measured by time.
        """
        known = vars(self).get("_uncertainty")
        if known and not self._penalised and known.regular.shape[1] == self.n_params:
            return self.n_params
        if known and self.panel is None:
            return int(self.n_params - known.flat.shape[1])
        with one_blas_thread(), noting(silent=True):
            return model_rank(self._bound, self._read(None)[1])

    @cached_property
    def _bic_size(self) -> float:
        """The n of BIC. For a few long sequences it is their occasions, or BIC would be lax."""
        if self.n_subjects >= _FEW_SUBJECTS or self.panel is None:
            return self.n_subjects
        reading = self._read(None)[1]
        given = np.logical_or.reduce([answered(y) for y in reading.responses.values()])
        return float(reading.panel.grid.cell_weights() @ (given & reading.in_chain()))

    @property
    def aic(self) -> float:
        """-2 loglik + 2 n_params."""
        return -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        """-2 loglik + n_params log(n): n is `n_subjects`, or below 8 of those, the occasions."""
        return -2 * self.loglik + self.n_params * math.log(self._bic_size)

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
        draws = independent_draws(self._bound, self._fitted_panel().grid, by_cluster=True)
        return round(self._bound.unit_weights.sum()) if draws is None else draws.size

    @cached_property
    def _sandwich(self) -> Uncertainty:
        grid, count = self._fitted_panel().grid, self._n_clusters()
        units = "subjects" if grid.cluster is None else "clusters"
        if count < 2:
            raise DataError(f'sandwich errors need many {units}, not one; use errors="observed"')
        if count < _FEW_CLUSTERS:
            warn(f"sandwich errors from only {count} {units} are rough, and tend to be too small")
        with one_blas_thread():
            return self._uncertainty.sandwich(
                self._bound, independent_draws(self._bound, grid, by_cluster=True), self._penalised
            )

    def _covariance(self, errors: str) -> Uncertainty:
        if errors not in ("observed", "sandwich"):
            raise ModelError(f'errors must be "observed" or "sandwich", not {errors!r}')
        return self._sandwich if errors == "sandwich" else self._uncertainty

    @cached_property
    def _runaway(self) -> dict[str, Bools]:
        return {} if self._penalised else runaway_slopes(self._bound, self._theta)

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
        self, quantities: implied.Quantities, level: float, probability: bool, errors: str
    ) -> pd.DataFrame:
        labels, function = quantities
        value = function(self._theta[None])[0]
        se = np.where(
            np.isin(value, [0, 1]), 0.0, self._covariance(errors).errors(function, probability).se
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
        criteria = f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        if self._bic_size != self.n_subjects:
            criteria += f" (its n is the {self._bic_size:,.10g} occasions)"
        if self.rank < self.n_params:
            criteria += f"; both count {self.n_params} parameters, but the rank is only {self.rank}"
        return [
            f"{title}: {describe(self.model, self.n_subjects, self.n_params)}",
            criteria,
            f"{'converged' if self.converged else 'NOT converged'}; "
            f"{self.n_best} of {len(self.starts)} starts reached this mode",
        ]
