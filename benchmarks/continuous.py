"""Continuous time: against R's msm, and on large panels in which no two gaps are alike."""

from __future__ import annotations

import shutil
import statistics
import subprocess
import tempfile
from math import nan
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslm as blm
from benchmarks import report
from benchmarks.cases import Case
from benchmarks.harness import ROOT, Settings, Unavailable, apart, check_equal, timed
from benchmarks.report import Target, duration
from benchmarks.scale import peak_bytes

_VISITS, _MOST_GIGABYTES = 10, 2
_MOVES = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
_ERRORS = [[nan, nan, 0, 0], [nan, nan, nan, 0], [0, nan, nan, 0], [0, 0, 0, 1]]
_MODELS = {
    "cav_markov": blm.LatentMarkov(
        4,
        blm.Known("state"),
        transition=blm.Rates(_MOVES, exact=[4]),
        fixed={"initial": [1, 0, 0, 0]},
    ),
    "cav_misclassified": blm.LatentMarkov(
        4,
        blm.Categorical("state", levels=[1, 2, 3, 4]),
        transition=blm.Rates(np.triu(_MOVES), exact=[4]),
        fixed={"initial": [1, 0, 0, 0], "response_state": _ERRORS},
    ),
}
#: For the large panels, on which few die, so that nearly all have every visit.
_TRUTH = {
    "initial": [1, 0, 0, 0],
    "rate": [[0, 0.1, 0, 0.001], [0, 0, 0.2, 0.002], [0, 0, 0, 0.005], [0, 0, 0, 0]],
    "response_state": [[0.97, 0.03, 0, 0], [0.2, 0.7, 0.1, 0], [0, 0.15, 0.85, 0], [0, 0, 0, 1]],
}


def _fit(name: str, frame: pd.DataFrame) -> blm.Fit:
    fit = blm.fit_ml(_MODELS[name], blm.Panel(frame, "id", "time", align="visits"), starts=1)
    assert fit.converged and np.isfinite(fit.se["rate"]).all()
    return fit


def single_start(name: str, path: Path, repeats: int) -> tuple[float, float, int | None]:
    """The median seconds after one fit that loads the kernel, the log-likelihood, and the peak."""
    frame = pd.read_csv(path)
    loglik = _fit(name, frame).loglik
    seconds = [timed(lambda: _fit(name, frame))[0] for _ in range(repeats)]
    return statistics.median(seconds), loglik, peak_bytes()


def _msm(name: str, path: Path) -> tuple[float, float, str]:
    asked = ["Rscript", "-e", "library(msm)"]
    if not shutil.which("Rscript") or subprocess.run(asked, capture_output=True).returncode:
        raise Unavailable("R with msm is not installed; Debian has r-cran-msm")
    command = ["Rscript", ROOT / "benchmarks" / "peers" / "msm.R", path, name]
    seconds, loglik, version = subprocess.check_output(command, text=True).split()
    return float(seconds), float(loglik), version


def save(subjects: int, path: Path) -> None:
    times = np.random.default_rng(1).uniform(0.2, 1.8, (subjects, _VISITS)).cumsum(axis=1)
    frame = pd.DataFrame({"id": np.arange(subjects).repeat(_VISITS), "time": times.ravel()})
    planned = blm.Panel(frame, "id", "time", align="visits")
    drawn = blm.simulate(_MODELS["cav_misclassified"], _TRUTH, planned, seed=1)
    drawn.frame.to_csv(path, index=False)


def _tenfold(settings: Settings) -> None:
    small, found = settings.size(10_000, 1_000), []
    with tempfile.TemporaryDirectory() as folder:
        for subjects in small, 10 * small:
            apart("continuous:save", subjects, path := Path(folder) / "visits.csv")
            seconds, _, peak = apart(
                "continuous:single_start", "cav_misclassified", path, settings.size(3, 1)
            )
            found.append((seconds, f"{duration(seconds)} at {subjects:,}"))
    (few, peer), (many, ours) = found
    report.row(
        f"Ten times the subjects, of {_VISITS} visits", ours, peer, many / few, Target(12, True)
    )
    with report.attempt(f"Peak memory of the process, {10 * small:,} subjects") as work:
        if peak is None:
            raise Unavailable("this system does not report a process's peak memory")
        met = peak / 1e9 < _MOST_GIGABYTES
        report.fact(work, f"{peak / 1e9:.2f} GB", f"under {_MOST_GIGABYTES} GB", met)


def run(settings: Settings) -> None:
    report.table(
        "Continuous time",
        "`Panel` and `fit_ml(starts=1)` with standard errors, on a data frame in memory; medians. "
        "msm starts near the estimates, and must reach the same log-likelihood.",
        peer="Against",
    )
    for name, model in _MODELS.items():
        with report.attempt(name):
            path = Case("cav.csv", model).path(settings)
            rounds = []
            # Taking turns puts both through the same changes in the machine's speed.
            for _ in range(settings.size(5, 1)):
                theirs, their_loglik, version = _msm(name, path)
                ours, loglik, _ = apart("continuous:single_start", name, path, settings.size(15, 1))
                check_equal("the log-likelihood of msm", loglik, their_loglik, 0.01)
                rounds.append((ours, theirs))
            ours, theirs = np.median(rounds, axis=0)
            peer = f"msm {version} {duration(theirs)}"
            report.row(name, duration(ours), peer, theirs / ours, Target(30))
    _tenfold(settings)
