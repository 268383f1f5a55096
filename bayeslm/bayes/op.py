"""`forward_logp`: the forward algorithm as a PyTensor Op, for users' own models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable
from numpy.typing import ArrayLike
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayeslm.arrays import Floats
from bayeslm.bayes.backends import KernelOp, teach_jax
from bayeslm.errors import ModelError
from bayeslm.kernel.exports import DENSE, LANES
from bayeslm.kernel.selftest import check_dense, check_lanes

#: A tensor, numbers, or a list of either.
Tensor: TypeAlias = TensorVariable | ArrayLike | Sequence[TensorVariable | ArrayLike]
Shape = tuple[int | None, ...]
#: With fewer subjects, most of the vector lanes would be idle.
_FEW_SUBJECTS = 4
_dense, _lanes = DENSE.call, LANES.call


@register_jitable
def _both_ways(
    initial: Floats, transition: Floats, log_emission: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """`dense.forward_backward`, across subjects where they share their matrices."""
    first, moves = np.ascontiguousarray(initial), np.ascontiguousarray(transition)
    logs, weights = np.ascontiguousarray(log_emission), np.ascontiguousarray(weights)
    (n, n_times, k), pull = logs.shape, len(weights) > 0
    starts = first.shape == (1, k) or first.shape == (n, k)
    shared = moves.shape == (1, 1, k, k) or moves.shape == (1, n_times - 1, k, k)
    if starts and shared and n > _FEW_SUBJECTS and n_times > 1:
        loglik, d_first = np.empty(n), np.zeros(first.shape)
        d_moves, d_logs = np.empty(moves.shape), np.empty((n * pull, n_times, k))
        given = (k, first.ravel(), moves.ravel(), logs.ravel(), weights)
        if _lanes((*given, loglik, d_first.ravel(), d_moves.ravel(), d_logs.ravel())):
            return loglik, d_first, d_moves, d_logs
    found: tuple[Floats, Floats, Floats, Floats] = _dense((first, moves, logs, weights))
    return found


def _forward(initial: Floats, transition: Floats, log_emission: Floats) -> Floats:
    return _both_ways(initial, transition, log_emission, np.empty(0))[0]


def _backward(
    initial: Floats, transition: Floats, log_emission: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    return _both_ways(initial, transition, log_emission, weights)


def _by_subject(log_emission: Variable[Any, Any]) -> TensorVariable:
    return pt.vector(dtype="float64", shape=log_emission.type.shape[:1])


class Forward(KernelOp):
    """One log-likelihood a subject; the axes are those of `dense.forward_backward`."""

    function, entries = staticmethod(_forward), (DENSE, LANES)

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(self, list(inputs), [_by_subject(inputs[2])])

    def infer_shape(self, *arguments: Any) -> Any:
        return [(arguments[-1][2][0],)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return Backward().make_node(*inputs, pt.cast(cotangents[0], "float64")).outputs[1:]


class Backward(KernelOp):
    """`Forward`'s output, and the derivatives of its weighted sum."""

    function, entries = staticmethod(_backward), (DENSE, LANES)

    def make_node(self, *inputs: Any) -> Apply[Any]:
        return Apply(self, list(inputs), [_by_subject(inputs[2]), *(x.type() for x in inputs[:3])])

    def infer_shape(self, *arguments: Any) -> Any:
        return [(arguments[-1][2][0],), *arguments[-1][:3]]


@node_rewriter([Forward])
def _one_pass(graph: FunctionGraph, node: Apply[Any]) -> Any:
    """Take the log-likelihoods from the backward pass, unless its weights depend on them."""
    for other, _ in graph.clients[node.inputs[2]]:
        same = isinstance(other.op, Backward) and other.inputs[:3] == node.inputs
        if same and node.outputs[0] not in ancestors(other.inputs[3:]):
            return other.outputs[:1]
    return None


optdb.register("bayeslm_one_pass", in2out(_one_pass), "fast_run", position=48.9)


def forward_logp(initial: Tensor, transition: Tensor, log_emission: Tensor) -> TensorVariable:
    """Each subject's log-likelihood, with the hidden states summed out.

    The gradient is exact. The Op is native in PyTensor's numba backend, so nutpie samples it
    without Python, and under JAX it is made of JAX's own operations.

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
    first, moves, logs = (
        pt.cast(as_tensor(x), "float64") for x in (initial, transition, log_emission)
    )
    for name, array, ranks, axes in (
        ("initial", first, (1, 2), "([subject,] state)"),
        ("transition", moves, (2, 3, 4), "([[subject,] move,] from_state, to_state)"),
        ("log_emission", logs, (3,), "(subject, time, state)"),
    ):
        if array.ndim not in ranks:
            raise ModelError(f"{name} has {array.ndim} axes; forward_logp needs {axes}")
    first, moves = pt.atleast_Nd(first, n=2), pt.atleast_Nd(moves, n=4)
    _check_shapes(first.type.shape, moves.type.shape, logs.type.shape)
    check_dense()
    check_lanes()
    teach_jax()
    return Forward().first_output(first, moves, logs)


def as_tensor(given: Tensor) -> TensorVariable:
    values: Any = np.array(given) if _numeric(given) else given
    return pt.as_tensor_variable(values)


def _numeric(values: object) -> bool:
    """Whether there is no tensor in it."""
    return (
        all(map(_numeric, values))
        if isinstance(values, list | tuple)
        else not isinstance(values, Variable)
    )


def _check_shapes(initial: Shape, transition: Shape, log_emission: Shape) -> None:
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
