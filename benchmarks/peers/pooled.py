"""Two hidden states whose moves have an effect for each school, under NumPyro's NUTS."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.jax_scan import run_nuts
from benchmarks.peers.problem import Array, Chains, Values


class Schools(NamedTuple):
    #: Binary, with the axes (time, subject, item).
    responses: Array
    school: Array
    #: The arguments of the priors: Dirichlet's, and the half-normal's of the deviations.
    dirichlet: dict[str, Array]
    sigma: float
    centred: bool


def _model(data: Schools) -> None:
    import numpyro
    import numpyro.distributions as dist

    values = {x: numpyro.sample(x, dist.Dirichlet(y).to_event()) for x, y in data.dirichlet.items()}
    sd = numpyro.sample("sd", dist.HalfNormal(data.sigma).expand([2]).to_event())
    normal = dist.Normal(0.0, sd if data.centred else 1.0).expand([data.school.max() + 1, 2])
    effects = numpyro.sample("effects", normal.to_event()) * (1.0 if data.centred else sd)
    baseline = values["transition_baseline"]
    logits = jnp.log(jnp.array([baseline[0, 1] / baseline[0, 0], baseline[1, 0] / baseline[1, 1]]))
    leaving = jax.nn.sigmoid(logits + effects)[data.school]
    items = [x for name, x in values.items() if name.startswith("response")]
    emitted = jnp.prod(jnp.stack([x.T[data.responses[..., j]] for j, x in enumerate(items)]), 0)

    def rescale(joint: Any) -> tuple[Any, Any]:
        total = joint.sum(-1)
        return joint / total[:, None], jnp.log(total).sum()

    def step(alpha: Any, seen: Any) -> tuple[Any, Any]:
        left = alpha * leaving
        return rescale((alpha - left + left[:, ::-1]) * seen)

    alpha, first = rescale(values["initial"] * emitted[0])
    numpyro.factor("loglik", first + jax.lax.scan(step, alpha, emitted[1:])[1].sum())


def sample(data: Schools, points: list[Values], chains: int, tune: int, draws: int) -> Chains:
    """The ``points`` and the draws hold the effects themselves, however they are sampled."""
    scale = [1.0 if data.centred else x["sd"] for x in points]
    starts = [x | {"effects": x["effects"] / y} for x, y in zip(points, scale, strict=True)]
    found = run_nuts(lambda: _model(data), starts, chains, tune, draws)
    if data.centred:
        return found
    effects = found.draws["effects"] * found.draws["sd"][..., None, :]
    jacobians = [len(x["effects"]) * np.log(x["sd"]).sum() for x in points]
    return found._replace(
        draws=found.draws | {"effects": effects},
        log_density=list(np.subtract(found.log_density, jacobians)),
    )
