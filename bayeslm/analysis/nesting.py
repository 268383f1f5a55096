"""Finds out whether one model lies inside another, by looking for it there.

Two models are compared by what they give the kernel: initial, transition and class probabilities
and log densities, at the panel's own covariates and responses. So no rule for any pair of families
or patterns is needed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.families.base import answered
from bayeslm.kernel.tree import distinct
from bayeslm.likelihood.starts import deterministic
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.parts.base import Table

_MOST_CELLS = 600
_EQUAL = 1e-7


class _Tables:
    """One model's tables at any cells, for many values of theta at once."""

    def __init__(self, structure: Structure, observations: Observations) -> None:
        self.structure, self.observations = structure, observations
        self.x = {
            key: observations.covariates(key, terms)
            for key, terms in structure.schema.terms.items()
        }

    def keys(self, role: str, cells: Ints) -> list[Array]:
        """The columns on which the rows of that role depend."""
        found: list[Array] = []
        for table in (table for table in self.structure.tables if table.role == role):
            found += [table.period(self.observations.panel.grid.occasion[cells])]
            found += [self.observations.responses[item][cells] for item in table.items]
            found += list(self.x[table.terms][cells].T) if table.terms else []
        return found

    def _rows(self, index: int, table: Table, coefficients: Floats, cells: Ints) -> Floats:
        """With the axes (theta, cell, class or node, ...)."""
        classes, periods, nodes = table.groups
        variants = np.add.outer(np.arange(classes) * periods * nodes, np.arange(nodes)).ravel()
        period = table.period(self.observations.panel.grid.occasion[cells])
        x = self.x[table.terms][cells] - table.centre if table.terms else np.empty((len(cells), 0))
        groups, function = (
            np.add.outer(period * nodes, variants).ravel(),
            self.structure.functions[index],
        )
        inputs = self.structure.row_inputs(
            index, coefficients, groups, np.repeat(x, len(variants), axis=0)
        )
        if table.items:
            data = np.repeat(
                table.data([self.observations.responses[y][cells] for y in table.items]),
                len(variants),
                axis=0,
            )
            inputs = np.concatenate(
                [inputs, np.broadcast_to(data, (len(inputs), *data.shape))], axis=-1
            )
        return function.tape(inputs).reshape(
            len(coefficients), len(cells), len(variants), *function.shape
        )

    def at(self, role: str, cells: Ints, thetas: Floats) -> Floats:
        structure, k = self.structure, self.structure.model.states
        coefficients = structure.likelihood_tape(thetas)
        tables = [
            (index, table) for index, table in enumerate(structure.tables) if table.role == role
        ]
        if role == "response":
            total = np.zeros((len(thetas), len(cells), len(structure.node_weights), k))
            for index, table in tables:
                given = np.logical_or.reduce(
                    [answered(self.observations.responses[y][cells]) for y in table.items]
                )
                total[:, given] += self._rows(index, table, coefficients, cells[given])[..., :k]
            return total
        rows = (
            self._rows(*tables[0], coefficients, cells)
            if tables
            else np.ones((len(thetas), len(cells), 1, 1))
        )
        if role == "transition":
            # As (previous state, from, to), where a first-order chain has one previous state.
            return rows.reshape(*rows.shape[:3], -1, k, rows.shape[-1] // k, k).sum(axis=-2)
        return rows[..., :k] if role == "initial" else rows


def _chosen(cells: Ints, keys: list[Array]) -> Ints:
    """Distinct cells; of very many, a random few and those with each column's extremes."""
    example = distinct(keys, len(cells))[1]
    if len(example) > _MOST_CELLS:
        extremes = [np.argsort(np.nan_to_num(key[example]))[np.r_[:5, -5:0]] for key in keys]
        whole = [
            np.unique(key[example], return_index=True)[1] for key in keys if key.dtype.kind == "i"
        ]
        random = np.random.default_rng(0).choice(len(example), _MOST_CELLS, replace=False)
        example = example[np.unique(np.concatenate([random, *extremes, *whole]))]
    return cells[example]


def _misfit(inner: _Tables, outer: _Tables, theta: Floats) -> Callable[[Floats], Floats]:
    """How far the outer model is from the inner one at ``theta``, as (row of thetas, residual)."""
    observations, targets = inner.observations, {}
    places = {
        "initial": observations.cells("initial"),
        "classes": observations.cells("initial"),
        "transition": observations.cells("transition"),
        "response": np.flatnonzero(observations.in_chain()),
    }
    for role, cells in places.items():
        if len(cells):
            cells = _chosen(cells, inner.keys(role, cells) + outer.keys(role, cells))
            targets[role] = cells, inner.at(role, cells, theta[None])
    paths = outer.structure.paths
    if paths.shape[1] > inner.structure.paths.shape[1]:
        cells, shares = targets["classes"]
        targets["classes"] = cells, shares[..., paths[:, 0]] * (np.ptp(paths, axis=1) == 0)

    def misfit(thetas: Floats) -> Floats:
        pieces = []
        for role, (cells, target) in targets.items():
            found = outer.at(role, cells, thetas)
            gap = found - target
            if role == "transition" and gap.shape[3] > 1:
                # What follows a move that never happens does not matter.
                gap[:, :, :, 1:] *= target[:, :, :, 0, :, :, None] > 0
            pieces.append(gap.reshape(len(thetas), -1))
        return np.concatenate(pieces, axis=1)

    return misfit


def embed(
    inner: tuple[Structure, Observations], outer: tuple[Structure, Observations], theta: Floats
) -> Floats | None:
    """The outer model's theta that gives the inner model at ``theta``, or None if there is none."""
    small, large = inner[0], outer[0]
    nodes = len(small.node_weights)
    if small.paths.shape[1] > large.paths.shape[1] or nodes not in (1, len(large.node_weights)):
        return None
    misfit = _misfit(_Tables(*inner), _Tables(*outer), theta)
    found, damping = deterministic(large), 1e-2
    residual = misfit(found[None])[0]
    # Levenberg-Marquardt. A zero probability is approached by a constant factor at each step.
    for _ in range(300):
        if np.abs(residual).max() < _EQUAL:
            return found
        basis = large.directions(found)[0]
        steps = np.array_split(found + 1e-5 * basis.T, -(-large.size // 16))
        jacobian = np.nan_to_num(np.concatenate([misfit(x) - residual for x in steps]) / 1e-5)
        normal, slope = jacobian @ jacobian.T, jacobian @ residual
        for _ in range(20):
            ridge = damping * np.diagonal(normal) + 0.3 * np.abs(slope) + 1e-24
            step = -basis @ np.linalg.solve(normal + np.diag(ridge), slope)
            step *= min(1.0, 3 / (np.abs(step).max() + 1e-300))
            trial = misfit(found[None] + step)[0]
            if trial @ trial < residual @ residual:
                break
            damping = damping * 5 + 1e-8
        if not trial @ trial < (1 - 1e-6) * (residual @ residual):
            break
        found, residual, damping = found + step, trial, damping / 10
    return found if np.abs(residual).max() < 100 * _EQUAL else None
