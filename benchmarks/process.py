"""Whole processes on a small panel, where importing and compiling are the cost."""

from __future__ import annotations

import json
import os
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import bayeslm as blm
from benchmarks import report
from benchmarks.cases import CASES, categorical
from benchmarks.harness import Settings, apart, check_density, python, timed
from benchmarks.report import Target, duration

_POSTERIOR = """
import sys
import bayeslm as blm

panel = blm.read_panel(sys.argv[1], id="id", time="time", weights="count")
model = blm.LatentMarkov(3, blm.Ordinal("use"), transition=blm.Transition("tridiagonal"))
print(blm.sample(model, panel, tune=int(sys.argv[2]), draws=int(sys.argv[3]), seed=1).summary())
"""
_BUILT = """
import sys
import pymc as pm
import bayeslm as blm

panel = blm.read_panel(sys.argv[1], id="id", time="time", weights="count")
with blm.build(blm.LatentMarkov(3, blm.Categorical("use")), panel):
    pm.sample(tune=int(sys.argv[2]), draws=int(sys.argv[3]), random_seed=1, progressbar=False)
"""
_PRIORS_ALONE = """
import sys
import numpy as np
import pymc as pm

with pm.Model():
    for name, shape in (("initial", 3), ("transition", (3, 3)), ("response_use", (3, 3))):
        pm.Dirichlet(name, np.ones(shape))
    pm.sample(tune=int(sys.argv[2]), draws=int(sys.argv[3]), random_seed=1, progressbar=False)
"""
_MODEL_FILE = """
[data]
id = "id"
time = "time"
weights = "count"

[model]
states = 3
measurement = [{ family = "categorical", items = ["use"] }]
"""
#: The target with empty caches is "about 20 s", read as no more than a quarter over.
_COLD_SECONDS = 25


class Caches:
    """Compilation caches of their own, empty until a process has run with them."""

    def __init__(self, folder: Path, kernel: bool) -> None:
        self.folder = folder
        flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={folder / 'pytensor'}"]
        self.environment = {"PYTENSOR_FLAGS": ",".join(filter(None, flags))}
        if kernel:
            self.environment["NUMBA_CACHE_DIR"] = str(folder / "numba")

    def once(self, arguments: Sequence[object]) -> tuple[float, str]:
        """A process's seconds and standard error."""
        seconds, done = timed(lambda: python(arguments, environment=self.environment))
        return seconds, done.stderr

    def typical(self, arguments: Sequence[object], repeats: int) -> float:
        return statistics.median(self.once(arguments)[0] for _ in range(repeats))


@contextmanager
def empty_caches(kernel: bool = True) -> Iterator[Caches]:
    with tempfile.TemporaryDirectory() as folder:
        yield Caches(Path(folder), kernel)


def loaded_by_fit_ml(settings: Settings) -> list[str]:
    case = CASES["marijuana_k3"]
    blm.fit_ml(case.model, case.panel(case.frame(settings)), starts=2, seed=1).summary()
    return [name for name in ("pymc", "pytensor") if name in sys.modules]


def compilations(settings: Settings) -> tuple[int, int]:
    """How many other fits were made, and how many functions numba compiled for them."""
    from numba.core import event

    first, second = CASES["marijuana_k3"], CASES["psid_latent_covariates"]
    marijuana, psid = (case.panel(case.frame(settings)) for case in (first, second))
    fits = [(categorical(states, ["use"]), marijuana) for states in (1, 2, 4, 9)]
    fits += [(categorical(3, ["fertility", "employment"]), psid), (second.model, psid)]
    with event.install_recorder("numba:compile") as recorder:
        for model, panel in fits:
            blm.fit_ml(model, panel, starts=2, seed=1)
    return len(fits), sum(seen.is_start for _, seen in recorder.buffer)


def _checked_priors(settings: Settings, caches: Caches) -> str:
    """bayeslm's priors as JSON, once the peer's density with them has proved to be bayeslm's."""
    from bayeslm.likelihood.binding import bind

    case = CASES["marijuana_tridiagonal"]
    panel = case.panel(case.frame(settings))
    priors = {
        name: {key: np.array(value).tolist() for key, value in prior.arguments.items()}
        for name, prior in case.model.priors_for(panel).items()
    }
    bound = bind(case.model, panel)
    thetas = np.random.default_rng(1).standard_normal((3, bound.structure.size))
    points = [bound.structure.values(theta) for theta in thetas]
    arguments = (str(case.path(settings)), priors, points)
    theirs = apart("peers.tridiagonal:log_density", *arguments, environment=caches.environment)
    ours = [bound.posterior(theta, jacobian=False).value for theta in thetas]
    check_density("the PyMC scan model", ours, theirs)
    return json.dumps(priors)


def _posterior(label: str, settings: Settings) -> None:
    path = CASES["marijuana_tridiagonal"].path(settings)
    with empty_caches() as scratch:
        priors = _checked_priors(settings, scratch)
    lengths = settings.size((400, 1000), (20, 50))
    with empty_caches() as our_caches, empty_caches() as their_caches:
        for state, repeats in (("empty caches", 1), ("warm", settings.size(3, 1))):
            ours = our_caches.typical(["-c", _POSTERIOR, path, *lengths], repeats)
            script = ["-m", "benchmarks.peers.tridiagonal", path, priors, *lengths]
            theirs = their_caches.typical(script, repeats)
            peer = f"PyMC scan under nutpie {duration(theirs)}"
            report.row(f"{label}, {state}", duration(ours), peer, ours / theirs, Target(0.2, True))


def _in_pymc(label: str, settings: Settings) -> None:
    """The kernel is compiled once for an installation, so only PyTensor's cache starts empty."""
    arguments = [CASES["marijuana_k3"].path(settings), *settings.size((1000, 1000), (20, 20))]
    apart("process:loaded_by_fit_ml", settings)
    with empty_caches(kernel=False) as our_caches, empty_caches(kernel=False) as their_caches:
        for state, repeats in (("the first time", 1), ("again", settings.size(3, 1))):
            ours = our_caches.typical(["-c", _BUILT, *arguments], repeats)
            theirs = their_caches.typical(["-c", _PRIORS_ALONE, *arguments], repeats)
            peer = f"its priors alone {duration(theirs)}"
            report.row(f"{label}, {state}", duration(ours), peer, ours / theirs, Target(1.5, True))


def _maximum_likelihood(label: str, settings: Settings) -> None:
    path, repeats = CASES["marijuana_k3"].path(settings), settings.size(7, 1)
    with empty_caches() as caches:
        model = caches.folder / "model.toml"
        model.write_text(_MODEL_FILE)
        command = ["-m", "bayeslm", "fit", model, path, "--method", "ml"]
        cold, messages = caches.once(command)
        said = "compiling" in messages
        report.fact(
            f"{label}, empty caches",
            f"{duration(cold)}, {'with' if said else 'without'} a message",
            f"about 20 s (at most {_COLD_SECONDS}), with a message that it is compiling",
            said and cold <= _COLD_SECONDS,
        )
        ours = caches.typical(command, repeats)
        imports = caches.typical(["-c", "import numba, pandas, xarray"], repeats)
        peer = f"importing numba, pandas and xarray {duration(imports)}"
        report.row(f"{label}, warm", duration(ours), peer, ours / imports, Target(2, True))
        # These caches have seen one model on one panel, so they can hide no compilation.
        with report.attempt("Other states and other data in `fit_ml`") as work:
            fits, count = apart("process:compilations", settings, environment=caches.environment)
            report.fact(work, f"{count} compilations in {fits} fits", "none", count == 0)


def run(settings: Settings) -> None:
    report.table(
        "Whole process",
        "From starting Python to the printed summary. The ratio is bayeslm's time over the "
        "peer's. Warm times are medians. Both posteriors have four chains of the same length.",
    )
    with report.attempt("marijuana_tridiagonal posterior") as label:
        _posterior(label, settings)
    with report.attempt("`pm.sample` on `build`'s marijuana_k3") as label:
        _in_pymc(label, settings)
    with report.attempt("marijuana_k3 by `--method ml`") as label:
        _maximum_likelihood(label, settings)
