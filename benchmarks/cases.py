"""The models that are measured, and the real panels that they are fitted to."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import pandas as pd

import bayeslm as blm
from benchmarks.harness import Settings, Unavailable

_SRHS = "female + nonwhite + some_college + college + I(age - 50) + I((age - 50)**2 / 100)"
_PSID = "race + age + age2 + education + child1_2 + child3_5 + child6_13 + child14 + income"


class Case(NamedTuple):
    """A model, and a long CSV file with the columns ``id`` and ``time``."""

    file: str
    model: blm.LatentMarkov
    weights: str | None = None

    def path(self, settings: Settings) -> Path:
        path = settings.data / self.file
        if not path.is_file():
            raise Unavailable(f"{path} is absent; give its folder with --data")
        return path

    def frame(self, settings: Settings) -> pd.DataFrame:
        return pd.read_csv(self.path(settings))

    def panel(self, frame: pd.DataFrame) -> blm.Panel:
        return blm.Panel(frame, "id", "time", weights=self.weights)


def categorical(states: int, items: list[str], formula: str | None = None) -> blm.LatentMarkov:
    """Free response probabilities, with any covariates on both parts of the chain."""
    return blm.LatentMarkov(
        states,
        blm.Categorical(items),
        initial=blm.Initial(formula=formula),
        transition=blm.Transition(formula=formula),
    )


CASES = {
    "srhs_k5": Case("srhs.csv", categorical(5, ["health"])),
    "srhs_latent_covariates_k3": Case("srhs.csv", categorical(3, ["health"], _SRHS)),
    "srhs_latent_covariates_k5": Case("srhs.csv", categorical(5, ["health"], _SRHS)),
    "psid_latent_covariates": Case("psid.csv", categorical(2, ["fertility", "employment"], _PSID)),
    "criminal_k4": Case("criminal.csv", categorical(4, [f"y{j}" for j in range(1, 11)])),
    "rlms_mixed": Case(
        "rlms.csv", blm.LatentMarkov(2, blm.Categorical("satisfaction"), clusters=blm.Clusters(2))
    ),
    "marijuana_k3": Case("marijuana.csv", categorical(3, ["use"]), "count"),
    "marijuana_tridiagonal": Case(
        "marijuana.csv",
        blm.LatentMarkov(3, blm.Ordinal("use"), transition=blm.Transition("tridiagonal")),
        "count",
    ),
}
