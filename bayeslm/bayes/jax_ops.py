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


def _log_product(logs: jax.Array, probabilities: jax.Array) -> jax.Array:
    """log sum_u exp(logs[u]) probabilities[u, v], with a finite gradient at zeros.

    Each destination is scaled by its own best origin, so no state is lost to underflow.
    """
    logs = logs[..., :, None]
    top = jnp.where(probabilities > 0, logs, -jnp.inf).max(axis=-2, keepdims=True)
    top = jax.lax.stop_gradient(jnp.where(jnp.isfinite(top), top, 0.0))
    most = 0.9 * jnp.log(jnp.finfo(logs.dtype).max)
    mass = (jnp.exp(jnp.minimum(logs - top, most)) * probabilities).sum(axis=-2)
    reached = mass != 0
    return jnp.where(reached, jnp.log(jnp.where(reached, mass, 1.0)), -jnp.inf) + top[..., 0, :]


def _forward(initial: jax.Array, transition: jax.Array, log_emission: jax.Array) -> jax.Array:
    n, n_times, k = log_emission.shape
    moves = jnp.broadcast_to(transition, (len(transition), n_times - 1, k, k))
    first = _log_product(jnp.zeros((n, 1), log_emission.dtype), initial[:, None, :])

    def step(logs: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return _log_product(logs, now[0]) + now[1], None

    later = (jnp.swapaxes(moves, 0, 1), jnp.swapaxes(log_emission[:, 1:], 0, 1))
    last = jax.lax.scan(step, first + log_emission[:, 0], later)[0]
    return _log_product(last, jnp.ones((k, 1), last.dtype))[:, 0]


def _backward(*inputs: jax.Array) -> tuple[jax.Array, ...]:
    loglik, pull = jax.vjp(_forward, *map(jnp.asarray, inputs[:3]))
    return loglik, *pull(jnp.asarray(inputs[3]))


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
