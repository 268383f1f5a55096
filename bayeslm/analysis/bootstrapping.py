"""The bootstrap: of the estimates, and of the likelihood ratio."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from bayeslm import display
from bayeslm.analysis.hypotheses import HypothesisTest, simulated_test
from bayeslm.analysis.ratio import check_sign, likelihood_ratio, maxima
from bayeslm.analysis.refits import Source, refit, replicator_of
from bayeslm.arrays import Floats
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.estimates.standard_errors import check_level, limits, sampling_units
from bayeslm.hints import Executor, Seed
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.labels import Labeller
from bayeslm.parallel import whole_number
from bayeslm.results.base import estimate_of
from bayeslm.results.fit import Fit, likelihood_maximum
from bayeslm.simulation.generator import refuse_design

if TYPE_CHECKING:
    import xarray as xr


class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    fit : Fit
    kind : str
    n_failed : int
        The replicates whose fit failed or did not converge, which are left out.
    warnings : list of str
        The doubts that were raised about the replicates.
    """

    def __init__(
        self, fit: Fit, kind: str, values: Floats, n_failed: int, warnings: list[str]
    ) -> None:
        self.fit, self.kind, self.n_failed, self._values = fit, kind, n_failed, values
        self.warnings = warnings

    @property
    def replicates(self) -> xr.Dataset:
        """Each replicate's ``params``, along the axis ``replicate``."""
        return estimate_of(self.fit).cells.dataset(
            self._values.copy(), replicate=np.arange(len(self._values))
        )

    @property
    def se(self) -> xr.Dataset:
        """The replicates' standard deviations, shaped like ``params``."""
        return estimate_of(self.fit).cells.dataset(self._se())

    def _se(self) -> Floats:
        return np.where(estimate_of(self.fit).cells.fixed, 0.0, self._values.std(axis=0, ddof=1))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimate with its bootstrap standard error and percentile interval."""
        lower, upper = limits(self._values, check_level(level))
        cells, values = estimate_of(self.fit).cells, estimate_of(self.fit).values
        return cells.without_effects(
            cells.table(estimate=values, se=self._se(), lower=lower, upper=upper)
        )

    def _lines(self) -> list[str]:
        return [
            f"Bootstrap ({self.kind}), {len(self._values)} replicates",
            *(f"Warning: {message}" for message in self.warnings),
        ]

    def __repr__(self) -> str:
        return display.as_text(self._lines(), self.summary())

    def _repr_html_(self) -> str:
        return display.as_html(self._lines(), self.summary())


def bootstrap(
    fit: Fit,
    replicates: int = 200,
    kind: Literal["parametric", "subject", "cluster"] = "parametric",
    seed: Seed = None,
    executor: Executor | None = None,
    *,
    starts: int = 1,
    progress: bool | None = None,
) -> Bootstrap:
    """Refit a model to bootstrap samples, with the states labelled as in ``fit``.

    Parameters
    ----------
    fit
        A result of `fit_ml`.
    replicates
        The number of samples.
    kind
        ``"parametric"`` simulates from the fit, with the panel's covariates and gaps.
        ``"subject"`` or ``"cluster"`` draws those with replacement. The groups of a group term
        count as clusters. Their effects belong to one sample alone, and are left out. Under a
        survey design, ``"cluster"`` draws sampling units within their strata.
    seed, executor, progress
        As in `fit_ml`. The result does not depend on the executor.
    starts
        Starts for each sample: the estimate itself, and then random ones.
    """
    maximum = likelihood_maximum(fit, "bootstrap needs a result of fit_ml")
    maximum.refuse_built("the bootstrap", "use its own errors, which cover every step")
    models, starts = [(maximum.structure, maximum.theta)], whole_number("starts", starts, 1)
    bound, grid = maximum.bound, maximum.fitted_panel().grid
    if kind == "subject" and grid.design and len(grid.design.stratum) < len(grid.weights):
        raise ModelError('this design sampled subjects together; use kind="cluster"')
    if kind == "parametric":
        source = Source(models, starts, replicator_of(maximum))
    elif kind == "subject" and bound.clustered:
        raise ModelError(
            'the subjects of a cluster are not independent in this model; use kind="cluster"'
        )
    elif kind == "cluster" and grid.cluster is None and not (bound.clustered or grid.design):
        raise DataError(
            'the panel has no clusters; give Panel a cluster column, or use kind="subject"'
        )
    elif kind in ("subject", "cluster"):
        source = Source(
            models, starts, bound=bound, draws=sampling_units(bound, grid, kind == "cluster")
        )
    else:
        raise ModelError(f'kind must be "parametric", "subject" or "cluster", not {kind!r}')
    with noting() as doubts:
        done = refit(
            source._replace(check_slopes=True), maximum, replicates, seed, executor, progress
        )
        thetas = np.array([x.runs[0].theta for x in done])
        aligned = align(Labeller(bound), maximum.read()[1], thetas, maximum.theta)
        for message in aligned.doubts:
            warn(message)
        for name, count in Counter(name for x in done for name in x.runaway).items():
            warn(
                f"in {count} of {len(done)} replicates a slope in {name!r} ran off or had no data "
                "behind it, so its standard error is arbitrary; merge rare values of the "
                "covariate, or use sample"
            )
    values = np.where(maximum.cells.effects, np.nan, maximum.report(aligned.thetas))
    return Bootstrap(fit, kind, values, replicates - len(done), doubts)


def bootstrap_lr_test(
    restricted: Fit,
    full: Fit,
    replicates: int = 199,
    seed: Seed = None,
    executor: Executor | None = None,
    *,
    starts: int = 6,
    progress: bool | None = None,
) -> HypothesisTest:
    """The likelihood-ratio test with a null distribution simulated from the restricted fit.

    It is valid where `lr_test` is not, above all for k states against k + 1.

    Parameters
    ----------
    restricted, full
        Results of `fit_ml` on the same panel.
    replicates
        The number of simulated panels. The smallest p-value is 1 / (replicates + 1).
    seed, executor, progress
        As in `fit_ml`.
    starts
        Starts for each model on each panel. With too few, the p-value comes out too small.
    """
    inner, outer = maxima(restricted, full)
    refuse_design(outer.fitted_panel(), "a simulated null", "use lr_test, or compare by BIC")
    statistic = likelihood_ratio(inner, outer)
    if restricted.rank > full.rank:
        raise ModelError("the first model has more parameters; pass the restricted fit first")
    check_sign(statistic)
    models = [(fit.structure, fit.theta) for fit in (inner, outer)]
    source = Source(models, whole_number("starts", starts, 1), replicator_of(inner, outer))
    done = refit(source, outer, replicates, seed, executor, progress)
    null = np.array([2 * (x.runs[1].value - x.runs[0].value) for x in done])
    if (worse := int((null < -0.02).sum())) > 0.05 * len(null):
        warn(
            f"the full model fitted worse in {worse} of {len(null)} replicates; raise starts, and "
            "check that the models are nested"
        )
    return simulated_test(statistic, full.rank - restricted.rank, null)
