"""The Ops under JAX. Importing this module registers them.

`forward_logp` is written in JAX's own operations, and so runs on any device. The Ops of `build`
call back to the kernel on the processor.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from bayeslm.bayes import fused
from bayeslm.bayes.op import Backward, Forward

Function = Callable[..., Any]


def _log_sum(logs: jax.Array, axis: int) -> jax.Array:
    return jax.scipy.special.logsumexp(logs, axis=axis)


def _by_time(transition: jax.Array, log_emission: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each move's log matrices and the emissions after it, with time as the first axis."""
    _, n_times, k = log_emission.shape
    moves = jnp.broadcast_to(jnp.log(transition), (len(transition), n_times - 1, k, k))
    return jnp.swapaxes(moves, 0, 1), jnp.swapaxes(log_emission[:, 1:], 0, 1)


def _filtered(
    initial: jax.Array, transition: jax.Array, log_emission: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """log P(state, responses so far) at the last occasion, and at each earlier one."""

    def step(logs: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return _log_sum(logs[:, :, None] + now[0], 1) + now[1], logs

    first = jnp.log(initial) + log_emission[:, 0]
    return jax.lax.scan(step, first, _by_time(transition, log_emission))


def _backward(*inputs: jax.Array) -> tuple[jax.Array, ...]:
    """Written out, since JAX's own derivative of the logs fails at a probability of zero."""
    initial, transition, log_emission, weights = map(jnp.asarray, inputs)
    last, earlier = _filtered(initial, transition, log_emission)
    loglik = _log_sum(last, 1)

    def step(logs: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return _log_sum(now[0] + (now[1] + logs)[:, None], 2), logs

    def weighted(logs: jax.Array, like: jax.Array) -> jax.Array:
        """The subjects' shares of their likelihoods, summed over the axes that ``like`` shares."""
        each = (-1, *[1] * (logs.ndim - 1))
        shares = jnp.exp(jnp.minimum(logs - loglik.reshape(each), 0.9 * largest))
        shares = jnp.where(jnp.isfinite(loglik).reshape(each), shares * weights.reshape(each), 0)
        return shares.sum([at for at, size in enumerate(like.shape) if size == 1], keepdims=True)

    largest, moves = jnp.log(jnp.finfo(last.dtype).max), _by_time(transition, log_emission)
    first, later = jax.lax.scan(step, jnp.zeros_like(last), moves, reverse=True)
    pairs = earlier[..., None] + (moves[1] + later)[:, :, None]
    states = jnp.concatenate([earlier, last[None]]) + jnp.concatenate([first[None], later])
    return (
        loglik,
        weighted(log_emission[:, 0] + first, initial),
        weighted(jnp.swapaxes(pairs, 0, 1), transition),
        weighted(jnp.swapaxes(states, 0, 1), log_emission),
    )


_forward = jax.custom_vjp(lambda *inputs: _log_sum(_filtered(*inputs)[0], 1))
_forward.defvjp(
    lambda *inputs: (_forward(*inputs), inputs),
    lambda inputs, weights: _backward(*inputs, weights)[1:],
)
jax_funcify.register(Forward)(lambda op, **_: lambda *x: _forward(*map(jnp.asarray, x)))
jax_funcify.register(Backward)(lambda op, **_: _backward)


def _callback(op: fused.Fused, node: Any, shapes: Any) -> Function:
    """The Op as a function of x, and of any weights. The constants stay outside JAX."""
    stop = len(node.inputs) - isinstance(node.op, fused.Pulling)
    constants = [x.data for x in node.inputs[1:stop]]

    def call(x: jax.Array, *weights: jax.Array) -> Any:
        def host(x: jax.Array, *weights: jax.Array) -> Any:
            arrays = (np.array(each, dtype=float) for each in weights)
            found = type(op).function(np.array(x, dtype=float), *constants, *arrays)
            return jax.tree.map(partial(np.asarray, dtype=x.dtype), found)

        results = jax.tree.map(lambda size: jax.ShapeDtypeStruct(size.shape, x.dtype), shapes(x))
        return jax.pure_callback(host, results, x, *weights, vmap_method="sequential")

    return call


@jax_funcify.register(fused.Likelihood)
def _likelihood(op: fused.Likelihood, node: Any, **_: object) -> Function:
    call = _callback(op, node, lambda x: (np.empty(()), x))
    both = jax.custom_jvp(call)

    @both.defjvp
    def slope(primals: Any, tangents: Any) -> Any:
        value, gradient = call(*primals)
        # The gradient has no derivative of its own here.
        return (value, gradient), (gradient @ tangents[0], jnp.zeros_like(gradient))

    return lambda x, *constants: both(jnp.asarray(x))


@jax_funcify.register(fused.Pulling)
def _pulling(op: fused.Pulling, node: Any, **_: object) -> Function:
    call = _callback(op, node, lambda x: x)
    return lambda x, *rest: call(jnp.asarray(x), rest[-1])


@jax_funcify.register(fused.Vector)
def _vector(op: fused.Vector, node: Any, **_: object) -> Function:
    call, pull = (
        _callback(op, node, lambda x: np.empty(op.size)),
        _callback(op.pulling, node, lambda x: x),
    )
    values = jax.custom_vjp(call)
    values.defvjp(lambda x: (call(x), x), lambda x, weights: (pull(x, weights),))
    return lambda x, *constants: values(jnp.asarray(x))
