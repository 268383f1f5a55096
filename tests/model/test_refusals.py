"""Descriptions that have no meaning, and sizes past a limit."""

import subprocess
import sys

import numpy as np
import pytest

import bayeslm as blm
from bayeslm import Categorical, Clusters, Initial, LatentMarkov, Ordinal, Rasch, Transition
from tests import table

Y = Categorical("y")
WHEN_MADE = {
    "row 2 of the mask is empty": lambda: Transition([[1, 1], [0, 0]]),
    "square matrix of 0 and 1": lambda: Transition([[1, 2], [0, 1]]),
    "mask is 2 by 2, but the model has 3": lambda: LatentMarkov(
        3, Y, transition=Transition(np.eye(2))
    ),
    "Did you mean 'tridiagonal'": lambda: Transition("tridiagnal"),
    "2 columns but rank 1": lambda: Categorical("y", design=[[1, 2], [2, 4]]),
    "equally long rows": lambda: Ordinal("y", design=[[1, 2], [2]]),
    "inequalities must have 2 columns": lambda: Ordinal("y", design=np.eye(2), inequalities=[[1]]),
    "give design": lambda: Ordinal("y", inequalities=[[1]]),
    "needs a design": lambda: Transition(link="linear"),
    "drop it or breaks": lambda: Transition(by_time=True, breaks=[2]),
    "nobody moves": lambda: Transition("identity", formula="x"),
    "break the symmetry": lambda: Transition("symmetric", formula="x"),
    "leaves nothing for a formula": lambda: Initial("uniform", formula="x"),
    "needs one first-order matrix": lambda: LatentMarkov(
        2, Y, Initial("stationary"), Transition(by_time=True)
    ),
    "can reach every other": lambda: LatentMarkov(2, Y, Initial("stationary"), Transition("upper")),
    "'y' is in two families": lambda: LatentMarkov(2, [Y, Ordinal("y")]),
    r"write lag\(y\)": lambda: LatentMarkov(2, Y, transition=Transition(formula="y")),
    "classes act on the chain": lambda: LatentMarkov(1, Y, clusters=Clusters(2)),
    "multiple of outer_states": lambda: LatentMarkov(3, Y, transition=blm.Nested(2, 4)),
    "no family has the item 'yy'": lambda: LatentMarkov(2, [Y, blm.Missingness("yy")]),
    "states must be a whole number": lambda: LatentMarkov(2.5, Y),
    "by_time must be true or false": lambda: Categorical("y", by_time="no"),
    "not allowed": lambda: Initial(formula='__import__("os").getcwd()'),
    "Did you mean 'states'": lambda: LatentMarkov.from_dict({"stats": 2}),
    "needs the key 'measurement'": lambda: LatentMarkov.from_dict({"states": 2}),
    "Did you mean 'ordinal'": lambda: LatentMarkov(2, [{"family": "ordinl", "items": "y"}]),
    "Did you mean 'by_time'": lambda: LatentMarkov(2, Y, transition={"bytime": True}),
    "must be above zero": lambda: blm.Prior("Normal", sigma=0),
}
WHEN_FITTED = {
    "3 categories.*use Ordinal": LatentMarkov(2, Rasch("y")),
    "has 3 rows but needs 4": LatentMarkov(2, Categorical("y", design=np.eye(3))),
    "has 3 rows but needs 2": LatentMarkov(2, Y, transition=Transition(design=np.eye(3))),
    "has 1 rows but needs 2": LatentMarkov(
        2, Y, transition=Transition(link="linear", design=[[1]])
    ),
    "period without any move": LatentMarkov(2, Y, transition=Transition(breaks=[4])),
    "not one of the times": LatentMarkov(2, Y, transition=Transition(breaks=["spring"])),
    "whole number of blocks of 3": LatentMarkov(2, Y, transition=blm.Nested(2, 3)),
    r"add Dropout\(\)": LatentMarkov(2, [Y, blm.Missingness("y")]),
    "linearly independent": LatentMarkov(
        2,
        Categorical(
            "y",
            design=np.eye(4),
            inequalities=[[1, 0, 1, 0], [-1, 0, 1, 0], [0, 1, 1, 0], [0, -1, 1, 0]],
        ),
    ),
}


@pytest.mark.parametrize("message", WHEN_MADE)
def test_refused_when_made(message):
    with pytest.raises(blm.ModelError, match=message):
        WHEN_MADE[message]()


@pytest.mark.parametrize("message", WHEN_FITTED)
def test_refused_when_the_panel_is_known(message):
    with pytest.raises((blm.ModelError, blm.DataError), match=message):
        blm.fit_ml(WHEN_FITTED[message], table.panel("basic"))


def test_a_model_cannot_be_changed():
    with pytest.raises(AttributeError):
        table.MODELS["basic"].states = 3


LIMITS = """
import resource, numpy as np, pandas as pd, bayeslm as blm
from bayeslm import Categorical, Clusters, LatentMarkov, Marginal, Transition
from bayeslm.limits import LIMITS
from tests import simple

def panel(times, items, levels):
    rows = np.arange(times * levels)
    columns = {f"y{j}": rows // times for j in range(items)}
    columns |= {"id": rows // times, "time": rows % times}
    return blm.Panel(pd.DataFrame(columns), "id", "time")

def fit(model, *size):
    return lambda: blm.fit_ml(model, panel(*size))

y, many = Categorical("y0"), [f"y{j}" for j in range(60)]
each = Transition(by_time=True)
ONE_STATE = {"initial": [1], "transition": [[1]], "response_y": [[0.5, 0.5]]}
long = simple.panel(simple.frame(100, range(12)).assign(name=lambda x: "n" + x["id"].astype(str)))
tries = {
    "states": lambda: LatentMarkov(10**9, y),
    "states of a second-order chain": lambda: LatentMarkov(40, y, transition=Transition(order=2)),
    "classes": lambda: Clusters(10**9),
    "quadrature nodes": lambda: LatentMarkov(2, y, quadrature=10**9),
    "correlated items of Gaussian": lambda: blm.Gaussian(many),
    "class paths": fit(LatentMarkov(2, y, clusters=Clusters(3, dynamic=True)), 500, 1, 2),
    "observed groups": lambda: blm.fit_ml(
        LatentMarkov(2, Categorical("y", by="id")),
        blm.simulate(LatentMarkov(1, Categorical("y")), ONE_STATE, n_subjects=9000, n_times=2),
    ),
    "effects of one group": fit(
        LatentMarkov(12, y, transition=Transition(formula="(1 | id)")), 2, 1, 5
    ),
    "parameters": fit(LatentMarkov(50, Categorical(many)), 2, 60, 5),
    "probabilities in one table": fit(LatentMarkov(50, y, transition=each), 9000, 1, 2),
    "joint cells of Marginal": fit(LatentMarkov(2, Marginal(many)), 2, 60, 5),
    "logits and log-odds ratios of Marginal": fit(LatentMarkov(2, Marginal(many[:2])), 2, 2, 16),
    "categories of an outcome": lambda: blm.distal(blm.fit_ml(simple.PLAIN, long, 1), "name"),
    "cells in the table of patterns": lambda: blm.goodness_of_fit(
        blm.fit_ml(simple.PLAIN, long, 1)
    ),
}
assert set(tries) == set(LIMITS)
blm.fit_ml
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for name, attempt in tries.items():
    try:
        attempt()
    except blm.ModelError as error:
        assert f"the limit on {name} is" in str(error), error
    else:
        raise SystemExit(f"{name} was not refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on memory and time need Linux")
def test_each_limit_is_named_under_a_cap_on_memory_and_time():
    done = subprocess.run([sys.executable, "-c", LIMITS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_chain_is_told_by_its_kind_and_old_files_need_none():
    written = {"states": 4, "measurement": [{"family": "categorical", "items": ["y"]}]}
    nested = {"outer_states": 2, "occasions": 3}
    for keys, chain in [
        (nested, blm.Nested(2, 3)),
        ({"kind": "nested", **nested}, blm.Nested(2, 3)),
        ({"kind": "transition", "by_time": True}, blm.Transition(by_time=True)),
    ]:
        assert blm.LatentMarkov.from_dict(written | {"transition": keys}).transition == chain
    assert blm.Nested(2, 3).to_dict() == {"kind": "nested", **nested}
    with pytest.raises(blm.ModelError, match=r"no kind of chain 'nestd'\. Did you mean 'nested'"):
        blm.LatentMarkov.from_dict(written | {"transition": {"kind": "nestd"}})
