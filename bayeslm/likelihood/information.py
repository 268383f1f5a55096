"""Information matrices for theta: that of the complete data, and the observed one."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel import likelihood
from bayeslm.kernel.chunk import RowFunction
from bayeslm.kernel.trace import Tape
from bayeslm.likelihood.binding import BoundModel, Objective
from bayeslm.likelihood.blocks import Block
from bayeslm.model.structure import Structure
from bayeslm.parallel import share_out

#: To steer steps, a few blocks are enough, and so many rows of each for every ten covariates.
_SAMPLED_BLOCKS, _SAMPLED_ROWS = 4, 3000
_BATCH_NUMBERS = 400_000
_STEP = 1e-4


def complete_information(
    bound: BoundModel, theta: Floats, columns: Floats | None = None, exact: bool = False
) -> Floats:
    """The expected information of the M-step, for all of theta or some ``columns`` of it.

    Unless ``exact``, that of a large panel is estimated from a part of it.
    """
    structure = bound.structure
    tape = structure.likelihood_tape
    coefficients, jacobian = tape(theta), tape.jacobian(theta)
    if columns is not None:
        jacobian = jacobian[:, columns]
    n_blocks = len(bound.blocks) if exact else min(_SAMPLED_BLOCKS, len(bound.blocks))
    spread = ((np.arange(n_blocks) + 0.5) * len(bound.blocks) / n_blocks).astype(int)

    def one(at: int) -> tuple[Floats, float]:
        block, information = bound.blocks[at], np.zeros((jacobian.shape[1],) * 2)
        scratch = block.chunk.inspect(theta, tape, backward=True)
        for index, function in enumerate(structure.functions):
            base, slopes = (x.transpose(1, 2, 0) for x in function.split(jacobian.T))
            used = np.flatnonzero(base.any(axis=(0, 1)) | slopes.any(axis=(0, 1)))
            most = _SAMPLED_ROWS * _SAMPLED_BLOCKS // n_blocks * (1 + function.n_terms // 10)
            if len(used):
                rows = _rows(
                    structure, block, index, scratch, coefficients, None if exact else most
                )
                information[np.ix_(used, used)] += _table_information(
                    function, rows, base[..., used], slopes[..., used]
                )
        return information, block.chunk.piece(scratch, likelihood.SEQUENCE_WEIGHTS).sum()

    total, weight = np.zeros((jacobian.shape[1],) * 2), 0.0
    for some in np.array_split(spread, -(-n_blocks // _SAMPLED_BLOCKS)):
        for information, share in share_out(one, some):
            total, weight = total + information, weight + share
    return total * (bound.n_subjects / max(weight, 1e-300))


class _Rows(NamedTuple):
    """Some rows of a table, with their expected counts."""

    groups: Ints
    x: Floats
    counts: Floats
    #: The ``tape`` maps the ``inputs`` to probabilities or rates if ``discrete``, or else to logs.
    tape: Tape
    inputs: Floats
    discrete: bool


def _rows(
    structure: Structure,
    block: Block,
    index: int,
    scratch: Floats,
    coefficients: Floats,
    most: int | None,
) -> _Rows:
    """A table's rows; of more than ``most``, a sample that favours the heavy ones."""
    table, function = structure.tables[index], structure.functions[index]
    groups, columns = block.chunk.design(index, function)
    counts = block.chunk.cells(index, function, scratch, likelihood.D_CELLS)
    kept: Any = slice(None)
    if most is not None and index in block.usage and len(groups) > most:
        chance = np.minimum(block.usage[index] * (most / block.usage[index].sum()), 1)
        kept = np.flatnonzero(np.random.default_rng(0).random(len(groups)) < chance)
        counts = (counts[kept].T / chance[kept]).T
    x, data = np.split(columns[kept], [function.n_terms], axis=1)
    inputs, tape = structure.row_inputs(index, coefficients, groups[kept], x), function.tape
    if table.timing is not None:
        # The derivative for the diagonal of Q is the expected time in each state.
        counts = np.diagonal(counts, axis1=1, axis2=2)
    elif table.role != "response":
        counts = (counts * block.chunk.cells(index, function, scratch, likelihood.CELLS)[kept]).sum(
            -1
        )
    elif table.discrete:
        counts = counts @ np.eye(structure.model.states)[structure.space.state]
        tape = structure.profile_tape(index)
    else:
        inputs = np.hstack([inputs, data])
    return _Rows(groups[kept], x, counts, tape, inputs, table.discrete or table.timing is not None)


def _table_information(
    function: RowFunction, found: _Rows, d_base: Floats, d_slopes: Floats
) -> Floats:
    """Sum, over rows and outcomes, of n * dp dp' / p; for a density, of n * dlog p dlog p'."""
    groups, x, counts, tape, inputs, discrete = found
    b, s = function.n_base, function.n_linear * (function.n_terms > 0)
    base_base = np.zeros((function.n_groups, b, b))
    base_slope = np.zeros((function.n_groups, b, function.n_terms * s))
    slope_slope = np.zeros((function.n_terms**2, s * s))
    step = max(1, _BATCH_NUMBERS // max(1, (tape.n_outputs + tape.n_inputs) * tape.n_inputs))
    for rows in (slice(first, first + step) for first in range(0, len(groups), step)):
        n = len(groups[rows])
        weights = counts[rows].reshape(n, -1, 1)
        if discrete:
            p = tape(inputs[rows]).reshape(n, weights.shape[1], -1)
            weights = np.divide(weights, p, out=np.zeros_like(p), where=p > 1e-150)
        jacobian = tape.jacobian(inputs[rows])[..., : b + s]
        jacobian *= np.sqrt(np.maximum(weights, 0)).reshape(n, -1, 1)
        by_row = np.swapaxes(jacobian, 1, 2) @ jacobian
        if not s:
            np.add.at(base_base, groups[rows], by_row)
            continue
        for group in np.unique(groups[rows]):
            own = groups[rows] == group if function.n_groups > 1 else slice(None)
            base_base[group] += by_row[own, :b, :b].sum(axis=0)
            cross = np.tensordot(x[rows][own], by_row[own, :b, b:], axes=(0, 0))
            base_slope[group] += np.swapaxes(cross, 0, 1).reshape(b, -1)
        squares = (x[rows, :, None] * x[rows, None, :]).reshape(n, -1)
        slope_slope += squares.T @ by_row[:, b:, b:].reshape(n, -1)

    size, f = d_base.shape[-1], function.n_terms
    information = d_base.reshape(-1, size).T @ (base_base @ d_base).reshape(-1, size)
    if s:
        d_slopes = d_slopes.reshape(-1, size)
        mixed = d_base.reshape(-1, size).T @ base_slope.reshape(-1, f * s) @ d_slopes
        slopes = slope_slope.reshape(f, f, s, s).transpose(0, 2, 1, 3).reshape(f * s, f * s)
        information += mixed + mixed.T + d_slopes.T @ slopes @ d_slopes
    return information


def curvature(objective: Objective, theta: Floats, basis: Floats) -> Floats:
    """Minus the second derivatives along the columns of ``basis``, from the exact gradient.

    A direction that leaves the model's domain within the step gets zeros.
    """
    changes = np.zeros((basis.shape[1], len(theta)))
    for row, direction in zip(changes, basis.T, strict=True):
        below, above = (objective(theta + sign * _STEP * direction) for sign in (-1, 1))
        inside = np.isfinite(below.value + above.value)
        row[:] = (below.gradient - above.gradient) / (2 * _STEP) if inside else np.nan
    valid = np.isfinite(changes).all(axis=1)
    matrix = np.where(np.outer(valid, valid), np.nan_to_num(changes) @ basis, 0.0)
    return (matrix + matrix.T) / 2


def unit_scores(bound: BoundModel, theta: Floats, basis: Floats) -> Floats:
    """Each distinct unit's score along the columns of ``basis``, as (unit, direction)."""
    scores = np.empty((len(bound.unit_weights), basis.shape[1]))
    for column, direction in zip(scores.T, basis.T, strict=True):
        below, above = (bound.unit_loglik(theta + sign * _STEP * direction) for sign in (-1, 1))
        column[:] = (above - below) / (2 * _STEP)
    return scores


def damped_inverse(information: Floats, gradient: Floats, basis: Floats) -> Floats:
    """An inverse of the information whose steps stay moderate, also towards a boundary.

    Near a boundary a parameter is exp(theta), and the true curvature is the gradient's size. Adding
    half of that keeps each step below about 2, and changes nothing at an interior maximum.
    """
    if not np.isfinite(information).all():
        information = np.nan_to_num(information)
    local = basis.T @ information @ basis
    diagonal = np.abs(np.diagonal(local)) * (1 + 1e-9) + 0.5 * np.abs(basis.T @ gradient) + 1e-9
    np.fill_diagonal(local, diagonal)
    scale = basis / (root := np.sqrt(diagonal))
    return scale @ np.linalg.solve(local / np.outer(root, root), scale.T)
