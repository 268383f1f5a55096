"""Finds out whether one model lies inside another, by looking for it there.

Two models are compared by what they give the kernel: initial, transition and class probabilities
and log densities, at the panel's own covariates and responses. So no rule for any pair of families
or patterns is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.families.base import answered
from bayeslm.likelihood.starts import deterministic
from bayeslm.model.groups import Memberships
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.parts.base import Table
from bayeslm.sequences.tree import distinct

_MOST_CELLS = 600
_EQUAL = 1e-7


class _Tables:
    """One model's tables at any cells, for many values of theta at once.

    Rates are compared in each span between some ``edges`` in time. Their cells are then numbered
    span after span.
    """

    def __init__(self, structure: Structure, observations: Observations, edges: Floats) -> None:
        self.structure, self.observations = structure, observations
        self.size, self.spans = len(observations.panel.grid.row), np.append(edges, np.inf)
        self.members = Memberships(observations.panel, structure.schema.groups)
        self._known: dict[tuple[str, bytes], Ints] = {}
        self.x = {
            key: observations.covariates(key, terms)
            for key, terms in structure.schema.terms.items()
        }

    def _strata(self, table: Table, cells: Ints) -> Ints:
        if (key := (table.name, cells.tobytes())) not in self._known:
            span, cells = np.divmod(cells, self.size)
            occasions = self.observations.panel.grid.occasion[cells]
            later = np.searchsorted(table.timing.edges, self.spans)[span] if table.timing else 0
            self._known[key] = table.stratum(occasions, self.members.at(table.by, cells)) + later
        return self._known[key]

    def deviations(self, thetas: Floats) -> Floats:
        """Those of the group effects, which the tables of a typical group do not show."""
        size = sum(self.structure.effects.widths.values())
        return self.structure.likelihood_tape(thetas)[:, -1 - size : -1]

    def _tables(self, role: str, items: Collection[str]) -> list[tuple[int, Table]]:
        return [
            (index, table)
            for index, table in enumerate(self.structure.tables)
            if table.role == role and set(table.items) <= set(items)
        ]

    def keys(self, role: str, items: Collection[str], cells: Ints) -> list[Array]:
        """The columns on which the rows of that role, for those items, depend."""
        found: list[Array] = []
        for _, table in self._tables(role, items):
            found += [self._strata(table, cells)]
            found += [self.observations.responses[item][cells] for item in table.items]
            found += list(self.x[table.terms][cells % self.size].T) if table.terms else []
        return found

    def _rows(self, index: int, table: Table, coefficients: Floats, cells: Ints) -> Floats:
        """With the axes (theta, cell, class or node, ...)."""
        classes, periods, nodes = table.groups
        variants = np.add.outer(np.arange(classes) * periods * nodes, np.arange(nodes)).ravel()
        strata, x = self._strata(table, cells), np.empty((len(cells), 0))
        x = table.columns(self.x[table.terms][cells % self.size] if table.terms else x, strata)
        groups, function = (
            np.add.outer(strata * nodes, variants).ravel(),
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

    def reached(self, role: str, items: Collection[str], cells: Ints) -> Bools:
        """As (cell, class or node, state): whether any chain can use that row."""
        structure, held = self.structure, self.structure.constraints
        if held is None or held.reach is None or role not in ("transition", "response"):
            return np.ones((1, 1, 1), dtype=bool)
        rows = held.reach.reached
        each = [
            np.swapaxes(rows[index][:, self._strata(table, cells)], 0, 1)
            for index, table in self._tables(role, items)
        ]
        found = np.logical_or.reduce(each)
        return found.reshape(*found.shape[:2], -1, structure.model.states) if not items else found

    def at(self, role: str, items: Collection[str], cells: Ints, thetas: Floats) -> Floats:
        structure, k = self.structure, self.structure.model.states
        coefficients, tables = structure.likelihood_tape(thetas), self._tables(role, items)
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
            rows = rows * (structure.timing.pace if structure.timing else 1)
            # As (previous state, from, to), where a first-order chain has one previous state.
            return rows.reshape(*rows.shape[:3], -1, k, rows.shape[-1] // k, k).sum(axis=-2)
        return rows[..., :k] if role == "initial" else rows


def _item_sets(*structures: Structure) -> list[tuple[str, ...]]:
    """The smallest sets of responses that are independent of the rest in all the models."""
    sets: list[set[str]] = []
    for items in (set(t.items) for structure in structures for t in structure.tables if t.items):
        sets = [*(x for x in sets if not x & items), items.union(*(x for x in sets if x & items))]
    return [tuple(sorted(items)) for items in sets]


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
    places: dict[tuple[str, tuple[str, ...]], Ints] = {
        ("initial", ()): observations.cells("initial"),
        ("classes", ()): observations.cells("initial"),
        ("transition", ()): np.add.outer(
            np.arange(len(inner.spans)) * inner.size, observations.cells("transition")
        ).ravel(),
    }
    for items in _item_sets(inner.structure, outer.structure):
        given = np.logical_or.reduce([answered(observations.responses[item]) for item in items])
        places["response", items] = np.flatnonzero(observations.in_chain() & given)
    for key, cells in places.items():
        if len(cells):
            cells = _chosen(cells, inner.keys(*key, cells) + outer.keys(*key, cells))
            reached = inner.reached(*key, cells) & outer.reached(*key, cells)
            targets[key] = cells, inner.at(*key, cells, theta[None]), reached
    paths = outer.structure.paths
    if paths.shape[1] > inner.structure.paths.shape[1]:
        cells, shares, reached = targets["classes", ()]
        shares = shares[..., paths[:, 0]] * (np.ptp(paths, axis=1) == 0)
        targets["classes", ()] = cells, shares, reached

    def misfit(thetas: Floats) -> Floats:
        pieces = [outer.deviations(thetas) - inner.deviations(theta[None])]
        for (role, items), (cells, target, reached) in targets.items():
            found = outer.at(role, items, cells, thetas)
            # A density of zero has no log to approach.
            gap = np.where(np.isneginf(target), np.exp(found), np.maximum(found, -1e6) - target)
            if role == "transition" and gap.shape[3] > 1:
                # What follows a move that never happens does not matter.
                gap[:, :, :, 1:] *= target[:, :, :, 0, :, :, None] > 0
            matters = reached[..., None] if role == "transition" else reached
            pieces.append(np.where(matters, gap, 0.0).reshape(len(thetas), -1))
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
    edges = np.unique([x for own in (small, large) if own.timing for x in own.timing.edges])
    misfit = _misfit(_Tables(*inner, edges), _Tables(*outer, edges), theta)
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
