"""The whole log-likelihood of a chunk of subjects, with its gradient, in one compiled call.

parameters -> (tape) coefficients -> (rows) tables -> (recursion) sequences -> (mixture) units

In continuous time, a table holds rates, which `exponential` turns into each interval's matrix.

A *unit* is an independent piece of the sample: a cluster, or else a subject. It has one of several
classes, and each of its *members* has one of several quadrature nodes, so each member is one
*sequence* per class and node. A model with neither has one of each.
"""

from __future__ import annotations

import math

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel import recursion, rows, tape
from bayeslm.kernel.compiler import entry, inner
from bayeslm.kernel.exponential import INTERVALS
from bayeslm.kernel.simd import LANES, peek, poke

# A chunk's integers begin with the (start, stop) of these pieces of its integers, of its floats
# and of the scratch array.
SIZES, TABLES, TERMS, NODES, ENDS, TAILS, FLIPS, UNIT_STARTS, UNIT_CLASSES = range(0, 18, 2)
UNIT_WEIGHTS, MEMBER_WEIGHTS, LOG_NODE_WEIGHTS = range(18, 24, 2)
CELLS, LOG_EMISSION, D_CELLS, D_LOG_EMISSION = range(24, 32, 2)
SEQUENCE_LOGLIK, SEQUENCE_WEIGHTS, UNIT_LOGLIK, CLASS_WORK, ROW_WORK, WORK = range(32, 44, 2)
RUNS, JOINS, LENGTHS, COLUMNS = range(44, 52, 2)
DIRECTORY = 52
_intervals = INTERVALS.direct


@inner
def _mix(ints: Ints, floats: Floats, scratch: Floats, n_classes: int) -> float:
    """Sum the classes and nodes out, and give each sequence its posterior weight."""
    loglik, weights = ints[SEQUENCE_LOGLIK], ints[SEQUENCE_WEIGHTS]
    n_nodes = ints[LOG_NODE_WEIGHTS + 1] - ints[LOG_NODE_WEIGHTS]
    by_class, log_prior = ints[CLASS_WORK], ints[CLASS_WORK] + n_classes
    value, last_prior = 0.0, -1
    n_units = ints[UNIT_WEIGHTS + 1] - ints[UNIT_WEIGHTS]
    if n_classes * n_nodes == 1 and n_units == ints[ENDS + 1] - ints[ENDS]:
        for unit in range(n_units):
            copies = peek(floats, ints[MEMBER_WEIGHTS] + unit)
            result = copies * peek(scratch, loglik + unit)
            unit_weight = peek(floats, ints[UNIT_WEIGHTS] + unit)
            poke(scratch, weights + unit, copies * unit_weight)
            poke(scratch, ints[UNIT_LOGLIK] + unit, result)
            value += unit_weight * result
        return value
    for unit in range(n_units):
        unit_weight = peek(floats, ints[UNIT_WEIGHTS] + unit)
        first, stop = ints[ints[UNIT_STARTS] + unit], ints[ints[UNIT_STARTS] + unit + 1]
        prior = ints[ints[UNIT_CLASSES] + unit]
        for c in range(n_classes if prior != last_prior else 0):
            chance = peek(scratch, ints[CELLS] + prior + c) if n_classes > 1 else 1.0
            poke(scratch, log_prior + c, math.log(chance))
        top, last_prior = -1e300, prior
        for c in range(n_classes):
            joint = peek(scratch, log_prior + c)
            for member in range(first, stop):
                at = (member * n_classes + c) * n_nodes
                copies = peek(floats, ints[MEMBER_WEIGHTS] + member)
                best, mass = peek(scratch, loglik + at), 1.0
                poke(scratch, weights + at, 1.0)
                if n_nodes > 1:
                    best, mass = -1e300, 0.0
                    for q in range(n_nodes):
                        best = max(best, peek(scratch, loglik + at + q))
                    for q in range(n_nodes):
                        gap = peek(scratch, loglik + at + q) - best
                        share = math.exp(gap + peek(floats, ints[LOG_NODE_WEIGHTS] + q))
                        poke(scratch, weights + at + q, share)
                        mass += share
                    best += math.log(mass)
                joint += copies * best
                copies *= unit_weight / max(mass, 1e-300)
                for q in range(weights + at, weights + at + n_nodes):
                    poke(scratch, q, peek(scratch, q) * copies)
            poke(scratch, by_class + c, joint)
            top = max(top, joint)
        result = peek(scratch, by_class)
        if n_classes > 1:
            mass = 0.0
            for c in range(n_classes):
                poke(scratch, by_class + c, math.exp(peek(scratch, by_class + c) - top))
                mass += peek(scratch, by_class + c)
            result = top + math.log(mass)
            for c in range(n_classes):
                share = peek(scratch, by_class + c) / mass
                if share > 0:
                    at = ints[D_CELLS] + prior + c
                    gain = unit_weight * share / peek(scratch, ints[CELLS] + prior + c)
                    poke(scratch, at, peek(scratch, at) + gain)
                for member in range(first, stop):
                    at = weights + (member * n_classes + c) * n_nodes
                    for q in range(at, at + n_nodes):
                        poke(scratch, q, peek(scratch, q) * share)
        poke(scratch, ints[UNIT_LOGLIK] + unit, result)
        value += unit_weight * result
    return value


@inner
def _chunk(
    coefficients: Floats,
    d_coefficients: Floats,
    ints: Ints,
    floats: Floats,
    scratch: Floats,
    pull: bool,
) -> float:
    sizes = ints[SIZES]
    k, stride = np.int64(ints[sizes]), np.int64(ints[sizes + 1])
    nodes, ends = ints[ints[NODES] : ints[NODES + 1]], ints[ints[ENDS] : ints[ENDS + 1]]
    tails, flips = ints[ints[TAILS] : ints[TAILS + 1]], ints[ints[FLIPS] : ints[FLIPS + 1]]
    terms = ints[ints[TERMS] : ints[TERMS + 1]]
    cells, d_cells = scratch[ints[CELLS] :], scratch[ints[D_CELLS] :]
    log_emission = scratch[ints[LOG_EMISSION] : ints[LOG_EMISSION + 1]]
    d_log_emission = scratch[ints[D_LOG_EMISSION] : ints[D_LOG_EMISSION + 1]]
    loglik, weights = scratch[ints[SEQUENCE_LOGLIK] :], scratch[ints[SEQUENCE_WEIGHTS] :]
    row_work, work = scratch[ints[ROW_WORK] :], scratch[ints[WORK] :]
    runs, joins = ints[ints[RUNS] : ints[RUNS + 1]], ints[ints[JOINS] : ints[JOINS + 1]]
    lengths, columns = floats[ints[LENGTHS] :], floats[ints[COLUMNS] :]
    tape.fill(scratch, np.int64(ints[CELLS]), ints[D_LOG_EMISSION + 1] - ints[CELLS], 0.0)

    # A variable, so that numba compiles each callee once rather than once for each literal.
    push = k < 0
    for at in range(ints[TABLES], ints[TABLES + 1], rows.TABLE_FIELDS):
        rows.sweep(ints[at:], ints, floats, coefficients, cells, row_work, push, d_coefficients)
    rows.combine(stride, terms, cells, log_emission, push)
    if len(runs):
        _intervals((k, stride, runs, lengths, joins, columns, cells, d_cells, row_work, push))
    rows.flip(k, stride, flips, cells, push)
    scaled = recursion.forward(k, stride, nodes, ends, tails, cells, log_emission, work, loglik)
    value = _mix(ints, floats, scratch, ints[sizes + 2])
    if pull:
        recursion.backward(
            k, stride, nodes, ends, tails, cells, log_emission, work, loglik, scaled, weights,
            d_cells, d_log_emission,
        )  # fmt: skip
        rows.flip(k, stride, flips, d_cells, pull)
        if len(runs):
            _intervals((k, stride, runs, lengths, joins, columns, cells, d_cells, row_work, pull))
        rows.combine(stride, terms, d_cells, d_log_emission, pull)
        for at in range(ints[TABLES], ints[TABLES + 1], rows.TABLE_FIELDS):
            rows.sweep(
                ints[at:], ints, floats, coefficients, d_cells, row_work, pull, d_coefficients
            )
    return value


@entry
def evaluate(
    x: Floats,
    code: Ints,
    constants: Floats,
    ints: Ints,
    floats: Floats,
    extra: float,
    gradient: Floats,
    scratch: Floats,
) -> float:
    """The chunk's log-likelihood plus ``extra`` times the tape's last output.

    The tape's other outputs are the coefficients. After its inputs, ``x`` holds the chunk's own
    group effects, unless those are to be zero. ``gradient``, unless empty, receives the
    derivatives for ``x`` and then, for each watched probability, its expected count. Pass a
    ``scratch`` of the chunk's size to read the intermediate results afterwards, or an empty one.
    Where the gradient is not finite, neither is the value.
    """
    lanes = np.int64(LANES)
    n_coefficients, size = code[tape.N_OUTPUTS] - 1, code[tape.N_SLOTS] * lanes
    n_inputs, n_read = code[tape.N_INPUTS], n_coefficients + ints[ints[SIZES] + 3]
    own = 2 * size + 2 * lanes * (n_read // lanes + 1)
    memory = np.empty(own + (0 if len(scratch) else ints[WORK + 1] + 8))
    if not len(scratch):
        # Vectors that straddle two cache lines cost about a third more.
        scratch = memory[own + (-(np.int64(memory.ctypes.data) // 8 + own)) % 8 :]
    values, adjoint, coefficients = memory, memory[size:], memory[2 * size :]
    d_coefficients = coefficients[n_read:]
    outputs = tape.HEADER + 3 * code[tape.N_STEPS]
    tape.fill(memory, size, own - size, 0.0)

    tape.load_constants(code, constants, values, lanes)
    for i in range(n_inputs):
        tape.fill(values, i * lanes, lanes, x[i])
    for i in range(n_inputs, len(x)):
        coefficients[n_coefficients - n_inputs + i] = x[i]
    tape.forward(code, values, lanes)
    for i in range(n_coefficients):
        coefficients[i] = values[code[outputs + i] * lanes]
    value = _chunk(coefficients, d_coefficients, ints, floats, scratch, len(gradient) > 0)
    last = code[outputs + n_coefficients] * lanes
    if extra != 0:
        value += extra * values[last]
    if len(gradient):
        adjoint[last] = extra
        for i in range(n_coefficients):
            adjoint[code[outputs + i] * lanes] += d_coefficients[i]
        tape.backward(code, values, adjoint, lanes)
        for i in range(len(x)):
            gradient[i] = (
                adjoint[i * lanes]
                if i < n_inputs
                else d_coefficients[n_coefficients - n_inputs + i]
            )
            if not math.isfinite(gradient[i]):
                gradient[i], value = 0.0, value if value == -math.inf else math.nan
        for i in range(len(gradient) - len(x)):
            slot = code[outputs + n_coefficients + 1 + i] * lanes
            gradient[len(x) + i] = adjoint[slot] * values[slot]
    return value
