"""A whole PyMC script for the marijuana panel: global logits and a tridiagonal chain.

``python -m benchmarks.peers.tridiagonal DATA PRIORS TUNE DRAWS``, with the priors as JSON.
"""

from __future__ import annotations

import json
import sys
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from benchmarks.harness import CORES
from benchmarks.peers import pymc_scan
from benchmarks.peers.problem import Values


def build(path: str, priors: dict[str, Any]) -> pm.Model:
    frame = pd.read_csv(path)
    use = frame.pivot(index="time", columns="id", values="use").to_numpy()
    weights = frame.groupby("id")["count"].first().to_numpy()
    alpha = np.broadcast_to(priors["transition"]["alpha"], (3, 3))
    with pm.Model() as model:
        initial = pm.Dirichlet("initial", np.broadcast_to(priors["initial"]["alpha"], 3))
        low = pm.Dirichlet("from_1", alpha[0, :2])
        middle = pm.Dirichlet("from_2", alpha[1])
        high = pm.Dirichlet("from_3", alpha[2, 1:])
        transition = pt.concatenate([low, [0.0], middle, [0.0], high]).reshape((3, 3))
        gaps = pm.Gamma("ability_gap", **priors["ability_gap"], shape=2)
        cuts = pm.Normal(
            "threshold_use_centred",
            **priors["threshold_use_centred"],
            shape=2,
            transform=pm.distributions.transforms.ordered,
        )
        ability = pt.concatenate([[0.0], gaps.cumsum()])
        above = pt.sigmoid((ability - ability.mean())[None, :] - cuts[:, None])
        response = pt.stack([1 - above[0], above[0] - above[1], above[1]])
        pm.Potential(
            "loglik", (pymc_scan.forward(initial, transition, response[use]) * weights).sum()
        )
    return model


def log_density(path: str, priors: dict[str, Any], points: list[Values]) -> list[float]:
    """At ``points`` that have the whole transition matrix, as bayeslm's do."""
    own = []
    for point in map(dict, points):
        low, middle, high = point.pop("transition")
        own.append(point | {"from_1": low[:2], "from_2": middle, "from_3": high[1:]})
    return pymc_scan.log_density(build(path, priors), own)


def main(path: str, priors: str, tune: str, draws: str) -> None:
    start = {"threshold_use_centred": np.array([-1.0, 1.0])}
    compiled = nutpie.compile_pymc_model(build(path, json.loads(priors)), initial_points=start)
    trace = nutpie.sample(
        compiled,
        tune=int(tune),
        draws=int(draws),
        chains=4,
        cores=CORES,
        seed=1,
        progress_bar=False,
    )
    print(az.summary(trace))


if __name__ == "__main__":
    main(*sys.argv[1:])
