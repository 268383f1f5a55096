"""Large panels: a second core, a million subjects, and how the cost of an iteration grows."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslm as blm
from bayeslm.likelihood import starts
from bayeslm.likelihood.binding import bind
from bayeslm.ml.em import Maximiser
from benchmarks import report, synthetic
from benchmarks.harness import Settings, Unavailable, apart, timed, usable_cores
from benchmarks.peers.problem import Array
from benchmarks.report import Target, duration
from benchmarks.synthetic import Shape

_KINDS = {False: "no covariates", True: "two covariates"}
#: The peak comes with reading the panel and the first iterations, so a few are enough.
_FEW_ITERATIONS = 5
_MOST_GIGABYTES = 2


def load_kernel() -> None:
    """Neither the time nor the memory of compiling belongs to a measurement."""
    shape = Shape(200)
    panel = blm.Panel(pd.DataFrame(synthetic.columns(shape)), "id", "time")
    blm.fit_ml(shape.model(False), panel, starts=1, max_iterations=2)


def whole_fit(
    shape: Shape, path: Path, covariates: bool, starts: int | None
) -> tuple[float, Array]:
    """The seconds of a fit, and all of its numbers."""
    load_kernel()
    panel = blm.Panel(synthetic.load(path, covariates), "id", "time")
    seconds, fit = timed(lambda: blm.fit_ml(shape.model(covariates), panel, starts, seed=1))
    return seconds, np.concatenate([[fit.loglik], *(np.ravel(x) for x in fit.params.values())])


def _iteration(model: blm.LatentMarkov, panel: blm.Panel) -> Callable[[], object]:
    bound = bind(model, panel)
    maximiser, point = Maximiser(bound), bound.likelihood(starts.deterministic(bound.structure))
    maximiser.rescore(point)
    return partial(maximiser.step, point)


def peak_bytes() -> int | None:
    """`resource` will not do: its peak carries over from the parent process."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 if found else None


def footprint(
    shape: Shape, path: Path, covariates: bool, settings: Settings
) -> tuple[float, float | None, float]:
    """Seconds an iteration; gigabytes at the peak beyond the frame, and in the frame."""
    frame, model = synthetic.load(path, covariates), shape.model(covariates)
    size = int(frame.memory_usage().sum())
    panel = blm.Panel(frame, "id", "time")
    blm.fit_ml(model, panel, starts=1, max_iterations=_FEW_ITERATIONS)
    peak = peak_bytes()
    beyond = None if peak is None else (peak - size) / 1e9
    return settings.per_call(_iteration(model, panel))[0], beyond, size / 1e9


def iterations(shapes: list[Shape], settings: Settings) -> list[float]:
    panels = (blm.Panel(pd.DataFrame(synthetic.columns(x)), "id", "time") for x in shapes)
    return settings.per_call(*map(_iteration, (x.model(False) for x in shapes), panels))


def _second_core(
    shape: Shape, path: Path, covariates: bool, count: int | None, settings: Settings
) -> None:
    work = f"{shape.subjects:,} subjects, {_KINDS[covariates]}, {count or 'default'} start"
    with report.attempt(f"One fit, {work}{'s' * (count != 1)}") as label:
        if len(usable_cores()) < 2:
            raise Unavailable("there is only one core")
        runs = [
            apart("scale:whole_fit", shape, path, covariates, count, cores=cores)
            for cores in (1, 2) * settings.size(3, 1)
        ]
        one, two = (min(seconds for seconds, _ in runs[at::2]) for at in (0, 1))
        first, second = runs[0][1], runs[1][1]
        ours, peer = f"two cores {duration(two)}", f"one core {duration(one)}"
        report.row(label, ours, peer, one / two, Target(1.6))
        same = np.array_equal(first, second)
        shown = "identical" if same else f"differ by {np.abs(first - second).max():.1e}"
        report.fact("Its results on one core and on two", shown, "identical", same)


def plain_threads() -> float:
    """How much faster two threads do arithmetic that shares nothing: the machine's own limit."""
    arrays = [np.ones(20_000), np.ones(20_000)]

    def work(x: Array) -> None:
        for _ in range(5000):
            np.cos(x, out=x)

    with ThreadPoolExecutor(2) as pool:
        one, two = (timed(lambda run=run: list(run(work, arrays)))[0] for run in (map, pool.map))
    return one / two


def _tenfold(files: dict[Shape, Path], covariates: bool, settings: Settings) -> None:
    times = []
    for shape, path in files.items():
        seconds, beyond, size = apart("scale:footprint", shape, path, covariates, settings)
        times.append((seconds, f"{duration(seconds)} at {shape.subjects:,}"))
        with report.attempt(f"Peak memory, {shape.subjects:,} subjects, {_KINDS[covariates]}") as x:
            if beyond is None:
                raise Unavailable("this system does not report a process's peak memory")
            shown = f"{beyond:.2f} GB beyond a frame of {size:.2f} GB"
            report.fact(x, shown, f"under {_MOST_GIGABYTES} GB", beyond < _MOST_GIGABYTES)
    (small, peer), (large, ours) = times
    label = f"EM iteration on ten times the subjects, {_KINDS[covariates]}"
    report.row(label, ours, peer, large / small, Target(12, True))


def _growth(settings: Settings) -> None:
    base = Shape(settings.size(20_000, 500))
    report.table(
        "Growth of an EM iteration",
        f"One core and no covariates. Each row changes one size of {base.subjects:,} subjects, "
        f"{base.occasions} occasions, {base.states} states and {base.items} items.",
        peer="Unchanged",
    )
    changes = [(name, size * by) for name, size in base._asdict().items() for by in (2, 4)]
    shapes = [base, *(base._replace(**{name: size}) for name, size in changes)]
    first, *others = apart("scale:iterations", shapes, settings, cores=1)
    for (name, size), seconds in zip(changes, others, strict=True):
        report.row(f"{size:,} {name}", duration(seconds), duration(first), seconds / first)


def run(settings: Settings) -> None:
    small = Shape(settings.size(100_000, 2_000))
    large = small._replace(subjects=10 * small.subjects)
    report.table(
        "Scale",
        f"Simulated panels of {small.occasions} waves, {small.items} items and {small.states} "
        "states; the covariates are continuous and act on the initial and transition "
        "probabilities. A fit is all of `fit_ml`, at its best of three. Memory covers the "
        "interpreter, `Panel` and "
        f"a `fit_ml` of {_FEW_ITERATIONS} iterations.",
        peer="Against",
    )
    apart("scale:load_kernel")
    with tempfile.TemporaryDirectory() as folder:
        files = {shape: Path(folder) / f"{shape.subjects}.npz" for shape in (small, large)}
        for shape, path in files.items():
            apart("synthetic:save", shape, path)
        control = f"{apart('scale:plain_threads'):.2f} times one core"
        report.fact("The machine's own gain from a second core", "", peer=control)
        for covariates, count in ((False, None), (False, 1), (True, 1)):
            _second_core(small, files[small], covariates, count, settings)
        for covariates in _KINDS:
            _tenfold(files, covariates, settings)
    _growth(settings)
