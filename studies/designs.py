"""The models that are studied, their true parameters and their panels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayeslm as blm

WAVES = 5
ITEMS = ["a", "b", "c"]


class Design(NamedTuple):
    model: blm.LatentMarkov
    truth: dict[str, Any]
    #: Subjects in each cluster; 0 for none.
    cluster_size: int = 0
    #: The subjects in each panel of the calibration study.
    calibrated_on: int = 150
    #: Whether subjects have their own times.
    visits: bool = False

    def template(self, n: int) -> blm.Panel:
        """Fixed covariates, x by wave and z by subject, and stand-ins for the responses."""
        rng, subject = np.random.default_rng(0), np.arange(n).repeat(WAVES)
        frame = pd.DataFrame(
            {
                "id": subject,
                "time": np.tile(np.arange(1, WAVES + 1), n),
                "x": rng.normal(size=len(subject)).round(1),
                "z": subject % 2,
                "cluster": subject // max(self.cluster_size, 1),
                "y": rng.integers(3, size=len(subject)),
                **{item: rng.integers(2, size=len(subject)) for item in ITEMS},
                "g": rng.normal(size=len(subject)),
            }
        )
        if self.visits:
            frame["time"] = rng.uniform(0.2, 1.8, (n, WAVES)).cumsum(axis=1).ravel()
            frame["y"] = frame[ITEMS[0]]
            return blm.Panel(frame, "id", "time", align="visits")
        return blm.Panel(frame, "id", "time", cluster="cluster" if self.cluster_size else None)


_BINARY = blm.Categorical(ITEMS, levels=[0, 1])
_RESPONSES = {
    "response_a": [[0.85, 0.15], [0.2, 0.8]],
    "response_b": [[0.75, 0.25], [0.15, 0.85]],
    "response_c": [[0.9, 0.1], [0.35, 0.65]],
}
_TRIDIAGONAL = [[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0, 0.15, 0.85]]
#: A Gaussian item's default priors are scaled to the data, so no truth can be drawn from them.
_GAUSSIAN_PRIORS = {
    "response_g_location": blm.Prior("Normal", sigma=1),
    "response_g_sd": blm.Prior("LogNormal", sigma=0.75),
}
_RARE = {
    "cluster": [0.88, 0.12],
    "initial": [[0.7, 0.3], [0.35, 0.65]],
    "transition": [[[0.92, 0.08], [0.3, 0.7]], [[0.45, 0.55], [0.15, 0.85]]],
    **_RESPONSES,
}

DESIGNS = {
    "basic": Design(
        blm.LatentMarkov(2, [_BINARY, blm.Categorical("y", levels=[0, 1, 2])]),
        {
            "initial": [0.6, 0.4],
            "transition": [[0.85, 0.15], [0.25, 0.75]],
            "response_y": [[0.7, 0.2, 0.1], [0.15, 0.35, 0.5]],
            **_RESPONSES,
        },
    ),
    "Rasch tridiagonal": Design(
        blm.LatentMarkov(
            3, blm.Rasch(ITEMS, levels=[0, 1]), transition=blm.Transition("tridiagonal")
        ),
        {
            "initial": [0.45, 0.35, 0.2],
            "transition": _TRIDIAGONAL,
            "ability": [0, 2.5, 5],
            "difficulty_a": 1.5,
            "difficulty_b": 2.5,
            "difficulty_c": 3.5,
        },
    ),
    "covariates": Design(
        blm.LatentMarkov(2, _BINARY, blm.Initial(formula="z"), blm.Transition(formula="x + z")),
        {
            "initial_intercept": [0, -0.5],
            "initial_coef": [[0, 0.7]],
            "transition_intercept": [[0, -1.5], [-1.2, 0]],
            "transition_coef": [[[0, 0.5], [-0.3, 0]], [[0, 0.4], [0, 0]]],
            **_RESPONSES,
        },
    ),
    "multilevel": Design(
        blm.LatentMarkov(2, _BINARY, clusters=blm.Clusters(2)),
        {
            "cluster": [0.55, 0.45],
            "initial": [[0.75, 0.25], [0.35, 0.65]],
            "transition": [[[0.9, 0.1], [0.35, 0.65]], [[0.65, 0.35], [0.12, 0.88]]],
            **_RESPONSES,
        },
        cluster_size=10,
    ),
    "Gaussian by state": Design(
        blm.LatentMarkov(2, blm.Gaussian("g", "by_state"), priors=_GAUSSIAN_PRIORS),
        {
            "initial": [0.5, 0.5],
            "transition": [[0.9, 0.1], [0.25, 0.75]],
            "response_g": [0, 0],
            "response_g_sd": [1, 4],
        },
    ),
    "by time": Design(
        blm.LatentMarkov(
            2,
            blm.Categorical(ITEMS, by_time=True, levels=[0, 1]),
            transition=blm.Transition(by_time=True),
        ),
        {
            "initial": [0.6, 0.4],
            "transition": [[[0.85, 0.15], [0.25, 0.75]], [[0.3, 0.7], [0.6, 0.4]]] * 2,
            **{name: [table] * WAVES for name, table in _RESPONSES.items()},
        },
    ),
    "rare class": Design(
        blm.LatentMarkov(
            2,
            _BINARY,
            clusters=blm.Clusters(2),
            priors={
                x: blm.Prior("Dirichlet", alpha=1 + 30 * np.array(p)) for x, p in _RARE.items()
            },
        ),
        _RARE,
        cluster_size=5,
    ),
    # Few subjects leave open which state has the larger share, and each answer is a mode.
    "several modes": Design(
        blm.LatentMarkov(2, _BINARY, fixed={"initial": [0.65, 0.35]}),
        {"transition": [[0.85, 0.15], [0.25, 0.75]], **_RESPONSES},
        calibrated_on=25,
    ),
    "pooled": Design(
        blm.LatentMarkov(2, _BINARY, transition=blm.Transition(formula="z + (1 | cluster)")),
        {
            "initial": [0.6, 0.4],
            "transition_intercept": [[0, -1.5], [-1.2, 0]],
            "transition_coef": [[[0, 0.4], [0, 0]]],
            "transition_cluster_sd": [[0, 0.9], [0.7, 0]],
            **_RESPONSES,
        },
        cluster_size=15,
    ),
    # The default prior of rates is scaled to the gaps, which deaths cut short.
    "continuous time": Design(
        blm.LatentMarkov(
            3,
            blm.Categorical("y", levels=[0, 1, 2]),
            transition=blm.Rates("upper", formula="z", exact=[3]),
            fixed={
                "initial": [1, 0, 0],
                "response_y": [[np.nan, np.nan, 0], [np.nan, np.nan, 0], [0, 0, 1]],
            },
            priors={"rate_baseline": blm.Prior("LogNormal", mu=-2, sigma=1)},
        ),
        {
            "initial": [1, 0, 0],
            "rate_intercept": [[0, -1.3, -2.7], [0, 0, -1.2], [0, 0, 0]],
            "rate_coef": [[[0, 0.5, 0], [0, 0, -0.3], [0, 0, 0]]],
            "response_y": [[0.93, 0.07, 0], [0.15, 0.85, 0], [0, 0, 1]],
        },
        visits=True,
    ),
}

#: The null hypothesis of the study of `lr_test`.
NULL = Design(
    blm.LatentMarkov(
        3, blm.Ordinal("y", levels=[0, 1, 2]), transition=blm.Transition("tridiagonal")
    ),
    {
        "initial": [0.5, 0.3, 0.2],
        "transition": _TRIDIAGONAL,
        "ability": [0, 5, 10],
        "threshold_y": [3, 7],
    },
)
