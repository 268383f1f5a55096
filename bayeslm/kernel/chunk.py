"""Packs a block of subjects into the two flat arrays that `likelihood.evaluate` reads."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.kernel import exponential, recursion, rows, tape
from bayeslm.kernel import likelihood as at
from bayeslm.kernel.simd import LANES, padded
from bayeslm.kernel.trace import Tape
from bayeslm.sequences.tree import Tree, distinct

_NOTHING, _NO_EFFECTS = np.empty(0), np.empty(0, dtype=np.int64)
#: Scratch arrays between these lengths are kept for the next call. The system would hand out
#: fresh pages each time, which costs as much as the work and lets only one thread in.
_POOLED = range(8_000, 8_000_000)
_spare: list[Floats] = []


def _borrow(size: int) -> Floats:
    with suppress(IndexError):
        if len(found := _spare.pop()) >= size:
            return found
    return aligned(size + size // 4)


def aligned(size: int) -> Floats:
    """Room for at least ``size`` numbers, which starts on a cache line."""
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data // 8 % 8 :]


@dataclass(frozen=True)
class RowFunction:
    """How one table's rows are computed, whatever the data."""

    tape: Tape
    n_groups: int
    n_base: int
    n_linear: int
    n_terms: int
    #: Where its base values, and then its slopes, start among the coefficients.
    base_at: int
    #: The shape of a row's cells.
    shape: tuple[int, ...]

    @property
    def row_size(self) -> int:
        return math.prod(self.shape[:-1]) * padded(self.shape[-1])

    def split(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """(..., group, base) and (..., term, linear), from the last axis of ``coefficients``."""
        lead, middle = coefficients.shape[:-1], self.base_at + self.n_groups * self.n_base
        slopes = coefficients[..., middle : middle + self.n_terms * self.n_linear]
        return (
            coefficients[..., self.base_at : middle].reshape(*lead, self.n_groups, self.n_base),
            slopes.reshape(*lead, self.n_terms, self.n_linear),
        )


class Units(NamedTuple):
    """The mixture's structure; see `bayeslm.kernel.likelihood`."""

    starts: Ints  # of each unit's members, and one more for the end
    class_cells: Ints
    weights: Floats
    member_weights: Floats
    n_classes: int
    log_node_weights: Floats


class Packer:
    """Collects a chunk's tables and then its sequences. Group effects follow the coefficients."""

    def __init__(self, states: int, n_coefficients: int = 0) -> None:
        self.n_coefficients = n_coefficients
        #: For each table with effects: the table, and the positions of its sets' effects.
        self.sets: list[tuple[Ints, Ints]] = []
        self.states, self.stride = states, padded(states)
        self.directory = np.zeros(at.DIRECTORY, dtype=np.int64)
        self.ints: list[Ints] = [self.directory]
        self.floats: list[Floats] = []
        self.n_ints, self.n_floats = at.DIRECTORY, 0
        self.tables: list[Ints] = []
        # The first row of cells stays zero: the log density of a missing response.
        self.n_cells, self.row_work = self.stride, 0
        self.joins: list[Ints] = []

    def _put(self, array: Ints | Floats, name: int | None = None, floats: bool = False) -> int:
        flat = np.ravel(array)
        start = self.n_floats if floats else self.n_ints
        if floats:
            self.floats.append(flat)
            self.n_floats += len(flat)
        else:
            self.ints.append(flat)
            self.n_ints += len(flat)
        if name is not None:
            self.directory[name : name + 2] = start, start + len(flat)
        return start

    def add_table(self, function: RowFunction, groups: Ints, columns: Floats) -> int:
        """Add rows with ``columns`` (row, covariates then data); returns their first cell."""
        code, n_rows = function.tape.code, len(groups)
        lanes = min(int(code[tape.N_LANES]), padded(max(n_rows, 1), LANES))
        n_blocks = -(-n_rows // lanes)
        index = np.minimum(np.arange(n_blocks * lanes), n_rows - 1)
        blocks = columns[index].reshape(n_blocks, lanes, columns.shape[1]).transpose(0, 2, 1)
        row, cell = np.divmod(np.arange(math.prod(function.shape)), function.shape[-1])
        table = np.zeros(rows.TABLE_FIELDS, dtype=np.int64)
        table[[rows.N_ROWS, rows.N_PADDED, rows.N_LANES]] = n_rows, len(index), lanes
        table[[rows.N_GROUPS, rows.N_BASE]] = function.n_groups, function.n_base
        table[[rows.N_LINEAR, rows.N_TERMS]] = function.n_linear, function.n_terms
        table[[rows.BASE_AT, rows.ROW_SIZE]] = function.base_at, function.row_size
        table[rows.GROUP_AT] = self._put(groups[index])
        table[rows.COLUMNS_AT] = self._put(blocks, floats=True)
        table[rows.POSITIONS_AT] = self._put(row * padded(function.shape[-1]) + cell)
        table[rows.CODE_AT] = self._put(code)
        table[rows.CONSTANTS_AT] = self._put(function.tape.constants, floats=True)
        table[rows.CELLS_AT] = self.n_cells
        self.tables.append(table)
        # Every table starts at a whole stride, so that the cells can be read as rows of states.
        self.n_cells += -(-n_rows * function.row_size // self.stride) * self.stride
        self.row_work = max(self.row_work, 2 * int(code[tape.N_SLOTS]) * lanes)
        return int(table[rows.CELLS_AT])

    def add_effects(self, starts: Ints, weights: Floats) -> None:
        """Give the last table sets of group effects, with the axes (row, set)."""
        table = self.tables[-1]
        table[rows.N_SETS], table[rows.WEIGHTS_AT] = starts.shape[1], self._put(weights, None, True)
        self.sets.append((table, starts[..., None] + np.arange(table[rows.N_LINEAR])))

    def _matrices(self, shape: tuple[int, int]) -> Ints:
        """Room for matrices with the axes (distinct one, copy)."""
        first, size = self.n_cells, self.states * self.stride
        self.n_cells += math.prod(shape) * size
        return first + np.arange(math.prod(shape)).reshape(shape) * size

    def add_exponentials(self, rates: Ints, lengths: Floats, copies: int, columns: Array) -> Ints:
        """Where exp(tQ) will be, for the matrices at ``rates`` and these ``lengths``.

        Each matrix, here and in `add_products`, is the first of so many ``copies``, as for classes.
        The rows of ``columns`` are the weights that a product's columns can get.
        """
        exponential.INTERVALS.publish()
        which, example = distinct([rates, lengths], len(rates))
        # Lengths in order take the same branches of the kernel one after another.
        order = np.lexsort([lengths[example], rates[example]])
        rates, places = rates[example[order]], self._matrices((len(example), copies))
        first = np.flatnonzero(np.diff(rates, prepend=-1))
        stop, size = np.append(first[1:], len(rates))[: len(first)], self.states * self.stride
        runs = np.column_stack([rates[first], first, stop, places[first, 0], 0 * first + copies])
        self._put(runs + np.arange(copies)[:, None, None] * [size, 0, 0, size, 0], at.RUNS)
        self._put(lengths[example[order]], at.LENGTHS, floats=True)
        self._put(np.pad(1.0 * columns, [(0, 0), (0, self.stride - self.states)]), at.COLUMNS, True)
        self.row_work = max(self.row_work, exponential.work_size(self.states))
        return places[np.argsort(order)[which], 0]

    def add_products(self, left: Ints, right: Ints, copies: int, columns: int) -> Ints:
        """Where the products of some matrices will be. A ``right`` of 0 is the identity."""
        which, example = distinct([left, right], len(left))
        places = self._matrices((len(example), copies))
        each = [x[example, None] + (places - places[:, :1]) for x in (left, right)]
        each[1] *= right[example, None] > 0
        self.joins.append(np.stack([*each, places, 0 * places + columns], axis=-1).ravel())
        return places[which, 0]

    def _own_effects(self) -> Ints:
        """Those that any row uses. The kernel gets only these, so its work stays linear."""
        used = np.unique(np.concatenate([_NO_EFFECTS, *(x.ravel() for _, x in self.sets)]))
        for table, positions in self.sets:
            starts = self.n_coefficients + np.searchsorted(used, positions[..., 0])
            table[rows.STARTS_AT] = self._put(starts)
        return used

    def finish(self, terms: Ints, tree: Tree, units: Units) -> Chunk:
        """``terms`` is (emission, response table). A folded tree's cells follow the tables'."""
        nodes, ends, tails, flipped = tree
        if len(tails):
            self._put(tails, at.TAILS)
            self._put(np.append(self.n_cells, flipped), at.FLIPS)
            self.n_cells += (1 + len(flipped) * self.states) * self.stride
        if self.joins:
            self._put(np.concatenate(self.joins), at.JOINS)
        effects = self._own_effects()
        self._put(np.array([self.states, self.stride, units.n_classes, len(effects)]), at.SIZES)
        self._put(np.array(self.tables), at.TABLES)
        self._put(terms, at.TERMS)
        self._put(nodes, at.NODES)
        self._put(ends, at.ENDS)
        self._put(units.starts, at.UNIT_STARTS)
        self._put(units.class_cells, at.UNIT_CLASSES)
        self._put(units.weights, at.UNIT_WEIGHTS, floats=True)
        self._put(units.member_weights, at.MEMBER_WEIGHTS, floats=True)
        self._put(units.log_node_weights, at.LOG_NODE_WEIGHTS, floats=True)
        start = 0
        for name, size in {
            at.CELLS: self.n_cells,
            at.LOG_EMISSION: len(terms) * self.stride,
            at.D_CELLS: self.n_cells,
            at.D_LOG_EMISSION: len(terms) * self.stride,
            at.SEQUENCE_LOGLIK: ends.size,
            at.SEQUENCE_WEIGHTS: ends.size,
            at.UNIT_LOGLIK: len(units.weights),
            at.CLASS_WORK: 2 * units.n_classes,
            at.ROW_WORK: self.row_work,
            at.WORK: recursion.work_size(self.stride, len(nodes), len(terms)),
        }.items():
            self.directory[name : name + 2] = start, start + size
            start += padded(size, LANES)
        if max(start, self.n_ints, self.n_floats) >= 2**31 - 64:
            raise MemoryError(
                "one cluster is too large for this model; use fewer states or classes"
            )
        ints = np.concatenate(self.ints, dtype=np.int32, casting="same_kind")
        return Chunk(ints, np.concatenate(self.floats, dtype=float), effects)


def averaged(
    function: RowFunction, groups: Ints, x: Floats, weights: Floats, coefficients: Floats
) -> Floats:
    """The weighted sums of rows with covariates ``x``, as (row of coefficients, group, cell...)."""
    packer, shape = Packer(1), function.shape
    packer.add_table(function, groups, x)
    # A table's own integers take the place of the directory, which is longer.
    packer.directory[: rows.TABLE_FIELDS] = packer.tables[0]
    ints, floats = (
        np.concatenate(packer.ints, dtype=np.int32, casting="same_kind"),
        np.concatenate(packer.floats, dtype=float),
    )
    sums = np.zeros((len(coefficients), function.n_groups, function.row_size))
    rows.average(ints, floats, np.ascontiguousarray(coefficients), weights, sums)
    return sums.reshape(*sums.shape[:2], *shape[:-1], -1)[..., : shape[-1]]


@dataclass(frozen=True)
class Chunk:
    """A packed block of subjects."""

    ints: Ints
    floats: Floats
    #: The group effects that it uses, by their positions among all of them.
    effects: Ints

    def piece(self, array: Ints | Floats, name: int) -> Ints | Floats:
        """A named piece of the chunk's ints or floats, or of a scratch array."""
        return array[self.ints[name] : self.ints[name + 1]]

    @property
    def nodes(self) -> Ints:
        return self.piece(self.ints, at.NODES).reshape(-1, 3)

    @cached_property
    def size(self) -> int:
        """The length of its scratch array."""
        return int(self.ints[at.WORK + 1])

    @property
    def cost(self) -> int:
        """The work in one evaluation; about 1,500 units take a microsecond."""
        lengths, runs = self.piece(self.floats, at.LENGTHS), self.piece(self.ints, at.RUNS)
        k, stride = self.piece(self.ints, at.SIZES)[:2].tolist()
        exponentials = k * stride * (25 * len(lengths) + 6 * k * len(runs))
        return int(self.size + 25 * len(self.piece(self.ints, at.ENDS)) + exponentials)

    def evaluate(
        self, x: Floats, program: Tape, extra: float, gradient: Floats, scratch: Floats = _NOTHING
    ) -> float:
        # A strided x would have numba compile the kernel once more.
        x, pooled = np.ascontiguousarray(x), scratch is _NOTHING and self.size in _POOLED
        scratch = _borrow(self.size) if pooled else scratch
        value: float = at.evaluate(
            x, program.code, program.constants, self.ints, self.floats, extra, gradient, scratch
        )
        if pooled:
            _spare.append(scratch)
        return value

    def own(self, x: Floats, program: Tape) -> Floats:
        """What `evaluate` takes of the program's inputs, which all the group effects may follow."""
        if len(x) == (size := program.n_inputs):
            return x
        return np.concatenate([x[:size], x[size:][self.effects]])

    def units(self, x: Floats, program: Tape, gradient: Floats) -> tuple[float, Floats]:
        """`evaluate`, and the log-likelihood of one copy of each unit."""
        scratch = _borrow(self.size)
        value = self.evaluate(x, program, 0.0, gradient, scratch)
        found = self.piece(scratch, at.UNIT_LOGLIK).copy()
        _spare.extend([scratch] * (self.size < _POOLED.stop))
        return value, found

    def inspect(self, x: Floats, program: Tape, backward: bool = False) -> Floats:
        """The scratch array after an evaluation."""
        x, scratch = self.own(x, program), np.empty(self.size)
        self.evaluate(x, program, 0.0, np.empty(len(x) * backward), scratch)
        return scratch

    def _table(self, index: int) -> Ints:
        return self.piece(self.ints, at.TABLES).reshape(-1, rows.TABLE_FIELDS)[index].astype(int)

    def design(self, index: int, function: RowFunction) -> tuple[Ints, Floats]:
        """What `Packer.add_table` was given for one table."""
        table = self._table(index)
        n_rows, n_padded, lanes = table[[rows.N_ROWS, rows.N_PADDED, rows.N_LANES]]
        width = function.n_terms + function.tape.n_inputs - function.n_base - function.n_linear
        blocks = self.floats[table[rows.COLUMNS_AT] :][: n_padded * width]
        columns = blocks.reshape(n_padded // lanes, width, lanes).transpose(0, 2, 1)
        return self.ints[table[rows.GROUP_AT] :][:n_rows], columns.reshape(n_padded, width)[:n_rows]

    def cells(self, index: int, function: RowFunction, scratch: Floats, name: int) -> Floats:
        """One table's rows in ``CELLS`` or ``D_CELLS``, without the padding."""
        table, shape = self._table(index), function.shape
        flat = self.piece(scratch, name)[table[rows.CELLS_AT] :][
            : table[rows.N_ROWS] * function.row_size
        ]
        return flat.reshape(-1, *shape[:-1], padded(shape[-1]))[..., : shape[-1]]

    def reweighted(self, weights: Floats) -> Chunk:
        """The same chunk with other weights for its units."""
        floats = self.floats.copy()
        self.piece(floats, at.UNIT_WEIGHTS)[:] = weights
        return Chunk(self.ints, floats, self.effects)
