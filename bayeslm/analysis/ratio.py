"""The likelihood-ratio test, and the choice of its null distribution."""

from __future__ import annotations

import dataclasses

import numpy as np

from bayeslm.analysis import chibar
from bayeslm.analysis.hypotheses import HypothesisTest, chi_squared_test
from bayeslm.analysis.nesting import embed
from bayeslm.arrays import Bools, Floats
from bayeslm.data.grid import is_whole
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.estimates.maximum import Maximum
from bayeslm.estimates.rank import rank_at
from bayeslm.hints import ErrorKind, Seed
from bayeslm.likelihood import starts
from bayeslm.likelihood.binding import BoundModel, read_other
from bayeslm.likelihood.information import unit_scores
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.report import report
from bayeslm.model.description import max_lag
from bayeslm.model.intervals import clock_of
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread, seeds
from bayeslm.results.fit import Fit, likelihood_maximum
from bayeslm.simulation.replicates import Replicator

#: The expected information is the mean square of the scores of about this many simulated subjects.
_SIMULATED_SUBJECTS = 10_000
#: In the full model, a probability below this stands for the null's zero.
_ZERO = 1e-5
#: States whose expected responses differ by this share of the range have a clear order.
_APART = 0.02
_BOOTSTRAP = "use bootstrap_lr_test"
_FRACTIONS = (
    "the weights are not whole numbers, and a likelihood-ratio test holds only for counts of "
    "subjects; pass a survey's weights as sampling_weights"
)


def maxima(restricted: Fit, full: Fit) -> tuple[Maximum, Maximum]:
    refusal = "a likelihood-ratio test needs two results of fit_ml"
    inner, outer = likelihood_maximum(restricted, refusal), likelihood_maximum(full, refusal)
    for fit in (inner, outer):
        fit.refuse_built("a likelihood-ratio test", "use wald_test")
    return inner, outer


def likelihood_ratio(restricted: Maximum, full: Maximum) -> float:
    """2 (full - restricted), after checking that both are on the same data."""
    for fit in (restricted, full):
        if not fit.search.converged:
            warn("a fit in this test has not converged, so the statistic may be wrong")
    (one, first), (other, second) = restricted.read(), full.read()
    if max_lag(restricted.model) != max_lag(full.model):
        raise DataError(
            "the fits are not on the same data: with lag(), the first occasion only supplies "
            "lags; give both models a lag"
        )
    a, b = first.panel.grid, second.panel.grid
    same = first.responses.keys() == second.responses.keys() and all(
        np.array_equal(x, y)
        for x, y in [(a.offsets, b.offsets), (a.occasion, b.occasion), (a.weights, b.weights)]
    )
    same = same and all(
        (item in one.schema.levels) == (item in other.schema.levels)
        and np.array_equal(first.responses[item], second.responses[item], equal_nan=True)
        for item in first.responses
    )
    if restricted.model.clusters or full.model.clusters:
        same = same and np.array_equal(a.cluster, b.cluster)  # type: ignore[arg-type]
    if one.timing and other.timing:
        same = same and np.array_equal(clock_of(first.panel), clock_of(second.panel))
    exact = [np.flatnonzero(x.timing.exact if x.timing else []).tolist() for x in (one, other)]
    if exact[0] != exact[1]:
        raise ModelError(
            "the models differ in their exact states, so their likelihoods are of different "
            "things; give both the same"
        )
    designs = [x.design and (x.design.unit.tobytes(), x.design.stratum.tobytes()) for x in (a, b)]
    if not same or designs[0] != designs[1]:
        raise DataError(
            "the fits are not on the same data; fit both models to one panel and the same items"
        )
    if not is_whole(a.weights).all():
        warn(_FRACTIONS)
    return 2 * (full.search.loglik - restricted.search.loglik)


def check_sign(statistic: float) -> None:
    if statistic < -0.02:
        raise ModelError(
            f"the full model fits worse by {-statistic / 2:.3f}, so its fit missed the best mode; "
            "refit it with more starts"
        )


def _barred_moves(structure: Structure, theta: Floats) -> Bools:
    moves = report(structure, theta)[structure.tables[structure.moves].name].values
    barred = (moves == 0).reshape(-1, *moves.shape[-2:]).all(axis=0)
    return barred & ~np.eye(len(barred), dtype=bool) if structure.timing else barred


def _inequalities(structure: Structure, theta: Floats) -> dict[tuple[str, ...], Floats]:
    values = structure.values(theta)
    return {items: x for part in structure.parts for items, x in part.inequalities(values).items()}


def _typical_point(fit: Maximum, rng: np.random.Generator) -> Floats:
    """Near the estimate, but with no coincidence that the model does not impose."""
    structure = fit.structure
    theta = np.clip(structure.theta(structure.values(fit.theta), 1e-3), -10, 10)
    return starts.enter(
        fit.bound.given.likelihood, structure, theta + 0.02 * rng.standard_normal(len(theta))
    ).theta


def _covariance(
    fit: Maximum, theta: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, int]:
    """The inverse expected information along the directions at theta; these; and its lost rank."""
    structure, observations = fit.read()
    replicator = Replicator(structure, observations, about=_SIMULATED_SUBJECTS)
    panel = replicator.as_panel(replicator.generator.draw(theta, rng))
    bound = BoundModel(*read_other(structure, panel))
    basis, room = structure.directions(theta)
    scores = unit_scores(bound, theta, basis) / np.minimum(room, 1)
    information = scores.T @ (scores * bound.unit_weights[:, None]) / bound.n_subjects
    scale = np.sqrt(np.diagonal(information))
    scale = np.where(scale > 3e-5, scale, np.inf)
    heights, axes = np.linalg.eigh(information / np.outer(scale, scale))
    axes = axes / (np.where(np.isfinite(scale), scale, 1) * np.minimum(room, 1))[:, None]
    lost = int(np.isinf(scale).sum())
    return (axes / np.maximum(heights, 1e-9)) @ axes.T, basis, lost


def lr_test(
    restricted: Fit, full: Fit, seed: Seed = 0, *, errors: ErrorKind = "observed"
) -> HypothesisTest:
    """The likelihood-ratio test of a model against a larger one that contains it.

    The null distribution is chi-squared where that is valid. It is chi-bar-squared where the null
    puts parameters on their boundary, such as transition probabilities of zero, and where it is an
    inequality (``monotone`` or ``inequalities``); then the p-value is for the least favourable
    case, in which all are equalities. The weights come from the expected information, exactly for
    up to three constraints and by Monte Carlo for more. The degrees of freedom are the difference
    of the models' ranks, so redundant parameters do not count.

    Parameters
    ----------
    restricted, full
        Results of `fit_ml` on the same panel.
    seed
        For the simulations behind the weights.
    errors
        ``"sandwich"`` scales the statistic for a wrong model and for clusters, as Mplus does for
        MLR (Satorra and Bentler, 2001). Under a survey design it is always scaled.

    Raises
    ------
    ModelError
        If the models are not nested, or differ in their numbers of states or classes.
    DataError
        If they were not fitted to the same data.
    """
    inner, outer = maxima(restricted, full)
    if not outer.robust(errors):
        return _test(inner, outer, seed)
    with noting(silent=True) as doubts:
        plain = _test(inner, outer, seed)
    for message in (x for x in doubts if x != _FRACTIONS):
        warn(message)
    return _scaled(plain, inner, outer)


def _scaled(plain: HypothesisTest, restricted: Maximum, full: Maximum) -> HypothesisTest:
    if plain.distribution != "chi-squared":
        raise ModelError(
            "this null is on a boundary, where a scaled statistic has no known distribution; "
            "compare the models by BIC"
        )
    if restricted.n_clusters != full.n_clusters:
        raise DataError("the fits' panels differ in their clusters; fit both models to one panel")
    scaling = (full.rank * full.scaling - restricted.rank * restricted.scaling) / plain.df
    if not scaling > 0:
        raise ModelError(
            f"the scaling of this test comes out as {scaling:.2f}, which happens in small samples "
            "and under a poor null; use wald_test, or compare the models by BIC"
        )
    return dataclasses.replace(
        chi_squared_test(plain.statistic / scaling, plain.df), scaling=scaling
    )


def _test(restricted: Maximum, full: Maximum, seed: Seed) -> HypothesisTest:
    statistic = likelihood_ratio(restricted, full)
    small, large = restricted.structure, full.structure
    for what, a, b in (
        ("states", small.context.states, large.context.states),
        ("classes", small.context.classes, large.context.classes),
    ):
        if a != b:
            raise ModelError(
                f"{a} {what} against {b} is not a regular test, so no chi-squared distribution "
                f"applies; {_BOOTSTRAP}, or select"
            )
    if (small.timing is None) != (large.timing is None):
        raise ModelError(f"rates against steps is not a regular test; {_BOOTSTRAP}, or BIC")
    if _deviations(restricted) != _deviations(full):
        raise ModelError(
            "the models differ in their group effects, and a deviation of zero is no regular "
            f"null; {_BOOTSTRAP}"
        )
    rng = np.random.default_rng(seeds(seed, 1))
    with one_blas_thread(), np.errstate(all="ignore"):
        point = _typical_point(restricted, rng)
        inside = _locate(restricted, full, point, rng)
        check_sign(statistic)
        _check_numbering(restricted, full)
        return _null(restricted, full, point, inside, max(statistic, 0.0), rng)


def _deviations(fit: Maximum) -> list[tuple[str, list[int]]]:
    """Where the deviations of group effects are, and which of them are fixed at zero."""
    structure = fit.structure
    values = structure.generic_values()
    return [
        (p.name, np.where(values[p.name] > 0, places, -1).tolist())
        for p, places, _ in structure.effects.slots
    ]


def _check_numbering(restricted: Maximum, full: Maximum) -> None:
    """The best fit can meet a constraint by giving its label to another state."""
    if not (restricted.model.fixed or restricted.model.equal):
        return
    scores = []
    for fit in (restricted, full):
        heights, weights, _ = Labeller(fit.bound).heights(fit.cells.variables(fit.values))
        scores.append(weights @ heights / max(weights.sum(), 1))
    gaps = [np.subtract.outer(own, own) for own in scores]
    for first, second in np.argwhere((gaps[0] > _APART) & (gaps[1] < -_APART))[:1] + 1:
        warn(
            f"state {first} has higher responses than state {second} in the restricted fit and "
            "lower ones in the full fit, so the constraints may have fallen on other states than "
            "you meant; to keep the states, fit the restricted model with start= the full fit"
        )


def _locate(restricted: Maximum, full: Maximum, point: Floats, rng: np.random.Generator) -> Floats:
    inner, outer = restricted.read(), full.read()
    if restricted.rank > full.rank:
        raise ModelError(
            "the models are not nested this way round: the first has more parameters; pass the "
            "restricted fit first"
        )
    inside = embed(inner, outer, point)
    if inside is not None and _inequalities(outer[0], inside):
        # Near the estimate the full model's inequalities may hold by luck.
        labeller = Labeller(restricted.bound)
        for number in range(12):
            far = starts.enter(
                restricted.bound.given.likelihood, inner[0], starts.random(inner[0], rng, number)
            )
            if embed(inner, outer, labeller.canonical(far.theta)) is None:
                inside = None
                break
    if inside is None:
        raise ModelError(
            "the models are not nested: the full one cannot reproduce the restricted one; "
            "compare them by BIC"
        )
    return inside


def _null(
    restricted: Maximum,
    full: Maximum,
    point: Floats,
    inside: Floats,
    statistic: float,
    rng: np.random.Generator,
) -> HypothesisTest:
    small, large, df = restricted.structure, full.structure, full.rank - restricted.rank
    kept = _inequalities(large, inside)
    shared = {item for items in kept for item in items}
    own = _inequalities(small, point)
    tested = [items for items in own if not shared & set(items)]
    more = sum(len(x) for items, x in own.items() if items not in tested) > sum(
        map(len, kept.values())
    )
    zeros = np.flatnonzero(large.directions(inside)[1] < _ZERO)
    if large.effects and (tested or len(zeros) or full.rank < large.size):
        raise ModelError(
            "under group terms, a null on a boundary or with redundant parameters has no known "
            f"distribution; {_BOOTSTRAP}"
        )
    if more or (tested and len(zeros)):
        raise ModelError(
            "this null mixes inequalities with other boundaries; test them one at a time, or "
            f"{_BOOTSTRAP}"
        )
    # Redundancy only lowers the degrees of freedom, if the null is no special point for it.
    if any(fit.rank < fit.structure.size for fit in (restricted, full)) and (
        tested or len(zeros) or rank_at(full.bound, full.read()[1], inside) < full.rank
    ):
        raise ModelError(
            "a model here has redundant parameters, and the null is on a boundary or leaves more "
            f"of them without effect, so no chi-squared mixture applies; {_BOOTSTRAP}"
        )
    if tested:
        covariance, basis, _ = _covariance(restricted, point, rng)
        ends = [
            [
                np.concatenate([_inequalities(small, point + step * x)[items] for items in tested])
                for x in basis.T
            ]
            for step in (1e-5, -1e-5)
        ]
        slopes = np.subtract(ends[0], ends[1])
        return chi_squared_test(
            statistic, df, chibar.orthant_weights(slopes.T @ covariance @ slopes, rng)[::-1]
        )
    if df == 0:
        raise ModelError("the two models are the same, so there is nothing to test")
    singular = len(small.node_weights) < len(large.node_weights)
    if len(zeros):
        inside = large.theta(large.values(inside), _ZERO / 10)
        covariance, _, lost = _covariance(full, inside, rng)
        singular = singular or lost > 0 or len(zeros) > df
    if singular:
        raise ModelError(
            "under this null some of the full model's parameters have no effect, so no "
            f"chi-squared mixture applies; {_BOOTSTRAP}"
        )
    if not len(zeros) and (_barred_moves(small, point) & ~_barred_moves(large, inside)).any():
        raise ModelError(
            "the full model reaches this null's zeros only with infinite coefficients, so no "
            f"chi-squared mixture applies; {_BOOTSTRAP}"
        )
    if not len(zeros):
        return chi_squared_test(statistic, df)
    return chi_squared_test(
        statistic, df - len(zeros), chibar.orthant_weights(covariance[np.ix_(zeros, zeros)], rng)
    )
