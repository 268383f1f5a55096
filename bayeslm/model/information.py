"""Information matrices for theta: that of the complete data, and the observed one."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.kernel import likelihood
from bayeslm.model.blocks import Block
from bayeslm.model.bound import Bound, Objective

#: The complete-data information only steers steps, so a spread of blocks is enough.
_SAMPLED_BLOCKS = 4
_BATCH_NUMBERS = 400_000
_STEP = 1e-4


def complete_information(bound: Bound, theta: Floats, columns: Floats | None = None) -> Floats:
    """The expected information of the M-step, for all of theta or some ``columns`` of it."""
    structure = bound.structure
    tape = structure.likelihood_tape
    coefficients, jacobian = tape(theta), tape.jacobian(theta)
    if columns is not None:
        jacobian = jacobian[:, columns]
    n_blocks = min(_SAMPLED_BLOCKS, len(bound.blocks))
    spread = ((np.arange(n_blocks) + 0.5) * len(bound.blocks) / n_blocks).astype(int)
    information = np.zeros((jacobian.shape[1],) * 2)
    share = 0.0
    for block in (bound.blocks[at] for at in spread):
        scratch = block.chunk.inspect(theta, tape, backward=True)
        share += block.chunk.piece(scratch, likelihood.SEQUENCE_WEIGHTS).sum() / bound.n_subjects
        for index, function in enumerate(structure.functions):
            base, slopes = (np.moveaxis(x, 0, -1) for x in function.split(jacobian.T))
            used = np.flatnonzero(base.any(axis=(0, 1)) | slopes.any(axis=(0, 1)))
            if len(used):
                information[np.ix_(used, used)] += _table_information(
                    bound, block, index, scratch, coefficients, base[..., used], slopes[..., used]
                )
    return information / max(share, 1e-300)


def _table_information(
    bound: Bound,
    block: Block,
    index: int,
    scratch: Floats,
    coefficients: Floats,
    d_base: Floats,
    d_slopes: Floats,
) -> Floats:
    """Sum, over rows and outcomes, of n * dp dp' / p; for a density, of n * dlog p dlog p'."""
    structure = bound.structure
    table, function = structure.tables[index], structure.functions[index]
    groups, columns = block.chunk.design(index, function)
    x, data = columns[:, : function.n_terms], columns[:, function.n_terms :]
    counts = block.chunk.cells(index, function, scratch, likelihood.D_CELLS)
    inputs, tape = structure.row_inputs(index, coefficients, groups, x), function.tape
    if table.role != "response":
        counts = (counts * block.chunk.cells(index, function, scratch, likelihood.CELLS)).sum(-1)
    elif table.discrete:
        counts = counts @ np.eye(structure.model.states)[structure.space.state]
        tape = structure.profile_tape(index)
    else:
        inputs = np.hstack([inputs, data])

    b, s = function.n_base, function.n_linear
    base_base = np.zeros((function.n_groups, b, b))
    base_slope = np.zeros((function.n_groups, b, function.n_terms * s))
    slope_slope = np.zeros((function.n_terms**2, s * s))
    step = max(1, _BATCH_NUMBERS // max(1, (tape.n_outputs + tape.n_inputs) * tape.n_inputs))
    for rows in (slice(first, first + step) for first in range(0, len(groups), step)):
        n = len(groups[rows])
        weights = counts[rows].reshape(n, -1, 1)
        if table.discrete:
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


def unit_scores(bound: Bound, theta: Floats, basis: Floats) -> Floats:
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
    local = basis.T @ np.nan_to_num(information) @ basis
    diagonal = np.abs(np.diagonal(local))
    local[np.diag_indices_from(local)] = (
        diagonal * (1 + 1e-9) + 0.5 * np.abs(basis.T @ gradient) + 1e-9
    )
    scale = basis / np.sqrt(np.diagonal(local))
    root = np.sqrt(np.diagonal(local))
    return scale @ np.linalg.solve(local / np.outer(root, root), scale.T)
