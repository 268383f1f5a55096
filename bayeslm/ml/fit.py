"""`fit_ml`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError
from bayeslm.estimates.base import Method
from bayeslm.estimates.maximum import Maximum, Search
from bayeslm.hints import Executor, Params, Seed
from bayeslm.kernel.compiler import announce_compiling
from bayeslm.likelihood.binding import BoundModel, bind
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.separation import runaway_slopes
from bayeslm.likelihood.starts import off_boundary
from bayeslm.ml import search
from bayeslm.ml.em import Run
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.parallel import one_blas_thread, whole_number
from bayeslm.pooling.laplace import integrable
from bayeslm.results.fit import Fit


@contextmanager
def estimating(progress: bool | None) -> Iterator[None]:
    """The setting that every estimator runs in."""
    announce_compiling(progress is not False)
    try:
        with one_blas_thread():
            yield
    finally:
        announce_compiling(False)


def fit_ml(
    model: LatentMarkov,
    panel: Panel,
    starts: int | None = None,
    seed: Seed = None,
    start: Params | None = None,
    executor: Executor | None = None,
    *,
    max_iterations: int = search.MAX_ITERATIONS,
    tolerance: float = search.TOLERANCE,
    progress: bool | None = None,
) -> Fit:
    """Maximum likelihood, by accelerated EM from many starts.

    The effects of group terms, such as ``(1 | school)``, are integrated out by Laplace's
    approximation.

    Parameters
    ----------
    model, panel
        What to fit, and to what.
    starts
        How many starts to run: a deterministic one, and then random ones. The default is ten for
        each state and each further class (four under group terms), and more while fewer than five
        reach the best mode and they are cheap; or 1 if ``start`` is given. Where they disagree,
        the search goes on from rearrangements of their best modes, for up to a few times the
        starts' own work.
        Under constraints, the other numberings of the best mode are tried too.
    seed
        Fixes the random starts.
    start
        A result's ``params``, to use in place of the deterministic start.
    executor
        A `concurrent.futures.Executor` to run the starts on. By default they use the local cores.
    max_iterations
        The limit for each start.
    tolerance
        A start has converged when the log-likelihood can rise by less than this.
    progress
        Show a bar on long work. By default, only in a terminal or a notebook.

    Examples
    --------
    >>> import bayeslm as blm
    >>> model = blm.LatentMarkov(2, blm.Categorical("y"))
    >>> truth = {"initial": [0.7, 0.3], "transition": [[0.9, 0.1], [0.2, 0.8]],
    ...          "response_y": [[0.9, 0.1], [0.2, 0.8]]}
    >>> panel = blm.simulate(model, truth, n_subjects=500, n_times=5, seed=1)
    >>> fit = blm.fit_ml(model, panel, seed=1)
    >>> fit.n_params, fit.converged
    (5, True)
    """
    whole_number("max_iterations", max_iterations, 1)
    if not (isinstance(tolerance, int | float) and tolerance > 0):
        raise ModelError(f"tolerance must be a number above zero, not {tolerance!r}")
    with estimating(progress):
        bound = integrable(bind(model, panel), panel, "fit_ml", "use sample")
        first = (
            None if start is None else off_boundary(bound, bound.structure.read(start, start=True))
        )
        runner = search.Runner(bound, executor, progress, max_iterations, tolerance)
        count = 1 if starts is None and start is not None else starts
        return as_fit(bound, panel, search.explore(runner, count, seed, first), "ml")


def _best_finite(bound: BoundModel, runs: list[Run]) -> Floats | None:
    """The highest mode at which no slope is infinite."""
    modes = (mode.run for mode in search.distinct_modes(bound, runs)[1:] if mode.run.converged)
    finite = next((run for run in modes if not runaway_slopes(bound, run.theta)), None)
    return None if finite is None else Labeller(bound).canonical(finite.theta)


def search_of(bound: BoundModel, runs: list[Run], theta: Floats, penalised: bool) -> Search:
    """``theta`` is the best run's, with its final labels."""
    best = search.best_run(runs)
    record = pd.DataFrame(
        {
            "objective": [np.nan if run.failure else run.value for run in runs],
            "iterations": [
                sum(max(len(x.trace) - 1, 0) for x in (run, *run.passed)) for run in runs
            ],
            "converged": [run.converged and not run.failure for run in runs],
            "reached_best": [run.value > best.value - search.SAME_MODE for run in runs],
            "failure": [run.failure or "" for run in runs],
            "rearranged": [len(run.passed) for run in runs],
        }
    ).rename_axis("start")
    loglik = bound.loglik(theta)
    return Search(theta, loglik, best.converged, record, np.array(best.trace), penalised)


def as_fit(
    bound: BoundModel,
    panel: Panel,
    runs: list[Run],
    method: Method,
    penalised: bool = False,
    reached: tuple[int, int] | None = None,
) -> Fit:
    """The best of ``runs``, with its labels in order and its doubts raised.

    ``reached`` says how many starts led there and how many there were, if those are not the runs.
    """
    theta = Labeller(bound, priors=penalised).canonical(search.best_run(runs).theta)
    runaway = {} if penalised else runaway_slopes(bound, theta)
    finite = _best_finite(bound, runs) if runaway else None
    found = search_of(bound, runs, theta, penalised)._replace(finite=finite)
    known = {"bound": bound, "runaway": runaway}
    maximum = Maximum(bound.structure, panel, method, bound.n_subjects, found, bound.notes, known)
    if failures := [run.failure for run in runs if run.failure]:
        maximum.warn(
            f"{len(failures)} of {len(runs)} starts failed and were set aside: {failures[0]}"
        )
    maximum.review(reached or (maximum.n_best, len(runs)))
    return Fit(maximum)
