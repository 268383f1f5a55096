"""The inner loop on one core: a log-likelihood with its gradient, and an EM iteration."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bayeslm as blm
from bayeslm.likelihood import starts
from bayeslm.ml.em import Maximiser
from benchmarks import report
from benchmarks.harness import Settings, apart, check_equal, require, timed
from benchmarks.peers.problem import Array, Problem, Values
from benchmarks.report import Target, duration
from benchmarks.translation import Translation


def _somewhere(case: Translation) -> Array:
    """A point with no symmetry and no zero slope, at which a wrong peer cannot agree by luck."""
    theta = starts.deterministic(case.structure)
    return theta + 0.1 * np.random.default_rng(1).standard_normal(len(theta))


def _through_op(problem: Problem, values: Values) -> Callable[[], Any]:
    """The same evaluation as a user would write it with `forward_logp`."""
    import pytensor
    import pytensor.tensor as pt

    free = {name: pt.tensor(name, shape=x.shape) for name, x in values.items()}
    emitted = sum(
        pt.special.log_softmax(free[name], axis=-1).T[y.T] for name, y in problem.responses.items()
    )
    initial, transition = (pt.special.softmax(free[x], axis=-1) for x in ("initial", "transition"))
    total = (blm.forward_logp(initial, transition, emitted) * problem.weights).sum()
    inputs = list(free.values())
    function = pytensor.function(inputs, [total, *pytensor.grad(total, inputs)], mode="NUMBA")
    return partial(function, *map(np.log, values.values()))


def against_jax(name: str, settings: Settings, op: bool) -> list[float]:
    """Seconds for bayeslm, by its own kernel or through the ``op``, and for JAX."""
    from benchmarks.peers import jax_scan

    case = Translation(name, settings)
    theta = _somewhere(case)
    point, values = case.bound.likelihood(theta), case.to_peer(theta)
    theirs = jax_scan.loglik_and_gradient(case.problem, values)
    value, gradient = theirs()
    check_equal("JAX's log-likelihood", point.value, value)
    for item in case.problem.responses:
        # Theta leaves out the logit of the first category.
        own = point.gradient[case.structure.slices[item]]
        check_equal("JAX's gradient", own, gradient[item][:, 1:].ravel())
    ours: Callable[[], Any] = partial(case.bound.likelihood, theta)
    if op:
        ours = _through_op(case.problem, values)
        check_equal("forward_logp's log-likelihood", point.value, ours()[0])
    return settings.per_call(ours, theirs)


def against_hmmlearn(name: str, settings: Settings) -> tuple[float, float, str]:
    """Seconds an iteration for bayeslm and for hmmlearn's faster implementation, and its name."""
    from hmmlearn.hmm import CategoricalHMM

    case = Translation(name, settings)
    theta, maximiser = _somewhere(case), Maximiser(case.bound)
    point, values = case.bound.likelihood(theta), case.to_peer(theta)
    ((item, y),) = case.problem.responses.items()
    # hmmlearn takes no weights, so it gets every subject.
    subjects = np.repeat(y.T, case.problem.weights.astype(int), axis=0)
    lengths = np.full(len(subjects), len(y))
    # Several iterations a call spread the cost of its checks on the input.
    iterations = settings.size(5, 2)

    def iteration(implementation: str) -> float:
        peer = CategoricalHMM(
            case.model.states,
            n_iter=iterations,
            tol=-np.inf,
            init_params="",
            implementation=implementation,
        )
        peer.startprob_, peer.transmat_ = values["initial"].copy(), values["transition"].copy()
        peer.emissionprob_ = values[item].copy()
        seconds, _ = timed(lambda: peer.fit(subjects.reshape(-1, 1), lengths))
        first_two = [point.value, maximiser.step(point).value]
        check_equal("hmmlearn's log-likelihoods", first_two, list(peer.monitor_.history)[:2])
        return seconds / iterations

    theirs, which = min((iteration(x), x) for x in ["log", *["scaling"] * settings.size(3, 1)])
    return settings.per_call(lambda: maximiser.step(point))[0], theirs, which


def run(settings: Settings) -> None:
    report.table(
        "Gradient and EM iteration",
        "One core. The ratio is the peer's time over bayeslm's. JAX runs a jitted scan in double "
        "precision on the same distinct sequences and distinct covariate rows.",
    )
    for work, name, op in (
        ("Log-likelihood and gradient", "srhs_k5", False),
        ("Log-likelihood and gradient", "srhs_latent_covariates_k5", False),
        ("The same through `forward_logp` in numba mode", "srhs_k5", True),
    ):
        with report.attempt(f"{work}, {name}") as label:
            require("jax")
            ours, theirs = apart("gradient:against_jax", name, settings, op, cores=1)
            target = Target(3 if op else 15)
            report.row(label, duration(ours), f"JAX {duration(theirs)}", theirs / ours, target)
    with report.attempt("EM iteration, srhs_k5") as label:
        require("hmmlearn")
        ours, theirs, which = apart("gradient:against_hmmlearn", "srhs_k5", settings, cores=1)
        peer = f"hmmlearn ({which}) {duration(theirs)}"
        report.row(label, duration(ours), peer, theirs / ours, Target(300))
    with report.attempt("`import bayeslm` and `fit_ml` load no PyMC") as label:
        loaded = apart("process:loaded_by_fit_ml", settings)
        report.fact(label, ", ".join(loaded) or "none loaded", "none", not loaded)
