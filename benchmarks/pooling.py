"""Partial pooling: the posterior against NumPyro's, and the cost of more groups."""

from __future__ import annotations

import resource
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import bayeslm as blm
from bayeslm import compat
from benchmarks import report
from benchmarks.harness import CORES, Settings, apart, check_density, require, timed
from benchmarks.peers.problem import Array, Values
from benchmarks.report import Target, duration, number
from benchmarks.sampling import DRAWS, TUNE, Speed

if TYPE_CHECKING:
    from benchmarks.peers.pooled import Schools

ITEMS, WAVES = ["a", "b", "c"], 5
MODEL = blm.LatentMarkov(
    2, blm.Categorical(ITEMS), transition=blm.Transition(formula="(1 | school)")
)
_TRUTH = {
    "initial": [0.6, 0.4],
    "transition_intercept": [[0, -1.5], [-1.2, 0]],
    "transition_school_sd": [[0, 0.8], [0.5, 0]],
    **{f"response_{item}": [[0.85, 0.15], [0.2, 0.8]] for item in ITEMS},
}
_MOVES = ([0, 1], [1, 0])


def schools(count: int, pupils: int) -> blm.Panel:
    subject = np.arange(count * pupils).repeat(WAVES)
    waves = np.tile(np.arange(WAVES), count * pupils)
    frame = pd.DataFrame({"id": subject, "time": waves, "school": subject // pupils})
    return blm.simulate(MODEL, _TRUTH, blm.Panel(frame, "id", "time"), seed=1)


def as_peer(post: blm.Posterior) -> Values:
    """The draws as the peer names them, with the axes (chain, draw, ...)."""
    drawn = {name: x.to_numpy() for name, x in compat.group(post.idata, "posterior").items()}
    return {name: drawn[name] for name in ("initial", *(f"response_{x}" for x in ITEMS))} | {
        "transition_baseline": drawn["transition"],
        "sd": drawn["transition_school_sd"][..., *_MOVES],
        "effects": drawn["transition_school_effect"][..., *_MOVES],
    }


def peer_inputs(post: blm.Posterior, centred: bool) -> tuple[Schools, list[Values], list[float]]:
    """Its data, three of our draws, and our log density at those."""
    from scipy.stats import norm

    from benchmarks.peers.pooled import Schools

    frame, estimate = post.panel.frame, post._estimate
    alphas = {
        p.name: p.arguments()["alpha"]
        for p in estimate.structure.parameters
        if p.support == "probabilities"
    }
    sigma = post.priors["transition_school_sd"].arguments["sigma"]
    responses = frame[ITEMS].to_numpy(int).reshape(-1, WAVES, len(ITEMS)).swapaxes(0, 1)
    data = Schools(responses, frame["school"].to_numpy()[::WAVES], alphas, sigma, centred)
    points = [{name: x[0, at] for name, x in as_peer(post).items()} for at in range(3)]
    density = [
        estimate.bound.given.loglik(point)
        + estimate.structure.log_priors(point).sum()
        + norm.logpdf(own["effects"], 0, own["sd"]).sum()
        for point, own in zip(estimate.theta[0], points, strict=False)
    ]
    return data, points, density


def flat(draws: Values) -> Array:
    """As (chain, draw, quantity)."""
    return np.concatenate([x.reshape(*x.shape[:2], -1) for _, x in sorted(draws.items())], axis=-1)


def misfit(ours: Values, theirs: Values) -> tuple[float, float]:
    """The largest gaps between two sets of draws' means, and squares, in Monte Carlo errors."""
    centre, gaps = flat(ours).mean(axis=(0, 1)), []
    for power in (1, 2):
        each = [(flat(x) - centre) ** power for x in (ours, theirs)]
        errors = [x.var(axis=(0, 1)) / compat.diagnostics(x)["ess_bulk"] for x in each]
        gaps.append(np.abs((each[0] - each[1]).mean(axis=(0, 1)) / np.sqrt(sum(errors))).max())
    return gaps[0], gaps[1]


def _speed(draws: Values, seconds: float) -> Speed:
    found, length = compat.diagnostics(flat(draws)), draws["sd"].shape[1]
    return Speed(found["ess_bulk"].min(), seconds, found["r_hat"].max(), TUNE, length)


def _warm() -> None:
    blm.sample(MODEL, schools(5, 10), draws=5, chains=1, seed=1, tune=10, starts=1)


def sample_ours(count: int, pupils: int, draws: int) -> tuple[float, blm.Posterior]:
    panel = schools(count, pupils)
    _warm()
    return timed(lambda: blm.sample(MODEL, panel, draws, CORES, seed=1, tune=TUNE))


def costs(count: int, draws: int) -> dict[str, float]:
    panel = schools(count, 10)
    _warm()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = {"`fit_ml`, one start": timed(lambda: blm.fit_ml(MODEL, panel, starts=1))[0]}
    seconds, post = timed(lambda: blm.sample(MODEL, panel, draws, CORES, 1, tune=TUNE, starts=1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return found | {"`sample`": seconds, "memory": peak / 1e6, "ess": post.diagnostics["ess_bulk"]}


def _against_numpyro(count: int, pupils: int, settings: Settings) -> None:
    require("jax", "numpyro")
    draws = settings.size(DRAWS, 30)
    seconds, post = apart("pooling:sample_ours", count, pupils, draws)
    ours, speeds = _speed(as_peer(post), seconds), {}
    for centred in (False, True):
        data, points, density = peer_inputs(post, centred)
        chains = apart("peers.pooled:sample", data, points, CORES, TUNE, draws)
        check_density("NumPyro", density, chains.log_density)
        speeds[centred] = _speed(chains.draws, chains.seconds), misfit(as_peer(post), chains.draws)
    centred = max(speeds, key=lambda x: speeds[x][0].rate)
    theirs, gaps = speeds[centred]
    work, form = f"{count} schools of {pupils}", "centred" if centred else "non-centred"
    report.row(work, str(ours), f"{theirs}, {form}", ours.rate / theirs.rate, Target(10))
    shown = f"{gaps[0]:.1f} for the means, {gaps[1]:.1f} for the squares"
    report.fact(f"{work}, the largest gap in Monte Carlo errors", shown, "4.5", max(gaps) < 4.5)


def run(settings: Settings) -> None:
    report.table(
        "Partial pooling",
        "Two hidden states, three binary items and five waves, with `(1 | school)` on both moves. "
        "The smallest bulk ESS a second, effects included, is measured as in the sampling group. "
        "NumPyro gets the better of its centred and non-centred forms.",
    )
    for count, pupils in settings.size([(80, 30), (500, 10)], [(10, 10)]):
        with report.attempt(f"{count} schools of {pupils}"):
            _against_numpyro(count, pupils, settings)
    sizes = settings.size((500, 5000), (10, 100))
    few, many = (apart("pooling:costs", count, settings.size(DRAWS, 30)) for count in sizes)
    report.table("More groups", "Schools of 10 pupils.", f"{sizes[0]:,} groups")
    for work in list(few)[:2]:
        cells = (duration(many[work]), duration(few[work]), many[work] / few[work])
        report.row(f"{work}, {sizes[1]:,} groups", *cells, Target(15, upper=True))
    report.fact("Smallest bulk ESS", number(many["ess"]), peer=number(few["ess"]))
    report.fact("Peak memory added", f"{many['memory']:.2f} GB", peer=f"{few['memory']:.2f} GB")
