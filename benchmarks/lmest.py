"""Single starts against LMest, an R package. Its figures are quoted, not measured in this run."""

from __future__ import annotations

import statistics
from typing import NamedTuple

import bayeslm as blm
from benchmarks import report
from benchmarks.cases import CASES
from benchmarks.harness import Settings, apart, timed
from benchmarks.report import Target, duration


class Quoted(NamedTuple):
    seconds: float
    loglik: float


#: LMest 3.2.5, one start, on a two-core machine.
QUOTED = {
    "srhs_k5": Quoted(4.7, -63153.92),
    "srhs_latent_covariates_k3": Quoted(11.2, -65946.97),
    "srhs_latent_covariates_k5": Quoted(34.3, -62426.58),
    "criminal_k4": Quoted(102, -22112.48),
    # Known only as about 15 below the maximum of -13904.09.
    "rlms_mixed": Quoted(145, -13919),
}
#: The quoted log-likelihoods are rounded.
_ROUNDING = 0.01


def single_start(name: str, settings: Settings) -> tuple[float, float]:
    """The median seconds from a data frame to a fit, and the log-likelihood."""
    case = CASES[name]
    frame = case.frame(settings)
    # The first call in a process imports libraries and loads the kernel.
    blm.fit_ml(case.model, case.panel(frame), starts=1, max_iterations=1)
    runs = [
        timed(lambda: blm.fit_ml(case.model, case.panel(frame), starts=1))
        for _ in range(settings.size(5, 1))
    ]
    return statistics.median(seconds for seconds, _ in runs), runs[0][1].loglik


def run(settings: Settings) -> None:
    report.table(
        "LMest",
        "`Panel` and `fit_ml(starts=1)` on a data frame in memory. The ratio is LMest's time over "
        "bayeslm's, and only a guide: LMest's figures are quoted from another run.",
        peer="LMest 3.2.5",
    )
    for name, quoted in QUOTED.items():
        with report.attempt(name):
            seconds, loglik = apart("lmest:single_start", name, settings)
            ratio = quoted.seconds / seconds
            report.row(name, duration(seconds), f"{quoted.seconds:g} s", ratio, Target(30))
            high = loglik >= quoted.loglik - _ROUNDING
            work = f"{name}, log-likelihood"
            report.fact(work, f"{loglik:.2f}", "at least as high", high, str(quoted.loglik))
