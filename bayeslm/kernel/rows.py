"""Fills a table of probabilities from coefficients, one row per distinct design row.

A row's inputs are its group's ``base`` values, its covariates times the ``slopes``, and its own
data. Each of its sets of group effects, found by index and times a weight, adds to what the slopes
give. The table's tape turns them into the row's cells. A table is described by the integers below,
most of which are positions in the arrays of its chunk (see `bayeslm.kernel.chunk`).
"""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel import tape
from bayeslm.kernel.compiler import entry, inner
from bayeslm.kernel.simd import (
    LANES,
    WIDTH,
    accumulate,
    fma,
    load,
    peek,
    poke,
    splat,
    store,
    total,
    wide_load,
    wide_splat,
)

(
    N_ROWS,
    N_PADDED,  # rows rounded up to whole blocks; the extra ones repeat the last
    N_LANES,
    N_GROUPS,
    N_BASE,
    N_LINEAR,
    N_TERMS,
    BASE_AT,  # in the coefficients: base (group, n_base), then slopes (term, n_linear)
    GROUP_AT,  # in ints: the group of each row
    COLUMNS_AT,  # in floats: (block, covariates then data, lane)
    CELLS_AT,
    ROW_SIZE,
    POSITIONS_AT,  # in ints: where in its row each output goes
    CODE_AT,
    CONSTANTS_AT,
    N_SETS,
    STARTS_AT,  # in ints: (row, set), where its effects begin among the coefficients
    WEIGHTS_AT,  # in floats: (row, set)
    TABLE_FIELDS,
) = range(19)


@inner
def _effects(
    table: Ints, ints: Ints, floats: Floats, first: int, effects: Floats, slots: Floats, pull: bool
) -> None:
    """Add the effects to the predictors of one block of rows, or ``pull`` derivatives back."""
    lanes, n_sets = table[N_LANES], table[N_SETS]
    for i in range(min(lanes, table[N_ROWS] - first)):
        for entry_at in range((first + i) * n_sets, (first + i + 1) * n_sets):
            start, weight = ints[table[STARTS_AT] + entry_at], floats[table[WEIGHTS_AT] + entry_at]
            for j in range(table[N_LINEAR]):
                slot = (table[N_BASE] + j) * lanes + i
                if pull:
                    poke(effects, start + j, peek(effects, start + j) + weight * peek(slots, slot))
                else:
                    poke(slots, slot, peek(slots, slot) + weight * peek(effects, start + j))


@inner
def sweep(
    table: Ints,
    ints: Ints,
    floats: Floats,
    coefficients: Floats,
    cells: Floats,
    work: Floats,
    pull: bool,
    d_coefficients: Floats,
) -> None:
    """Write the table into ``cells``; with ``pull``, read derivatives there and add them back."""
    code = ints[table[CODE_AT] :]
    lanes, n_rows, row_size = np.int64(table[N_LANES]), table[N_ROWS], table[ROW_SIZE]
    n_base, n_linear, n_terms = table[N_BASE], table[N_LINEAR], table[N_TERMS]
    n_data = code[tape.N_INPUTS] - n_base - n_linear
    n_outputs = code[tape.N_OUTPUTS] - code[tape.N_CARRIED]
    outputs = tape.HEADER + 3 * code[tape.N_STEPS]
    base, one_group = table[BASE_AT], table[N_GROUPS] == 1
    slopes = base + table[N_GROUPS] * n_base
    size = code[tape.N_SLOTS] * lanes
    adjoint = work[size:]
    tape.load_constants(code, floats[table[CONSTANTS_AT] :], work, lanes)
    if one_group:
        for j in range(n_base):
            tape.fill(work, j * lanes, lanes, peek(coefficients, base + j))
    for first in range(0, n_rows, lanes):
        live = min(lanes, n_rows - first)
        groups = table[GROUP_AT] + first
        columns = table[COLUMNS_AT] + first * (n_terms + n_data)
        if not one_group:
            for i in range(lanes):
                source = base + ints[groups + i] * n_base
                for j in range(n_base):
                    poke(work, j * lanes + i, peek(coefficients, source + j))
        for j in range(n_linear):
            for i in range(0, lanes, LANES):
                value = wide_splat(0.0)
                for term in range(n_terms):
                    slope = wide_splat(peek(coefficients, slopes + term * n_linear + j))
                    value = fma(slope, wide_load(floats, columns + term * lanes + i), value)
                store(work, (n_base + j) * lanes + i, value)
        for i in range(0, n_data * lanes, LANES):
            store(
                work,
                (n_base + n_linear) * lanes + i,
                wide_load(floats, columns + n_terms * lanes + i),
            )
        if table[N_SETS]:
            _effects(table, ints, floats, first, coefficients, work, lanes < 0)
        tape.forward(code, work, lanes)
        if pull:
            tape.fill(adjoint, 0, size, 0.0)
        for j in range(n_outputs):
            slot = code[outputs + j] * lanes
            at = table[CELLS_AT] + first * row_size + ints[table[POSITIONS_AT] + j]
            if pull:
                for i in range(slot, slot + live):
                    poke(adjoint, i, peek(adjoint, i) + peek(cells, at))
                    at += row_size
            else:
                for i in range(slot, slot + live):
                    poke(cells, at, peek(work, i))
                    at += row_size
        if not pull:
            continue
        tape.backward(code, work, adjoint, lanes)
        if table[N_SETS]:
            _effects(table, ints, floats, first, d_coefficients, adjoint, pull)
        if one_group:
            for j in range(n_base):
                value = wide_splat(0.0)
                for i in range(j * lanes, (j + 1) * lanes, LANES):
                    value = value + wide_load(adjoint, i)
                poke(d_coefficients, base + j, peek(d_coefficients, base + j) + total(value))
        else:
            for i in range(live):
                at = base + ints[groups + i] * n_base
                for j in range(n_base):
                    gain = peek(adjoint, j * lanes + i)
                    poke(d_coefficients, at + j, peek(d_coefficients, at + j) + gain)
        for term in range(n_terms):
            for j in range(n_linear):
                value = wide_splat(0.0)
                for i in range(0, lanes, LANES):
                    x = wide_load(floats, columns + term * lanes + i)
                    value = fma(x, wide_load(adjoint, (n_base + j) * lanes + i), value)
                at = slopes + term * n_linear + j
                poke(d_coefficients, at, peek(d_coefficients, at) + total(value))


@entry
def average(
    ints: Ints, floats: Floats, coefficients: Floats, weights: Floats, sums: Floats
) -> None:
    """For each row of ``coefficients``, add up a table's rows by group with these ``weights``.

    The table's own integers come first in ``ints``. ``sums`` has the axes (row, group, cell).
    """
    lanes, size = ints[N_LANES], sums.shape[2]
    cells = np.empty(ints[CELLS_AT] + ints[N_ROWS] * size)
    work = np.empty(2 * ints[ints[CODE_AT] + tape.N_SLOTS] * lanes)
    cells[:] = 0.0
    for draw in range(len(coefficients)):
        # A variable, so that numba does not compile the sweep again for a literal.
        sweep(ints, ints, floats, coefficients[draw], cells, work, lanes < 0, work)
        summed = sums[draw].reshape(-1)
        for row in range(ints[N_ROWS]):
            weight, at = splat(peek(weights, row)), ints[ints[GROUP_AT] + row] * size
            for i in range(0, size, WIDTH):
                accumulate(summed, at + i, weight * load(cells, ints[CELLS_AT] + row * size + i))


@inner
def combine(stride: int, terms: Ints, cells: Floats, log_emission: Floats, pull: bool) -> None:
    """Sum each emission's rows of the response tables; with ``pull``, spread derivatives back."""
    n_emissions = len(log_emission) // stride
    n_terms = len(terms) // n_emissions
    for row in range(n_emissions):
        for i in range(0, stride, WIDTH):
            value = load(log_emission, row * stride + i) if pull else splat(0.0)
            for j in range(row * n_terms, (row + 1) * n_terms):
                if pull:
                    accumulate(cells, terms[j] + i, value)
                else:
                    value = value + load(cells, terms[j] + i)
            store(log_emission, row * stride + i, value)


@inner
def flip(k: int, stride: int, flips: Ints, cells: Floats, pull: bool) -> None:
    """From ``flips[0]`` on, write a row of ones and the transposes of the matrices at the others.

    With ``pull``, add the transposes' derivatives to those of the matrices.
    """
    for u in range(k if len(flips) and not pull else 0):
        poke(cells, flips[0] + u, 1.0)
    for j in range(1, len(flips)):
        for u in range(k):
            for v in range(k):
                cell = flips[j] + u * stride + v
                mirror = flips[0] + (1 + (j - 1) * k + v) * stride + u
                if pull:
                    poke(cells, cell, peek(cells, cell) + peek(cells, mirror))
                else:
                    poke(cells, mirror, peek(cells, cell))
