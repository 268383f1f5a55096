"""Splits a panel into blocks of subjects, and each block into distinct rows and sequences."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.errors import DataError
from bayeslm.families.base import answered
from bayeslm.kernel.chunk import Chunk, Packer, Units
from bayeslm.kernel.simd import padded
from bayeslm.model.endings import ENTERS, OPEN, OUTLIVES, endings
from bayeslm.model.groups import Memberships
from bayeslm.model.intervals import by_period, clock_of
from bayeslm.model.lookup import Lookup
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.parallel import share_out
from bayeslm.parts.base import Table
from bayeslm.sequences.tree import distinct, fold, grow, ranges

#: A block's work arrays should fit in the processor's last cache, whatever the panel's size.
_BLOCK_NODES = 32_768
_BLOCK_CELLS = 1_000_000


@dataclass
class Block:
    """Some whole units, packed for the kernel."""

    chunk: Chunk
    subjects: Ints
    #: For each of its subjects, the kernel's member and unit.
    member: Ints
    unit: Ints
    #: For each table with covariates, the weight of the observations behind each row.
    usage: dict[int, Floats]
    #: For each column of a group term, each unit's group; or -1 if it is in several.
    pools: dict[str, Ints]


class _Design(NamedTuple):
    """What is known at every cell of a panel, beside the responses."""

    covariates: dict[str, Floats]
    multipliers: dict[str, Floats]
    members: Memberships
    lookup: Lookup
    #: In continuous time, each cell's time, and how the interval before it ends.
    clock: Floats | None
    endings: Ints | None
    #: The cell at which the covariates of the move into each cell are read.
    sources: Ints | None


def split(
    structure: Structure, observations: Observations, folded: bool, shared: bool
) -> list[Block]:
    """With ``folded``, sequences may be cut in two, which only a decoder cannot follow.

    Unless equal responses are ``shared``, each cell has its own emission, and so its own counts.
    """
    terms, panel = structure.schema.terms, observations.panel
    design = _Design(
        {key: observations.covariates(key, x) for key, x in terms.items()},
        {key: observations.multipliers(key, x) for key, x in terms.items() if x.varying},
        Memberships(panel, structure.schema.groups),
        Lookup(panel, structure.effects),
        *_in_time(structure, observations),
    )
    return share_out(
        lambda subjects: _Builder(structure, observations, design, subjects).block(folded, shared),
        _groups(structure, observations, design),
    )


def _in_time(
    structure: Structure, observations: Observations
) -> tuple[Floats, Ints, Ints] | tuple[None, None, None]:
    if structure.timing is None:
        return None, None, None
    sources = np.zeros(len(observations.panel.grid.row), dtype=np.int32)
    sources[observations.cells("transition")] = observations.sources("transition")
    return clock_of(observations.panel), endings(structure, observations), sources


def clustered(structure: Structure, observations: Observations) -> bool:
    """Whether the independent units are clusters rather than subjects."""
    return structure.model.clusters is not None and observations.panel.grid.cluster is not None


def unit_shares(structure: Structure, observations: Observations, subjects: Ints) -> Floats:
    """Weights for the ``subjects`` of some whole units, under which each unit counts once."""
    grid = observations.panel.grid
    if grid.cluster is None or not clustered(structure, observations):
        return grid.weights[subjects]
    return 1 / np.bincount(grid.cluster[subjects])[grid.cluster[subjects]]


def _groups(structure: Structure, observations: Observations, design: _Design) -> list[Ints]:
    covariates = design.covariates
    if design.clock is not None:
        covariates = covariates | {"": design.clock[:, None]}
    subjects = observations.subjects
    lengths = (observations.stop - observations.start)[subjects]
    k = len(structure.space.state)
    copies = len(structure.paths) * len(structure.node_weights)
    budget = _BLOCK_NODES * min(1, 48 / (k * padded(k))) / copies
    if lengths.sum() <= budget:
        return [subjects]
    if (
        "transition" in covariates or observations.panel.grid.clock is not None
    ) and lengths.sum() > 8 * budget:
        # Each node may have a matrix of its own, and two cores share the cache.
        budget /= 2
    if clustered(structure, observations):
        assert observations.panel.grid.cluster is not None
        key = observations.panel.grid.cluster[subjects]
        order, cost = np.argsort(key, kind="stable"), lengths
    elif structure.effects:
        # Subjects share rows and nodes only within a group.
        keys = [
            design.lookup.known(x)[observations.start[subjects]] for x in structure.effects.levels
        ]
        order, cost = np.lexsort(keys), lengths
    else:
        order, key = _alike_together(observations, covariates)
        cost = np.empty_like(lengths)
        cost[order] = lengths[order] * np.concatenate([[True], np.diff(key[order]) != 0])
    load = np.maximum(np.cumsum(cost[order]) / budget, np.cumsum(lengths[order]) / _BLOCK_CELLS)
    part = np.ceil(load * np.ceil(load[-1]) / load[-1] - 1e-9)
    if clustered(structure, observations):
        part = part[np.searchsorted(key[order], key[order])]
    return np.split(subjects[order], np.flatnonzero(np.diff(part)) + 1)


def _alike_together(observations: Observations, covariates: dict[str, Floats]) -> tuple[Ints, Ints]:
    """An order in which equal subjects, and equal beginnings, are neighbours; and their hashes.

    The hashes only sort. Subjects are merged by comparing their data.
    """
    odd = np.uint64(0x9E3779B97F4A7C15)
    hashed = observations.panel.grid.occasion.astype(np.uint64)
    for column in [
        *observations.responses.values(),
        *(x for m in covariates.values() for x in m.T),
    ]:
        hashed *= odd
        hashed += column.view(np.uint64) if column.dtype == float else column.astype(np.uint64)
        hashed ^= hashed >> np.uint64(29)
    hashed *= odd
    hashed ^= hashed >> np.uint64(32)
    start, stop = (
        observations.start[observations.subjects],
        observations.stop[observations.subjects],
    )
    openings = [hashed[np.minimum(start + n, stop - 1)] for n in (2, 1, 0)]
    np.cumsum(hashed, out=hashed)
    whole = hashed[stop - 1] - hashed[start] + openings[-1]
    return np.lexsort([whole, *openings]), whole


def _agreed(groups: Ints, owner: Ints, gaps: bool = False) -> Ints:
    """The one group of each ``owner``, or -1. With ``gaps``, groups of -1 have no say."""
    highest, lowest = np.full((2, owner.max() + 1), [[0], [np.iinfo(np.int32).max]])
    counted = groups >= 0 if gaps else slice(None)
    np.maximum.at(highest, owner[counted], groups[counted])
    np.minimum.at(lowest, owner[counted], groups[counted])
    return np.where(lowest < highest, -1, highest)


class _Builder:
    """Makes one block. A *position* is one cell of one of its chains, laid end to end."""

    def __init__(
        self,
        structure: Structure,
        observations: Observations,
        design: _Design,
        subjects: Ints,
    ) -> None:
        self.structure, self.observations, self.subjects = structure, observations, subjects
        grid = observations.panel.grid
        self.lengths = (observations.stop - observations.start)[subjects]
        self.cells = ranges(observations.start[subjects], self.lengths)
        self.first = np.cumsum(self.lengths) - self.lengths
        self.occasion = grid.occasion[self.cells]
        self.weight = np.repeat(grid.weights[subjects], self.lengths)
        self.x = {key: matrix[self.cells] for key, matrix in design.covariates.items()}
        self.x_row = {key: distinct(x.T, len(x))[0] for key, x in self.x.items()}
        self.multipliers = {key: matrix[self.cells] for key, matrix in design.multipliers.items()}
        self.design, self.members, self.lookup = design, design.members, design.lookup
        self.packer = Packer(len(structure.space.state), structure.likelihood_tape.n_outputs - 1)
        self.usage: dict[int, Floats] = {}
        #: Each subject's group in each column, or -1 if it is in several.
        self.pools: dict[str, Ints] = {}
        for column in structure.effects.levels:
            subject = np.repeat(np.arange(len(subjects)), self.lengths)
            self.pools[column] = _agreed(self.lookup.known(column)[self.cells], subject, True)

    def _rows(self, index: int, table: Table) -> tuple[Ints, int]:
        """Add a table. Returns where each position's first row is (or 0), and a row's size."""
        if table.role == "response":
            responses = (self.observations.responses[item][self.cells] for item in table.items)
            used = np.flatnonzero(np.logical_or.reduce([answered(y) for y in responses]))
        elif table.role == "transition":
            used = np.delete(np.arange(len(self.cells)), self.first)
        else:
            used = self.first
        period = table.stratum(self.occasion[used], self.members.at(table.by, self.cells[used]))
        if (period < 0).any():
            where = self.observations.panel.describe_cell(self.cells[used[period.argmin()]])
            raise DataError(
                f"the model has no {table.name!r} probabilities for {where}; "
                + ("blank that response" if table.items else 'use align="first"')
            )
        offset = np.zeros(len(self.cells), dtype=np.int64)
        if table.timing is None:
            offset[used] = self._table(index, used, period, self.cells[used])
        else:
            offset[used] = self._intervals(index, used, period)
        variants = table.groups[0] * table.groups[2]
        return offset, self.structure.functions[index].row_size * (variants > 1)

    def _intervals(self, index: int, used: Ints, strata: Ints) -> Ints:
        """Add the rates, and the matrix of the interval before each position, class after class."""
        table, packer, cells = self.structure.tables[index], self.packer, self.cells[used]
        clock, ends, sources = self.design[-3:]
        assert table.timing and clock is not None and ends is not None and sources is not None
        spent = by_period(table.timing.edges, clock[cells - 1], clock[cells])
        # A piece is the part of an interval that lies in one period.
        owner, period = np.nonzero(spent)
        rates = self._table(index, used[owner], strata[owner] + period, sources[cells[owner]])
        exact, classes = table.timing.exact, table.groups[0]
        columns = {OPEN: exact | ~exact, ENTERS: exact, OUTLIVES: ~exact}
        pieces = packer.add_exponentials(
            rates, spent[owner, period], classes, np.array([columns[x] for x in sorted(columns)])
        )
        first, last = (np.searchsorted(owner, np.arange(len(used)) + end) for end in (0, 1))
        found = pieces[first]
        for later in range(1, table.n_periods):
            at = np.flatnonzero(first + later < last)
            found[at] = packer.add_products(found[at], pieces[first[at] + later], classes, OPEN)
        for end, right in ((ENTERS, rates[last - 1]), (OUTLIVES, 0 * found)):
            at = np.flatnonzero(ends[cells] == end)
            found[at] = packer.add_products(found[at], right[at], classes, end)
        return found

    def _table(self, index: int, used: Ints, period: Ints, cells: Ints) -> Ints:
        """Add the rows of some positions, with the group effects of those ``cells``."""
        table, function = self.structure.tables[index], self.structure.functions[index]
        responses = [self.observations.responses[item][self.cells] for item in table.items]
        keys: list[Array] = [period, *(y[used] for y in responses)]
        effects = None
        if table.spreads:
            x = self.multipliers[table.terms or ""][used]
            effects = self.lookup.rows(index, cells, x, period)
            keys += [*effects.starts.T, *effects.weights.T]
        row, example = distinct(
            [*keys, self.x_row[table.terms][used]] if table.terms else keys, len(used)
        )
        columns = [np.empty((len(example), 0))]
        if table.terms:
            columns.append(table.columns(self.x[table.terms][used[example]], period[example]))
        if table.items:
            columns.append(table.data([y[used[example]] for y in responses]))

        classes, periods, nodes = table.groups
        variants = np.add.outer(np.arange(classes) * periods * nodes, np.arange(nodes)).ravel()
        groups = np.add.outer(period[example] * nodes, variants).ravel()
        start = self.packer.add_table(
            function, groups, np.repeat(np.hstack(columns), len(variants), 0)
        )
        if effects is not None:
            self.packer.add_effects(*(np.repeat(x[example], len(variants), 0) for x in effects))
        if table.terms:
            weight = self.weight[used]
            if table.role == "classes":
                weight = unit_shares(self.structure, self.observations, self.subjects)
            self.usage[index] = np.repeat(np.bincount(row, weight), len(variants))
        return start + row * (len(variants) * function.row_size)

    def block(self, folded: bool, shared: bool) -> Block:
        structure, n = self.structure, len(self.cells)
        # A step is at `step + class * stride`, and a response at `offset + node * stride`.
        step, stride = np.zeros(n, dtype=np.int64), np.zeros(n, dtype=np.int64)
        class_cells = np.zeros(len(self.subjects), dtype=np.int64)
        responses = []
        for index, table in enumerate(structure.tables):
            offset, size = self._rows(index, table)
            if table.role == "response":
                responses.append((offset, size))
            elif table.role == "classes":
                class_cells = offset[self.first]
            else:
                step += offset
                stride += size * (offset > 0)
        emit, example = distinct(
            [offset for offset, _ in responses] if shared else [np.arange(n)], n
        )
        n_nodes, n_classes = len(structure.node_weights), len(structure.paths)
        terms = np.stack(
            [
                at[example, None] + np.outer(at[example] > 0, np.arange(n_nodes) * size)
                for at, size in responses
            ],
            axis=-1,
        ).reshape(-1, len(responses))

        tree = grow(self.lengths, step, emit)
        units, member, unit, chosen = self._units(tree.ends, class_cells)
        tree = tree._replace(ends=tree.ends[chosen])
        lengths = np.repeat(self.lengths[chosen], n_classes * n_nodes)
        if n_classes * n_nodes > 1:
            _, path, node = np.indices((len(chosen), n_classes, n_nodes)).reshape(3, -1)
            at = ranges(np.repeat(self.first[chosen], n_classes * n_nodes), lengths)
            when = np.minimum(
                self.occasion[at] - structure.schema.first, structure.paths.shape[1] - 1
            )
            klass = structure.paths[np.repeat(path, lengths), when]
            tree = grow(
                lengths,
                step[at] + klass * stride[at],
                emit[at] * n_nodes + np.repeat(node, lengths),
            )
        packer = self.packer
        if folded:
            tree = fold(tree, lengths, len(terms), packer.n_cells, (packer.states, packer.stride))
        if len(tree.tails):
            terms = np.vstack([terms, np.zeros_like(terms[0])])
        pools = {x: _agreed(groups, unit) for x, groups in self.pools.items()}
        chunk = packer.finish(terms, tree, units)
        return Block(chunk, self.subjects, member, unit, self.usage, pools)

    def _units(self, ends: Ints, class_cells: Ints) -> tuple[Units, Ints, Ints, Ints]:
        """The units; each subject's member and unit; and one subject for each member."""
        grid, n = self.observations.panel.grid, len(self.subjects)
        # Subjects of weight 0 are here only to be decoded, which needs a weight to divide by.
        weights = np.maximum(grid.weights[self.subjects], 1e-100)
        keys = [ends, class_cells, *self.pools.values()]
        if self.structure.paths.shape[1] > 1:
            keys.append(self.occasion[self.first])
        member, chosen = distinct(keys, n)
        unit, example = member, chosen
        unit_weights: Floats = np.bincount(member, weights)
        member_weights: Floats = np.ones(len(chosen))
        if clustered(self.structure, self.observations):
            assert grid.cluster is not None
            unit, example = distinct([grid.cluster[self.subjects]], n)
            member, chosen = distinct([unit, member], n)
            order = np.argsort(unit[chosen], kind="stable")
            member, chosen = np.argsort(order)[member], chosen[order]
            unit_weights, member_weights = np.ones(len(example)), np.bincount(member, weights)
        units = Units(
            np.searchsorted(unit[chosen], np.arange(len(example) + 1)),
            class_cells[example],
            unit_weights,
            member_weights,
            len(self.structure.paths),
            np.log(self.structure.node_weights),
        )
        return units, member, unit, chosen
