"""Likelihood-ratio and Wald tests."""

from __future__ import annotations

import copy
import dataclasses
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayeslm.analysis import chibar
from bayeslm.analysis.nesting import embed
from bayeslm.arrays import Floats
from bayeslm.errors import DataError, ModelError, suggest, warn
from bayeslm.model import starts
from bayeslm.model.bound import Bound, read_other
from bayeslm.model.information import unit_scores
from bayeslm.model.labels import Labeller
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread, seeds
from bayeslm.results.fit import Fit
from bayeslm.results.replication import Replicator

#: The expected information is the mean square of the scores of about this many simulated subjects.
_SIMULATED_SUBJECTS = 10_000
#: In the full model, a probability below this stands for the null's zero.
_ZERO = 1e-5
_BOOTSTRAP = "use bootstrap_lr_test"


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        The number of constraints tested.
    distribution : str
        ``"chi-squared"``, ``"chi-bar-squared"`` or ``"bootstrap"``.
    weights : numpy.ndarray
        ``weights[j]`` is the share of the chi-squared distribution on j degrees of freedom in the
        null distribution. Empty for a bootstrap.
    replicates : numpy.ndarray
        A bootstrap's statistics; otherwise empty.
    """

    statistic: float
    df: int
    pvalue: float
    distribution: str
    weights: Floats
    replicates: Floats = field(default_factory=lambda: np.empty(0))

    def __repr__(self) -> str:
        null = self.distribution
        if null == "chi-bar-squared":
            shares = (f"{w:.3f} on {df} df" for df, w in enumerate(self.weights) if w > 0)
            null += f" with weights {', '.join(shares)}"
        elif null == "bootstrap":
            null += f" of {len(self.replicates)} replicates"
        outcome = f"statistic {self.statistic:.3f}, df {self.df}, p-value {self.pvalue:.4g}"
        return f"{outcome}\nnull distribution: {null}"


def _test(statistic: float, free: int, weights: Any = (1.0,)) -> HypothesisTest:
    """A test whose null is chi-squared on ``free`` degrees of freedom plus a mixture."""
    weights = np.concatenate([np.zeros(free), weights])
    kind = "chi-squared" if weights[-1] == 1 else "chi-bar-squared"
    return HypothesisTest(
        statistic, len(weights) - 1, chibar.tail(statistic, weights), kind, weights
    )


def likelihood_ratio(restricted: Fit, full: Fit) -> float:
    """2 (full - restricted), after checking that both are likelihood maxima on the same data."""
    for fit in (restricted, full):
        if not isinstance(fit, Fit) or fit._penalised:
            raise ModelError("a likelihood-ratio test needs two results of fit_ml")
        if not fit.converged:
            warn("a fit in this test has not converged, so the statistic may be wrong")
    (one, first), (other, second) = restricted._read(None), full._read(None)
    if restricted.model._lag() != full.model._lag():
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
    if restricted.model.clusters and full.model.clusters:
        same = same and np.array_equal(a.cluster, b.cluster)  # type: ignore[arg-type]
    if not same:
        raise DataError(
            "the fits are not on the same data; fit both models to one panel and the same items"
        )
    return 2 * (full.loglik - restricted.loglik)


def _inequalities(structure: Structure, theta: Floats) -> dict[tuple[str, ...], Floats]:
    values = structure.values(theta)
    return {items: x for part in structure.parts for items, x in part.inequalities(values).items()}


def _typical_point(fit: Fit, rng: np.random.Generator) -> Floats:
    """Near the estimate, but with no coincidence that the model does not impose."""
    structure = fit._structure
    theta = np.clip(structure.theta(structure.values(fit._theta), 1e-3), -10, 10)
    return starts.enter(
        fit._bound.likelihood, structure, theta + 0.02 * rng.standard_normal(len(theta))
    ).theta


def _covariance(fit: Fit, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, int]:
    """The inverse expected information along the directions at theta; these; and its lost rank."""
    structure, reading = fit._read(None)
    panel = copy.copy(reading.panel)
    copies = _SIMULATED_SUBJECTS // fit.n_subjects or _SIMULATED_SUBJECTS / fit.n_subjects
    panel.grid = dataclasses.replace(panel.grid, weights=panel.grid.weights * copies)
    replicator = Replicator(structure, dataclasses.replace(reading, panel=panel))
    bound = Bound(
        *read_other(structure, replicator.as_panel(replicator.generator.draw(theta, rng)))
    )
    basis, room = structure.directions(theta)
    scores = unit_scores(bound, theta, basis) / np.minimum(room, 1)
    information = scores.T @ (scores * bound.unit_weights[:, None]) / bound.n_subjects
    scale = np.sqrt(np.diagonal(information))
    scale = np.where(scale > 3e-5, scale, np.inf)
    heights, axes = np.linalg.eigh(information / np.outer(scale, scale))
    axes = axes / (np.where(np.isfinite(scale), scale, 1) * np.minimum(room, 1))[:, None]
    lost = int(np.isinf(scale).sum())
    return (axes / np.maximum(heights, 1e-9)) @ axes.T, basis, lost


def lr_test(restricted: Fit, full: Fit, seed: int | None = 0) -> HypothesisTest:
    """The likelihood-ratio test of a model against a larger one that contains it.

    The null distribution is chi-squared where that is valid. It is chi-bar-squared where the null
    puts parameters on their boundary, such as transition probabilities of zero, and where it is an
    inequality (``monotone`` or ``inequalities``); then the p-value is for the least favourable
    case, in which all are equalities. The weights come from the expected information, exactly for
    up to three constraints and by Monte Carlo for more.

    Parameters
    ----------
    restricted, full
        Results of `fit_ml` on the same panel.
    seed
        For the simulations behind the weights.

    Raises
    ------
    ModelError
        If the models are not nested, or differ in their numbers of states or classes.
    DataError
        If they were not fitted to the same data.
    """
    statistic = likelihood_ratio(restricted, full)
    small, large = restricted._structure, full._structure
    for what, a, b in (
        ("states", small.context.states, large.context.states),
        ("classes", small.context.classes, large.context.classes),
    ):
        if a != b:
            raise ModelError(
                f"{a} {what} against {b} is not a regular test, so no chi-squared distribution "
                f"applies; {_BOOTSTRAP}, or select"
            )
    rng = np.random.default_rng(seeds(seed, 1))
    with one_blas_thread(), np.errstate(all="ignore"):
        point = _typical_point(restricted, rng)
        inside = _locate(restricted, full, point, rng)
        if statistic < -0.02:
            raise ModelError(
                f"the full model fits worse by {-statistic / 2:.3f}, so its fit missed the best "
                "mode; refit it with more starts"
            )
        return _null(restricted, full, point, inside, max(statistic, 0.0), rng)


def _locate(restricted: Fit, full: Fit, point: Floats, rng: np.random.Generator) -> Floats:
    inner, outer = restricted._read(None), full._read(None)
    if restricted.n_params > full.n_params:
        raise ModelError(
            "the models are not nested this way round: the first has more parameters; pass the "
            "restricted fit first"
        )
    inside = embed(inner, outer, point)
    if inside is not None and _inequalities(outer[0], inside):
        # Near the estimate the full model's inequalities may hold by luck.
        labeller = Labeller(inner[0])
        for number in range(12):
            far = starts.enter(
                restricted._bound.likelihood, inner[0], starts.random(inner[0], rng, number)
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
    restricted: Fit,
    full: Fit,
    point: Floats,
    inside: Floats,
    statistic: float,
    rng: np.random.Generator,
) -> HypothesisTest:
    small, large, df = restricted._structure, full._structure, full.n_params - restricted.n_params
    kept = _inequalities(large, inside)
    shared = {item for items in kept for item in items}
    own = _inequalities(small, point)
    tested = [items for items in own if not shared & set(items)]
    more = sum(len(x) for items, x in own.items() if items not in tested) > sum(
        map(len, kept.values())
    )
    zeros = np.flatnonzero(large.directions(inside)[1] < _ZERO)
    if more or (tested and len(zeros)):
        raise ModelError(
            "this null mixes inequalities with other boundaries; test them one at a time, or "
            f"{_BOOTSTRAP}"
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
        return _test(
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
    if not len(zeros):
        return _test(statistic, df)
    return _test(
        statistic, df - len(zeros), chibar.orthant_weights(covariance[np.ix_(zeros, zeros)], rng)
    )


def wald_test(
    fit: Fit, term: str, of: str | None = None, errors: str = "observed"
) -> HypothesisTest:
    """The Wald test that all the coefficients of a term are zero.

    Parameters
    ----------
    fit
        A result of `fit_ml`.
    term
        As in the formula. A factor or a spline is tested with all its columns.
    of
        ``"initial"``, ``"transition"``, ``"cluster"`` or ``"response_<item>"``. By default, every
        part that has the term.
    errors
        ``"observed"`` or ``"sandwich"``, as in `Fit.standard_errors`.
    """
    if not isinstance(fit, Fit):
        raise ModelError(
            "a Wald test needs a result of fit_ml; for a posterior, read its intervals"
        )
    structure, positions, known = fit._structure, [], []
    wanted = re.sub(r"\s", "", term)
    for p in structure.parameters:
        if p.name.endswith("_coef") and of in (
            None,
            p.name.removesuffix("_coef"),
            p.name.removesuffix("_state_coef"),
        ):
            names = structure.coords[p.dims[0]]
            known += [re.sub(r"\[.*?\]", "", name) for name in names]
            matches = np.array([wanted in _spellings(name) for name in names])
            positions += list(
                structure.slices[p.name].start + np.flatnonzero(matches[np.nonzero(p.free)[0]])
            )
    if not positions:
        where = "the model" if of is None else repr(of)
        raise ModelError(
            f"{where} has no term {term!r}."
            + (
                suggest(term, known)
                or f" Its terms are: {', '.join(dict.fromkeys(known)) or 'none'}."
            )
        )
    uncertainty = fit._covariance(errors)
    if np.isnan(uncertainty.errors(lambda thetas: thetas[:, positions], False).se).any():
        raise ModelError(
            f"a coefficient of {term!r} is infinite or not identified, so it has no Wald test; "
            "use lr_test"
        )
    slopes, values = uncertainty.regular[positions], fit._theta[positions]
    return _test(
        float(values @ np.linalg.solve(slopes @ uncertainty.covariance @ slopes.T, values)),
        len(positions),
    )


def _spellings(column: str) -> set[str]:
    """A column's name, its term's, and that without C()."""
    column = re.sub(r"\s", "", column)
    term = re.sub(r"\[[^\[\]]*\](?=:|$)", "", column)
    return {column, term, re.sub(r"C\(([^(),]*)(,[^:]*)?\)", r"\1", term)}
