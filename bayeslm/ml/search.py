"""Runs many starts and keeps the best; shared by every estimator."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError
from bayeslm.ml.em import Run, run_em
from bayeslm.model import starts
from bayeslm.model.bound import Bound
from bayeslm.model.labels import Labeller
from bayeslm.model.structure import Structure
from bayeslm.parallel import progress_bar, run_tasks, seeds, whole_number
from bayeslm.results import doubts
from bayeslm.results.fit import Fit, Search

MAX_ITERATIONS = 5000
TOLERANCE = 1e-8
#: Two starts whose objectives are this close reached the same mode.
SAME_MODE = 0.01
#: Below this cost an evaluation is mostly Python, and threads would only queue for the GIL.
THREADED_COST = 200_000
#: On a panel of more blocks than this, all starts make a short run and only the best go on.
_LARGE = 8
_SHORT_RUN, _CONTINUED = 12, 3
#: By default, starts are added until so many agree, or until either limit is reached.
_AGREEING, _MOST_STARTS = 5, 400
#: In units of `Chunk.cost`: a few seconds' work, and what Python adds to each iteration.
_MOST_WORK, _OVERHEAD = 8e9, 400_000


def default_starts(structure: Structure) -> int:
    """More states and classes make more local maxima."""
    k, classes = structure.model.states, structure.context.classes
    if k == 1:
        return 3 if structure.model._random_intercept() else 1
    return min(10 * (k + classes - 1), 80)


def starting_points(
    structure: Structure, count: int, seed: Any, first: Floats | None = None
) -> list[Floats]:
    """``first`` or the deterministic start, and then random ones."""
    return _points(structure, seeds(seed, count - 1), first)


def _points(structure: Structure, chosen: list[int], first: Floats | None) -> list[Floats]:
    first = starts.deterministic(structure) if first is None else first
    return [first, *_random(structure, chosen)]


def _random(structure: Structure, chosen: list[int], done: int = 0) -> list[Floats]:
    numbers = range(done, len(chosen))
    return [starts.random(structure, np.random.default_rng(chosen[n]), n) for n in numbers]


def _one(shared: tuple[Bound, int, float], theta: Floats) -> Run:
    bound, max_iterations, tolerance = shared
    return run_em(bound, theta, max_iterations, tolerance)


def run_starts(
    bound: Bound,
    points: list[Floats],
    executor: Any = None,
    progress: bool | None = False,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> list[Run]:
    """EM from each of ``points``."""
    screened = (
        len(bound.blocks) > _LARGE and len(points) > _CONTINUED and max_iterations > _SHORT_RUN
    )
    with progress_bar(len(points) + _CONTINUED * screened, "EM starts", progress) as bar:

        def run(thetas: list[Floats], limit: int, threads: bool) -> list[Run]:
            return run_tasks(_one, (bound, limit, tolerance), thetas, executor, bar.update, threads)

        if not screened:
            return run(points, max_iterations, bound.cost > THREADED_COST)
        runs = run(points, _SHORT_RUN, True)
        best = sorted(range(len(runs)), key=lambda at: -runs[at].value)[:_CONTINUED]
        for at, rest in zip(
            best,
            run([runs[at].theta for at in best], max_iterations - _SHORT_RUN, False),
            strict=True,
        ):
            rest.trace[:1] = runs[at].trace
            runs[at] = rest
        return runs


def explore(
    bound: Bound, count: int | None, seed: Any, first: Floats | None = None, **options: Any
) -> list[Run]:
    """EM from ``count`` starts; by default, from more where few agree and they are cheap."""
    structure = bound.structure
    if count is not None:
        points = starting_points(structure, whole_number("starts", count, 1), seed, first)
        return run_starts(bound, points, **options)
    size, chosen = default_starts(structure), seeds(seed, _MOST_STARTS - 1)
    runs = run_starts(bound, _points(structure, chosen[: size - 1], first), **options)
    while size > _AGREEING and len(runs) < _MOST_STARTS and len(bound.blocks) <= _LARGE:
        best = max(run.value for run in runs)
        work = sum(len(run.trace) for run in runs) * (bound.cost + _OVERHEAD)
        agreeing = sum(run.value >= best - SAME_MODE for run in runs)
        if agreeing >= _AGREEING or work > _MOST_WORK:
            break
        points = _random(structure, chosen[: len(runs) + size - 1], len(runs) - 1)
        runs += run_starts(bound, points, **options)
    return runs


def best_run(runs: list[Run]) -> Run:
    best = max(runs, key=lambda run: run.value)
    if best.failure is not None:
        raise ModelError(f"{'every' if len(runs) > 1 else 'the'} start failed: {best.failure}")
    return best


def as_fit(
    bound: Bound, panel: Panel, runs: list[Run], method: str, penalised: bool = False
) -> Fit:
    """The best of ``runs``, with its labels in order and its doubts raised."""
    best = best_run(runs)
    theta = Labeller(bound.structure, bound, priors=penalised).canonical(best.theta)
    record = pd.DataFrame(
        {
            "objective": [np.nan if run.failure else run.value for run in runs],
            "iterations": [max(len(run.trace) - 1, 0) for run in runs],
            "converged": [run.converged and not run.failure for run in runs],
            "reached_best": [run.value > best.value - SAME_MODE for run in runs],
            "failure": [run.failure or "" for run in runs],
        }
    ).rename_axis("start")
    search = Search(
        theta, bound.loglik(theta), best.converged, record, np.array(best.trace), penalised
    )
    fit = Fit(bound.structure, panel, method, bound.n_subjects, search)
    fit._bound = bound
    failures = [run.failure for run in runs if run.failure]
    if failures:
        fit._warn(f"{len(failures)} of {len(runs)} starts failed and were set aside: {failures[0]}")
    doubts.review(fit)
    return fit
