"""PyMC models under nutpie: the forward algorithm as a scan, and pymc-extras' marginalisation."""

from __future__ import annotations

from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks.harness import CORES, Unavailable, timed
from benchmarks.peers.problem import Chains, Problem, Values, chain_probabilities, emission


def forward(initial: Any, transition: Any, emitted: Any) -> Any:
    """Each sequence's log-likelihood; ``emitted`` has the axes (time, sequence, state)."""

    def rescale(joint: Any) -> tuple[Any, Any]:
        total = joint.sum(-1)
        return joint / total[:, None], pt.log(total)

    def shared(seen: Any, alpha: Any, matrix: Any) -> tuple[Any, Any]:
        return rescale((alpha @ matrix) * seen)

    def own(seen: Any, matrices: Any, alpha: Any) -> tuple[Any, Any]:
        return rescale((alpha[:, :, None] * matrices).sum(1) * seen)

    alpha, first = rescale(initial * emitted[0])
    varies = transition.ndim > 2
    _, later = pytensor.scan(
        own if varies else shared,
        sequences=[emitted[1:], transition] if varies else [emitted[1:]],
        non_sequences=[] if varies else [transition],
        outputs_info=[alpha, None],
        strict=True,
        return_updates=False,
    )
    return first + later.sum(0)


def _priors(problem: Problem) -> dict[str, Any]:
    values = {name: pm.Dirichlet(name, alpha) for name, alpha in problem.dirichlet.items()}
    return values | {name: pm.Normal(name, 0.0, sigma) for name, sigma in problem.normal.items()}


def scan_model(problem: Problem) -> pm.Model:
    with pm.Model() as model:
        values = _priors(problem)
        initial, transition = chain_probabilities(problem, values, pt.log, pt.special.softmax)
        each = forward(initial, transition, emission(problem, values))
        pm.Potential("loglik", (each * problem.weights).sum())
    return model


def marginalised_model(problem: Problem) -> pm.Model:
    """An observed variable takes no weights, so this model has every subject."""
    import pymc_extras as pmx
    from pymc_extras.distributions import DiscreteMarkovChain

    if problem.designs:
        raise Unavailable(
            "covariates need a transition matrix for each subject and occasion, and "
            "`marginalize` takes one matrix for all"
        )
    copies = problem.weights.astype(int)
    responses = {name: np.repeat(y.T, copies, axis=0) for name, y in problem.responses.items()}
    with pm.Model() as model:
        values = _priors(problem)
        states = DiscreteMarkovChain(
            "states",
            P=values["transition"],
            init_dist=pm.Categorical.dist(values["initial"]),
            shape=next(iter(responses.values())).shape,
        )
        for name, y in responses.items():
            pm.Categorical(f"{name}_observed", values[name][states], observed=y)
    return pmx.marginalize(model, ["states"])


def log_density(model: pm.Model, points: list[Values]) -> list[float]:
    """Without Jacobians. It runs in Python, since compiling would take longer."""
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    function = plain.compile_logp(mode=pytensor.compile.mode.Mode("py", "fast_compile"))
    return [float(function(point)) for point in points]


def _nuts(model: pm.Model, points: list[Values], **settings: Any) -> Chains:
    compiling, compiled = timed(
        lambda: nutpie.compile_pymc_model(model, initial_points=points[0], jitter_rvs=set())
    )
    seconds, trace = timed(
        lambda: nutpie.sample(compiled, cores=CORES, seed=1, progress_bar=False, **settings)
    )
    draws = {name: trace["posterior"][name].to_numpy() for name in points[0]}
    steps = sum(int(trace[x]["n_steps"].sum()) for x in ("warmup_sample_stats", "sample_stats"))
    return Chains(draws, seconds, compiling, steps, log_density(model, points[:3]))


def sample(problem: Problem, points: list[Values], chains: int, tune: int, draws: int) -> Chains:
    """NUTS with nutpie's defaults, from the first of ``points``."""
    return _nuts(scan_model(problem), points, chains=chains, tune=tune, draws=draws)


def probe_marginalised(problem: Problem, points: list[Values], chains: int, draws: int) -> Chains:
    """A few short trajectories: enough to time a gradient inside the sampler, and no more."""
    try:
        model = marginalised_model(problem)
        model.logp()
    except AttributeError as error:
        raise Unavailable(f"this pymc-extras fails under this PyTensor: {error}") from None
    return _nuts(model, points, chains=chains, tune=draws, draws=draws, maxdepth=3)
