"""The forward algorithm as a JAX scan in double precision, alone and under NumPyro's NUTS."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import timed
from benchmarks.peers.problem import Chains, Problem, Values, chain_probabilities, emission

jax.config.update("jax_enable_x64", True)


def loglik(problem: Problem, values: dict[str, Any]) -> Any:
    initial, transition = chain_probabilities(problem, values, jnp.log, jax.nn.softmax)
    emitted = emission(problem, values)

    def rescale(joint: Any) -> tuple[Any, Any]:
        total = joint.sum(-1)
        return joint / total[:, None], jnp.log(total)

    def step(alpha: Any, now: tuple[Any, Any]) -> tuple[Any, Any]:
        seen, own = now
        moved = alpha @ transition if own is None else (alpha[:, :, None] * own).sum(1)
        return rescale(moved * seen)

    alpha, first = rescale(initial * emitted[0])
    _, later = jax.lax.scan(step, alpha, (emitted[1:], transition if problem.designs else None))
    return (first + later.sum(0)) @ problem.weights


def loglik_and_gradient(problem: Problem, values: Values) -> Callable[[], Any]:
    """A compiled evaluation at ``values``, from unconstrained parameters to their gradient."""

    def unconstrained(free: dict[str, Any]) -> Any:
        probabilities = {name: jax.nn.softmax(free[name]) for name in problem.dirichlet}
        return loglik(problem, free | probabilities)

    point = jax.device_put(values | {name: np.log(values[name]) for name in problem.dirichlet})
    function = jax.jit(jax.value_and_grad(unconstrained))
    return lambda: jax.block_until_ready(function(point))


def _model(problem: Problem) -> None:
    import numpyro
    import numpyro.distributions as dist

    priors = {name: dist.Dirichlet(alpha) for name, alpha in problem.dirichlet.items()}
    priors |= {name: dist.Normal(0.0, sigma) for name, sigma in problem.normal.items()}
    values = {name: numpyro.sample(name, prior.to_event()) for name, prior in priors.items()}
    numpyro.factor("loglik", loglik(problem, values))


def sample(problem: Problem, points: list[Values], chains: int, tune: int, draws: int) -> Chains:
    return run_nuts(partial(_model, problem), points, chains, tune, draws)


def run_nuts(
    model: Callable[[], None], points: list[Values], chains: int, tune: int, draws: int
) -> Chains:
    """NUTS with NumPyro's defaults, from the first of ``points``."""
    import numpyro
    from numpyro.infer import NUTS, init_to_value, util

    numpyro.set_host_device_count(chains)
    density = jax.jit(lambda values: util.log_density(model, (), {}, values)[0])
    kernel = NUTS(model, init_strategy=init_to_value(values=points[0]))

    # This is MCMC(chain_method="parallel") spelled out, so that compiling can be timed apart.
    def chain(key: Any) -> tuple[Any, Any]:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        _, (z, steps) = jax.lax.scan(
            step, kernel.init(key, tune, None, (), {}), length=tune + draws
        )
        kept = jax.tree.map(lambda x: x[tune:], z)
        return jax.vmap(kernel.postprocess_fn((), {}))(kept), steps.sum()

    keys = jax.random.split(jax.random.key(1), chains)
    compiling, compiled = timed(lambda: jax.pmap(chain).lower(keys).compile())
    seconds, (found, steps) = timed(lambda: jax.device_get(compiled(keys)))
    return Chains(
        found, seconds, compiling, int(steps.sum()), [float(density(x)) for x in points[:3]]
    )
