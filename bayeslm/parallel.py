"""Runs independent tasks on the local cores or on an executor, with a progress bar.

Local work runs in threads: the kernel releases the GIL, nothing is copied, and no process can be
left behind. Results never depend on where or in what order the tasks ran.
"""

from __future__ import annotations

import contextvars
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from bayeslm.arrays import Array
from bayeslm.errors import ModelError

T = TypeVar("T")
#: A bar appears only once the work has lasted this many seconds.
_BAR_DELAY = 1.0
_worker = threading.local()


def cores() -> int:
    """The cores that this process may use, or the number in ``BAYESLM_THREADS``."""
    chosen = os.environ.get("BAYESLM_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def seeds(seed: Any, count: int) -> list[int]:
    """Independent seeds for ``count`` tasks; the first ones do not depend on the count."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    sequence = np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))
    return [int(x >> 1) for x in sequence.generate_state(count, np.uint64).tolist()]


def check_cancelled() -> None:
    """Long loops call this, so that Ctrl-C also ends the tasks in other threads."""
    if any(flag.is_set() for flag in getattr(_worker, "cancelled", ())):
        raise futures.CancelledError


@contextmanager
def _as_worker(*cancelled: threading.Event) -> Iterator[None]:
    """Mark this thread as one of several, so that what it calls does not spread out again."""
    before = dict(vars(_worker))
    _worker.busy, _worker.cancelled = True, cancelled
    try:
        yield
    finally:
        vars(_worker).clear()
        vars(_worker).update(before)


def is_worker() -> bool:
    return bool(getattr(_worker, "busy", False))


@cache
def _pool(process: int, size: int) -> futures.ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own pool."""
    return futures.ThreadPoolExecutor(size, thread_name_prefix="bayeslm")


def share_out(function: Callable[[Any], T], items: Sequence[Any] | Array) -> list[T]:
    """``function`` of each item, for short calls that mostly release the GIL."""
    helpers = 0 if is_worker() else min(cores(), len(items)) - 1
    if helpers < 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    queue = iter(range(len(items)))

    def drain() -> None:
        while not errors and (index := next(queue, None)) is not None:
            try:
                results[index] = function(items[index])
            except BaseException as error:
                errors[index] = error

    # The copied context carries NumPy's error state.
    pool = _pool(os.getpid(), cores() - 1)
    others = [pool.submit(contextvars.copy_context().run, drain) for _ in range(helpers)]
    drain()
    for other in others:
        if not other.cancel():
            other.result()
    if errors:
        raise errors[min(errors)]
    return results


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin and take cores from the kernel; their number also changes rounding."""
    if is_worker():
        yield
        return
    with _blas(len(sys.modules)).limit(limits=1, user_api="blas"):
        yield


@cache
def _blas(n_modules: int) -> Any:
    """Finding the libraries takes milliseconds, so look again only after new imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def progress_bar(total: int, label: str, progress: bool | None) -> Any:
    """A bar on standard error. With ``progress=None``, only in a terminal or a notebook."""
    from tqdm import tqdm

    if progress is None:
        terminal = bool(sys.stderr and sys.stderr.isatty())
        progress = (terminal or "ipykernel" in sys.modules) and os.environ.get(
            "BAYESLM_PROGRESS"
        ) != "0"
    shown = progress and not is_worker()
    return tqdm(total=total, desc=label, disable=not shown, delay=_BAR_DELAY, leave=False, ncols=78)


def _batch(function: Callable[[Any, Any], T], shared: Any, tasks: Sequence[Any]) -> list[T]:
    with one_blas_thread(), _as_worker():
        return [function(shared, task) for task in tasks]


def _identity(value: T) -> T:
    return value


def run_tasks(
    function: Callable[[Any, Any], T],
    shared: Any,
    tasks: Sequence[Any],
    executor: Any,
    tick: Callable[[int], Any],
    threads: bool = True,
) -> list[T]:
    """``function(shared, task)`` for each task, in order; ``tick`` hears of finished ones.

    Without ``threads`` the local tasks run one after another, which suits those too small to gain.
    """
    if executor is not None:
        return _on_executor(function, shared, tasks, executor, tick)
    results = []
    if not threads or is_worker() or min(cores(), len(tasks)) < 2:
        for task in tasks:
            check_cancelled()
            results.append(function(shared, task))
            tick(1)
        return results
    cancelled = threading.Event()

    def one(task: Any) -> T:
        with _as_worker(cancelled):
            return function(shared, task)

    with futures.ThreadPoolExecutor(cores(), thread_name_prefix="bayeslm") as pool:
        pending = [pool.submit(one, task) for task in tasks]
        try:
            for done in futures.as_completed(pending):
                done.result()
                tick(1)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in pending]


def _on_executor(
    function: Callable[[Any, Any], T],
    shared: Any,
    tasks: Sequence[Any],
    executor: Any,
    tick: Callable[[int], Any],
) -> list[T]:
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    client = getattr(executor, "_client", executor)
    if hasattr(client, "scatter"):
        # A task rather than scattered data: Dask can then make it again if its worker is lost.
        shared = client.submit(_identity, shared, pure=False)
        executor, size = client.get_executor(pure=False) if executor is client else executor, 1
    else:
        # Other executors copy the arguments of every call, so each worker gets one batch.
        workers = getattr(executor, "_max_workers", None) or cores()
        size = 1 if isinstance(executor, futures.ThreadPoolExecutor) else -(-len(tasks) // workers)
    batches = [tasks[first : first + size] for first in range(0, len(tasks), max(size, 1))]
    pending = [executor.submit(_batch, function, shared, batch) for batch in batches]
    try:
        for done in futures.as_completed(pending):
            tick(len(done.result()))
    except BaseException:
        for future in pending:
            future.cancel()
        raise
    return [result for future in pending for result in future.result()]
