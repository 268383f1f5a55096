import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import bayeslm as blm
from bayeslm import parallel
from bayeslm.likelihood import blocks
from bayeslm.ml import search
from tests import table
from tests.table import MODELS, quietly


def everything(executor=None):
    model, panel = MODELS["chain_covariates"], table.panel("chain_covariates")
    fit = blm.fit_ml(model, panel, 4, seed=1, executor=executor)
    post = quietly(blm.sample, model, panel, 20, 2, 1, executor, tune=20, starts=2)
    return (
        fit._estimate.theta,
        post._estimate.theta,
        blm.bootstrap(fit, 4, seed=1, executor=executor)._values,
    )


@pytest.mark.parametrize(
    "kind", ["cores", "threads", pytest.param("processes", marks=pytest.mark.slow)]
)
def test_results_do_not_depend_on_the_workers(monkeypatch, kind):
    monkeypatch.setattr(blocks, "_BLOCK_NODES", 700)
    monkeypatch.setattr(search, "THREADED_COST", 0)
    monkeypatch.setenv("BAYESLM_THREADS", "1")
    if kind == "processes":
        monkeypatch.undo()
    serial = everything()
    monkeypatch.setenv("BAYESLM_THREADS", "3")
    if kind == "cores":
        found = everything()
    else:
        spawn = multiprocessing.get_context("spawn")
        with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as pool:
            found = everything(pool)
    for one, other in zip(serial, found, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.slow
def test_dask_gives_the_serial_numbers_even_if_a_worker_stops(monkeypatch):
    distributed = pytest.importorskip("distributed")
    fit = table.fit("chain_covariates")
    serial = blm.bootstrap(fit, 60, seed=1)._values
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        sent, submit = [], client.submit
        monkeypatch.setattr(
            client,
            "submit",
            lambda f, *given, **more: sent.append(given) or submit(f, *given, **more),
        )
        np.testing.assert_array_equal(
            blm.bootstrap(fit, 60, seed=1, executor=client.get_executor())._values, serial
        )
        assert sum(any(hasattr(x, "replicator") for x in given) for given in sent) == 1

        victim, finished = next(iter(client.run(os.getpid).values())), []

        class Bar:
            def __enter__(self):
                return self

            def __exit__(self, *error):
                pass

            def update(self, count):
                finished.append(count)
                if len(finished) == 15:
                    os.kill(victim, signal.SIGKILL)

        monkeypatch.setattr("bayeslm.analysis.refits.progress_bar", lambda *_: Bar())
        np.testing.assert_array_equal(
            blm.bootstrap(fit, 60, seed=1, executor=client)._values, serial
        )
        assert victim not in client.run(os.getpid).values()


INTERRUPTED = """
import signal, threading, time, bayeslm as blm
from tests import table
signal.signal(signal.SIGINT, signal.default_int_handler)
model, panel = table.MODELS["random_intercept"], table.panel("random_intercept", 3000)
table.quietly(blm.sample, model, table.panel("random_intercept", 40), 5, 1, tune=10, starts=1)
print("ready", flush=True)
try:
    {call}
except KeyboardInterrupt:
    print("stopped", flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "call",
    ["blm.fit_ml(model, panel, starts=5000)", "blm.sample(model, panel, draws=10**6, starts=1)"],
)
def test_ctrl_c_ends_long_work_and_leaves_no_process(call):
    command = [sys.executable, "-c", INTERRUPTED.format(call=call)]
    root = os.path.dirname(os.path.dirname(__file__))
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=root, start_new_session=True
    ) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            threading.Timer(3, child.send_signal, [signal.SIGINT]).start()
            # Left alone, the work would take most of an hour.
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()
    with pytest.raises(ProcessLookupError):
        os.killpg(child.pid, 0)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_bars_go_to_standard_error_and_can_be_switched_off(monkeypatch, capsys, progress, shown):
    monkeypatch.setattr(parallel, "_BAR_DELAY", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    blm.fit_ml(MODELS["basic"], table.panel("basic"), 2, progress=progress)
    out, err = capsys.readouterr()
    assert (out, "EM starts" in err) == ("", shown)


def test_overlapping_fits_give_blas_its_threads_back():
    from threadpoolctl import threadpool_info, threadpool_limits

    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    if not threads():
        pytest.skip("this BLAS has no threads to limit")
    with threadpool_limits(2, "blas"):
        before = threads()
        first, second = parallel.one_blas_thread(), parallel.one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        between = threads()
        second.__exit__(None, None, None)
        assert (between, threads()) == ({1}, before)


@pytest.mark.parametrize("where", ["cores", "executor", "blocks"])
def test_waits_are_short_enough_for_ctrl_c_on_windows(monkeypatch, where):
    """Between two waits the main thread runs Python, which is where a signal is handled."""
    monkeypatch.setenv("BAYESLM_THREADS", "2")
    monkeypatch.setattr(parallel, "_LONGEST_WAIT", 0.001)
    started, woken, wakings = threading.Event(), threading.Event(), []

    def watch(frame, event, argument):
        if frame.f_code.co_name in ("exception", "_as_completed"):
            wakings.append(event)
        if len(wakings) > 40:
            woken.set()

    def task(*_):
        if threading.current_thread() is threading.main_thread():
            return started.wait(5)
        started.set()
        return woken.wait(5)

    with ThreadPoolExecutor(2) as pool:
        sys.setprofile(watch)
        try:
            if where == "blocks":
                done = parallel.share_out(task, [0, 1])
            else:
                executor = pool if where == "executor" else None
                done = parallel.run_tasks(task, None, [0, 1], executor, lambda _: None)
        finally:
            sys.setprofile(None)
    assert done == [True, True]
