"""`sample`: NUTS by nutpie, started at the best mode and shaped by the curvature there.

The density is that of the model from `build`, evaluated by the same kernel but without PyTensor
around it: so no model needs compiling, and chains run in threads.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayeslm import compat
from bayeslm.arrays import Array, Floats
from bayeslm.bayes.mode import Leads, from_em, inside, maximise
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, noting
from bayeslm.estimates.checks import quadrature, rare_mode
from bayeslm.estimates.draws import Draws
from bayeslm.hints import Executor, Seed
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.binding import BoundModel, bind, read_other
from bayeslm.likelihood.information import curvature
from bayeslm.likelihood.labels import Labeller
from bayeslm.ml import search
from bayeslm.ml.em import Run
from bayeslm.ml.fit import estimating
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.parallel import (
    check_cancelled,
    is_worker,
    progress_bar,
    run_tasks,
    seeds,
    whole_number,
)
from bayeslm.results.posterior import Posterior

#: Another mode matters if its log posterior density is within this of the best.
_SIMILAR_HEIGHT = 4.0
#: A step of NUTS holds less Python than one of EM, so threads pay on smaller panels.
_THREADED_COST = 100_000
#: nutpie's sampler statistics that are kept, by ArviZ's names.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}


class _Job(NamedTuple):
    """The sampler moves in z, where theta = mode + root @ z is close to standard normal."""

    bound: BoundModel
    mode: Floats
    root: Floats
    settings: dict[str, Any]
    tick: Callable[[], Any] | None


def _density(job: _Job, spread: bool) -> Callable[[Floats], tuple[float, Floats]]:
    mode, root, posterior = job.mode, job.root, job.bound.posterior

    def density(z: Floats) -> tuple[float, Floats]:
        _, value, gradient, _ = posterior(mode + root.dot(z), True, spread)
        return value, gradient.dot(root)

    return density


def _start(job: _Job, seed: int) -> Floats:
    """A draw from the normal approximation, drawn in if the true density there is far lower."""
    z, top = (
        np.random.default_rng(seed).standard_normal(len(job.mode)),
        job.bound.posterior(job.mode).value,
    )
    for _ in range(30):
        point = job.bound.posterior(job.mode + job.root @ z)
        if point.usable and point.value > top - 10 - 2 * len(z):
            break
        z = z * 0.6
    return z


def _chain(job: _Job, seed: int) -> tuple[Floats, dict[str, Array]]:
    nutpie = compat.nutpie()
    from nutpie.compiled_pyfunc import from_pyfunc

    size, spread, first = len(job.mode), not is_worker(), _start(job, seed)

    def expand(z: Floats) -> dict[str, Floats]:
        if job.tick:
            job.tick()
        return {"z": np.array(z)}

    compiled = from_pyfunc(
        size, lambda: _density(job, spread), lambda *_: expand, [np.dtype(float)], [(size,)], ["z"],
        make_initial_point_fn=lambda _: first,
    )  # fmt: skip
    running = nutpie.sample(
        compiled,
        chains=1,
        cores=1,
        seed=seed,
        progress_bar=False,
        blocking=False,
        save_warmup=False,
        **job.settings,
    )
    trace = None
    try:
        while trace is None:
            check_cancelled()
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.2)
    except BaseException:
        running.cancel()
        raise
    stats = {ours: trace["sample_stats"][theirs].to_numpy()[0] for ours, theirs in _STATS.items()}
    return job.mode + trace["posterior"]["z"].to_numpy()[0] @ job.root.T, stats


def posterior_modes(bound: BoundModel, leads: Leads) -> tuple[list[Run], list[str]]:
    """The distinct modes of the density that NUTS explores, highest first; and any doubts."""
    runs = [
        maximise(bound.posterior, bound, inside(bound, x), search.MAX_ITERATIONS, True)
        for x in leads.points
    ]
    search.best_run(runs)
    modes = search.distinct_modes(bound, runs)
    return [mode.run for mode in modes], rare_mode(*leads.reached(runs))


def _root(bound: BoundModel, mode: Floats) -> Floats:
    """A square root of the normal approximation's covariance.

    Of all roots, this one keeps each coordinate closest to one parameter, so that the sampler's
    own adaptation can still widen those whose tails are longer than normal.
    """
    information = curvature(bound.posterior, mode, np.eye(len(mode)))
    heights, axes = np.linalg.eigh(information + 0.01 * np.eye(len(mode)))
    covariance = (axes / np.maximum(heights, 0.05)) @ axes.T
    scale = np.sqrt(np.diagonal(covariance))
    heights, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.ascontiguousarray(
        scale[:, None] * ((axes * np.sqrt(np.maximum(heights, 1e-12))) @ axes.T)
    )


def run_chains(
    bound: BoundModel,
    mode: Floats,
    chain_seeds: list[int],
    settings: dict[str, Any],
    executor: Executor | None,
    progress: bool | None,
) -> tuple[Floats, dict[str, Array]]:
    """Theta with the axes (chain, draw, parameter), and the statistics."""
    chains, draws = len(chain_seeds), settings["draws"]
    if not len(mode):
        return np.empty((chains, draws, 0)), {"diverging": np.zeros((chains, draws), dtype=bool)}
    each = draws + settings["tune"]
    compat.nutpie()  # imported once here, because threads that import together can deadlock
    with progress_bar(chains * each, "NUTS draws", progress) as bar:
        job = _Job(
            bound, mode, _root(bound, mode), settings, bar.update if executor is None else None
        )
        done = run_tasks(
            _chain,
            job,
            chain_seeds,
            executor,
            lambda n: job.tick or bar.update(n * each),
            bound.cost > _THREADED_COST,
        )
    theta = np.array([theta for theta, _ in done])
    return theta, {name: np.array([stats[name] for _, stats in done]) for name in _STATS}


def _unvisited(posterior: Draws, labeller: Labeller, modes: list[Run]) -> list[float]:
    """How far below the best each similar mode is that lies outside the cloud of draws."""
    rivals = [run for run in modes[1:] if run.value > modes[0].value - _SIMILAR_HEIGHT]
    if not rivals:
        return []
    draws = posterior.thetas(4000)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(draws.T)))

    def distance(thetas: Floats) -> Floats:
        away = thetas - draws.mean(axis=0)
        return ((away @ precision) * away).sum(axis=1)

    points = np.array([run.theta for run in rivals])
    found = distance(align(labeller, posterior.read()[1], points, draws.mean(axis=0)).thetas)
    typical = np.quantile(distance(draws), 0.95)
    return [
        modes[0].value - run.value for run, far in zip(rivals, found, strict=True) if far > typical
    ]


def _labelled(
    labeller: Labeller, panel: Panel, mode: Floats, theta: Floats, stats: dict[str, Array]
) -> Draws:
    """The draws with the labels of ``mode``, renumbered so that the posterior means rise."""
    bound = labeller.bound

    def result(thetas: Floats) -> Draws:
        shaped, known = np.reshape(thetas, theta.shape), {"bound": bound}
        return Draws(bound.structure, panel, bound.n_subjects, shaped, stats, bound.notes, known)

    with noting(silent=True):
        observations = read_other(bound.structure, panel)[1]
    flat = theta.reshape(theta.shape[0] * theta.shape[1], -1)
    flat, doubts, _ = align(labeller, observations, flat, mode)
    posterior = result(flat)
    for rising in (labeller.rising_states, labeller.rising_classes):
        if steps := rising(posterior.cells.variables(posterior.values)):
            flat = np.array([labeller.apply(draw, *steps) for draw in flat])
            posterior = result(flat)
    posterior.warn(*doubts)
    return posterior


def sample(
    model: LatentMarkov,
    panel: Panel,
    draws: int = 1000,
    chains: int = 4,
    seed: Seed = None,
    executor: Executor | None = None,
    *,
    tune: int = 400,
    target_accept: float = 0.9,
    starts: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """The posterior, by NUTS with the states summed out.

    EM finds the best mode first, and the chains start spread around it. States and classes have
    the same labels in every draw. Poor convergence, and a rival mode that the chains did not
    visit, raise a `FitWarning`.

    Parameters
    ----------
    model, panel
        What to fit, and to what.
    draws, chains
        The draws kept from each chain, and the number of chains.
    seed
        Fixes the result, however many workers run it.
    executor
        A `concurrent.futures.Executor` for the starts and the chains. By default they use the
        local cores.
    tune
        Warm-up draws for each chain.
    target_accept
        Closer to 1 means shorter steps and fewer divergences.
    starts
        How many starts EM gets, as in `fit_ml`.
    progress
        As in `fit_ml`.
    """
    if not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise ModelError(f"target_accept must be between 0 and 1, not {target_accept!r}")
    settings = {
        "draws": whole_number("draws", draws, 1),
        "tune": whole_number("tune", tune, 10),
        "target_accept": target_accept,
    }
    search_seed, *chain_seeds = seeds(seed, whole_number("chains", chains, 1) + 1)
    with estimating(progress):
        bound = bind(model, panel)
        search_seed = seed if isinstance(seed, int) else search_seed
        leads = from_em(bound, starts, search_seed, executor, progress)
        modes, doubts = posterior_modes(bound, leads)
        labeller = Labeller(bound, priors=True)
        mode = labeller.canonical(modes[0].theta)
        theta, stats = run_chains(bound, mode, chain_seeds, settings, executor, progress)
        posterior = _labelled(labeller, panel, mode, theta, stats)
        posterior.review()
        doubts += [
            f"the starts found another mode of similar height (log posterior {gap:.1f} lower) that "
            "the chains did not visit, so the posterior understates the uncertainty; compare the "
            "modes in fit_ml(...).starts, or use fewer states or firmer priors"
            for gap in _unvisited(posterior, labeller, modes)[:1]
        ]
        posterior.warn(*doubts, *quadrature(bound, lambda: posterior.read()[1], mode))
        return Posterior(posterior)
