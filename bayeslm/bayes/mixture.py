"""A posterior with several modes: chains around each, joined in the shares of their masses.

Parameter space is cut into one region for each mode. The chains that stay long in a region
stand for it, and bridge sampling gives its mass. So the result holds even if chains stray.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.bayes.coordinates import covariance_at
from bayeslm.bayes.regions import Features, cut, nearest
from bayeslm.errors import ModelError
from bayeslm.estimates.draws import Draws, one_mode
from bayeslm.estimates.evidence import Evidence, Integrator, fewest_draws
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.labels import Labeller
from bayeslm.ml.em import Run
from bayeslm.pooling.laplace import is_rough

#: A mode gets chains if Laplace's approximation of its log mass is within this of the largest. It
#: is not even tried for one that is lower by the second figure.
_WORTH, _HOPELESS = 8.0, 25.0
#: Two sets of chains sample the same thing if their shares of the regions differ by less than the
#: first figure, and they change regions at more than the second's share of their steps.
_ALIKE, _RESTLESS = 0.15, 0.05
#: Chains stand for a region if their time in it is this share of the longest that any spend.
_SETTLED = 0.1
#: Chains that disagree by more than this have not weighed the modes that they visit.
_R_HAT = 1.02
#: Chains can leave a minor mode at once, and come back only rarely. While few draws are near one
#: whose log mass is within this of the largest, more sets of chains are run, up to so many in all.
_WORTH_MORE, _MORE_SETS = 6.0, 8
#: Beyond the fewest for bridge sampling, since those of one visit are much alike.
_SPARE_DRAWS = 250

#: Gives draws, with the axes (chain, draw, parameter) and their statistics, a mode's labels.
Relabel = Callable[[Run, Floats, dict[str, Array]], Draws]


class _Basin(NamedTuple):
    mode: Run
    draws: Draws
    worth_more: bool = False


def _laplace(bound: BoundModel, run: Run) -> float:
    covariance = covariance_at(bound.near(run.theta).posterior, run.theta)
    return run.value + 0.5 * float(np.linalg.slogdet(covariance)[1])


def _visited(posterior: Draws, labeller: Labeller, theta: Floats) -> bool:
    """Whether a point lies inside the cloud of draws of chains that agree."""
    if posterior.worst["r_hat"] > _R_HAT:
        return False
    draws = posterior.thetas(4000)[:, : len(theta)]
    precision = np.linalg.pinv(np.atleast_2d(np.cov(draws.T)))

    def distance(thetas: Floats) -> Floats:
        away = thetas - draws.mean(axis=0)
        return ((away @ precision) * away).sum(axis=1)

    point = align(labeller, posterior.read()[1], theta[None], draws.mean(axis=0)).thetas
    return bool(distance(point)[0] <= np.median(distance(draws)))


def _settled(inside: Bools) -> Bools:
    """Of the draws ``inside`` a region, by basin, those of the chains that stand for it."""
    shares = inside.mean(axis=1, keepdims=True)
    return inside & (shares >= _SETTLED * shares.max())


def _needless(drawn: Ints, count: int, least: int) -> int | None:
    """A mode whose region has too few draws, or whose chains repeat another's.

    ``drawn`` holds each draw's region, with the axes (set of chains, draw). The first ``count``
    sets are the modes' own.
    """
    shares = np.array([np.bincount(own, minlength=count) for own in drawn]) / drawn.shape[1]
    for at in range(count - 1, -1, -1):
        if _settled(drawn == at).sum() < least:
            return at
        restless = (np.diff(drawn[at] == at) != 0).mean() > _RESTLESS
        if restless and (np.abs(shares[:at] - shares[at]).sum(axis=1) / 2 < _ALIKE).any():
            return at
    return None


def _pooled(every: list[Draws], inside: Bools, mode: Run, relabel: Relabel) -> _Basin:
    """The draws ``inside`` one region, laid end to end and cut into chains again."""
    chains = len(every[0].theta)
    places: Ints = np.flatnonzero(_settled(inside))
    places = places[: len(places) // chains * chains].reshape(chains, -1)
    stats = {
        x: np.concatenate([own.stats[x].ravel() for own in every])[places] for x in every[0].stats
    }
    return _Basin(mode, relabel(mode, np.vstack([own.flat for own in every])[places], stats))


def _counts(shares: Floats, total: int) -> Ints:
    return np.diff(np.round(np.cumsum(shares) * total), prepend=0).astype(int)


def _joined(
    basins: list[_Basin], masses: list[Evidence], rng: np.random.Generator, length: int
) -> Draws:
    """Chains of this ``length``, with evenly spaced draws of each mode in its share."""
    first = basins[0].draws
    logs, errors = np.array([(mass.estimate, mass.se) for mass in masses]).T
    shares = np.exp(logs - (total := np.logaddexp.reduce(logs)))
    order, chains = np.argsort(-shares), len(first.theta)
    counts = _counts(shares[order], length)
    pieces = [basins[at].draws for at in order]
    kept = [
        np.arange(n) * x.theta.shape[1] // max(n, 1) for x, n in zip(pieces, counts, strict=True)
    ]
    # The modes take turns at random, and each keeps the order of its own draws.
    turns = np.array(
        [rng.permutation(np.repeat(np.arange(len(counts)), counts)) for _ in range(chains)]
    )
    place = np.argsort(np.argsort(turns, axis=1, kind="stable"), axis=1)

    def join(arrays: list[Floats]) -> Floats:
        thinned = [x[:, own] for x, own in zip(arrays, kept, strict=True)]
        return np.concatenate(thinned, axis=1)[np.arange(chains)[:, None], place]

    stats = {x: join([piece.stats[x] for piece in pieces]) for x in first.stats} | {
        "mode": turns + 1
    }
    held = [(at, n * chains) for at, n in zip(order, counts, strict=True) if n]
    within = [(basins[at].draws.diagnostics, n) for at, n in held]
    # Errors in a mode that has a few of the draws matter little.
    judged = [found["r_hat"] for found, n in within if n >= 0.02 * chains * length]
    diagnostics = {"r_hat": np.max(judged, axis=0)} | {
        name: sum(np.minimum(found[name], n) for found, n in within)
        for name in ("ess_bulk", "ess_tail")
    }
    spread = np.sqrt(((np.eye(len(shares)) - shares) ** 2 * errors**2).sum(axis=1))
    table = {
        "share": shares,
        "se": shares * spread,
        "loglik": np.array([first.bound.loglik(basin.mode.theta) for basin in basins]),
    }
    known = {
        "bound": first.bound,
        "diagnostics": diagnostics,
        "divergences": sum(basins[at].draws.divergences for at, _ in held),
        "modes": pd.DataFrame(
            {name: x[order] for name, x in table.items()} | {"draws": counts * chains}
        ),
        "integral": Evidence(float(total), float(np.linalg.norm(shares * errors))),
    }
    warnings = list(dict.fromkeys(x for at, _ in held for x in basins[at].draws.warnings))
    theta = join([piece.theta for piece in pieces])
    return Draws(first.structure, first.panel, first.n_subjects, theta, stats, warnings, known)


def _left_out(best: Run, other: Run, reason: str) -> str:
    return (
        f"another mode of similar height (log posterior {best.value - other.value:.1f} lower) is "
        f"left out, so the posterior understates the uncertainty; {reason}"
    )


def _need(first: Draws) -> str | None:
    """What is lacking for modes to be weighed."""
    if first.surveyed:
        return "a true likelihood, which a survey design does not give"
    if is_rough(first.bound):
        return "independent groups of one column"
    least = 2 * fewest_draws(first.structure.size)
    return f"{least:,} draws in all, so raise draws" if len(first.flat) < least else None


def over_modes(
    labeller: Labeller,
    modes: list[Run],
    around: Callable[[Run], Draws],
    relabel: Relabel,
    rng: np.random.Generator,
) -> tuple[Draws, list[str]]:
    """The posterior, from the highest mode on; and any doubts. ``around`` runs chains at one."""
    bound, first = labeller.bound, around(modes[0])
    close = [run for run in modes if run.value > modes[0].value - _HOPELESS]
    masses = [_laplace(bound, run) for run in close] if len(close) > 1 else [0.0]
    basins, doubts = [_Basin(modes[0], first)], []
    for run, mass in list(zip(close, masses, strict=True))[1:]:
        if mass < max(masses) - _WORTH or any(
            _visited(x.draws, labeller, run.theta) for x in basins
        ):
            continue
        if need := _need(first):
            doubts = [_left_out(modes[0], run, f"weighing modes needs {need}")]
            break
        basins.append(_Basin(run, around(run), mass > max(masses) - _WORTH_MORE))
    try:
        if len(basins) > 1 and (joined := _weighed(basins, around, relabel, rng)):
            return joined, doubts
    except ModelError as error:
        doubts = [_left_out(basins[0].mode, basins[1].mode, str(error))]
    mode, draws, _ = basins[0]
    draws.modes = one_mode(len(first.flat), np.nan if is_rough(bound) else bound.loglik(mode.theta))
    return draws, doubts


def _weighed(
    basins: list[_Basin], around: Callable[[Run], Draws], relabel: Relabel, rng: np.random.Generator
) -> Draws | None:
    """Drops the needless ``basins``, and joins those that are left unless that is only one."""
    every = [basin.draws for basin in basins]
    bound, (chains, length, _) = every[0].bound, every[0].theta.shape
    integrate, least = Integrator(bound, rng), fewest_draws(bound.structure.size) + chains
    describe = Features(bound, integrate.symmetry)
    tops = describe(np.array([basin.mode.theta for basin in basins]))
    features = [describe(draws.flat) for draws in every]
    enough = min(least + _SPARE_DRAWS, chains * length // 2)
    for _ in range(_MORE_SETS):
        near = nearest(tops, features[0], np.vstack(features)).reshape(len(every), -1)
        counts = [_settled(near == at).sum() for at in range(len(basins))]
        short = [x for x, n in zip(basins, counts, strict=True) if x.worth_more and n < enough]
        if not short:
            break
        every.append(around(short[0].mode))
        features.append(describe(every[-1].flat))
    while len(basins) > 1:
        regions = cut(tops, draws := np.vstack(features))
        drawn = regions(draws).reshape(len(every), -1)
        if (needless := _needless(drawn, len(basins), least)) is None:
            pooled = [_pooled(every, drawn == at, x.mode, relabel) for at, x in enumerate(basins)]
            masses = [
                integrate(x.flat, x.sampled_prior, lambda y: regions(describe(y)) == at)  # noqa: B023
                for at, (_, x, _) in enumerate(pooled)
            ]
            return _joined(pooled, masses, rng, length)
        del basins[needless], every[needless], features[needless]
        tops = np.delete(tops, needless, axis=0)
    return None
