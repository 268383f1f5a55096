"""What lets an Op on the kernel run under each of PyTensor's backends and versions.

This module holds the uses of PyTensor's numba dispatch, which is not a public part of it.
"""

from __future__ import annotations

import hashlib
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, cast

from pytensor.compile.mode import optdb
from pytensor.gradient import grad_not_implemented
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from bayeslm.kernel.compiler import SOURCE_DIGEST
from bayeslm.kernel.linking import Linked

_SOURCES = [Path(__file__).with_name(name).read_bytes() for name in ("op.py", "fused.py")]
#: PyTensor's cache key ignores the source of an Op and of the kernel, so this number stands in.
_CACHE_VERSION = int(
    hashlib.sha256(b"".join([SOURCE_DIGEST.encode(), *_SOURCES])).hexdigest()[:12], 16
)


class KernelOp(Op):
    """``function`` serves Python and numba, and calls only the kernel's ``entries``.

    PyTensor 2 asks for the gradient by ``L_op``, and 3 by ``pullback``.
    """

    __props__: tuple[str, ...] = ()
    function: ClassVar[Callable[..., Any]]
    entries: ClassVar[tuple[Linked, ...]]

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        values = type(self).function(*inputs)
        for cell, value in zip(
            output_storage, values if len(output_storage) > 1 else [values], strict=True
        ):
            cell[0] = value

    def first_output(self, *inputs: TensorVariable) -> TensorVariable:
        return cast(TensorVariable, self.make_node(*inputs).outputs[0])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [grad_not_implemented(self, at, x) for at, x in enumerate(inputs)]

    def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
        return self.pullback(inputs, outputs, output_grads)


@register_funcify_default_op_cache_key(KernelOp)
def _native(op: KernelOp, **_: object) -> tuple[Callable[..., Any], int]:
    for entry in op.entries:
        entry.publish()
    return numba_njit(type(op).function), _CACHE_VERSION


def teach_jax() -> None:
    """Register the Ops' JAX versions, if that backend is in use. It is slow to import."""
    if "pytensor.link.jax.dispatch" in sys.modules:
        importlib.import_module("bayeslm.bayes.jax_ops")


class _BeforeJax(GraphRewriter):
    """Changes nothing, but runs before any graph is turned into JAX."""

    def apply(self, fgraph: Any) -> None:
        if any(isinstance(node.op, KernelOp) for node in fgraph.apply_nodes):
            importlib.import_module("bayeslm.bayes.jax_ops")


optdb.register("bayeslm_jax", _BeforeJax(), "jax", position=0.01)
