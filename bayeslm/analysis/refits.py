"""Refits models to bootstrap samples."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.errors import ModelError, warn
from bayeslm.estimates.maximum import Maximum
from bayeslm.estimates.standard_errors import SamplingUnits
from bayeslm.hints import Executor, Seed
from bayeslm.likelihood.binding import BoundModel, read_other
from bayeslm.likelihood.separation import runaway_slopes
from bayeslm.ml import search
from bayeslm.ml.em import Run
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread, progress_bar, run_tasks, seeds, whole_number
from bayeslm.pooling.laplace import integrated
from bayeslm.simulation.generator import refuse_design
from bayeslm.simulation.replicates import Replicator

#: Some statistics of a model, its data and its estimate.
Measure = Callable[[BoundModel, Observations, Floats], Floats]


class Refit(NamedTuple):
    """The best run of each model on one sample, and any statistics of the first."""

    runs: list[Run]
    measured: Floats | None
    #: The arrays with slopes that this sample does not hold in place.
    runaway: list[str]


class Source(NamedTuple):
    """Everything that the replicates need, sent to each worker once."""

    #: The structure and estimate of each model to refit; the first makes the data.
    models: list[tuple[Structure, Floats]]
    starts: int
    replicator: Replicator | None = None
    bound: BoundModel | None = None
    draws: SamplingUnits | None = None
    measure: Measure | None = None
    check_slopes: bool = False


def _resampled(source: Source, rng: np.random.Generator) -> BoundModel:
    assert source.bound is not None
    weights, draws = source.bound.unit_weights, source.draws
    if draws is None:
        counts = rng.multinomial(round(weights.sum()), weights / weights.sum())
        return source.bound.reweighted(counts.astype(float))
    return source.bound.reweighted(draws.resampled(rng, len(weights)))


def _replicate(source: Source, seed: int) -> Refit:
    rng = np.random.default_rng(seed)
    if source.replicator is None:
        bounds = [_resampled(source, rng)]
    else:
        panel = source.replicator.as_panel(
            source.replicator.generator.draw(source.models[0][1], rng)
        )
        read = [read_other(structure, panel) for structure, _ in source.models]
        bounds = [integrated(BoundModel(*pair)) for pair in read]
    best = []
    for bound, (structure, theta) in zip(bounds, source.models, strict=True):
        first = np.clip(structure.theta(structure.values(theta), 1e-4), -12, 12)
        runs = search.Runner(bound).starts(
            search.starting_points(structure, source.starts, seed, first)
        )
        run = max(runs, key=lambda run: run.value)
        best.append(Run(run.theta, run.trace[-1:], run.converged, run.failure))
    measure = None if best[0].failure else source.measure
    checked, theta = source.check_slopes and not best[0].failure, best[0].theta
    runaway = list(runaway_slopes(bounds[0], theta)) if checked else []
    return Refit(best, measure(bounds[0], read[0][1], theta) if measure else None, runaway)


def refit(
    source: Source,
    fit: Maximum,
    replicates: int,
    seed: Seed,
    executor: Executor | None,
    progress: bool | None,
) -> list[Refit]:
    """The replicates in which every fit succeeded."""
    tasks = seeds(seed, whole_number("replicates", replicates, 2))
    with one_blas_thread(), progress_bar(len(tasks), "Bootstrap", progress) as bar:
        done = run_tasks(
            _replicate, source, tasks, executor, bar.update, fit.bound.cost > search.THREADED_COST
        )
    good = [x for x in done if all(run.converged and not run.failure for run in x.runs)]
    if len(good) < 2:
        raise ModelError("the model could not be refitted to the bootstrap samples; simplify it")
    if len(good) < len(done):
        warn(
            f"{len(done) - len(good)} of {len(done)} replicates failed or did not converge, and "
            "are left out"
        )
    return good


def replicator_of(fit: Maximum, *others: Maximum) -> Replicator:
    return Replicator(*fit.read(), keep=[other.model for other in others])


def measures(
    fit: Maximum,
    measure: Measure,
    replicates: int,
    seed: Seed,
    executor: Executor | None,
    starts: int,
    progress: bool | None,
) -> Floats:
    """A row for each panel that is simulated from a fit, and fitted again."""
    refuse_design(fit.fitted_panel(), "a simulated null", "pass replicates=0")
    models, count = [(fit.structure, fit.theta)], whole_number("starts", starts, 1)
    source = Source(models, count, replicator_of(fit), measure=measure)
    return np.array([x.measured for x in refit(source, fit, replicates, seed, executor, progress)])
