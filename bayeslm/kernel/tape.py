"""Runs recorded arithmetic forwards and backwards, many lanes at a time.

A tape is data, so a new model needs no compilation. It is two arrays. ``code`` holds a header,
then (operation, left slot, right slot) for each step, then the slots of the outputs, then the
slots being watched. ``constants`` holds its numbers. Slots are numbered: inputs, carried values,
constants, steps. In a work array, lane l of slot s is at ``s * lanes + l``.

The last outputs of a tape with carried values are the next values of these. Such a tape is run
again until they settle, and differentiated in its last pass only. That is the exact derivative
when the pass is a Newton step.
"""

from __future__ import annotations

import math

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel import simd
from bayeslm.kernel.compiler import entry, inner
from bayeslm.kernel.simd import LANES, accumulate, by_sign, peek, poke, ratio, store
from bayeslm.kernel.simd import wide_load as load
from bayeslm.kernel.simd import wide_splat as splat

N_INPUTS, N_CARRIED, N_CONSTANTS, N_STEPS, N_OUTPUTS, N_WATCHED, N_SLOTS, N_LANES, HEADER = range(9)
ADD, MULTIPLY, SUBTRACT, DIVIDE, EXP, LOG, SQRT, MAXIMUM, REQUIRE, NORMAL_MASS = range(10)

_MOST_PASSES = 80
_SETTLED = 1e-9


@inner
def fill(array: Floats, start: int, size: int, value: float) -> None:
    """Set ``size`` numbers, a whole number of vectors."""
    for at in range(start, start + size, LANES):
        store(array, at, splat(value))


@inner
def _steps(code: Ints, values: Floats, lanes: int) -> None:
    out = (code[N_SLOTS] - code[N_STEPS]) * lanes
    for at in range(HEADER, HEADER + 3 * code[N_STEPS], 3):
        operation = code[np.uint64(at)]
        a = code[np.uint64(at + 1)] * lanes
        b = code[np.uint64(at + 2)] * lanes
        if operation == ADD:
            for i in range(0, lanes, LANES):
                store(values, out + i, load(values, a + i) + load(values, b + i))
        elif operation == MULTIPLY:
            for i in range(0, lanes, LANES):
                store(values, out + i, load(values, a + i) * load(values, b + i))
        elif operation == NORMAL_MASS:
            for i in range(lanes):
                upper, lower = peek(values, a + i), peek(values, b + i)
                # Subtract in the nearer tail, where both terms are small.
                sign = math.sqrt(0.5) if upper + lower > 0 else -math.sqrt(0.5)
                mass = 0.5 * (math.erfc(sign * lower) - math.erfc(sign * upper))
                poke(values, out + i, mass if sign > 0 else -mass)
        else:
            for i in range(0, lanes, LANES):
                x, y = load(values, a + i), load(values, b + i)
                if operation == SUBTRACT:
                    z = x - y
                elif operation == DIVIDE:
                    z = x / y
                elif operation == EXP:
                    z = simd.exp(x)
                elif operation == LOG:
                    z = simd.log(x)
                elif operation == SQRT:
                    z = simd.sqrt(x)
                elif operation == MAXIMUM:
                    z = by_sign(x - y, x, y)
                else:
                    z = by_sign(y, x, splat(math.nan))
                store(values, out + i, z)
        out += lanes


@inner
def load_constants(code: Ints, constants: Floats, values: Floats, lanes: int) -> None:
    """Put the tape's constants in their slots; they stay valid for any number of runs."""
    first = code[N_INPUTS] + code[N_CARRIED]
    for i in range(code[N_CONSTANTS]):
        fill(values, (first + i) * lanes, lanes, peek(constants, i))


@inner
def forward(code: Ints, values: Floats, lanes: int) -> None:
    """Compute every slot from the inputs. Lanes whose carried values never settle become NaN."""
    n_carried = code[N_CARRIED]
    carried = code[N_INPUTS] * lanes
    updates = HEADER + 3 * code[N_STEPS] + code[N_OUTPUTS] - n_carried
    fill(values, carried, n_carried * lanes, 0.0)
    for done in range(_MOST_PASSES + 1):
        _steps(code, values, lanes)
        moving = False
        for j in range(n_carried):
            for i in range(lanes):
                change = peek(values, code[updates + j] * lanes + i) - peek(
                    values, carried + j * lanes + i
                )
                moving |= abs(change) > _SETTLED
        if not moving:
            return
        for j in range(n_carried):
            for i in range(lanes):
                new = peek(values, code[updates + j] * lanes + i)
                change = new - peek(values, carried + j * lanes + i)
                stuck = done == _MOST_PASSES - 1 and abs(change) > _SETTLED
                poke(values, carried + j * lanes + i, math.nan if stuck else new)


@inner
def backward(code: Ints, values: Floats, adjoint: Floats, lanes: int) -> None:
    """Carry the derivatives in ``adjoint`` from the outputs back to every slot."""
    out = code[N_SLOTS] * lanes
    zero = splat(0.0)
    for at in range(HEADER + 3 * code[N_STEPS] - 3, HEADER - 1, -3):
        out -= lanes
        operation = code[np.uint64(at)]
        a = code[np.uint64(at + 1)] * lanes
        b = code[np.uint64(at + 2)] * lanes
        if operation == ADD:
            for i in range(0, lanes, LANES):
                g = load(adjoint, out + i)
                accumulate(adjoint, a + i, g)
                accumulate(adjoint, b + i, g)
        elif operation == MULTIPLY:
            for i in range(0, lanes, LANES):
                g = load(adjoint, out + i)
                accumulate(adjoint, a + i, g * load(values, b + i))
                accumulate(adjoint, b + i, g * load(values, a + i))
        elif operation == EXP:
            for i in range(0, lanes, LANES):
                accumulate(adjoint, a + i, load(adjoint, out + i) * load(values, out + i))
        else:
            for i in range(0, lanes, LANES):
                g, z = load(adjoint, out + i), load(values, out + i)
                x, y = load(values, a + i), load(values, b + i)
                left, right = g, zero
                if operation == SUBTRACT:
                    right = zero - g
                elif operation == DIVIDE:
                    left = ratio(g, y)
                    right = zero - left * z
                elif operation == LOG:
                    left = ratio(g, x)
                elif operation == SQRT:
                    left = ratio(g, z + z)
                elif operation == MAXIMUM:
                    left = by_sign(x - y, g, zero)
                    right = g - left
                elif operation == NORMAL_MASS:
                    g = g * splat(1 / math.sqrt(2 * math.pi))
                    left = g * simd.exp(splat(-0.5) * x * x)
                    right = zero - g * simd.exp(splat(-0.5) * y * y)
                accumulate(adjoint, a + i, left)
                accumulate(adjoint, b + i, right)


@inner
def run_rows(
    code: Ints,
    constants: Floats,
    n_rows: int,
    inputs: Floats,
    outputs: Floats,
    pull: bool,
    work: Floats,
    lanes: int,
) -> None:
    """Map flat rows of ``inputs`` to ``outputs``; with ``pull``, map derivatives back in place."""
    n_inputs, n_outputs = code[N_INPUTS], code[N_OUTPUTS] - code[N_CARRIED]
    slots = HEADER + 3 * code[N_STEPS]
    size = code[N_SLOTS] * lanes
    adjoint = work[size:]
    load_constants(code, constants, work, lanes)
    for first in range(0, n_rows, lanes):
        live = min(lanes, n_rows - first)
        for j in range(n_inputs):
            for i in range(lanes):
                poke(work, j * lanes + i, peek(inputs, (first + min(i, live - 1)) * n_inputs + j))
        forward(code, work, lanes)
        if pull:
            fill(adjoint, 0, size, 0.0)
        for j in range(n_outputs):
            slot = code[slots + j] * lanes
            for i in range(live):
                at = (first + i) * n_outputs + j
                if pull:
                    poke(adjoint, slot + i, peek(adjoint, slot + i) + peek(outputs, at))
                else:
                    poke(outputs, at, peek(work, slot + i))
        if pull:
            backward(code, work, adjoint, lanes)
            for j in range(n_inputs):
                for i in range(live):
                    poke(inputs, (first + i) * n_inputs + j, peek(adjoint, j * lanes + i))


@entry
def run(
    code: Ints, constants: Floats, n_rows: int, inputs: Floats, outputs: Floats, pull: bool
) -> None:
    """`run_rows` with a work array of its own."""
    lanes = LANES if n_rows <= LANES else code[N_LANES]
    work = np.empty(2 * code[N_SLOTS] * lanes)
    run_rows(code, constants, n_rows, inputs, outputs, pull, work, lanes)
