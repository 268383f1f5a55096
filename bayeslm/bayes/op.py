"""`forward_logp`: the forward algorithm as a PyTensor Op, for users' own models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayeslm.errors import ModelError
from bayeslm.kernel.compiler import SOURCE_DIGEST
from bayeslm.kernel.dense import forward_backward
from bayeslm.kernel.selftest import check_dense

#: PyTensor's cache key ignores the kernel's source, so this number stands in for it.
CACHE_VERSION = int(SOURCE_DIGEST, 16) + 1


class KernelOp(Op):
    """An Op on the kernel. PyTensor 2 asks for the gradient by ``L_op``, and 3 by ``pullback``."""

    __props__: tuple[str, ...] = ()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [grad_not_implemented(self, at, x) for at, x in enumerate(inputs)]

    def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
        return self.pullback(inputs, outputs, output_grads)


def _own(array: Any) -> Any:
    return np.array(array, dtype=float, order="C")


class Forward(KernelOp):
    """One log-likelihood a subject; the axes are those of `forward_backward`."""

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(
            self, list(inputs), [pt.vector(dtype="float64", shape=inputs[2].type.shape[:1])]
        )

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = forward_backward(*map(_own, inputs), np.empty(0))[0]

    def infer_shape(self, *arguments: Any) -> Any:
        return [(arguments[-1][2][0],)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return Backward()(*inputs, pt.cast(cotangents[0], "float64"))


class Backward(KernelOp):
    """The derivatives of a weighted sum of `Forward`'s output, from the backward pass."""

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(self, list(inputs), [x.type() for x in inputs[:3]])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        for cell, value in zip(
            output_storage, forward_backward(*map(_own, inputs))[1:], strict=True
        ):
            cell[0] = value

    def infer_shape(self, *arguments: Any) -> Any:
        return list(arguments[-1][:3])


@register_funcify_default_op_cache_key(Forward)
def _forward(op: Any, **_: Any) -> tuple[Any, int]:
    def forward(initial: Any, transition: Any, log_emission: Any) -> Any:
        return forward_backward(
            initial.copy(), transition.copy(), log_emission.copy(), np.empty(0)
        )[0]

    return numba_njit(forward), CACHE_VERSION


@register_funcify_default_op_cache_key(Backward)
def _backward(op: Any, **_: Any) -> tuple[Any, int]:
    def backward(initial: Any, transition: Any, log_emission: Any, weights: Any) -> Any:
        return forward_backward(
            initial.copy(), transition.copy(), log_emission.copy(), weights.copy()
        )[1:]

    return numba_njit(backward), CACHE_VERSION


def forward_logp(initial: Any, transition: Any, log_emission: Any) -> Any:
    """Each subject's log-likelihood, with the hidden states summed out.

    The gradient is exact, and the Op is native in PyTensor's numba backend, so nutpie samples it
    without Python.

    Parameters
    ----------
    initial
        Probabilities, with the axes (state) or (subject, state).
    transition
        Probabilities, with the axes (from_state, to_state), (move, from_state, to_state) or
        (subject, move, from_state, to_state). T occasions have T - 1 moves. A subject or move axis
        of length 1 is shared, so one matrix for each subject is ``matrices[:, None]``.
    log_emission
        Log densities of the responses, with the axes (subject, time, state). Use 0 where a
        response is missing, and after a subject's last occasion.

    Returns
    -------
    TensorVariable
        With the axis (subject).

    Examples
    --------
    >>> import numpy as np
    >>> log_emission = np.log([[[0.9, 0.2], [0.1, 0.8]]])
    >>> logp = forward_logp([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], log_emission)
    >>> np.exp(logp.eval(mode="FAST_COMPILE")).round(4)
    array([0.1425])
    """
    initial, transition, log_emission = (
        pt.cast(
            pt.as_tensor_variable(
                np.array(x) if isinstance(x, list | tuple) and _numeric(x) else x
            ),
            "float64",
        )
        for x in (initial, transition, log_emission)
    )
    for name, array, ranks, axes in (
        ("initial", initial, (1, 2), "([subject,] state)"),
        ("transition", transition, (2, 3, 4), "([[subject,] move,] from_state, to_state)"),
        ("log_emission", log_emission, (3,), "(subject, time, state)"),
    ):
        if array.ndim not in ranks:
            raise ModelError(f"{name} has {array.ndim} axes; forward_logp needs {axes}")
    initial, transition = pt.atleast_Nd(initial, n=2), pt.atleast_Nd(transition, n=4)
    _check_shapes(initial.type.shape, transition.type.shape, log_emission.type.shape)
    check_dense()
    return Forward()(initial, transition, log_emission)


def _numeric(values: Any) -> bool:
    return all(
        _numeric(x) if isinstance(x, list | tuple) else not hasattr(x, "owner") for x in values
    )


def _check_shapes(initial: Any, transition: Any, log_emission: Any) -> None:
    """Refuse what the static shapes already show to be wrong; the kernel checks the rest."""
    subjects, times, states = log_emission
    if len({states, initial[1], *transition[2:]} - {None}) > 1:
        raise ModelError("initial, transition and log_emission differ in their number of states")
    if subjects is not None and {initial[0], transition[0]} - {None, 1, subjects}:
        raise ModelError(
            f"initial and transition need one entry for each of {subjects} subjects, or one for all"
        )
    if times is not None and transition[1] not in (None, 1, times - 1):
        raise ModelError(
            f"transition has {transition[1]} moves, and {times} occasions need {times - 1}; "
            "for one matrix a subject, pass transition[:, None]"
        )
