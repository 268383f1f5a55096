"""The bootstrap: of the estimates, and of the likelihood ratio."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayeslm import display
from bayeslm.analysis.hypotheses import HypothesisTest
from bayeslm.analysis.ratio import check_sign, likelihood_ratio, maxima
from bayeslm.arrays import Floats
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.estimates.maximum import Maximum
from bayeslm.estimates.standard_errors import SamplingUnits, check_level, limits, sampling_units
from bayeslm.hints import Executor, Seed
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.binding import BoundModel, read_other
from bayeslm.likelihood.labels import Labeller
from bayeslm.ml import search
from bayeslm.ml.em import Run
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread, progress_bar, run_tasks, seeds, whole_number
from bayeslm.pooling.laplace import integrated
from bayeslm.results.base import estimate_of
from bayeslm.results.fit import Fit, likelihood_maximum
from bayeslm.simulation.generator import refuse_design
from bayeslm.simulation.replicates import Replicator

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


class _Source(NamedTuple):
    """Everything that the replicates need, sent to each worker once."""

    #: The structure and estimate of each model to refit; the first makes the data.
    models: list[tuple[Structure, Floats]]
    starts: int
    replicator: Replicator | None = None
    bound: BoundModel | None = None
    draws: SamplingUnits | None = None


def _resampled(source: _Source, rng: np.random.Generator) -> BoundModel:
    assert source.bound is not None
    weights, draws = source.bound.unit_weights, source.draws
    if draws is None:
        counts = rng.multinomial(round(weights.sum()), weights / weights.sum())
        return source.bound.reweighted(counts.astype(float))
    return source.bound.reweighted(draws.resampled(rng, len(weights)))


def _replicate(source: _Source, seed: int) -> list[Run]:
    """The best run of each model on one bootstrap sample."""
    rng = np.random.default_rng(seed)
    if source.replicator is None:
        bounds = [_resampled(source, rng)]
    else:
        panel = source.replicator.as_panel(
            source.replicator.generator.draw(source.models[0][1], rng)
        )
        bounds = [integrated(BoundModel(*read_other(x, panel))) for x, _ in source.models]
    best = []
    for bound, (structure, theta) in zip(bounds, source.models, strict=True):
        first = np.clip(structure.theta(structure.values(theta), 1e-4), -12, 12)
        runs = search.Runner(bound).starts(
            search.starting_points(structure, source.starts, seed, first)
        )
        run = max(runs, key=lambda run: run.value)
        best.append(Run(run.theta, run.trace[-1:], run.converged, run.failure))
    return best


def _run(
    source: _Source,
    fit: Maximum,
    replicates: int,
    seed: Seed,
    executor: Executor | None,
    progress: bool | None,
) -> list[list[Run]]:
    """The replicates in which every fit succeeded."""
    tasks = seeds(seed, whole_number("replicates", replicates, 2))
    with one_blas_thread(), progress_bar(len(tasks), "Bootstrap", progress) as bar:
        done = run_tasks(
            _replicate, source, tasks, executor, bar.update, fit.bound.cost > search.THREADED_COST
        )
    good = [runs for runs in done if all(run.converged and not run.failure for run in runs)]
    if len(good) < 2:
        raise ModelError("the model could not be refitted to the bootstrap samples; simplify it")
    if len(good) < len(done):
        warn(
            f"{len(done) - len(good)} of {len(done)} replicates failed or did not converge, and "
            "are left out"
        )
    return good


def _replicator(fit: Maximum, *others: Maximum) -> Replicator:
    return Replicator(*fit.read(), keep=[other.model for other in others])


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
    models, starts = [(maximum.structure, maximum.theta)], whole_number("starts", starts, 1)
    bound, grid = maximum.bound, maximum.fitted_panel().grid
    if kind == "subject" and grid.design and len(grid.design.stratum) < len(grid.weights):
        raise ModelError('this design sampled subjects together; use kind="cluster"')
    if kind == "parametric":
        source = _Source(models, starts, _replicator(maximum))
    elif kind == "subject" and bound.clustered:
        raise ModelError(
            'the subjects of a cluster are not independent in this model; use kind="cluster"'
        )
    elif kind == "cluster" and grid.cluster is None and not (bound.clustered or grid.design):
        raise DataError(
            'the panel has no clusters; give Panel a cluster column, or use kind="subject"'
        )
    elif kind in ("subject", "cluster"):
        source = _Source(
            models, starts, bound=bound, draws=sampling_units(bound, grid, kind == "cluster")
        )
    else:
        raise ModelError(f'kind must be "parametric", "subject" or "cluster", not {kind!r}')
    with noting() as doubts:
        done = _run(source, maximum, replicates, seed, executor, progress)
        thetas = np.array([runs[0].theta for runs in done])
        aligned = align(Labeller(bound), maximum.read()[1], thetas, maximum.theta)
        for message in aligned.doubts:
            warn(message)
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
    source = _Source(models, whole_number("starts", starts, 1), _replicator(inner, outer))
    done = _run(source, outer, replicates, seed, executor, progress)
    null = np.array([2 * (large.value - small.value) for small, large in done])
    if (worse := int((null < -0.02).sum())) > 0.05 * len(null):
        warn(
            f"the full model fitted worse in {worse} of {len(null)} replicates; raise starts, and "
            "check that the models are nested"
        )
    pvalue = (1 + int((null >= statistic - 1e-6).sum())) / (1 + len(null))
    return HypothesisTest(
        statistic, full.rank - restricted.rank, pvalue, "bootstrap", np.empty(0), null
    )
