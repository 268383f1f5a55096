"""Vectors of doubles for compiled code: of four across states, and wide ones across rows.

numba vectorises only long loops and has no vector ``exp`` or ``log`` of its own, while the
recursions work on a handful of states at a time. LLVM maps these types to whatever the processor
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

WIDTH, LANES = 4, 8


def padded(size: int, width: int = WIDTH) -> int:
    """Round up to a whole number of vectors."""
    return -(-size // width) * width


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"bayeslm.Vector{width}")


_NARROW, _WIDE = _VectorType(WIDTH), _VectorType(LANES)
#: As a result: a vector like the last argument.
_VECTOR = None


def _doubles(width: int) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType(), width)


def _integers(bits: int, like: ir.Value) -> ir.VectorType:
    return ir.VectorType(ir.IntType(bits), like.type.count)


def _order(lanes: list[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, _doubles(numba_type.width))


def _define(target: Any, result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Teach numba that calling ``target`` on ``kinds`` emits the given instructions."""

    def accept(*given: Any) -> Any:
        return (result or given[-1]) if all(map(isinstance, given, kinds)) else None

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


def _constant(value: float, like: ir.Value) -> ir.Constant:
    return ir.Constant(like.type, [value] * like.type.count)


def _bits(value: int, like: ir.Value) -> ir.Constant:
    return ir.Constant(_integers(64, like), [value] * like.type.count)


def _call(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    kind = arguments[0].type
    signature, name = (
        ir.FunctionType(kind, [kind] * len(arguments)),
        f"llvm.{name}.v{kind.count}f64",
    )
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _where(
    builder: ir.IRBuilder, left: ir.Value, relation: str, right: float, yes: ir.Value, no: ir.Value
) -> ir.Value:
    return builder.select(builder.fcmp_ordered(relation, left, _constant(right, left)), yes, no)


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """Even and odd terms run as two chains, which halves the latency of Horner's rule."""
    square = builder.fmul(x, x)
    halves = []
    for half in (coefficients[0::2], coefficients[1::2]):
        value = _constant(half[-1], x)
        for coefficient in reversed(half[:-1]):
            value = fma(builder, value, square, _constant(coefficient, x))
        halves.append(value)
    return fma(builder, halves[1], x, halves[0])


for _operator, _name in [
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _define(_operator, _VECTOR, (_VectorType, _VectorType), getattr(ir.IRBuilder, _name))


def _makers(kind: _VectorType) -> tuple[Any, Any]:
    doubles = _doubles(kind.width)

    @_instruction(kind, types.Float)
    def splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        """``splat(x)``: x in every lane."""
        first = builder.insert_element(ir.Constant(doubles, None), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _order([0] * kind.width))

    @_instruction(kind, types.Array, types.Integer)
    def load(builder: ir.IRBuilder, pointer: ir.Value) -> ir.Value:
        """``load(array, at)``: consecutive numbers."""
        return builder.load(builder.bitcast(pointer, doubles.as_pointer()), align=8)

    return splat, load


(splat, load), (wide_splat, wide_load) = _makers(_NARROW), _makers(_WIDE)


@_instruction(types.float64, types.Array, types.Integer)
def peek(builder: ir.IRBuilder, pointer: ir.Value) -> ir.Value:
    """``peek(array, at)``: one number, without the test for a negative index."""
    return builder.load(pointer)


@_instruction(types.none, types.Array, types.Integer, types.Float)
def poke(builder: ir.IRBuilder, pointer: ir.Value, value: ir.Value) -> None:
    """``poke(array, at, x)``: the counterpart of `peek`."""
    builder.store(value, pointer)


@_instruction(types.none, types.Array, types.Integer, _VectorType)
def store(builder: ir.IRBuilder, pointer: ir.Value, value: ir.Value) -> None:
    """``store(array, at, vector)``."""
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=8)


@_instruction(types.none, types.Array, types.Integer, _VectorType)
def accumulate(builder: ir.IRBuilder, pointer: ir.Value, value: ir.Value) -> None:
    """``accumulate(array, at, vector)``: add in place."""
    before = builder.load(builder.bitcast(pointer, value.type.as_pointer()), align=8)
    store(builder, pointer, builder.fadd(before, value, flags=("contract",)))


@_instruction(_VECTOR, _VectorType, _VectorType, _VectorType)
def fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """``fma(a, b, c)``: a * b + c."""
    return _call(builder, "fmuladd", a, b, c)


@_instruction(types.float64, _VectorType)
def total(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """``total(vector)``: the sum of the lanes."""
    width = half = value.type.count
    while half := half // 2:
        order = _order([lane ^ half for lane in range(width)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, order))
    return builder.extract_element(value, ir.IntType(32)(0))


@_instruction(_VECTOR, *[_VectorType] * WIDTH)
def totals(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value, d: ir.Value) -> ir.Value:
    """``totals(a, b, c, d)``: the `total` of each narrow vector, in one vector."""

    def folded(x: ir.Value, y: ir.Value, *orders: list[int]) -> ir.Value:
        return builder.fadd(*(builder.shuffle_vector(x, y, _order(o)) for o in orders))

    left, right = (folded(x, y, [0, 4, 2, 6], [1, 5, 3, 7]) for x, y in ((a, b), (c, d)))
    return folded(left, right, [0, 1, 6, 7], [2, 3, 4, 5])


@_instruction(_VECTOR, _VectorType, _VectorType, _VectorType)
def by_sign(builder: ir.IRBuilder, test: ir.Value, yes: ir.Value, no: ir.Value) -> ir.Value:
    """``by_sign(test, yes, no)``: yes where test >= 0, else no."""
    return _where(builder, test, ">=", 0.0, yes, no)


@_instruction(_VECTOR, _VectorType, _VectorType)
def ratio(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """``ratio(a, b)``: a / b, and 0 wherever a is 0, as a count times a log-probability needs."""
    return _where(builder, a, "==", 0.0, a, builder.fdiv(a, b))


@_instruction(_VECTOR, _VectorType)
def sqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """``sqrt(vector)``."""
    return _call(builder, "sqrt", x)


_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10


@_instruction(_VECTOR, _VectorType)
def exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """``exp(vector)``, to about one unit in the last place; 0 below -708, capped above 709."""
    capped = _where(builder, x, ">", 709.0, _constant(709.0, x), x)
    # Adding 1.5 * 2**52 rounds to a whole number and leaves it in the low bits.
    rounder = _constant(1.5 * 2.0**52, x)
    shifted = fma(builder, capped, _constant(1 / math.log(2), x), rounder)
    power = builder.fsub(shifted, rounder)
    rest = fma(builder, power, _constant(-_LOG2_HIGH, x), capped)
    rest = fma(builder, power, _constant(-_LOG2_LOW, x), rest)
    series = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(14)])
    exponent = builder.add(builder.bitcast(shifted, _integers(64, x)), _bits(1023, x))
    value = builder.fmul(series, builder.bitcast(builder.shl(exponent, _bits(52, x)), x.type))
    return _where(builder, x, "<", -708.0, _constant(0.0, x), value)


@_instruction(_VECTOR, _VectorType)
def log(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """``log(vector)``; -inf for zero and subnormal numbers, NaN for negative ones."""
    bits = builder.bitcast(x, _integers(64, x))
    # Split x into 2**power times a mantissa between sqrt(1/2) and sqrt(2).
    exponent = builder.ashr(builder.sub(bits, _bits(0x3FE6A09E667F3BCD, x)), _bits(52, x))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _bits(52, x))), x.type)
    power = builder.sitofp(builder.trunc(exponent, _integers(32, x)), x.type)
    one = _constant(1.0, x)
    s = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * n + 1) for n in range(10)])
    value = fma(builder, s, series, builder.fmul(power, _constant(_LOG2_LOW, x)))
    value = fma(builder, power, _constant(_LOG2_HIGH, x), value)
    value = _where(builder, x, "<", math.inf, value, x)
    value = _where(builder, x, "<", 2.2250738585072014e-308, _constant(-math.inf, x), value)
    return _where(builder, x, "<", 0.0, _constant(math.nan, x), value)
