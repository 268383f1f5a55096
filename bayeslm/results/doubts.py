"""The checks that every point estimate gets before it is handed over."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from bayeslm.arrays import Bools, Floats
from bayeslm.kernel import likelihood
from bayeslm.kernel.simd import padded
from bayeslm.limits import LIMITS
from bayeslm.model.blocks import Block
from bayeslm.model.bound import Bound
from bayeslm.model.information import complete_information
from bayeslm.model.structure import Structure
from bayeslm.parallel import share_out
from bayeslm.parts.parameters import BOUNDARY, Real
from bayeslm.results.cells import listing

if TYPE_CHECKING:
    from bayeslm.results.base import Result
    from bayeslm.results.fit import Fit

#: A slope whose error exceeds this many logits per deviation, even with known states, has run off.
_RUNAWAY = 15.0
#: The rank check takes two passes for each parameter. Above this cost it waits for the errors.
_RANK_CHECK_COST = 2e7
_QUADRATURE_ERROR = 0.05


def review(fit: Fit) -> None:
    """Warn about anything that makes the estimate doubtful."""
    if not fit.converged:
        fit._warn("the iteration limit was reached before convergence; raise max_iterations")
    for message in [*rare_mode(fit.n_best, len(fit.starts)), *_empty(fit)]:
        fit._warn(message)
    for name, where in fit._runaway.items():
        axis = fit._structure.coords[fit._cells.layout[name][0][0]]
        terms = [repr(term) for term in axis[np.unique(np.nonzero(where)[0])]]
        fit._warn(
            f"separation in {name}: {listing(terms)} has no finite estimate, because some outcome "
            "never occurs for some of its values; fit_map gives finite ones"
        )
    check_quadrature(fit, fit._theta)
    cheap = (
        fit.n_params * fit._bound.cost < _RANK_CHECK_COST
        or fit.starts["iterations"].sum() > 4 * fit.n_params
    )
    if fit.converged and cheap and fit._uncertainty.flat.size:
        _ = fit._errors


def rare_mode(reached: int, starts: int) -> list[str]:
    if reached > (2 if starts >= 100 else 1 if starts >= 10 else 0):
        return []
    return [
        f"only {reached} of {starts} starts reached the best mode, so a better one may exist; "
        "raise starts"
    ]


def _empty(fit: Fit) -> list[str]:
    structure = fit._structure
    k, shape = len(structure.space.state), (-1, len(structure.paths), len(structure.node_weights))

    def one(block: Block) -> tuple[Floats, Floats]:
        scratch = block.chunk.inspect(fit._theta, structure.likelihood_tape, True)
        counts = block.chunk.piece(scratch, likelihood.D_LOG_EMISSION).reshape(-1, padded(k))
        weights = block.chunk.piece(scratch, likelihood.SEQUENCE_WEIGHTS).reshape(shape)
        return np.bincount(structure.space.state, counts.sum(axis=0)[:k]), weights.sum(axis=(0, 2))

    states, classes = (np.sum(x, 0) for x in zip(*share_out(one, fit._bound.blocks), strict=True))
    classes = classes @ np.eye(structure.context.classes)[structure.paths].mean(axis=1)
    return [
        f"{kind} {at + 1} is empty, so its parameters mean nothing; use fewer {plural}"
        for kind, plural, sizes in (("state", "states", states), ("class", "classes", classes))
        for at in np.flatnonzero(sizes < min(0.5, 1e-3 * sizes.sum()))
    ]


def runaway_slopes(fit: Fit) -> dict[str, Bools]:
    """For each array of coefficients with slopes that have no finite estimate, where they are."""
    if fit._penalised or not fit._structure.schema.terms:
        return {}
    # A part of the panel may lack a rare covariate value, so only the whole can confirm it.
    return _runaway(fit, exact=False) and _runaway(fit, exact=True)


def _runaway(fit: Fit, exact: bool) -> dict[str, Bools]:
    structure, found = fit._structure, {}
    information = complete_information(fit._bound, fit._theta, exact=exact)
    heights, axes = np.linalg.eigh(np.nan_to_num(information))
    spread = axes / np.sqrt(np.maximum(heights, 1e-8))
    for p in structure.parameters:
        if isinstance(p, Real) and p.name.endswith("_coef") and p.size:
            errors, usual = (
                np.linalg.norm(p.mix(x), axis=1)
                for x in (spread[structure.slices[p.name]], np.eye(p.size))
            )
            found[p.name] = np.zeros(p.free.shape, dtype=bool)
            found[p.name][p.free] = errors > _RUNAWAY * usual
    return {name: where for name, where in found.items() if where.any()}


def check_quadrature(result: Result, theta: Floats) -> None:
    """Integrate any random intercept again with about twice the nodes."""
    model = result.model
    if not model._random_intercept():
        return
    most = LIMITS["quadrature nodes"]
    nodes = min(2 * model.quadrature + 1, most) if model.quadrature < most else most // 2
    finer = Structure(dataclasses.replace(model, quadrature=nodes), result._structure.schema)
    change = Bound(finer, result._read(None)[1]).loglik(theta) - result._bound.loglik(theta)
    if not abs(change) <= _QUADRATURE_ERROR:
        result._warn(
            f"the random intercept's integral is inexact: {nodes} nodes in place of "
            f"{model.quadrature} change the log-likelihood by {change:.3f}; raise the model's "
            "quadrature"
        )


def unidentified(fit: Fit, where: Bools) -> str:
    return (
        f"the data do not identify {listing(fit._cells.labels()[where])}: other values fit as "
        "well, "
        "and they get no standard error; use fewer states or classes, a constraint, or fit_map"
    )


def on_constraints(fit: Fit) -> Bools:
    """The cells that an active inequality holds in place, such as two equal abilities."""
    structure, cells = fit._structure, fit._cells
    tied = np.zeros(len(cells.names), dtype=bool)
    basis, room = structure.directions(fit._theta)
    for at in np.flatnonzero(room < BOUNDARY):
        owner = structure.owner(int(at))
        if owner.name in cells.layout or owner.name.endswith("_baseline"):
            continue
        lift = np.log(1e-3 / max(room[at], 1e-300))
        change = np.abs(fit._report(fit._theta[None] + lift * basis[:, at])[0] - fit._values)
        direct = (
            ~cells.probability if (change * ~cells.probability).max() > 1e-5 else cells.probability
        )
        tied |= direct & (change > 0.5 * (change * direct).max())
    return tied & ~cells.fixed
