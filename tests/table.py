"""The table of models that drives the tests of every estimator and result method.

A new option adds a row. Each row gets true parameters, and a panel simulated from them.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm import (
    Categorical,
    Clusters,
    Dropout,
    Gaussian,
    Initial,
    Known,
    Marginal,
    Missingness,
    NegativeBinomial,
    Nested,
    Ordinal,
    Poisson,
    Rasch,
    Rates,
    Transition,
)
from bayeslm import LatentMarkov as Model
from bayeslm.likelihood import starts
from bayeslm.likelihood.binding import bind
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.report import as_dataset, report
from bayeslm.model.encoding import with_encoding

TIMES = [1, 2, 3, 4]
#: The categories of each categorical item; g and h are continuous, n is a count and s a state.
LEVELS = {"a": 2, "b": 2, "c": 2, "d": 2, "y": 3, "v": 3}
YV, ABC = Categorical(["y", "v"]), Rasch(["a", "b", "c"])
ORDINAL = Ordinal(["y", "v"])
#: Rows (state, logit): an intercept for each logit, and one effect of the higher state.
SHIFT = [[1, 0, 0], [0, 1, 0], [1, 0, 1], [0, 1, 1]]
#: Rows (origin, destination) of three states: one coefficient for moving up, one for down.
UP_DOWN = [[1, 0], [1, 0], [0, 1], [1, 0], [0, 1], [0, 1]]

MODELS = {
    "one_state": Model(1, YV),
    "one_state_covariates": Model(1, Ordinal("y", formula="x")),
    "basic": Model(2, Categorical(["a", "y"])),
    "five_states": Model(5, Categorical(["y", "v", "a", "b", "c", "d"])),
    "by_time": Model(
        2, Categorical(["y", "v", "a"], by_time=True), transition=Transition(by_time=True)
    ),
    "breaks": Model(2, YV, transition=Transition(breaks=[2])),
    "monotone": Model(3, Categorical(["y", "v", "a"], monotone=True)),
    "categorical_design": Model(
        2, [Categorical("y", design=SHIFT, inequalities=[[0, 0, 1]]), Categorical("v")]
    ),
    "ordinal_design": Model(2, [Ordinal("y", design=SHIFT, formula="x"), Categorical("v")]),
    "tridiagonal": Model(3, ORDINAL, transition=Transition("tridiagonal")),
    "upper_continuation": Model(
        3, Ordinal(["y", "v"], "continuation"), transition=Transition("upper")
    ),
    "equal_probit": Model(
        3, Ordinal(["y", "v"], "probit"), transition=Transition("equal", breaks=[2])
    ),
    "symmetric": Model(3, YV, Initial("uniform"), Transition("symmetric")),
    "identity": Model(2, Rasch("a", by_time=True), transition=Transition("identity")),
    "mask": Model(
        3, ORDINAL, transition=Transition([[1, 1, 0], [0, 0, 1], [1, 0, 1]], formula="z")
    ),
    "stationary": Model(3, YV, Initial("stationary"), Transition("tridiagonal")),
    "linear": Model(3, ORDINAL, transition=Transition(link="linear", design=UP_DOWN)),
    "multinomial_design": Model(3, YV, transition=Transition(design=UP_DOWN, breaks=[2])),
    "global_design": Model(
        3,
        ORDINAL,
        transition=Transition(
            link="global", design=[[1, 0, 0], [0, 1, 0], [1, 0, 1], [0, 1, 1], [1, 0, 2], [0, 1, 2]]
        ),
    ),
    "two_parameter": Model(
        3, Rasch(["a", "b", "c", "d"], discrimination=True), transition=Transition("tridiagonal")
    ),
    "chain_covariates": Model(
        2, YV, Initial(formula="x + z"), Transition(formula="x + z", breaks=[2])
    ),
    "collinear": Model(2, [YV, Poisson("n", "x + u")], transition=Transition(formula="u + z + x")),
    "difference": Model(3, YV, Initial(formula="z"), Transition(formula="x", link="difference")),
    "global": Model(
        3,
        YV,
        Initial(formula="z", link="global"),
        Transition("tridiagonal", formula="x", link="global"),
    ),
    "probit": Model(
        3, ORDINAL, Initial(formula="z", link="probit"), Transition(formula="x", link="probit")
    ),
    "equal_covariates": Model(3, YV, transition=Transition("equal", formula="x")),
    "response_covariates": Model(2, Categorical(["y", "a"], formula="x + z")),
    "both_covariates": Model(
        2, Rasch(["a", "b", "c"], True, "x", True), transition=Transition(formula="z")
    ),
    "lagged": Model(
        2, [Rasch("a", formula="lag(a) + x"), YV], transition=Transition(formula="lag(a)")
    ),
    "marginal_binary": Model(2, [Marginal(["a", "b"], formula="x"), Categorical("y")]),
    "marginal_paper": Model(2, Marginal(["a", "y"], ["local", "global"], formula="z")),
    "marginal_three": Model(2, Marginal(["a", "b", "y"], ["local", "global", "continuation"])),
    "mixed": Model(2, YV, clusters=Clusters(2, "z")),
    "multilevel_five_states": Model(
        5,
        Categorical(["y", "v", "a", "b", "c", "d"]),
        Initial("uniform"),
        Transition("equal"),
        Clusters(2),
    ),
    "multilevel": Model(2, YV, Initial(formula="z"), clusters=Clusters(2)),
    "multilevel_rasch": Model(
        3,
        ABC,
        Initial(formula="z", link="global"),
        Transition(formula="z", link="global"),
        Clusters(2, "w"),
    ),
    "multilevel_stationary": Model(2, YV, Initial("stationary"), Transition(), Clusters(2)),
    "multilevel_dynamic": Model(2, YV, clusters=Clusters(2, dynamic=True)),
    "mover_stayer": Model(
        2, YV, transition=Transition(formula="x"), clusters=Clusters(2, stayers=True)
    ),
    "mixed_responses": Model(
        2, [Gaussian(["g", "h"], formula="x"), Poisson("n", "z"), Categorical("a")]
    ),
    "gaussian_by_state": Model(2, Gaussian(["g", "h"], "by_state")),
    "gaussian_diagonal": Model(2, [Gaussian(["g", "h"], "diagonal"), Poisson("n")]),
    "two_abilities": Model(3, [ABC, ORDINAL]),
    "second_order": Model(2, YV, transition=Transition(order=2, formula="z")),
    "second_order_tridiagonal": Model(
        3, [ORDINAL, ABC], transition=Transition("tridiagonal", order=2)
    ),
    "dropout": Model(2, [YV, Dropout("z")]),
    "missingness": Model(2, [YV, Missingness("y"), Dropout(by_time=True)]),
    "random_intercept": Model(
        2,
        [
            Rasch(["a", "b"], random_intercept=True),
            Categorical("y", random_intercept=True),
            Categorical("v"),
        ],
        quadrature=15,
    ),
    "nested": Model(4, Categorical(["y", "v", "a", "b", "c"]), transition=Nested(2, 2)),
    "fixed_and_equal": Model(
        3,
        [YV, Categorical(["a", "b"])],
        transition=Transition(breaks=[2]),
        fixed={"response_y[1, 2]": 0.02, "transition[:, 3, 1]": 0},
        equal=[
            ["response_a", "response_b"],
            ["transition[to 2, 1, 2]", "transition[after 2, 1, 2]"],
            ["transition[after 2, 2, 1]", "transition[after 2, 2, 3]"],
        ],
    ),
    "solved": Model(
        2,
        [Ordinal(["y", "v"], formula="x"), Gaussian(["g", "h"])],
        transition=Transition(formula="x + u"),
        fixed={
            "threshold_y[1]": 0.5,
            "transition_intercept[1, 2]": -2,
            "transition_coef[x, 2, 1]": 0.2,
            "correlation[g, h]": 0.3,
        },
        equal=[["threshold_y[2]", "threshold_v[2]"]],
    ),
    "zeros_under_covariates": Model(
        3,
        [Categorical("y", formula="z"), Categorical(["v", "a", "b"])],
        Initial(formula="z"),
        Transition(formula="x", breaks=[2]),
        fixed={"initial[1]": 0, "transition[after 2, 2, 1]": 0, "response_y[3, 0]": 0},
    ),
    "known": Model(3, Known("s"), transition=Transition(formula="x")),
    "censored": Model(3, [Known("s", [[0, [1, 2]], [1, [3]]]), YV], transition=Transition("upper")),
    "separate_groups": Model(
        2,
        [Ordinal(["y", "v"], formula="x", by="z"), Gaussian("g", by="z"), Dropout(by="z")],
        Initial(by="z"),
        Transition(formula="x", breaks=[2], by="z"),
    ),
    "some_groups": Model(
        2, [YV, Categorical("a", by="z")], Initial("stationary"), Transition(by="z")
    ),
    "independent": Model(
        3, [YV, ABC], transition=Transition("independent", formula="x", breaks=[2])
    ),
    "overdispersed": Model(
        2, [YV, NegativeBinomial("n", "z + offset(x)", zero_inflated=True, slopes="state")]
    ),
    "zero_inflated": Model(2, [Poisson("n", zero_inflated=True), YV]),
    "other_slopes": Model(
        2,
        [
            Rasch(["a", "b"], formula="x", slopes=["state", "shared"]),
            Ordinal("y", formula="z", slopes="threshold"),
            Categorical("v", formula="z", slopes="state"),
        ],
    ),
    "marginal_by_time": Model(
        2,
        [
            Marginal(["a", "y"], formula="z", by_time=True, slopes="threshold"),
            Categorical(["v", "b"]),
        ],
    ),
    "multilevel_by_period": Model(
        3,
        [ABC, ORDINAL],
        Initial(link="global", design=[[1], [-1]]),
        Transition(link="global", breaks=[2]),
        Clusters(2, by_period=True),
    ),
    "rates": Model(3, [YV, ABC], Initial("stationary"), Rates("tridiagonal")),
    "visits": Model(2, YV, transition=Transition(formula="x")),
    "visits_to_death": Model(
        3,
        [YV, Gaussian("g"), Known("s", [[0, [1, 2]], [1, [3]]])],
        transition=Rates(formula="x", exact=[3], breaks=[2.5]),
        fixed={
            "initial[3]": 0,
            "response_g[3]": 0,
            "response_y[3, :]": [0.5, 0.25, 0.25],
            "response_v[3, :]": [0.5, 0.25, 0.25],
        },
    ),
    "multilevel_visits": Model(
        2, [YV, ABC], transition=Rates(by="z"), clusters=Clusters(2, stayers=True)
    ),
    "pooled_chain": Model(
        2, [YV, ABC], Initial(formula="(1 | school)"), Transition(formula="z + (1 | school)")
    ),
    "pooled_subjects": Model(
        2, [Gaussian("g", formula="x + (x | id)"), Poisson("n", "(1 | id)"), YV, ABC]
    ),
    "pooled_families": Model(
        3,
        [
            Ordinal(["y", "v"], formula="(1 | school)"),
            Marginal(["a", "b"], formula="x + (0 + x | school)"),
            Gaussian("g"),
        ],
        transition=Transition(link="global", formula="(1 | school)", by="z"),
    ),
    "pooled_visits": Model(2, [YV, ABC], transition=Rates(formula="x + (1 | school)")),
}
#: Their likelihood is an integral, which takes dozens of passes.
POOLED = [name for name in MODELS if name.startswith("pooled")]
#: For ``parametrize``.
NAMES = [
    pytest.param(x, marks=[pytest.mark.xdist_group(x), *[pytest.mark.slow] * (x in POOLED[1:])])
    for x in MODELS
]

#: True values for the models that a truth near the usual start would barely identify.
CHOSEN = {
    "multinomial_design": {"transition_beta": [[-1.2, -3.2], [-1.6, -2.8]]},
    "multilevel_five_states": {"transition_change": [[0.9, 0.1], [0.5, 0.5]]},
    "zeros_under_covariates": {
        "transition_baseline": [
            [[0.6, 0.2, 0.2], [0.4, 0.5, 0.1], [0.3, 0.1, 0.6]],
            [[0.6, 0.2, 0.2], [0.0, 0.8, 0.2], [0.2, 0.1, 0.7]],
        ]
    },
    "other_slopes": {"response_y_coef": [[0, 0.5, 0.2]]},
    "marginal_by_time": {"response_y_coef": [[0.5, 0.2]]},
    "overdispersed": {"response_n_location": [1.0, 2.5]},
    "zero_inflated": {"response_n_location": [0.7, 2.0]},
    "mixed": {"transition": [[[0.97, 0.03], [0.05, 0.95]], [[0.2, 0.8], [0.6, 0.4]]]},
}


def template(n, clustered=False, seed=0, visits=False):
    """Stand-in responses; x and u (close to x) vary in time, z by subject, w by school."""
    rng = np.random.default_rng(seed)
    subject = np.arange(n).repeat(len(TIMES))
    school = subject // (2 if n < 50 else 10)
    size = len(subject)
    frame = pd.DataFrame(
        {
            "id": subject + 1,
            "time": np.tile(TIMES, n),
            "school": school,
            "x": rng.integers(-3, 4, size) / 2 + 1,
            "z": rng.permutation(np.arange(n) % 2)[subject],
            "w": school % 2,
            **{item: rng.permutation(np.arange(size) % count) for item, count in LEVELS.items()},
            "g": rng.normal(5, 2, size),
            "h": rng.normal(size=size),
            "n": rng.poisson(3, size),
        }
    )
    frame["u"] = frame["x"] + rng.integers(-1, 2, size) / 4
    frame["s"] = np.nan
    if visits:
        frame["time"] = frame["time"] + rng.uniform(-0.49, 0.49, size)
    cluster, align = "school" if clustered else None, "visits" if visits else "first"
    return blm.Panel(frame, "id", "time", cluster=cluster, align=align)


def like(panel, frame, **roles):
    """A panel of other rows."""
    return blm.Panel(frame, "id", "time", **{"cluster": panel.cluster} | roles, align=panel.align)


@cache
def truth(name):
    """Parameters near the deterministic start, with states that the responses tell apart."""
    stand_in = template(200, name.startswith("multilevel"), visits="visits" in name)
    codes = {"known": [1, 2, 3], "censored": [0, 1]}.get(name, [1])
    stand_in.frame["s"] = np.array(codes)[stand_in.frame["id"] % len(codes)]
    if name == "visits_to_death":
        stand_in.frame["s"] = (stand_in.frame["time"] > 3.5) * (stand_in.frame["id"] % 2)
    bound = bind(MODELS[name], stand_in)
    structure, rng = bound.structure, np.random.default_rng(1)
    values = {}
    for p in structure.parameters:
        values[p.name] = p.random_start(rng, 0.15, False)
        if p.name.endswith("_coef"):
            values[p.name] = rng.choice([-0.4, 0.4], p.start.shape) * p.unit
        elif p.name in ("response_dropout", "response_dropout_baseline", "response_y_missing"):
            chance = np.broadcast_to([0.05, 0.25], p.start.shape[:-1])
            values[p.name] = np.stack([1 - chance, chance], axis=-1)
        elif name == "mover_stayer" and p.name == "transition_baseline":
            values[p.name] = p.neutral
        elif p.name.endswith("_location"):
            values[p.name] = p.origin + 2.5 * (p.start - p.origin)
        elif p.name.endswith("_sd") and p.name != "response_g_sd" and name in POOLED:
            values[p.name] = p.start * (0.6 if name == "pooled_subjects" else 1.8)
        elif p.name.endswith("_shift"):
            values[p.name] = 2 * p.start
        elif "cluster_class" in p.dims and p.name != "cluster" and p.support == "probabilities":
            sharper = values[p.name] * np.exp(
                np.outer([-1, 1], np.linspace(-0.5, 0.5, p.start.shape[-1])).reshape(
                    2, *[1] * (p.start.ndim - 2), -1
                )
            )
            values[p.name] = (
                sharper / sharper.sum(-1, keepdims=True)
                if p.name != "cluster_baseline"
                else p.start
            )
        elif (
            p.name.startswith("response")
            and p.support == "probabilities"
            and MODELS[name].states > 3
        ):
            # Many states need profiles that differ in more than their height.
            sharper = p.start**0.3 * rng.gamma(0.6, size=p.start.shape) + 0.03
            values[p.name] = sharper / sharper.sum(-1, keepdims=True)
    values |= {key: np.array(x) for key, x in CHOSEN.get(name, {}).items()}
    theta = starts.enter(bound.likelihood, structure, structure.theta(values)).theta
    theta = Labeller(bound).canonical(theta)
    return with_encoding(as_dataset(structure, report(structure, theta, bound)), structure.schema)


@cache
def panel(name, n=600, seed=2):
    """A simulated panel, with a few responses and waves missing at random."""
    model = MODELS[name]
    planned = template(n, name.startswith("multilevel"), seed, "visits" in name)
    drawn = blm.simulate(model, truth(name), planned, seed=seed)
    frame, rng = drawn.frame.copy(), np.random.default_rng(seed)
    occasion = frame.groupby("id").cumcount() + 1 if "visits" in name else frame["time"]
    informative = any(family.about_missing for family in model.measurement)
    if not informative:
        for item in [*LEVELS, "g", "h", "n", *["s"] * (name in ("known", "censored"))]:
            if not (item == "a" and name == "lagged"):
                frame[item] = frame[item].mask((rng.random(len(frame)) < 0.1) & (occasion != 2))
        frame = frame[(occasion < 4) | (frame["id"] % 5 != 0)]
    return like(drawn, frame)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        return function(*arguments, **options)


@cache
def fit(name):
    return quietly(blm.fit_ml, MODELS[name], panel(name), starts=4, seed=1)


@cache
def posterior(name):
    options = {"draws": 100, "tune": 100, "chains": 2, "starts": 4, "seed": 1}
    return quietly(blm.sample, MODELS[name], panel(name), **options)
