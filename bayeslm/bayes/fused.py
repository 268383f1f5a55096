"""The Ops behind `build`: a whole model's likelihood, and its derived quantities, as single nodes.

The model and the data are inputs, not code, and the kernel is called by name. So a graph that holds
these Ops compiles as fast as one without them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.bayes.backends import KernelOp
from bayeslm.kernel.chunk import Chunk
from bayeslm.kernel.exports import EVALUATE, RUN
from bayeslm.kernel.likelihood import UNIT_LOGLIK, UNIT_WEIGHTS, WORK
from bayeslm.kernel.tape import N_OUTPUTS
from bayeslm.kernel.trace import Tape

_evaluate, _run = EVALUATE.call, RUN.call
_flat = np.ascontiguousarray


@register_jitable
def _pass(
    x: Floats, model: tuple[Ints, Floats, Ints, Floats], gradient: Floats, scratch: Floats
) -> float:
    code, constants, ints, floats = model
    given = (_flat(x), _flat(code), _flat(constants), _flat(ints), _flat(floats))
    value: float = _evaluate((*given, 0.0, gradient, scratch))
    return value


def _likelihood(
    x: Floats, code: Ints, constants: Floats, ints: Ints, floats: Floats
) -> tuple[Floats, Floats]:
    gradient = np.empty(len(x))
    value = _pass(x, (code, constants, ints, floats), gradient, np.empty(0))
    return np.array(-np.inf if np.isnan(value) else value), gradient


def _units(x: Floats, code: Ints, constants: Floats, ints: Ints, floats: Floats) -> Floats:
    scratch = np.empty(ints[WORK + 1])
    _pass(x, (code, constants, ints, floats), np.empty(0), scratch)
    values = scratch[ints[UNIT_LOGLIK] : ints[UNIT_LOGLIK + 1]].copy()
    for at in range(len(values)):
        values[at] = -np.inf if np.isnan(values[at]) else values[at]
    return values


def _weighted(
    x: Floats, code: Ints, constants: Floats, ints: Ints, floats: Floats, weights: Floats
) -> Floats:
    gradient, own = np.empty(len(x)), floats.copy()
    for at in range(len(weights)):
        own[ints[UNIT_WEIGHTS] + at] = weights[at]
    _pass(x, (code, constants, ints, own), gradient, np.empty(0))
    return gradient


def _outputs(x: Floats, code: Ints, constants: Floats) -> Floats:
    result = np.empty(code[N_OUTPUTS])
    _run((_flat(code), _flat(constants), 1, _flat(x), result, False))
    return result


def _pulled(x: Floats, code: Ints, constants: Floats, cotangent: Floats) -> Floats:
    result = x.copy()
    _run((_flat(code), _flat(constants), 1, result, _flat(cotangent), True))
    return result


class Fused(KernelOp):
    """A function of a vector x and of constants. Only x has a gradient."""

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], [pt.dvector()])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[at == 0] * len(node.outputs) for at in range(len(node.inputs))]


class Likelihood(Fused):
    """The log-likelihood of a chunk, and its gradient from the same backward pass."""

    function, entries = staticmethod(_likelihood), (EVALUATE,)

    def make_node(self, *inputs: Any) -> Apply[Any]:
        x = pt.as_tensor_variable(inputs[0])
        return Apply(self, [x, *inputs[1:]], [pt.dscalar(), x.type()])

    def infer_shape(self, *arguments: Any) -> Any:
        return [(), arguments[-1][0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        if isinstance(cotangents[1].type, DisconnectedType):
            first = cotangents[0] * outputs[1]
        else:
            first = grad_not_implemented(self, 0, inputs[0])
        return [first, *(DisconnectedType()() for _ in inputs[1:])]


class Pulling(Fused):
    """The derivatives of a `Vector`'s weighted sum; the weights are its last input."""

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(self, list(inputs), [inputs[0].type()])

    def infer_shape(self, *arguments: Any) -> Any:
        return [arguments[-1][0]]


class Vector(Fused):
    """An Op with ``size`` outputs in one vector."""

    __props__ = ("size",)
    pulling: Pulling

    def __init__(self, size: int) -> None:
        self.size = size

    def make_node(self, *inputs: Any) -> Apply[Any]:
        result = pt.vector(dtype="float64", shape=(self.size,))
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], [result])

    def infer_shape(self, *arguments: Any) -> Any:
        return [(self.size,)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        pulled = self.pulling(*inputs, pt.cast(cotangents[0], "float64"))
        return [pulled, *(DisconnectedType()() for _ in inputs[1:])]


class Weighted(Pulling):
    function, entries = staticmethod(_weighted), (EVALUATE,)


class Pulled(Pulling):
    function, entries = staticmethod(_pulled), (RUN,)


class Units(Vector):
    """The log-likelihood of one copy of each of a chunk's distinct units."""

    function, entries, pulling = staticmethod(_units), (EVALUATE,), Weighted()


class Outputs(Vector):
    """A tape's outputs."""

    function, entries, pulling = staticmethod(_outputs), (RUN,), Pulled()


def _constants(*arrays: Array) -> list[TensorVariable]:
    return [pt.constant(array, dtype=array.dtype.name) for array in arrays]


def _own(x: TensorVariable, tape: Tape, chunk: Chunk) -> TensorVariable:
    """As `Chunk.own`."""
    if not len(chunk.effects):
        return x if x.type.shape == (tape.n_inputs,) else x[: tape.n_inputs]
    picked: TensorVariable = x[
        np.concatenate([np.arange(tape.n_inputs), tape.n_inputs + chunk.effects])
    ]
    return picked


def log_likelihood(x: TensorVariable, tape: Tape, chunks: list[Chunk]) -> TensorVariable:
    shared = _constants(tape.code, tape.constants)
    first, *others = (
        Likelihood().first_output(_own(x, tape, c), *shared, *_constants(c.ints, c.floats))
        for c in chunks
    )
    total: TensorVariable = pt.add(first, *others) if others else first
    return total


def unit_log_likelihoods(x: TensorVariable, tape: Tape, chunks: list[Chunk]) -> TensorVariable:
    shared = _constants(tape.code, tape.constants)
    pieces = [
        Units(len(c.piece(c.floats, UNIT_WEIGHTS)))(
            _own(x, tape, c), *shared, *_constants(c.ints, c.floats)
        )
        for c in chunks
    ]
    joined: TensorVariable = pt.concatenate(pieces)
    return joined


def outputs(x: TensorVariable, tape: Tape) -> TensorVariable:
    return Outputs(tape.n_outputs).first_output(x, *_constants(tape.code, tape.constants))
