"""Timing, and running a measurement in a process of its own.

Libraries size their thread pools when they load, and leave threads and memory behind. So each
measurement gets a new process, which is given its cores before it imports anything.
"""

from __future__ import annotations

import importlib.util
import itertools
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
ROOT = Path(__file__).resolve().parent.parent
#: What everything runs on, unless a row says "one core".
CORES = 2


class Unavailable(Exception):
    """A row cannot be measured here; the message says why."""


@dataclass(frozen=True)
class Settings:
    data: Path
    quick: bool = False
    peer_draws: int | None = None

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def per_call(self, *functions: Callable[[], Any]) -> list[float]:
        """Each one's seconds a call in its fastest batch, since noise only ever adds time.

        Their batches take turns, so that a busy spell of the machine slows them all alike.
        """
        timers = [timeit.Timer(function) for function in functions]
        numbers = [max(1, int(0.05 / min(timer.repeat(2, 1)))) for timer in timers]
        best, started = [math.inf] * len(timers), time.perf_counter()
        for done in itertools.count(1):
            for at, (timer, number) in enumerate(zip(timers, numbers, strict=True)):
                best[at] = min(best[at], timer.timeit(number) / number)
            if self.quick or (done >= 5 and time.perf_counter() - started > 3 * len(timers)):
                break
        return best


def require(*packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package.replace("-", "_")) is None:
            raise Unavailable(f"{package} is not installed; pip install '.[benchmarks]'")


def timed(function: Callable[[], T]) -> tuple[float, T]:
    started = time.perf_counter()
    result = function()
    return time.perf_counter() - started, result


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def python(
    arguments: Sequence[object],
    cores: int = CORES,
    environment: Mapping[str, str] | None = None,
    limit: float | None = None,
) -> subprocess.CompletedProcess[str]:
    """Run this interpreter on so many ``cores``, for at most ``limit`` seconds."""
    chosen = usable_cores()[:cores]
    pin = partial(os.sched_setaffinity, 0, chosen) if hasattr(os, "sched_setaffinity") else None
    # Chains and starts fill the cores, so BLAS threads would only slow every contestant down.
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    try:
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=ROOT,
            env={
                **os.environ,
                **threads,
                "BAYESLM_THREADS": str(len(chosen)),
                **(environment or {}),
            },
            preexec_fn=pin,
            timeout=limit,
            capture_output=True,
            text=True,
        )
    except subprocess.TimeoutExpired:
        raise Unavailable(f"stopped at the time limit of {limit:.0f} s") from None
    if done.returncode:
        raise RuntimeError(f"{done.args} ended with status {done.returncode}:\n{done.stderr}")
    return done


def apart(target: str, *arguments: Any, **options: Any) -> Any:
    """Call ``"module:function"`` of this package in a new process; ``options`` are `python`'s."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "exchange.pickle"
        path.write_bytes(pickle.dumps(arguments))
        python(["-c", f"from {__name__} import serve; serve()", target, path], **options)
        result = pickle.loads(path.read_bytes())
    if isinstance(result, Unavailable):
        raise result
    return result


def serve() -> None:
    """The other side of `apart`."""
    (module, name), path = sys.argv[1].split(":"), Path(sys.argv[2])
    function = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    try:
        result = function(*pickle.loads(path.read_bytes()))
    except Unavailable as reason:
        result = reason
    path.write_bytes(pickle.dumps(result))


def check_equal(what: str, ours: Any, theirs: Any, tolerance: float = 1e-5) -> None:
    """A ratio means nothing unless both sides compute the same thing."""
    import numpy as np

    np.testing.assert_allclose(theirs, ours, rtol=0, atol=tolerance, equal_nan=False, err_msg=what)


def check_density(peer: str, ours: Sequence[float], theirs: Sequence[float]) -> None:
    """Log densities at the same points may differ by a constant, and by nothing else."""
    check_equal(
        f"the log density of {peer}",
        [x - ours[0] for x in ours],
        [x - theirs[0] for x in theirs],
    )
