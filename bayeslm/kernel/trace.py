"""Records ordinary NumPy code as a tape.

Links, constraints and priors are written once, with NumPy's indexing and arithmetic and the
functions below. Given numbers they compute; given object arrays of `Traced` they record a tape,
which the kernel runs and differentiates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.kernel import tape as ops
from bayeslm.kernel.simd import LANES

_INPUT, _CONSTANT = -1, -2
#: A tape's work arrays should stay in the processor's second-level cache.
_WORK_NUMBERS = 16_384
_MOST_LANES = 64


@dataclass(frozen=True)
class Tape:
    """A recorded function from a vector to a vector."""

    code: Ints
    constants: Floats

    @property
    def n_inputs(self) -> int:
        return int(self.code[ops.N_INPUTS])

    @property
    def n_outputs(self) -> int:
        return int(self.code[ops.N_OUTPUTS] - self.code[ops.N_CARRIED])

    @property
    def iterates(self) -> bool:
        return bool(self.code[ops.N_CARRIED])

    def __call__(self, inputs: Floats) -> Floats:
        """Evaluate on the last axis of ``inputs``, which may go on with group effects."""
        rows, inputs = inputs.shape[:-1], inputs[..., : self.n_inputs]
        outputs = np.empty((*rows, self.n_outputs))
        flat = np.array(inputs, dtype=float, order="C").reshape(-1)
        ops.run(self.code, self.constants, math.prod(rows), flat, outputs.reshape(-1), False)
        return outputs

    def pull(self, inputs: Floats, weights: Floats) -> Floats:
        """The derivatives of a weighted sum of the outputs."""
        result = np.array(inputs, dtype=float)
        ops.run(self.code, self.constants, 1, result, np.array(weights, dtype=float), True)
        return result

    def jacobian(self, inputs: Floats) -> Floats:
        """Exact derivatives, with axes (..., output, input)."""
        rows = (*inputs.shape[:-1], self.n_outputs)
        result = np.array(np.broadcast_to(inputs[..., None, :], (*rows, self.n_inputs)), order="C")
        seeds = np.array(
            np.broadcast_to(np.eye(self.n_outputs), (*rows, self.n_outputs)), order="C"
        )
        ops.run(self.code, self.constants, math.prod(rows), result.ravel(), seeds.ravel(), True)
        return result


class Recorder:
    """Collects the steps taken on its inputs, sharing any that repeat."""

    def __init__(self) -> None:
        self._steps: list[tuple[int, Any, Any]] = []
        self._known: dict[tuple[int, Any, Any], Traced] = {}
        self._inputs: list[int] = []
        self._carried: list[int] = []
        self._updates: list[Any] = []

    def inputs(self, size: int) -> Array:
        """The next ``size`` inputs of the tape."""
        return self._fresh(size, self._inputs)

    def settle(self, size: int, step: Callable[[Array], Array]) -> Array:
        """The fixed point of a Newton ``step``, iterated from zero."""
        result = step(self._fresh(size, self._carried))
        self._updates.extend(result)
        return result

    def _fresh(self, size: int, register: list[int]) -> Array:
        made = [self.record(_INPUT, len(self._steps), None) for _ in range(size)]
        register.extend(value.index for value in made)
        return np.array(made, dtype=object)

    def record(self, operation: int, left: Any, right: Any) -> Traced:
        key = (operation, left, right)
        value = self._known.get(key)
        if value is None:
            value = self._known[key] = Traced(self, len(self._steps))
            self._steps.append(key)
        return value

    def index(self, value: Any) -> int:
        if type(value) is Traced:
            return value.index
        return self.record(_CONSTANT, float(value), None).index

    def _behind(self, indices: Iterable[int]) -> set[int]:
        needed = set(indices)
        for index in range(len(self._steps) - 1, -1, -1):
            if index in needed and self._steps[index][0] >= 0:
                needed.update(self._steps[index][1:])
        return needed

    def needed(self, values: Iterable[Any]) -> set[int]:
        """The indices of everything that some ``values`` are computed from."""
        return self._behind([self.index(value) for value in values])

    def after(self, indices: Iterable[int]) -> set[int]:
        """These ``indices``, and those of everything that is computed from them."""
        found = set(indices)
        for index, (operation, left, right) in enumerate(self._steps):
            if operation >= 0 and (left in found or right in found):
                found.add(index)
        return found

    def replay(self, tape: Tape, inputs: Iterable[Any]) -> list[Any]:
        """The outputs of a ``tape`` without carried values, recorded again on other ``inputs``."""
        slots = [self.index(value) for value in (*inputs, *tape.constants.tolist())]
        stop = ops.HEADER + 3 * tape.code[ops.N_STEPS]
        for operation, left, right in tape.code[ops.HEADER : stop].reshape(-1, 3).tolist():
            slots.append(self.record(operation, slots[left], slots[right]).index)
        return [self._value(slots[at]) for at in tape.code[stop : stop + tape.n_outputs]]

    def _value(self, index: int) -> Any:
        step = self._steps[index]
        return step[1] if step[0] == _CONSTANT else self._known[step]

    def last_step(self, value: Traced) -> tuple[int, Any, Any] | None:
        """The operation that made a value, and its two operands; None for an input."""
        operation, left, right = self._steps[value.index]
        return None if operation < 0 else (operation, self._value(left), self._value(right))

    def tape(self, outputs: Iterable[Any], watched: Iterable[Any] = ()) -> Tape:
        """The tape that computes ``outputs``, without the steps that they do not need."""
        results, watch = ([self.index(value) for value in own] for own in (outputs, watched))
        needed, carried = self._behind([*results, *watch]), list[int]()
        if not needed.isdisjoint(self._carried):
            results, carried = results + [self.index(x) for x in self._updates], self._carried
            needed = self._behind([*results, *watch])
        constants = [i for i in sorted(needed) if self._steps[i][0] == _CONSTANT]
        steps = [i for i in sorted(needed) if self._steps[i][0] >= 0]
        order = [*self._inputs, *carried, *constants, *steps]
        slot = np.zeros(len(self._steps), dtype=np.int32)
        slot[order] = np.arange(len(order))
        body = np.array([self._steps[i] for i in steps], dtype=np.int32).reshape(-1, 3)
        body[:, 1:] = slot[body[:, 1:]]
        lanes = min(_MOST_LANES, max(LANES, _WORK_NUMBERS // max(len(order), 1) // LANES * LANES))
        sizes = [self._inputs, carried, constants, steps, results, watch, order]
        code = np.concatenate([[*map(len, sizes), lanes], body.ravel(), slot[results], slot[watch]])
        numbers = np.array([self._steps[i][1] for i in constants], dtype=float)
        return Tape(code.astype(np.int32), numbers)


class Traced:
    """A number that a tape will compute."""

    __slots__ = ("index", "recorder")

    def __init__(self, recorder: Recorder, index: int) -> None:
        self.recorder = recorder
        self.index = index

    def _with(self, operation: int, other: Any, swap: bool = False) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        left, right = self.index, self.recorder.index(other)
        return self.recorder.record(operation, *((right, left) if swap else (left, right)))

    # Folding zeros keeps structural zeros exact and free of cost.
    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._with(ops.ADD, other)

    def __mul__(self, other: Any) -> Any:
        if _is(other, 0):
            return 0.0
        return self if _is(other, 1) else self._with(ops.MULTIPLY, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> Any:
        if other is self:
            return 0.0
        return self if _is(other, 0) else self._with(ops.SUBTRACT, other)

    def __rsub__(self, other: Any) -> Any:
        return self._with(ops.SUBTRACT, other, swap=True)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, int | float):
            return self * (1 / other)
        return 1.0 if other is self else self._with(ops.DIVIDE, other)

    def __rtruediv__(self, other: Any) -> Any:
        return 0.0 if _is(other, 0) else self._with(ops.DIVIDE, other, swap=True)

    def __neg__(self) -> Any:
        return self * -1.0

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth value: use maximum or require")


def _is(value: Any, number: int) -> bool:
    return isinstance(value, int | float | np.number | np.bool_) and bool(value == number)


def _function(operation: int, numeric: Callable[..., Any], arity: int) -> Callable[..., Any]:
    def scalar(*arguments: Any) -> Any:
        for argument in arguments:
            if type(argument) is Traced:
                recorder = argument.recorder
                left, right = recorder.index(arguments[0]), recorder.index(arguments[-1])
                return recorder.record(operation, left, right)
        return float(numeric(*arguments))

    elementwise = np.frompyfunc(scalar, arity, 1)

    def function(*arguments: Any) -> Any:
        if any(np.asarray(argument).dtype == object for argument in arguments):
            return elementwise(*arguments)
        return numeric(*arguments)

    return function


def _normal_mass(upper: Any, lower: Any) -> Any:
    from scipy.special import ndtr

    return np.where(upper + lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower))


exp = _function(ops.EXP, np.exp, 1)
log = _function(ops.LOG, np.log, 1)
sqrt = _function(ops.SQRT, np.sqrt, 1)
maximum = _function(ops.MAXIMUM, np.maximum, 2)
#: ``require(x, test)`` is x where test >= 0 and NaN elsewhere: a point outside the model.
require = _function(ops.REQUIRE, lambda x, test: np.where(test >= 0, x, np.nan), 2)
#: ``normal_mass(upper, lower)`` is the standard normal probability between the two.
normal_mass = _function(ops.NORMAL_MASS, _normal_mass, 2)


def log1p(x: Any) -> Any:
    """log(1 + x), with what rounding took from the sum put back."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


def is_traced(value: object) -> TypeGuard[Traced]:
    return type(value) is Traced


def is_zero(values: Array) -> Bools:
    """Where an array holds the number 0, as opposed to any other or to a traced value."""
    return np.reshape([_is(x, 0) for x in values.flat], values.shape).astype(bool)


def run(tape: Tape, inputs: Sequence[Any]) -> list[Any]:
    """A tape's outputs: numbers, or if any input is traced, more steps of its recording."""
    first = next(filter(is_traced, inputs), None)
    if first is None:
        return list(tape(np.array(inputs, dtype=float)).tolist())
    return first.recorder.replay(tape, inputs)


def zeros(shape: int | tuple[int, ...], like: Any) -> Array:
    """Zeros that can hold values of the kind in ``like``."""
    return np.full(shape, 0.0, dtype=object if np.asarray(like).dtype == object else float)


def largest(values: Iterable[Any]) -> Any:
    """The greatest of some values."""
    first, *rest = values
    for value in rest:
        first = maximum(first, value)
    return first


def settle(size: int, step: Callable[[Array], Array], like: Array) -> Array:
    """The fixed point of a Newton ``step``, on the tape that the values in ``like`` are on."""
    recorder: Recorder = next(x.recorder for x in like.flat if type(x) is Traced)
    return recorder.settle(size, step)
