"""`fit_ml`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError
from bayeslm.kernel.compiler import announce_compiling
from bayeslm.ml import search
from bayeslm.model.bound import bind
from bayeslm.model.description import LatentMarkov
from bayeslm.model.starts import off_boundary
from bayeslm.parallel import one_blas_thread, whole_number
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
    seed: int | None = None,
    start: Any = None,
    executor: Any = None,
    *,
    max_iterations: int = search.MAX_ITERATIONS,
    tolerance: float = search.TOLERANCE,
    progress: bool | None = None,
) -> Fit:
    """Maximum likelihood, by accelerated EM from many starts.

    Parameters
    ----------
    model, panel
        What to fit, and to what.
    starts
        How many starts to run: a deterministic one, and then random ones. The default is ten for
        each state and each further class, and more while fewer than five reach the best mode and
        they are cheap; or 1 if ``start`` is given.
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
        bound = bind(model, panel)
        first = None if start is None else off_boundary(bound, bound.structure.read(start))
        runs = search.explore(
            bound,
            1 if starts is None and start is not None else starts,
            seed,
            first,
            executor=executor,
            progress=progress,
            max_iterations=max_iterations,
            tolerance=tolerance,
        )
        return search.as_fit(bound, panel, runs, "ml")
