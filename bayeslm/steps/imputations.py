"""`pool`: one result from those of several imputed panels."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.estimates.base import AVERAGED_DRAWS, Estimate
from bayeslm.estimates.draws import Draws
from bayeslm.estimates.maximum import Maximum
from bayeslm.estimates.standard_errors import Errors, Imputed, Uncertainty, without
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.report import report
from bayeslm.parallel import one_blas_thread
from bayeslm.results.base import checked_estimate
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.steps.modal import matching
from bayeslm.steps.outcomes import Distal

Pooled = TypeVar("Pooled", Fit, Posterior, Distal)
#: From rows of points to rows of points.
Move = Callable[[Floats], Floats]


class _Member(NamedTuple):
    #: Gives its points the first result's labels; and those then the first's covariate scales.
    relabelled: Move
    rescaled: Move


def pool(fits: Iterable[Pooled]) -> Pooled:
    """Combine the results of one model on several imputed panels, with their labels aligned.

    Fits get Rubin's rules: the mean estimates, errors that include the spread between them, and t
    intervals. Posteriors are joined, chain after chain. Whatever needs the subjects' covariates,
    such as ``decode``, uses the first panel's unless it is given another.

    Parameters
    ----------
    fits
        Results of one kind: of `fit_ml`, `fit_map`, `sample`, `stepwise` or `distal`.
    """
    results = list(fits) if isinstance(fits, Iterable) else []
    if len(results) < 2:
        raise ModelError("pool needs a list of two or more results, one for each imputed panel")
    if isinstance(head := results[0], Distal) and all(type(x) is Distal for x in results):
        return cast(Pooled, head._joined(cast(list[Distal], results[1:])))
    estimates = [checked_estimate(result, "pool") for result in results]
    _check_alike(estimates)
    with one_blas_thread(), noting() as doubts:
        members = _members(estimates)
    raised = pd.Series([x for estimate in estimates for x in dict.fromkeys(estimate.warnings)])
    doubts += [
        str(text) + f" (in {count} of the imputations)" * (count < len(estimates))
        for text, count in raised.value_counts(sort=False).items()
    ]
    with one_blas_thread():
        if isinstance(estimates[0], Draws):
            return cast(Pooled, Posterior(_joined(cast(list[Draws], estimates), members, doubts)))
        return cast(Pooled, Fit(_by_rubin(cast(list[Maximum], estimates), members, doubts)))


def _check_alike(estimates: list[Estimate]) -> None:
    def facts(x: Estimate) -> dict[str, object]:
        return {
            "model": x.model,
            "method": (x.method, x.uses_priors, x.origin, x.surveyed),
            "subjects": (x.fitted_panel().ids.tolist(), x.n_subjects),
            "categories, times or factor levels": (x.cells.labels().tolist(), x.structure.size),
        }

    if estimates[0].pooled:
        raise ModelError("these results are pooled already; pool those of all the panels at once")
    first = facts(estimates[0])
    for at, estimate in enumerate(estimates[1:], start=2):
        for what in (what for what, found in facts(estimate).items() if found != first[what]):
            raise (ModelError if what in ("model", "method") else DataError)(
                f"result {at} differs from the first in its {what}; pool takes one analysis of "
                "panels that differ only in their imputed values"
            )
        for key, terms in estimate.structure.schema.terms.items():
            scales = (
                x.to_dict()["states"] for x in (terms, estimates[0].structure.schema.terms[key])
            )
            if next(scales) != next(scales):
                warn(
                    f"the formula {terms.text!r} takes knots or scales from each panel, so its "
                    "slopes differ in meaning; compute those columns beforehand, in one way"
                )


def _recoder(first: Estimate, own: Estimate) -> Move:
    """Gives a three-step result's modal states the first's numbers, which shows its own labels."""
    if not (own.origin or "").startswith("Three-step"):
        return lambda points: points
    structure, table = own.structure, own.structure.tables[-1]
    observations, (p,) = own.read()[1], table.parameters
    ours, theirs = (x.responses[table.items[0]] for x in (first.read()[1], observations))
    if len(ours) != len(theirs):
        raise DataError("these three-step results differ in their rows; impute, but keep the rows")
    period, k = table.period(observations.panel.grid.occasion), structure.model.states
    orders = [matching(ours[period == n], theirs[period == n], k) for n in range(table.n_periods)]
    order = np.reshape(orders, (*p.start.shape[:-2], 1, k))

    def recoded(points: Floats) -> Floats:
        points, span = points.copy(), structure.slices[p.name]
        for point in points:
            point[span] = p.unconstrain(np.take_along_axis(p.constrain(point[span])[0], order, -1))
        return points

    return recoded


def _members(estimates: list[Estimate]) -> list[_Member]:
    first, size = estimates[0], estimates[0].structure.size

    def rescaler(own: Estimate) -> Move:
        def rescaled(points: Floats) -> Floats:
            found = report(own.structure, points)
            rows = ({x: y.values[at] for x, y in found.items()} for at in range(len(points)))
            thetas = [first.structure.read(row, start=True) for row in rows]
            return np.hstack([np.reshape(thetas, (len(points), size)), points[:, size:]])

        return rescaled

    rescalers, recoders = map(rescaler, estimates), [_recoder(first, x) for x in estimates]
    moves = list(zip(estimates, recoders, rescalers, strict=True))
    middles = np.vstack(
        [scale(code(x.thetas(AVERAGED_DRAWS).mean(axis=0)[None])) for x, code, scale in moves]
    )
    aligned = align(Labeller(first.bound), first.read()[1], middles, middles[0], "results")
    for message in aligned.doubts:
        warn(message)

    def relabeller(at: int) -> Move:
        labeller, steps = Labeller(estimates[at].bound), aligned.steps[at]
        return lambda points: labeller.flipped(
            [labeller.apply(point, *steps) for point in recoders[at](points)], middles[0]
        )

    return [_Member(relabeller(at), move) for at, (_, _, move) in enumerate(moves)]


def _moved(known: Uncertainty, move: Move) -> Uncertainty:
    """The same, in other coordinates."""
    every = known.slopes(move, np.hstack([known.regular, known.flat, known.edge]))
    parts = np.split(np.nan_to_num(every), np.cumsum([known.regular.shape[1], known.flat.shape[1]]))
    regular, flat, edge = (part.T for part in parts)
    return Uncertainty(move(known.theta[None])[0], regular, flat, edge, known.covariance)


def _relabelled(fit: Maximum, move: Move) -> Maximum:
    with noting(silent=True):
        usual, robust = _moved(fit.uncertainty, move), fit.sandwich.covariance
    known = {
        "bound": fit.bound,
        "uncertainty": usual,
        "sandwich": dataclasses.replace(usual, covariance=robust),
    }
    search = fit.search._replace(theta=usual.theta)
    return Maximum(fit.structure, fit.panel, fit.method, fit.n_subjects, search, [], known)


def _by_rubin(given: list[Maximum], members: list[_Member], doubts: list[str]) -> Maximum:
    first, count = given[0], len(given)
    fits = [_relabelled(fit, x.relabelled) for fit, x in zip(given, members, strict=True)]
    values = np.array([fit.values for fit in fits])
    mean = np.where(first.cells.fixed, values[0], values.mean(axis=0))
    arrays = {name: x.values for name, x in first.cells.variables(mean).items()}
    theta = first.structure.read(arrays, start=True)
    each = [_moved(fit.uncertainty, x.rescaled) for fit, x in zip(fits, members, strict=True)]
    edge, rest = without(np.eye(len(theta)), np.hstack([x.edge for x in each]))
    flat, regular = without(rest, np.hstack([x.flat for x in each]))
    imputed, maps = (
        Imputed.of(np.array([x.theta for x in each]) @ regular),
        [regular.T @ x.regular for x in each],
    )

    def total(kind: str) -> Uncertainty:
        own = [x @ getattr(fit, kind).covariance @ x.T for x, fit in zip(maps, fits, strict=True)]
        return Uncertainty(theta, regular, flat, edge, np.mean(own, axis=0) + imputed.between)

    with noting(silent=True):
        se, boundary, unidentified = map(np.array, zip(*(x.errors for x in fits), strict=True))
    spread = np.where(first.cells.fixed, 0.0, values.var(axis=0, ddof=1))
    se = np.sqrt((se**2).mean(axis=0) + (1 + 1 / count) * spread)
    known = {
        "bound": first.bound,
        "origin": _origin(first, count),
        "values": mean,
        "uncertainty": total("uncertainty"),
        "sandwich": total("sandwich"),
        "imputed": imputed,
        "errors": Errors(se, boundary.max(axis=0), unidentified.max(axis=0)),
        "n_clusters": first.n_clusters,
        "scaling": float(np.mean([fit.scaling for fit in given])),
        "rank": min(fit.rank for fit in given),
    }
    search = first.search._replace(
        theta=theta,
        loglik=float(np.mean([fit.search.loglik for fit in given])),
        converged=all(fit.search.converged for fit in given),
        starts=pd.concat([fit.search.starts for fit in given], ignore_index=True),
        finite=None,
    )
    search.starts.index.name = "start"
    return Maximum(
        first.structure, first.panel, first.method, first.n_subjects, search, doubts, known
    )


def _origin(first: Estimate, count: int) -> str:
    return f"{first.origin + ', pooled' if first.origin else 'Pooled'} over {count} imputations"


def _joined(given: list[Draws], members: list[_Member], doubts: list[str]) -> Draws:
    """The chains of different panels should disagree, so convergence is judged within each."""
    first, shape = given[0], given[0].theta.shape
    if any(x.theta.shape != shape or x.own is not None for x in given):
        raise ModelError(
            "pool needs results of sample or stepwise with the same numbers of chains and draws, "
            "so that every imputation counts the same"
        )
    points = [member.relabelled(x.flat) for x, member in zip(given, members, strict=True)]
    draws = [x.report(own).reshape(*shape[:2], -1) for x, own in zip(given, points, strict=True)]
    each = [
        Draws(x.structure, None, x.n_subjects, x.theta, x.stats, [], {"draws": own}).diagnostics
        for x, own in zip(given, draws, strict=True)
    ]
    known = {
        "bound": first.bound,
        "origin": _origin(first, len(given)),
        "draws": np.concatenate(draws),
        "divergences": sum(x.divergences for x in given),
        "diagnostics": {
            name: (np.maximum if name == "r_hat" else np.add).reduce([x[name] for x in each])
            for name in each[0]
        },
    }
    if any((x.modes["draws"] > 0).sum() > 1 for x in given):
        warn(message := "some of these posteriors have several modes, and the means are over all")
        doubts.append(message)
    theta = np.array([member.rescaled(own) for member, own in zip(members, points, strict=True)])
    names = [x for x in first.stats if x != "mode" and all(x in other.stats for other in given)]
    stats = {name: np.concatenate([x.stats[name] for x in given]) for name in names}
    theta = theta.reshape(-1, *shape[1:])
    return Draws(first.structure, first.panel, first.n_subjects, theta, stats, doubts, known)
