"""Carries a posterior's draws through the second step, which has no say in them.

That is the cut posterior (Plummer, 2015). Each draw of the measurement gets a short run of
Hamiltonian Monte Carlo for the chain, from where the curvature at the mode predicts it.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.bayes.mode import inside, maximise
from bayeslm.errors import ModelError
from bayeslm.estimates.draws import Draws
from bayeslm.estimates.pseudo import to_design, whitening
from bayeslm.hints import Seed
from bayeslm.likelihood.information import curvature
from bayeslm.ml import search
from bayeslm.parallel import check_cancelled, progress_bar, seeds
from bayeslm.pooling.jumping import trajectory
from bayeslm.steps.holding import Holding

_DRAWS, _TRAJECTORIES, _TUNING, _ACCEPT = 1000, 8, 200, 0.9


def carried(
    first: Draws, holding: Holding, theta: Floats, method: str, seed: Seed, progress: bool | None
) -> Draws:
    """``theta`` is the second step's maximum at the first's mean."""
    bound, held, rng = holding.bound, holding.held, np.random.default_rng(seeds(seed, 1))
    if bound.structure.effects:
        raise ModelError(
            "draws cannot be carried through a model with group terms; pass a result of fit_ml "
            "or fit_map as the first step"
        )
    chains, length, _ = first.theta.shape
    kept = first.theta[:, np.linspace(0, length - 1, min(length, -(-_DRAWS // chains))).astype(int)]
    measured = np.array([holding.values(x) for x in np.concatenate(kept)])
    pinned = holding.at(first.thetas(_DRAWS).mean(axis=0))
    climbed = maximise(
        lambda own: own.posterior, pinned, inside(pinned, theta), search.MAX_ITERATIONS, True
    )
    mode, free = search.best_run([climbed]).theta, np.eye(len(held))[:, ~held]
    bend = curvature(bound.posterior, mode, np.eye(len(held)))
    root = free @ whitening(bend[np.ix_(~held, ~held)])
    steps = measured - mode[held]
    centres = mode - steps @ bend[held] @ root @ root.T
    centres[:, held] = measured

    def density(centre: Floats, z: Floats) -> tuple[float, Floats]:
        point = bound.posterior(centre + root @ z)
        return point.value, point.gradient @ root

    z, log_step, rows = np.zeros(root.shape[1]), -0.25 * math.log(root.shape[1] + 1), []
    for done in range(_TUNING):
        here = partial(density, centres[done // _TRAJECTORIES % len(centres)])
        z, stats = trajectory(here, z, math.exp(log_step), rng)
        log_step += 2 * (stats["acceptance_rate"] - _ACCEPT) / (done + 10) ** 0.6
    draws = centres.copy()
    with progress_bar(len(draws), "Second step", progress) as bar:
        for draw in draws:
            check_cancelled()
            for _ in range(_TRAJECTORIES):
                z, stats = trajectory(partial(density, draw), z, math.exp(log_step), rng)
            draw += root @ z
            rows.append(stats)
            bar.update()
    if holding.panel.grid.design:
        within = mode + draws - centres
        draws += to_design(bound, holding.panel.grid, mode, within, free) - within
    shape, known = kept.shape[:2], {"bound": bound, "origin": method.capitalize()}
    by_name = {name: np.reshape([row[name] for row in rows], shape) for name in rows[0]}
    arguments = (bound.n_subjects, draws.reshape(*shape, -1), by_name, bound.notes, known)
    posterior = Draws(bound.structure, holding.panel, *arguments)
    posterior.review()
    return posterior
