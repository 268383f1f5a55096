"""Analyses in steps, on states that the items hardly tell apart."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

import bayeslm as blm
from studies.designs import ITEMS, Design

_ITEMS = blm.Categorical(ITEMS, levels=[0, 1])
FIRST = blm.LatentMarkov(2, _ITEMS)
CHAIN = {
    "initial_intercept": [0, -0.7],
    "initial_coef": [[0, 1.0]],
    "transition_intercept": [[0, -1.5], [-1.2, 0]],
    "transition_coef": [[[0, 0.6], [-0.5, 0]]],
}
RESPONSES = {
    "response_a": [[0.75, 0.25], [0.25, 0.75]],
    "response_b": [[0.7, 0.3], [0.25, 0.75]],
    "response_c": [[0.8, 0.2], [0.35, 0.65]],
}
DESIGN = Design(
    blm.LatentMarkov(2, _ITEMS, blm.Initial(formula="z"), blm.Transition(formula="x")),
    CHAIN | RESPONSES,
)
SUBJECTS, WAVES, MEANS = 1500, 3, np.array([10.0, 12.0])
METHODS = (
    "two-step",
    "three-step",
    "stepwise, first step taken as known",
    "stepwise, modal states taken as true",
    "distal",
    "distal, modal states taken as true",
)


def sample(seed: int) -> blm.Panel:
    """With an ``outcome`` whose mean depends on the last state."""
    template = blm.Panel(DESIGN.template(SUBJECTS).frame.query(f"time <= {WAVES}"), "id", "time")
    frame = blm.simulate(DESIGN.model, DESIGN.truth, template, seed=seed).frame
    outcome = np.random.default_rng(seed).normal(MEANS[frame["true_state"] - 1])
    return blm.Panel(
        frame.assign(outcome=np.where(frame["time"] == WAVES, outcome, np.nan)), "id", "time"
    )


def _of_outcome(method: str, first: blm.Fit, panel: blm.Panel) -> pd.Series:
    if method == "distal":
        summary = blm.distal(first, "outcome").summary()
        return (summary["lower"] <= MEANS) & (summary["upper"] >= MEANS)
    by_state = panel.frame["outcome"].groupby(first.decode(method="local")["state"].to_numpy())
    return (by_state.mean() - MEANS).abs() <= 1.96 * by_state.sem()


def _second_step(method: str, first: blm.Fit, panel: blm.Panel) -> blm.Fit:
    if method in METHODS[:2]:
        return blm.stepwise(first, DESIGN.model, panel, method, starts=1, progress=False)
    if "known" in method:
        fixed = {name: first.params[name].values for name in RESPONSES}
        model = dataclasses.replace(DESIGN.model, fixed=fixed)
    else:
        modal = first.decode(method="local")["state"].to_numpy()
        panel = blm.Panel(panel.frame.assign(modal=modal), "id", "time")
        model = dataclasses.replace(DESIGN.model, measurement=(blm.Known("modal"),))
    return blm.fit_ml(model, panel, starts=1, progress=False)


def coverage(method: str, seed: int) -> pd.Series:
    """Whether each 95% interval covers the truth."""
    panel = sample(seed)
    first = blm.fit_ml(FIRST, panel, starts=2, seed=seed, progress=False)
    if method.startswith("distal"):
        return _of_outcome(method, first, panel)
    summary = _second_step(method, first, panel).summary()
    rows = summary[summary.index.str.startswith(tuple(CHAIN))].query("note != 'fixed'")
    true = np.concatenate([np.ravel(x) for x in CHAIN.values()])
    return (rows["lower"] <= true[true != 0]) & (rows["upper"] >= true[true != 0])
