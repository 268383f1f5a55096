"""A maximum of the likelihood or the posterior density, with its standard errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, noting
from bayeslm.estimates import checks
from bayeslm.estimates.base import Estimate, Method
from bayeslm.estimates.derived import Limits, Quantities
from bayeslm.estimates.effects import Predicted, predict, small_groups
from bayeslm.estimates.rank import model_rank
from bayeslm.estimates.reported import listing
from bayeslm.estimates.standard_errors import (
    Errors,
    Imputed,
    Uncertainty,
    at_maximum,
    check_units,
    design_effect,
    interval,
    sampling_units,
)
from bayeslm.families.base import answered
from bayeslm.hints import ErrorKind
from bayeslm.likelihood.binding import BoundModel, Objective
from bayeslm.likelihood.separation import runaway_slopes
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread
from bayeslm.parameters import BOUNDARY
from bayeslm.pooling.laplace import Laplace

#: With fewer subjects, log n is below the 2 that AIC charges for a parameter.
_FEW_SUBJECTS = 8
#: Finding flat directions takes two passes a parameter. Above this cost it waits for the errors.
_FLAT_CHECK_COST = 2e7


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


class Maximum(Estimate):
    #: After pooling; along the regular directions of its `uncertainty`.
    imputed: Imputed | None = None

    def __init__(
        self,
        structure: Structure,
        panel: Panel | None,
        method: Method,
        n_subjects: float,
        search: Search,
        warnings: list[str],
        known: Mapping[str, object],
    ) -> None:
        super().__init__(structure, panel, method, n_subjects, warnings, known)
        self.search, self.theta, self.uses_priors = search, search.theta, search.penalised

    @cached_property
    def predicted(self) -> Predicted | None:
        if not self.structure.effects:
            return None
        assert isinstance(self._local, Laplace)
        with one_blas_thread():
            return predict(self._local, self.theta)

    def thetas(self, most: int) -> Floats:
        return np.concatenate([self.theta, self.predicted.modes if self.predicted else []])[None]

    def spread(self, most: int) -> Floats:
        if self.predicted is None:
            return self.thetas(most)
        draws = self.predicted.draws.T[:most]
        return np.hstack([np.tile(self.theta, (len(draws), 1)), draws])

    @cached_property
    def values(self) -> Floats:
        return self.report(self.thetas(1))[0]

    @property
    def n_best(self) -> int:
        return int(self.search.starts["reached_best"].sum())

    @cached_property
    def finite(self) -> Maximum | None:
        theta, starts = self.search.finite, self.search.starts
        if theta is None:
            return None
        loglik = self.bound.loglik(theta)
        starts = starts.assign(reached_best=(starts["objective"] - loglik).abs() < 0.01)
        note = (
            "this is the best mode found with finite slopes; one with infinite slopes is "
            f"{self.search.loglik - loglik:.3f} higher"
        )
        search = Search(theta, loglik, True, starts, np.array([loglik]), False)
        arguments = (self.structure, self.panel, self.method, self.n_subjects, search)
        return Maximum(*arguments, [*self.bound.notes, note], {"bound": self.bound})

    @cached_property
    def rank(self) -> int:
        size, known = self.structure.size, vars(self).get("uncertainty")
        if known and not self.uses_priors and known.regular.shape[1] == size:
            return size
        if known and self.panel is None:
            return int(size - known.flat.shape[1])
        with one_blas_thread(), noting(silent=True):
            return model_rank(self.bound.given, self.read()[1])

    @cached_property
    def bic_size(self) -> float:
        """The n of BIC. For a few long sequences it is their occasions, or BIC would be lax."""
        if self.n_subjects >= _FEW_SUBJECTS or self.panel is None:
            return self.n_subjects
        observations = self.read()[1]
        given = np.logical_or.reduce([answered(y) for y in observations.responses.values()])
        return float(observations.panel.grid.cell_weights() @ (given & observations.in_chain()))

    def penalty(self, criterion: str) -> float:
        """What an information criterion charges for each parameter."""
        size = self.bic_size
        usual = {"aic": 2.0, "bic": math.log(size), "sabic": math.log((size + 2) / 24)}[criterion]
        return usual * self.scaling if self.surveyed else usual

    def criterion(self, name: str) -> float:
        return -2 * self.search.loglik + self.structure.size * self.penalty(name)

    @cached_property
    def _local(self) -> BoundModel:
        return self.bound.near(self.theta)

    @property
    def _objective(self) -> Objective:
        bound = self._local
        return partial(bound.posterior, jacobian=False) if self.uses_priors else bound.likelihood

    @cached_property
    def uncertainty(self) -> Uncertainty:
        density, tables = self._objective, self.cells.of_tables
        with one_blas_thread():
            return at_maximum(density, self.structure, self.theta, lambda x: tables(self.report(x)))

    def loose(self) -> checks.Loose | None:
        if self.uses_priors:
            return None
        # Only the curvature shows a threshold or a slope at infinity, but it can be dear.
        if (
            "uncertainty" in vars(self)
            or self.structure.size * self.bound.cost < 100 * _FLAT_CHECK_COST
        ):
            return checks.Loose(self.theta, self.uncertainty.edge)
        basis, room = self.structure.directions(self.theta)
        return checks.Loose(self.theta, basis[:, room < BOUNDARY])

    @cached_property
    def n_clusters(self) -> int:
        """The independent units behind sandwich errors: clusters, or else subjects."""
        grid = self.fitted_panel().grid
        with noting(silent=True):
            return check_units(self.bound, grid, sampling_units(self.bound, grid, by_cluster=True))

    @cached_property
    def sandwich(self) -> Uncertainty:
        grid = self.fitted_panel().grid
        check_units(self.bound, grid, units := sampling_units(self.bound, grid, by_cluster=True))
        with one_blas_thread():
            return self.uncertainty.sandwich(self._local, units, self.uses_priors)

    @cached_property
    def scaling(self) -> float:
        """The mean design effect, over the directions that have an error."""
        return design_effect(self.uncertainty.covariance, self.sandwich.covariance)

    def degrees(self, function: Callable[[Floats], Floats], se: Floats) -> Floats | float:
        """Those of the t distribution behind the intervals of some quantities."""
        if self.imputed is None:
            return np.inf
        known = self.uncertainty
        return self.imputed.degrees(known.slopes(function, known.regular), se)

    def robust(self, errors: ErrorKind) -> bool:
        """Whether those errors are a sandwich's. Under a design there are no others."""
        if errors not in ("observed", "sandwich"):
            raise ModelError(f'errors must be "observed" or "sandwich", not {errors!r}')
        return errors == "sandwich" or self.surveyed

    def covariance(self, errors: ErrorKind) -> Uncertainty:
        return self.sandwich if self.robust(errors) else self.uncertainty

    def _with_effects(self, errors: ErrorKind) -> Uncertainty:
        known = self.covariance(errors)
        return known if self.predicted is None else self.predicted.joined(known)

    @cached_property
    def runaway(self) -> dict[str, Bools]:
        return {} if self.uses_priors else runaway_slopes(self.bound, self.theta)

    def _cell_errors(self, errors: ErrorKind) -> Errors:
        cells = self.cells
        se, boundary, unidentified = self._with_effects(errors).errors(
            self.report, cells.probability & ~cells.after_rates
        )
        for name, where in self.runaway.items():
            at = np.flatnonzero(cells.names == name)[where.ravel()]
            se[at], boundary[at] = np.nan, ~unidentified[at]
        for p, _, by in self.structure.effects.slots:
            # Effects are no better known than whether they vary.
            for flags in cells.variables(boundary), cells.variables(unidentified):
                flags[p.effect_name].values[:] = np.expand_dims(flags[p.name].values, int(bool(by)))
        se[boundary | unidentified] = np.nan
        for twins in cells.twins:
            se[twins], boundary[twins] = se[twins].max(), boundary[twins].any()
        free, set_aside = ~cells.fixed, np.where(cells.void, np.nan, 0.0)
        return Errors(np.where(free, se, set_aside), boundary & free, unidentified & free)

    @cached_property
    def errors(self) -> Errors:
        """The usual ones."""
        found = self._cell_errors("observed")
        if found.unidentified.any():
            self.warn(
                f"the data do not identify {listing(self.cells.labels()[found.unidentified])}: "
                "other values fit as well, and they get no standard error; use fewer states or "
                "classes, a constraint, or fit_map"
            )
        return found

    def errors_of(self, kind: ErrorKind) -> Errors:
        return self.errors if self.robust(kind) == self.surveyed else self._cell_errors(kind)

    @cached_property
    def tied(self) -> Bools:
        """The cells that an active inequality holds in place, such as two equal abilities."""
        structure, cells = self.structure, self.cells
        tied = np.zeros(len(cells.names), dtype=bool)
        basis, room = structure.directions(self.theta)
        for at in np.flatnonzero(room < BOUNDARY):
            owner = structure.owner(int(at))
            if owner.name in cells.layout or owner.name.endswith("_baseline"):
                continue
            lift = np.log(1e-3 / max(room[at], 1e-300))
            change = np.ptp(self.report(self.theta + np.outer([0, lift], basis[:, at])), axis=0)
            direct = cells.probability ^ ((change * ~cells.probability).max() > 1e-5)
            tied |= direct & (change > 0.5 * (change * direct).max())
        return tied & ~cells.fixed & ~self.errors.boundary

    def summary(self, level: float = 0.95, errors: ErrorKind = "observed") -> pd.DataFrame:
        cells, found = self.cells, self.errors_of(errors)
        degrees = self.degrees(self.report, found.se)
        lower, upper = interval(self.values, found.se, level, cells.low, cells.high, degrees)
        marks = [cells.void, cells.fixed, found.boundary, found.unidentified, self.tied]
        note = np.select(
            marks, ["unreachable", "fixed", "boundary", "unidentified", "constrained"], ""
        )
        return cells.table(estimate=self.values, se=found.se, lower=lower, upper=upper, note=note)

    def intervals(
        self, quantities: Quantities, level: float, probability: bool | Limits, errors: ErrorKind
    ) -> pd.DataFrame:
        labels, function = quantities
        value = function(self.thetas(1))[0]
        se = self._with_effects(errors).errors(function, probability is True).se
        limits = Limits(0.0, 1.0) if probability else Limits(-np.inf, np.inf)
        if isinstance(probability, Limits):
            limits = probability
            se = np.where((value == limits.low) | (value == limits.high), 0.0, se)
        else:
            se = np.where(np.isin(value, [0, 1]), 0.0, se)
        lower, upper = interval(value, se, level, *limits, self.degrees(function, se))
        return labels.assign(estimate=value, lower=lower, upper=upper)

    def review(self, reached: tuple[int, int]) -> None:
        """Warn about anything that makes the estimate doubtful. So many starts ``reached`` it."""
        search, size = self.search, self.structure.size
        if not search.converged:
            self.warn("the iteration limit was reached before convergence; raise max_iterations")
        finite = None if self.finite is None else self.finite.search.loglik
        self.warn(
            *checks.rare_mode(*reached),
            *checks.empty_labels(self.bound, self.theta),
            *checks.separation(self.structure, self.runaway, finite),
            *checks.quadrature(self.bound, lambda: self.read()[1], self.theta),
            *checks.at_edge(self._objective, self.theta),
        )
        if isinstance(self._local, Laplace):
            self.warn(*small_groups(self._local, self.uncertainty))
        if self.surveyed:
            with noting(silent=True) as doubts:
                _ = self.sandwich
            self.warn(*doubts)
        cheap = (
            size * self.bound.cost < _FLAT_CHECK_COST
            or search.starts["iterations"].sum() > 4 * size
        )
        if search.converged and cheap and self.uncertainty.flat.size:
            _ = self.errors

    def shown(self) -> pd.DataFrame:
        table = self.summary()
        exact = (table["note"] == "boundary") & table["estimate"].between(0, 1)
        return table.assign(estimate=table["estimate"].mask(exact, table["estimate"].round(6)))

    def _about_design(self) -> list[str]:
        if not self.surveyed:
            return []
        return [
            f"errors and criteria allow for the survey design; scaling factor {self.scaling:.3f}"
        ]

    def headline(self) -> list[str]:
        search, size = self.search, self.structure.size
        flat = " with flat priors" * (not self.uses_priors)
        title = "Maximum likelihood" if self.method == "ml" else f"MAP{flat}"
        aic, bic = self.criterion("aic"), self.criterion("bic")
        criteria = f"log-likelihood {search.loglik:.3f}, AIC {aic:.2f}, BIC {bic:.2f}"
        if self.bic_size != self.n_subjects:
            criteria += f" (its n is the {self.bic_size:,.10g} occasions)"
        if self.rank < size:
            criteria += f"; both count {size} parameters, but the rank is only {self.rank}"
        if self.surveyed:
            criteria = f"pseudo-{criteria}"
        return [
            f"{title}: {self.size()}",
            *self.about_origin(),
            criteria,
            *self._about_design(),
            f"{'converged' if search.converged else 'NOT converged'}; "
            f"{self.n_best} of {len(search.starts)} starts reached this mode",
        ]
