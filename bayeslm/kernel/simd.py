"""A vector of four doubles for compiled code.

numba vectorises only long loops and has no vector ``exp`` or ``log`` of its own, while the
recursions work on a handful of states at a time. LLVM maps this type to whatever the processor
has. Loads and stores take a flat float64 array and an offset, and check no bounds.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 4
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_LONGS = ir.VectorType(ir.IntType(64), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)


def padded(size: int) -> int:
    """Round up to a whole number of vectors."""
    return -(-size // WIDTH) * WIDTH


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="bayeslm.Vector")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _define(target: Any, result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Teach numba that calling ``target`` on ``kinds`` emits the given instructions."""

    def accept(*given: Any) -> Any:
        return result if all(map(isinstance, given, kinds)) else None

    typers: dict[int, Callable[..., Any]] = {
        1: lambda a: accept(a),
        2: lambda a, b: accept(a, b),
        3: lambda a, b, c: accept(a, b, c),
        4: lambda a, b, c, d: accept(a, b, c, d),
    }
    type_callable(target)(lambda context: typers[len(kinds)])

    @lower_builtin(target, *kinds)
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = list(arguments)
        if kinds[0] is types.Array:
            array = context.make_array(signature.args[0])(context, builder, values[0])
            offset = context.cast(builder, values[1], signature.args[1], types.intp)
            values[:2] = [builder.gep(array.data, [offset], inbounds=True)]
        value = emit(builder, *values)
        return context.get_dummy_value() if result is types.none else value


def _instruction(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Any]:
    def register(emit: Callable[..., Any]) -> Any:
        _define(emit, result, kinds, emit)
        return emit

    return register


def _constant(value: float) -> Any:
    return ir.Constant(_DOUBLES, [value] * WIDTH)


def _bits(value: int) -> Any:
    return ir.Constant(_LONGS, [value] * WIDTH)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v4f64")
    return builder.call(function, arguments)


def _where(builder: Any, left: Any, relation: str, right: float, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(relation, left, _constant(right)), yes, no)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Even and odd terms run as two chains, which halves the latency of Horner's rule."""
    square = builder.fmul(x, x)
    halves = []
    for half in (coefficients[0::2], coefficients[1::2]):
        value = _constant(half[-1])
        for coefficient in reversed(half[:-1]):
            value = fma(builder, value, square, _constant(coefficient))
        halves.append(value)
    return fma(builder, halves[1], x, halves[0])


for _operator, _name in [
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _define(_operator, _VECTOR, (_VectorType, _VectorType), getattr(ir.IRBuilder, _name))


@_instruction(_VECTOR, types.Float)
def splat(builder: Any, value: Any) -> Any:
    """``splat(x)``: x in every lane."""
    first = builder.insert_element(_constant(0.0), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, [0] * WIDTH))


@_instruction(_VECTOR, types.Array, types.Integer)
def load(builder: Any, pointer: Any) -> Any:
    """``load(array, at)``: four consecutive numbers."""
    return builder.load(builder.bitcast(pointer, _DOUBLES.as_pointer()), align=8)


@_instruction(types.float64, types.Array, types.Integer)
def peek(builder: Any, pointer: Any) -> Any:
    """``peek(array, at)``: one number, without the test for a negative index."""
    return builder.load(pointer)


@_instruction(types.none, types.Array, types.Integer, types.Float)
def poke(builder: Any, pointer: Any, value: Any) -> None:
    """``poke(array, at, x)``: the counterpart of `peek`."""
    builder.store(value, pointer)


@_instruction(types.none, types.Array, types.Integer, _VectorType)
def store(builder: Any, pointer: Any, value: Any) -> None:
    """``store(array, at, vector)``."""
    builder.store(value, builder.bitcast(pointer, _DOUBLES.as_pointer()), align=8)


@_instruction(types.none, types.Array, types.Integer, _VectorType)
def accumulate(builder: Any, pointer: Any, value: Any) -> None:
    """``accumulate(array, at, vector)``: add in place."""
    store(builder, pointer, builder.fadd(load(builder, pointer), value, flags=("contract",)))


@_instruction(_VECTOR, _VectorType, _VectorType, _VectorType)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """``fma(a, b, c)``: a * b + c."""
    return _call(builder, "fmuladd", a, b, c)


@_instruction(types.float64, _VectorType)
def total(builder: Any, value: Any) -> Any:
    """``total(vector)``: the sum of the lanes."""
    for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
        value = builder.fadd(value, builder.shuffle_vector(value, value, ir.Constant(_INTS, order)))
    return builder.extract_element(value, ir.IntType(32)(0))


@_instruction(_VECTOR, *[_VectorType] * WIDTH)
def totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """``totals(a, b, c, d)``: the `total` of each, in one vector."""

    def folded(x: Any, y: Any, *orders: list[int]) -> Any:
        return builder.fadd(*(builder.shuffle_vector(x, y, ir.Constant(_INTS, o)) for o in orders))

    left, right = (folded(x, y, [0, 4, 2, 6], [1, 5, 3, 7]) for x, y in ((a, b), (c, d)))
    return folded(left, right, [0, 1, 6, 7], [2, 3, 4, 5])


@_instruction(_VECTOR, _VectorType, _VectorType, _VectorType)
def by_sign(builder: Any, test: Any, yes: Any, no: Any) -> Any:
    """``by_sign(test, yes, no)``: yes where test >= 0, else no."""
    return _where(builder, test, ">=", 0.0, yes, no)


@_instruction(_VECTOR, _VectorType, _VectorType)
def ratio(builder: Any, a: Any, b: Any) -> Any:
    """``ratio(a, b)``: a / b, and 0 wherever a is 0, as a count times a log-probability needs."""
    return _where(builder, a, "==", 0.0, a, builder.fdiv(a, b))


@_instruction(_VECTOR, _VectorType)
def sqrt(builder: Any, x: Any) -> Any:
    """``sqrt(vector)``."""
    return _call(builder, "sqrt", x)


_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10


@_instruction(_VECTOR, _VectorType)
def exp(builder: Any, x: Any) -> Any:
    """``exp(vector)``, to about one unit in the last place; 0 below -708, capped above 709."""
    capped = _where(builder, x, ">", 709.0, _constant(709.0), x)
    # Adding 1.5 * 2**52 rounds to a whole number and leaves it in the low bits.
    rounder = _constant(1.5 * 2.0**52)
    shifted = fma(builder, capped, _constant(1 / math.log(2)), rounder)
    power = builder.fsub(shifted, rounder)
    rest = fma(builder, power, _constant(-_LOG2_HIGH), capped)
    rest = fma(builder, power, _constant(-_LOG2_LOW), rest)
    series = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(14)])
    exponent = builder.add(builder.bitcast(shifted, _LONGS), _bits(1023))
    value = builder.fmul(series, builder.bitcast(builder.shl(exponent, _bits(52)), _DOUBLES))
    return _where(builder, x, "<", -708.0, _constant(0.0), value)


@_instruction(_VECTOR, _VectorType)
def log(builder: Any, x: Any) -> Any:
    """``log(vector)``; -inf for zero and subnormal numbers, NaN for negative ones."""
    bits = builder.bitcast(x, _LONGS)
    # Split x into 2**power times a mantissa between sqrt(1/2) and sqrt(2).
    exponent = builder.ashr(builder.sub(bits, _bits(0x3FE6A09E667F3BCD)), _bits(52))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _bits(52))), _DOUBLES)
    power = builder.sitofp(builder.trunc(exponent, _INTS), _DOUBLES)
    one = _constant(1.0)
    s = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * n + 1) for n in range(10)])
    value = fma(builder, s, series, builder.fmul(power, _constant(_LOG2_LOW)))
    value = fma(builder, power, _constant(_LOG2_HIGH), value)
    value = _where(builder, x, "<", math.inf, value, x)
    value = _where(builder, x, "<", 2.2250738585072014e-308, _constant(-math.inf), value)
    return _where(builder, x, "<", 0.0, _constant(math.nan), value)
