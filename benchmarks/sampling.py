"""Effective draws a second, against NUTS on scan models with the same priors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import bayeslm as blm
from bayeslm.estimates.draws import Draws
from benchmarks import report
from benchmarks.cases import CASES
from benchmarks.harness import CORES, Settings, apart, check_density, require, timed
from benchmarks.peers.problem import Array, Chains
from benchmarks.report import Target, duration, number
from benchmarks.translation import Translation

#: One chain a core makes the peers' chains, and so their warm-up, as long as the time allows.
CHAINS = CORES
TUNE, DRAWS = 400, 1000
_CASES = ("srhs_k5", "psid_latent_covariates")
#: Seconds for a peer's whole process, compilation included.
_LIMIT = 600
_SCAN = "PyMC scan under nutpie"
#: Chains of full length would take this peer a quarter of an hour.
_SHORTENED = {("srhs_k5", _SCAN): 250}
_PEERS = {
    _SCAN: ("peers.pymc_scan:sample", ()),
    "NumPyro scan": ("peers.jax_scan:sample", ("jax", "numpyro")),
}


class Speed(NamedTuple):
    ess: float
    seconds: float
    r_hat: float
    tune: int
    draws: int

    @property
    def rate(self) -> float:
        return self.ess / self.seconds

    def __str__(self) -> str:
        return (
            f"{number(self.rate)}/s (ESS {self.ess:.0f} in {duration(self.seconds)}, "
            f"{self.tune} + {self.draws} draws, R-hat {self.r_hat:.2f})"
        )


def _warm_up(draws: int) -> int:
    return round(draws * TUNE / DRAWS)


def sample_ours(name: str, settings: Settings) -> tuple[Speed, Array]:
    """The speed of the whole call, and some of its draws."""
    case = CASES[name]
    panel = case.panel(case.frame(settings))
    # A tiny call loads the kernel and the libraries, which the peers are not charged for either.
    blm.sample(case.model, panel, draws=5, chains=1, seed=1, tune=10, starts=1)
    draws, starts = settings.size((DRAWS, None), (50, 2))
    tune = _warm_up(draws)
    seconds, posterior = timed(
        lambda: blm.sample(case.model, panel, draws, CHAINS, seed=1, tune=tune, starts=starts)
    )
    found = posterior.diagnostics
    return Speed(
        found["ess_bulk"], seconds, found["r_hat"], tune, draws
    ), posterior._estimate.thetas(3)


def _speed(case: Translation, chains: Chains, draws: int) -> Speed:
    """The peer's draws go through bayeslm's own report, so the ESS is over the same quantities."""
    theta = np.array(
        [
            case.from_peer({name: x[at] for name, x in chains.draws.items()})
            for at in np.ndindex(CHAINS, draws)
        ]
    ).reshape(CHAINS, draws, -1)
    stats = {"diverging": np.zeros((CHAINS, draws), dtype=bool)}
    drawn = Draws(case.structure, case.panel, case.bound.n_subjects, theta, stats, [], {})
    found = blm.Posterior(drawn).diagnostics
    return Speed(found["ess_bulk"], chains.seconds, found["r_hat"], _warm_up(draws), draws)


def _compare(name: str, settings: Settings) -> None:
    case = Translation(name, settings)
    ours, thetas = apart("sampling:sample_ours", name, settings)
    # A draw, rather than the mode itself: nutpie takes its first mass matrix from the gradient.
    points = [case.to_peer(theta) for theta in thetas]
    density = [case.bound.posterior(theta, jacobian=False).value for theta in thetas[:3]]
    limit = None if settings.peer_draws else _LIMIT
    rates, steps = {}, {}
    for peer, (target, packages) in _PEERS.items():
        with report.attempt(f"{name}, {peer}") as label:
            require(*packages)
            draws = settings.peer_draws or settings.size(_SHORTENED.get((name, peer), DRAWS), 10)
            chains = apart(
                target, case.problem, points, CHAINS, _warm_up(draws), draws, limit=limit
            )
            check_density(peer, density, chains.log_density)
            speed = _speed(case, chains, draws)
            rates[peer], steps[peer] = speed.rate, chains.steps / chains.seconds
            shown = f"{speed}, after {duration(chains.compiling)} compiling"
            report.row(label, str(ours), shown, ours.rate / speed.rate)

    def against(label: str, rate: float, remark: str, target: Target | None = None) -> None:
        shown = f"{number(rate)}/s ({remark})"
        report.row(label, f"{number(ours.rate)}/s", shown, ours.rate / rate, target)

    if len(rates) == len(_PEERS):
        better = max(rates, key=rates.__getitem__)
        against(f"{name}, the better of the two", rates[better], better, Target(25))
    else:
        report.fact(f"{name}, the better of the two", str(ours), peer="not measured: needs both")
    with report.attempt(f"{name}, pymc-extras' `DiscreteMarkovChain`") as label:
        require("pymc-extras")
        probe = (case.problem, points, CHAINS, settings.size(15, 3))
        chains = apart("peers.pymc_scan:probe_marginalised", *probe, limit=_LIMIT)
        check_density("pymc-extras", density, chains.log_density)
        speed_of_steps = chains.steps / chains.seconds
        remark = f"{number(speed_of_steps)} gradients a second"
        if _SCAN in rates:
            rate = rates[_SCAN] * speed_of_steps / steps[_SCAN]
            against(label, rate, f"estimated from {remark} against {number(steps[_SCAN])}")
        else:
            report.fact(label, str(ours), peer=remark)


def run(settings: Settings) -> None:
    report.table(
        "Sampling",
        f"Smallest bulk ESS a second over the quantities that bayeslm reports, with {CHAINS} "
        "chains and warm-up included. The ratio is bayeslm's over the peer's. bayeslm's time is "
        "the whole `sample` call, EM starts included. The peers' leaves out compilation; they "
        "start inside the same mode and keep their samplers' defaults. "
        "Where their chains are short their ESS is rough, and "
        "`--peer-draws` lengthens them. pymc-extras has the scan model's density and sampler, so "
        "its figure is the scan model's, scaled by the gradients that each evaluates a second.",
    )
    for name in _CASES:
        with report.attempt(name):
            _compare(name, settings)
