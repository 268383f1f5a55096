"""Stratified samples of clusters, in which the chance of being drawn depends on the responses."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

import bayeslm as blm
from studies.designs import DESIGNS, ITEMS, WAVES

DESIGN = DESIGNS["covariates"]
_POPULATION, _UNIT_SIZE, _STRATA, _UNITS_DRAWN = 400_000, 40, 25, 4


@cache
def population() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Its rows, and its subjects in order of stratum and unit.

    Subjects are drawn from the model and only then put with their like, so the model holds for
    each of them and not for their independence.
    """
    frame = blm.simulate(DESIGN.model, DESIGN.truth, DESIGN.template(_POPULATION), seed=0).frame
    rng, answers = np.random.default_rng(0), frame[ITEMS].to_numpy().reshape(-1, WAVES, len(ITEMS))
    early, late = answers[:, :2].mean(axis=(1, 2)), answers[:, 2:].mean(axis=(1, 2))
    stratum = pd.qcut(early + rng.normal(0, 1, _POPULATION), _STRATA, labels=False)
    chance = 0.15 + 0.6 * late * (1 - 0.5 * early)
    people = pd.DataFrame({"stratum": stratum, "chance": chance})
    return frame, people.iloc[np.lexsort([late + rng.normal(0, 0.7, _POPULATION), stratum])]


def survey(seed: int) -> pd.DataFrame:
    """About 1,500 subjects, with the columns ``stratum``, ``psu`` and ``weight``."""
    (frame, people), rng = population(), np.random.default_rng(seed)
    each = _POPULATION // _UNIT_SIZE // _STRATA
    units = [at * each + rng.choice(each, _UNITS_DRAWN, replace=False) for at in range(_STRATA)]
    members = np.add.outer(np.concatenate(units) * _UNIT_SIZE, np.arange(_UNIT_SIZE)).ravel()
    drawn = people.iloc[members].assign(psu=members // _UNIT_SIZE, weight=lambda x: 1 / x["chance"])
    drawn = drawn[rng.random(len(drawn)) < drawn["chance"]]
    rows = np.add.outer(drawn.index.to_numpy() * WAVES, np.arange(WAVES)).ravel()
    return frame.iloc[rows].join(drawn, on="id")


def coverage(method: str, seed: int) -> pd.Series:
    """Whether each 95% interval covers the truth."""
    frame = survey(seed)
    design = {"sampling_weights": "weight", "strata": "stratum", "psu": "psu"}
    panel = blm.Panel(frame, "id", "time", **({} if method == "design ignored" else design))
    if method == "pseudo-posterior":
        result = blm.sample(DESIGN.model, panel, 400, 1, seed, tune=150, starts=1, progress=False)
    else:
        result = blm.fit_ml(DESIGN.model, panel, starts=1, progress=False)
    cells, summary = result._estimate.cells, result.summary()
    truth = {name: np.zeros(shape) + np.nan for name, (_, shape) in cells.layout.items()}
    true = np.concatenate([np.ravel(x) for x in (truth | DESIGN.truth).values()])
    true = cells.table(value=true)["value"].dropna()
    return true.between(summary["lower"][true.index], summary["upper"][true.index])
