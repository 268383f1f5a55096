"""`sample`: NUTS, started at the modes and shaped by the curvature there.

The density is that of the model from `build`, evaluated by the same kernel but without PyTensor
around it: so no model needs compiling, and chains run in threads.
"""

from __future__ import annotations

import dataclasses
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.bayes.chains import Settings, run_chains
from bayeslm.bayes.mixture import over_modes
from bayeslm.bayes.mode import MOST_MODES, Leads, from_em, inside, maximise
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, noting, warn
from bayeslm.estimates.checks import quadrature, rare_mode
from bayeslm.estimates.draws import Draws
from bayeslm.estimates.evidence import log_prior
from bayeslm.estimates.pseudo import to_design
from bayeslm.hints import Executor, Seed
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.binding import BoundModel, bind, read_other
from bayeslm.likelihood.labels import Labeller
from bayeslm.ml import search
from bayeslm.ml.em import Run
from bayeslm.ml.fit import estimating
from bayeslm.ml.neighbours import spliced
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.parallel import (
    seeds,
    whole_number,
)
from bayeslm.pooling.laplace import integrated, point_at
from bayeslm.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

#: EM, for typical groups, only leads to the modes. They are then climbed again under the priors.
_LEAD_TOLERANCE = 1e-5


def posterior_modes(bound: BoundModel, leads: Leads) -> tuple[list[Run], list[str]]:
    """The distinct modes of the density that NUTS explores, highest first; and any doubts."""
    # Each observed group can be in any of its own modes, whichever the others are in.
    lowest = max(map(bound.given.loglik, leads.points)) - search.CLOSE
    mixes = list(islice(spliced(bound.given, leads.points, lowest), MOST_MODES + 1))
    runs = [
        maximise(lambda own: own.posterior, bound, inside(bound, x), search.MAX_ITERATIONS, True)
        for x in (*leads.points, *mixes[:MOST_MODES])
    ]
    search.best_run(runs)
    modes, doubts = search.distinct_modes(bound, runs), rare_mode(*leads.reached(runs))
    if len(mixes) > MOST_MODES and len(modes) > MOST_MODES:
        doubts.append(
            f"the groups' own modes combine in more ways than the {len(modes)} that were weighed, "
            "so the posterior and its evidence miss some; sample each group on its own, or let "
            "them share their measurement"
        )
    return [mode.run for mode in modes], doubts


def labelled(
    labeller: Labeller,
    panel: Panel,
    mode: Floats,
    theta: Floats,
    stats: dict[str, Array],
    own: xr.Dataset | None = None,
    chained: bool = False,
) -> Draws:
    """The draws with the labels of ``mode``, renumbered so that the posterior means rise.

    ``own`` holds the other variables of a user's model, if the draws are from one. If
    ``chained``, they are the unbroken steps of Markov chains.
    """
    bound = labeller.bound

    def result(thetas: Floats) -> Draws:
        shaped, known = np.reshape(thetas, theta.shape), {"bound": bound, "own": own}
        return Draws(bound.structure, panel, bound.n_subjects, shaped, stats, bound.notes, known)

    with noting(silent=True):
        observations = read_other(bound.structure, panel)[1]
    flat = theta.reshape(theta.shape[0] * theta.shape[1], -1)
    if own is None:
        stats = {"sampled_prior": log_prior(bound, theta)} | stats
    flat, doubts, _ = align(labeller, observations, flat, mode, "draws", chained=chained)
    posterior = result(flat)
    for rising in (labeller.rising_states, labeller.rising_classes):
        if steps := rising(posterior.cells.variables(posterior.values)):
            flat = np.array([labeller.apply(draw, *steps) for draw in flat])
            posterior = result(flat)
    posterior.warn(*doubts)
    return posterior


def _corrected(drawn: Draws, labeller: Labeller, mode: Floats) -> Draws:
    """A pseudo-posterior, with the spread of its survey design."""
    bound, panel = labeller.bound, drawn.fitted_panel()
    if not len(mode):
        return drawn
    mode = align(labeller, drawn.read()[1], mode[None], drawn.flat.mean(axis=0)).thetas[0]
    with noting(silent=True) as doubts:
        theta = to_design(bound, panel.grid, mode, drawn.theta)
    warnings, known = [*drawn.warnings, *doubts], {"bound": bound}
    return Draws(bound.structure, panel, bound.n_subjects, theta, drawn.stats, warnings, known)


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

    EM finds the modes first, and the chains start spread around the best. Any other that holds
    real mass gets chains of its own, and its share of the draws; see `Posterior.modes`. Within a
    mode, states and classes have the same labels in every draw. Poor convergence raises a
    `FitWarning`. Under a survey design it is the pseudo-posterior, with its spread corrected to the
    design.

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
        How many starts EM gets. By default it begins with a third of `fit_ml`'s.
    progress
        As in `fit_ml`.
    """
    if not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise ModelError(f"target_accept must be between 0 and 1, not {target_accept!r}")
    settings = Settings(
        whole_number("draws", draws, 1), whole_number("tune", tune, 10), target_accept
    )
    search_seed, *chain_seeds = seeds(seed, whole_number("chains", chains, 1) + 1)
    with estimating(progress):
        bound = integrated(bind(model, panel))
        search_seed = seed if isinstance(seed, int) else search_seed
        runner = search.Runner(bound.given, executor, progress, tolerance=_LEAD_TOLERANCE)
        leads = from_em(runner, starts, search_seed, brief=True)
        modes, doubts = posterior_modes(bound, leads)
        labeller = Labeller(bound, priors=True)
        modes = [dataclasses.replace(x, theta=labeller.canonical(x.theta)) for x in modes]

        def relabel(
            run: Run, theta: Floats, stats: dict[str, Array], chained: bool = False
        ) -> Draws:
            with noting(silent=True):
                mode = point_at(bound, run.theta)
                return labelled(labeller, panel, mode, theta, stats, chained=chained)

        def around(run: Run) -> Draws:
            own = chain_seeds if run is modes[0] else seeds(rng, len(chain_seeds))
            chained = run_chains(bound, run.theta, own, settings, executor, progress)
            found = relabel(run, *chained, True)
            return _corrected(found, labeller, run.theta) if panel.grid.design else found

        rng = np.random.default_rng(chain_seeds)
        posterior, unexplored = over_modes(labeller, modes, around, relabel, rng)
        for message in posterior.warnings[len(bound.notes) :]:
            warn(message)
        posterior.review()
        rough = quadrature(bound, lambda: posterior.read()[1], modes[0].theta)
        posterior.warn(*doubts, *unexplored, *rough)
        return Posterior(posterior)
