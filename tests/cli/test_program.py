"""How the command starts and ends."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import bayeslm as blm
from bayeslm.cli import main

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(blm.__file__).parents[1])}


def modules_loaded_by(words):
    code = f"import sys, bayeslm.cli as c; assert c.main({words.split()}) == 0; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], env=ENVIRONMENT, capture_output=True, text=True, check=True
    )
    return set(done.stdout.splitlines()[-1].split())


def test_version_and_help(run):
    assert run("--version") == (0, f"bayeslm {blm.__version__}\n", "")
    for command in ("", "fit", "select", "decode", "simulate", "summary", "demo"):
        done = run(f"{command} --help")
        assert done.status == 0 and done.out.startswith(f"usage: bayeslm {command}")


@pytest.mark.parametrize(
    ("line", "text", "status"),
    [
        ("", "one of the commands", 2),
        ("fitt x", "Did you mean 'fit'?", 2),
        ("fit", "MODEL", 2),
        ("fit design.toml --start 3", "Did you mean '--starts'?", 2),
        ("fit design.toml --starts 0", "at least 1", 2),
        ("fit design.toml --flat", "--method map", 2),
        ("select design.toml --states 3-1", "such as 1-4", 2),
        ("simulate design.toml panel.csv --times 3", "either DATA", 2),
        ("fit modl.toml", "Did you mean 'model.toml'?", 1),
        ("fit model.toml", "names no data", 1),
        ("fit model.toml panel.cvs", "Did you mean 'panel.csv'?", 1),
        ("fit model.toml panel.csv --id who", "no column 'who'", 1),
        ("fit panel.csv model.toml", "not a model file", 1),
        ("fit design.toml --sep ;", "applies to a data file", 1),
        ("decode absent.nc", "no file", 1),
    ],
)
def test_a_mistake_is_one_line(run, line, text, status):
    run(line).fails(text, status)


@pytest.mark.parametrize(
    ("error", "text", "status"),
    [
        (KeyboardInterrupt(), "interrupted", 130),
        (MemoryError(), "out of memory", 1),
        (OSError(28, "No space left on device", "o/ml.nc"), "o/ml.nc: No space", 1),
        (blm.DataError("two\nlines \x1b[2J"), "two lines ?[2J", 1),
    ],
)
def test_a_failure_is_one_line(run, monkeypatch, error, text, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(blm, "fit_ml", fail)
    run("fit design.toml").fails(text, status)


def test_a_bug_shows_its_traceback_only_on_request(run, monkeypatch):
    monkeypatch.setattr(blm, "fit_ml", lambda *_, **__: 1 / 0)
    done = run("fit design.toml")
    assert (done.status, done.err.count("\n")) == (1, 1) and "ZeroDivisionError" in done.err
    monkeypatch.setenv("BAYESLM_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        main(["fit", "design.toml"])


def test_what_a_library_prints_stays_out_of_the_results(run, monkeypatch):
    fit_ml = blm.fit_ml
    monkeypatch.setattr(blm, "fit_ml", lambda *a, **k: print("chatter") or fit_ml(*a, **k))
    done = run("fit model.toml panel.csv --json")
    assert done.out.startswith("{") and done.err == "chatter\n"


@pytest.mark.slow
def test_a_closed_pipe(run):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as closed:
        done = subprocess.run(
            [sys.executable, "-m", "bayeslm", "fit", "design.toml", "--quiet"],
            env={**ENVIRONMENT, "PYTHONUNBUFFERED": ""},
            stdout=closed,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert (done.returncode, done.stderr.count("\n")) == (141, 1) and "closed" in done.stderr


def test_only_the_needed_libraries_are_loaded(run):
    assert not {"numpy", "pandas"} & modules_loaded_by("fit --help")
    loaded = modules_loaded_by("fit model.toml panel.csv --method ml --json")
    assert "numba" in loaded
    assert not {"pymc", "pytensor", "arviz", "matplotlib", "nutpie", "h5py"} & loaded
