"""The checks that every point estimate gets before it is handed over."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from bayeslm.arrays import Bools, Floats
from bayeslm.data.labels import show
from bayeslm.errors import warn
from bayeslm.kernel import likelihood
from bayeslm.kernel.simd import padded
from bayeslm.limits import LIMITS
from bayeslm.model.blocks import Block
from bayeslm.model.bound import Bound, covering
from bayeslm.model.reading import Reading
from bayeslm.model.structure import Structure
from bayeslm.parallel import share_out
from bayeslm.parts.parameters import BOUNDARY
from bayeslm.results.cells import listing

if TYPE_CHECKING:
    from bayeslm.results.base import Result
    from bayeslm.results.fit import Fit

#: The rank check takes two passes for each parameter. Above this cost it waits for the errors.
_RANK_CHECK_COST = 2e7
_QUADRATURE_ERROR = 0.05


def review(fit: Fit, reached: tuple[int, int]) -> None:
    """Warn about anything that makes the estimate doubtful."""
    if not fit.converged:
        fit._warn("the iteration limit was reached before convergence; raise max_iterations")
    for message in [*rare_mode(*reached), *_empty(fit), *_separation(fit)]:
        fit._warn(message)
    check_quadrature(fit, fit._theta)
    cheap = (
        fit.n_params * fit._bound.cost < _RANK_CHECK_COST
        or fit.starts["iterations"].sum() > 4 * fit.n_params
    )
    if fit.converged and cheap and fit._uncertainty.flat.size:
        _ = fit._errors


def rare_mode(reached: int, starts: int) -> list[str]:
    """The warning, if one or two starts reached the best mode and others did not."""
    if reached > 2 or reached == starts:
        return []
    return [
        f"only {reached} of {starts} starts reached the best mode, so a better one may exist; "
        "raise starts"
    ]


def _separation(fit: Fit) -> list[str]:
    messages, finite = [], fit.best_finite
    for name, where in fit._runaway.items():
        axis = fit._structure.coords[fit._cells.layout[name][0][0]]
        terms = [repr(term) for term in axis[np.unique(np.nonzero(where)[0])]]
        messages.append(
            f"separation in {name}: {listing(terms)} has no finite estimate, because some outcome "
            "never occurs for some of its values; fit_map gives finite ones"
        )
    if finite is not None:
        messages[-1] += (
            f", and the best mode found with finite slopes is in best_finite (log-likelihood "
            f"{finite.loglik:.3f})"
        )
    return messages


def unseen(result: Result, reading: Reading) -> None:
    """Warn of responses in another panel that the fitted one never had."""
    schema, in_chain = result._structure.schema, reading.in_chain()
    for item, levels in schema.levels.items():
        never = np.append(np.array(schema.margins[item]) == 0, False)
        cells = np.flatnonzero(never[reading.responses[item]] & in_chain)
        if len(cells):
            warn(
                f"the fit never saw the category {show(levels[reading.responses[item][cells[0]]])} "
                f"of {item!r}, which {reading.panel.describe_cell(cells[0])} has; "
                + (
                    "its probability rests on the prior alone"
                    if result._uses_priors
                    else "its estimated probability is zero, so the true score is minus infinity "
                    "and such subjects' figures are arbitrary; use fit_map or sample"
                )
            )
            return
    if not result._uses_priors:
        _impossible(result, reading)


def _impossible(fit: Result, reading: Reading) -> None:
    """Warn of subjects whose likelihood is only the remainder of a probability that ran to zero."""
    theta = fit._thetas(1)[0]
    basis, room = fit._structure.directions(theta)
    if not (room < BOUNDARY).any() or not len(reading.subjects):
        return
    bound = Bound(covering(fit._structure, len(reading.panel.times)), reading)
    closer = theta - 3 * basis[:, room < BOUNDARY].sum(axis=1)
    subjects, units = bound.subject_units()
    with np.errstate(invalid="ignore"):
        lost = subjects[(bound.unit_loglik(closer) < bound.unit_loglik(theta) - 2)[units]]
    if len(lost):
        warn(
            f"the responses of subject {show(reading.panel.ids[lost[0]])} ({len(lost)} in all) "
            "need a probability that was estimated as zero, so the true score is minus infinity "
            "and their figures are arbitrary; use fit_map or sample"
        )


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
