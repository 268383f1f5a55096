"""The Ops behind `build`: a whole model's likelihood, and its derived quantities, as single nodes.

The model and the data are inputs, not code, so one compiled Op serves every model.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayeslm.bayes.op import CACHE_VERSION, KernelOp
from bayeslm.kernel.chunk import Chunk
from bayeslm.kernel.likelihood import evaluate
from bayeslm.kernel.tape import N_OUTPUTS, run
from bayeslm.kernel.trace import Tape


def _likelihood(x: Any, code: Any, constants: Any, ints: Any, floats: Any) -> Any:
    gradient = np.empty(len(x))
    # Constants arrive read-only, for which numba would compile the kernel again.
    value = evaluate(
        x.copy(),
        code.copy(),
        constants.copy(),
        ints.copy(),
        floats.copy(),
        0.0,
        gradient,
        np.empty(0),
    )
    return np.array(value if value == value else -np.inf), gradient


def _outputs(x: Any, code: Any, constants: Any) -> Any:
    result = np.empty(code[N_OUTPUTS])
    run(code.copy(), constants.copy(), len(x[:0]) + 1, x.copy(), result, len(x) < 0)
    return result


def _pulled(x: Any, code: Any, constants: Any, cotangent: Any) -> Any:
    result = x.copy()
    run(code.copy(), constants.copy(), len(x[:0]) + 1, result, cotangent.copy(), len(x) >= 0)
    return result


class _Fused(KernelOp):
    """``function`` serves the Python and the numba backend. Only the first input has a gradient."""

    function: Any

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], [pt.dvector()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        values = type(self).function(*inputs)
        for cell, value in zip(
            output_storage, values if len(output_storage) > 1 else [values], strict=True
        ):
            cell[0] = value

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[at == 0] * len(node.outputs) for at in range(len(node.inputs))]


class Likelihood(_Fused):
    """The log-likelihood of a chunk, and its gradient from the same backward pass."""

    function = _likelihood

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(
            self, [pt.as_tensor_variable(x) for x in inputs], [pt.dscalar(), inputs[0].type()]
        )

    def infer_shape(self, *arguments: Any) -> Any:
        return [(), arguments[-1][0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        if isinstance(cotangents[1].type, DisconnectedType):
            first = cotangents[0] * outputs[1]
        else:
            first = grad_not_implemented(self, 0, inputs[0])
        return [first, *(DisconnectedType()() for _ in inputs[1:])]


class Outputs(_Fused):
    """A tape's outputs."""

    function = _outputs

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        pulled: Any = Pulled()(*inputs, cotangents[0])
        pulled = pt.specify_shape(pulled, inputs[0].type.shape)
        return [pulled, *(DisconnectedType()() for _ in inputs[1:])]


class Pulled(_Fused):
    """The derivatives of a weighted sum of a tape's outputs."""

    function = _pulled


@register_funcify_default_op_cache_key(_Fused)
def _native(op: _Fused, **_: Any) -> tuple[Any, int]:
    return numba_njit(type(op).function), CACHE_VERSION


def _constants(*arrays: Any) -> list[Any]:
    return [pt.constant(array, dtype=array.dtype.name) for array in arrays]


def log_likelihood(x: Any, tape: Tape, chunks: list[Chunk]) -> Any:
    shared = _constants(tape.code, tape.constants)
    values: list[Any] = [
        Likelihood()(x, *shared, *_constants(chunk.ints, chunk.floats)) for chunk in chunks
    ]
    return pt.add(*(value for value, _ in values)) if len(values) > 1 else values[0][0]


def outputs(x: Any, tape: Tape) -> Any:
    values: Any = Outputs()(x, *_constants(tape.code, tape.constants))
    return pt.specify_shape(values, tape.n_outputs)
