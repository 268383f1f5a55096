"""Standard errors and intervals, inside the parameter space and on its boundary."""

import numpy as np
import pandas as pd

import bayeslm as blm
from tests import table
from tests.oracle import Oracle
from tests.table import MODELS, quietly


def test_errors_equal_those_from_the_plain_likelihoods_hessian():
    model = blm.LatentMarkov(
        2, blm.Rasch(["a", "b", "c"]), blm.Initial("uniform"), blm.Transition("equal", formula="z")
    )
    truth = {"ability": [0, 4], "transition_intercept": np.eye(2) - 1, "transition_coef": [0.5]}
    truth |= {f"difficulty_{item}": 2 for item in "abc"}
    frame = blm.simulate(model, truth, table.template(40), seed=0).frame.query("time < 3")
    fit = blm.fit_ml(model, blm.Panel(frame, "id", "time"), starts=1)
    free = {
        "ability": [0, 1],
        "difficulty_a": 1,
        "difficulty_b": 1,
        "difficulty_c": 1,
        "transition_intercept": 1 - np.eye(2),
        "transition_coef": [1],
    }

    def by_subject(steps):
        moved = fit.params.assign(
            {
                x: fit.params[x] + step * np.array(free[x])
                for x, step in zip(free, steps, strict=True)
            }
        )
        oracle = Oracle(model, moved, [1, 2])
        return np.log([oracle.paths(each, (0, 0)).sum() for each in rows])

    rows = [Oracle(model, fit.params, [1, 2]).rows(subject) for _, subject in frame.groupby("id")]
    steps = 1e-3 * np.eye(6)
    hessian = [
        [
            (by_subject(a + b) - by_subject(a - b) - by_subject(b - a) + by_subject(-a - b)).sum()
            / 4e-6
            if i <= j
            else 0
            for j, b in enumerate(steps)
        ]
        for i, a in enumerate(steps)
    ]
    covariance = np.linalg.inv(-(hessian + np.triu(hessian, 1).T))
    scores = np.array([by_subject(a) - by_subject(-a) for a in steps]) / 2e-3
    for errors, expected in (
        ("observed", covariance),
        ("sandwich", covariance @ scores @ scores.T @ covariance),
    ):
        found = [fit.standard_errors(errors)[name].max() for name in free]
        np.testing.assert_allclose(found, np.sqrt(np.diag(expected)), rtol=2e-3)


def test_sandwich_errors_grow_when_clusters_repeat_their_subjects():
    frame = table.panel("basic").frame
    copied = pd.concat(
        [frame.assign(id=frame["id"] + 1000 * n, school=frame["id"]) for n in range(4)]
    )
    fit = blm.fit_ml(MODELS["basic"], blm.Panel(copied, "id", "time", cluster="school"), starts=1)
    ratio = (
        fit.standard_errors("sandwich")["initial"]
        / table.fit("basic").standard_errors("sandwich")["initial"]
    )
    np.testing.assert_allclose(ratio, 1, atol=1e-3)


def test_a_boundary_estimate_is_marked_and_spoils_no_other_error():
    frame = table.panel("upper_continuation").frame
    frame = frame.assign(y=frame["true_state"].clip(upper=2))
    free, upper = (
        blm.fit_ml(
            blm.LatentMarkov(2, blm.Categorical(["y", "v"]), transition=blm.Transition(x)),
            blm.Panel(frame, "id", "time"),
            starts=1,
        )
        for x in ("free", "upper")
    )
    row = free.summary().loc["transition[2, 1]"]
    assert (row["note"], np.isnan(row["se"]), free.converged, free.warnings) == (
        "boundary",
        True,
        True,
        [],
    )
    assert free.boundary["transition"].values.tolist() == [[False, False], [True, True]]
    assert upper.summary().loc["transition[2, 1]", "note"] == "fixed"
    np.testing.assert_allclose(free.se["transition"][0], upper.se["transition"][0], rtol=1e-3)


def test_intervals_stay_inside_the_unit_interval():
    summary = (
        quietly(blm.fit_ml, MODELS["basic"], table.panel("basic", 20), starts=1).summary().dropna()
    )
    assert (summary["estimate"] - 1.96 * summary["se"]).min() < 0 < summary["lower"].min()
    assert summary["upper"].max() < 1
