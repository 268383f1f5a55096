"""Runs independent tasks on the local cores or on an executor, with a progress bar.

Local work runs in threads: the kernel releases the GIL, nothing is copied, and no process can be
left behind. Results never depend on where or in what order the tasks ran.
"""

from __future__ import annotations

import contextvars
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bayeslm.arrays import Array
from bayeslm.errors import ModelError
from bayeslm.hints import Executor, Seed

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController
    from tqdm import tqdm

T = TypeVar("T")
Shared = TypeVar("Shared")
Task = TypeVar("Task")
#: A bar appears only once the work has lasted this many seconds.
_BAR_DELAY = 1.0
#: Windows delivers Ctrl-C only between waits, so none may last longer than this many seconds.
_LONGEST_WAIT = 0.2
_worker = threading.local()


def cores() -> int:
    """The cores that this process may use, or the number in ``BAYESLM_THREADS``."""
    chosen = os.environ.get("BAYESLM_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def seeds(seed: Seed, count: int) -> list[int]:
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


def _wait_for(future: futures.Future[T]) -> None:
    while not future.done():
        with suppress(futures.TimeoutError, futures.CancelledError):
            future.exception(_LONGEST_WAIT)


def _as_completed(pending: Sequence[futures.Future[T]]) -> Iterator[futures.Future[T]]:
    """Like `futures.as_completed`, but in short waits."""
    finished: queue.SimpleQueue[futures.Future[T]] = queue.SimpleQueue()
    for future in pending:
        future.add_done_callback(finished.put)
    for _ in pending:
        done = None
        while done is None:
            with suppress(queue.Empty):
                done = finished.get(timeout=_LONGEST_WAIT)
        yield done


def share_out(function: Callable[[Task], T], items: Sequence[Task] | Array) -> list[T]:
    """``function`` of each item, for short calls that mostly release the GIL."""
    helpers = 0 if is_worker() else min(cores(), len(items)) - 1
    if helpers < 1:
        return [function(item) for item in items]
    results: dict[int, T] = {}
    errors: dict[int, BaseException] = {}
    waiting = iter(range(len(items)))

    def drain() -> None:
        while not errors and (index := next(waiting, None)) is not None:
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
            _wait_for(other)
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(items))]


class _BlasLimit:
    """The limit is the process's, so it is lifted only when the last thread has finished."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        #: What undoes the first limit on each set of libraries.
        self._undo: dict[object, Callable[[], None]] = {}

    def hold(self) -> None:
        with self._lock:
            libraries = _blas(len(sys.modules))
            limit = libraries.limit(limits=1, user_api="blas")
            self._undo.setdefault(libraries, limit.restore_original_limits)
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders = max(self._holders - 1, 0)
            while self._undo and not self._holders:
                self._undo.popitem()[1]()


_blas_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas_limit.reset)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin and take cores from the kernel; their number also changes rounding."""
    if is_worker():
        yield
        return
    _blas_limit.hold()
    try:
        yield
    finally:
        _blas_limit.release()


@cache
def _blas(n_modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so look again only after new imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def progress_bar(total: int | None, label: str, progress: bool | None) -> tqdm:
    """A bar on standard error. With ``progress=None``, only in a terminal or a notebook."""
    from tqdm import tqdm

    if progress is None:
        terminal = bool(sys.stderr and sys.stderr.isatty())
        progress = (terminal or "ipykernel" in sys.modules) and os.environ.get(
            "BAYESLM_PROGRESS"
        ) != "0"
    shown = progress and not is_worker()
    return tqdm(total=total, desc=label, disable=not shown, delay=_BAR_DELAY, leave=False, ncols=78)


def _batch(function: Callable[[Shared, Task], T], shared: Shared, tasks: Sequence[Task]) -> list[T]:
    with one_blas_thread(), _as_worker():
        return [function(shared, task) for task in tasks]


def _identity(value: T) -> T:
    return value


def run_tasks(
    function: Callable[[Shared, Task], T],
    shared: Shared,
    tasks: Sequence[Task],
    executor: Executor | None,
    tick: Callable[[int], object],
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

    def one(task: Task) -> T:
        with _as_worker(cancelled):
            return function(shared, task)

    pool = futures.ThreadPoolExecutor(cores(), thread_name_prefix="bayeslm")
    pending: list[futures.Future[T]] = []
    try:
        pending.extend(pool.submit(one, task) for task in tasks)
        for done in _as_completed(pending):
            done.result()
            tick(1)
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)
        for future in pending:
            _wait_for(future)
        # The threads are idle by now.
        pool.shutdown()
    return [future.result() for future in pending]


def _behind(executor: object) -> tuple[Any, int]:
    """The Dask client behind an executor, or else the executor itself, and its number of workers.

    Neither has a public name. Without them the results are the same, and only slower to come.
    """
    workers = getattr(executor, "_max_workers", None) or cores()
    return getattr(executor, "_client", executor), workers


def _on_executor(
    function: Callable[[Shared, Task], T],
    shared: Shared,
    tasks: Sequence[Task],
    executor: Executor,
    tick: Callable[[int], object],
) -> list[T]:
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    client, workers = _behind(executor)
    if hasattr(client, "scatter"):
        # A task rather than scattered data: Dask can then make it again if its worker is lost.
        shared = client.submit(_identity, shared, pure=False)
        own = client.get_executor
        executor, size = own(pure=False) if executor is client else executor, 1
    else:
        # Other executors copy the arguments of every call, so each worker gets one batch.
        size = 1 if isinstance(executor, futures.ThreadPoolExecutor) else -(-len(tasks) // workers)
    batches = [tasks[first : first + size] for first in range(0, len(tasks), max(size, 1))]
    pending = [executor.submit(_batch, function, shared, batch) for batch in batches]
    try:
        for done in _as_completed(pending):
            tick(len(done.result()))
    except BaseException:
        for future in pending:
            future.cancel()
        raise
    return [result for future in pending for result in future.result()]
