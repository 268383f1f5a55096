"""What a user's type checker sees: a real script passes, and a misspelt option is refused."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bayeslm as blm
from bayeslm.cli import main

ROOT = Path(__file__).resolve().parents[1]
SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import assert_type

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import bayeslm as blm
from bayeslm import datasets, plots

frame = datasets.load("marijuana")
panel = blm.Panel(frame, "id", "time", weights="count", align="entry", fill="carry")
blm.Panel.from_wide(pd.DataFrame(), {"use": ["use1", None]}, times=np.array([1976, 1977]))
blm.read_panel(Path("survey.csv"), na_values={"use": [-9, "refused"]}, decimal=",")

model = blm.LatentMarkov(
    3,
    [
        blm.Ordinal("use", link="probit", levels=["never", "rarely", "often"]),
        blm.Categorical(["a", "b"], levels={"a": [0, 1]}, design=np.eye(4)),
        blm.Gaussian(("g", "h"), covariance="by_state"),
        blm.Marginal(["y", "v"], logits=["global", "local"]),
        blm.Dropout(),
    ],
    blm.Initial("uniform"),
    blm.Transition("tridiagonal", breaks=[3], formula="age"),
    priors={"transition_coef": blm.Prior("Normal", sigma=[1, 2.5])},
)
blm.Transition([[1, 1], [0, 1]], link="linear", design=[[0.5]])
assert_type(blm.LatentMarkov.from_dict(model.to_dict()), blm.LatentMarkov)

fit = blm.fit_ml(model, panel, starts=10, seed=np.random.default_rng(0))
assert_type(fit, blm.Fit)
assert_type(fit.bic, float)
assert_type(fit.params, xr.Dataset)
fit.summary(errors="sandwich")
fit.decode(method="local")
assert_type(blm.simulate(model, fit, n_subjects=100, seed=1), blm.Panel)

posterior = blm.sample(model, panel, draws=500, seed=1)
assert_type(posterior, blm.Posterior)
blm.compare_estimates(fit, bayes=posterior)
selection = blm.select(model, panel, range(1, 5), criterion="aic")
assert_type(selection.best, blm.Fit)
assert_type(blm.lr_test(fit, selection.best).pvalue, float)
with ThreadPoolExecutor() as pool:
    assert_type(blm.bootstrap(fit, kind="subject", executor=pool).se, xr.Dataset)

assert_type(plots.transition_heatmap(fit, period="after 3"), Axes)
assert_type(blm.plots.paths(posterior, sort="mean"), Axes)
plots.selection(selection, criteria=["bic", "aic"])
plots.predictive_check(posterior, "move")

fit.save(Path("fit.nc"))
assert_type(blm.load("fit.nc", panel), blm.Fit | blm.Posterior)
"""
#: Each mistake, and what the checker's message must name.
MISTAKES = {
    'blm.Transition(pattern="tridiagnal")': '"pattern"',
    'blm.Initial(pattern="unifrom")': '"pattern"',
    'blm.Transition(link="probt")': '"link"',
    'blm.Ordinal("y", link="globl")': '"link"',
    'blm.Marginal(["y", "v"], logits="locl")': '"logits"',
    'blm.Gaussian("g", covariance="diag")': '"covariance"',
    'fit.decode(method="vitterbi")': '"method"',
    'blm.Panel(frame, "id", "time", align="enter")': '"align"',
    'blm.bootstrap(fit, kind="subjects")': '"kind"',
    'fit.summary(errors="robust")': '"errors"',
    'blm.select(model, panel, criterion="BIC")': '"criterion"',
    'blm.plots.paths(fit, sort="first")': '"sort"',
    'blm.Prior("Gaussian", sigma=1)': '"Prior"',
    "blm.fit_mle(model, panel)": '"fit_mle"',
}


@pytest.fixture(scope="module")
def complaints(tmp_path_factory):
    """mypy's errors by the text of their line, from one run on the script and the mistakes."""
    folder = tmp_path_factory.mktemp("types")
    lines = [*SCRIPT.splitlines(), *MISTAKES]
    (folder / "script.py").write_text("\n".join(lines))
    # As with an installed package, errors inside the library are not the user's.
    options = ["--strict", "--ignore-missing-imports", "--follow-imports=silent"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "script.py"],
        cwd=folder,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1, done.stdout + done.stderr
    found = {}
    for number, message in re.findall(r"^script\.py:(\d+): error: (.*)", done.stdout, re.MULTILINE):
        found.setdefault(lines[int(number) - 1], []).append(message)
    return found


@pytest.mark.slow
def test_a_script_passes_and_each_mistake_is_refused(complaints):
    assert {line: said for line, said in complaints.items() if line not in MISTAKES} == {}
    missed = [x for x, name in MISTAKES.items() if name not in " ".join(complaints.get(x, []))]
    assert missed == []


def annotated():
    """Every public function, method, property and class, by name."""
    public = {name: getattr(blm, name) for name in blm.__all__}
    public |= {f"plots.{name}": getattr(blm.plots, name) for name in blm.plots.__all__}
    public |= {"datasets.load": blm.datasets.load, "cli.main": main}
    for name, value in public.items():
        if not inspect.isclass(value):
            yield name, value
            continue
        for owner in (x for x in value.__mro__ if x.__module__.startswith("bayeslm")):
            yield name, owner
            for key, member in vars(owner).items():
                for wrapped in ("fget", "func", "__func__"):
                    member = getattr(member, wrapped, member)
                if inspect.isfunction(member) and (key == "__init__" or key[0] != "_"):
                    yield f"{name}.{key}", member


def test_no_public_signature_holds_any():
    vague = {
        f"{name}: {key}"
        for name, value in annotated()
        for key, hint in inspect.get_annotations(value).items()
        if key[0] != "_" and re.search(r"\bAny\b", str(hint))
    }
    assert sorted(vague) == []
