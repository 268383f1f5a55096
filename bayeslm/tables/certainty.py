"""How sharply a result classifies its subjects."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.data.labels import match_levels, show, show_all
from bayeslm.data.panel import occasion_name
from bayeslm.decoding.decoder import Decoder, labelled, probability_columns
from bayeslm.errors import DataError, ModelError, noting
from bayeslm.estimates.base import PATH_DRAWS, Estimate, disorder
from bayeslm.hints import Label
from bayeslm.model.occasions import run_on


def entropy_table(estimate: Estimate) -> pd.DataFrame:
    panel, (p, occasion, weights) = estimate.fitted_panel(), estimate.classified
    totals, k = np.bincount(occasion, weights), estimate.model.states
    held = np.flatnonzero(totals)
    lost = np.bincount(occasion, weights * disorder(p))[held] / totals[held]
    columns = {"subjects": totals[held], "entropy": 1 - lost / np.log(max(k, 2))}
    return labelled({occasion_name(panel): panel.times[held]}, columns)


def classification_table(estimate: Estimate, time: Label, given: str) -> pd.DataFrame:
    if given not in ("modal", "true"):
        raise ModelError(f'given must be "modal" or "true", not {given!r}')
    times, (p, occasion, weights) = estimate.fitted_panel().times, estimate.classified
    if time is not None:
        weights = weights * (occasion == match_levels([time], times.tolist())[0])
        if not weights.any():
            known = show_all(times[np.unique(occasion)])
            raise DataError(f"time must be one of {known}, not {show(time)}")
    counts = (np.eye(p.shape[1])[p.argmax(axis=1)] * weights[:, None]).T @ p
    counts = counts if given == "modal" else counts.T
    totals = counts.sum(axis=1)
    shares = counts / np.where(totals > 0, totals, np.nan)[:, None]
    keys = {f"{given}_state": np.arange(1, len(counts) + 1), "count": totals}
    return pd.DataFrame(keys | probability_columns(shares))


def _path_disorder(decoder: Decoder, theta: Floats) -> float:
    """The weighted sum of each subject's entropy. Given its class, a path is a Markov chain."""
    weights, total = decoder.observations.panel.grid, 0.0
    for cells, place, states, moves in decoder.pairs(theta):
        pairs = disorder(moves.reshape(*moves.shape[:2], -1)).sum(axis=1)
        singles = disorder(states.reshape(*states.shape[:2], -1))
        each = singles[:, 0] + pairs - singles[:, :-1].sum(axis=1)
        total += weights.weights[weights.subject_of(cells[:, 0])] @ each[place]
    return float(total)


def path_entropy(estimate: Estimate) -> float:
    structure, fitted = estimate.read()
    if len(structure.node_weights) > 1:
        raise ModelError(
            "under a random intercept the paths are no Markov chain given the responses, so their "
            "entropy has no formula; use entropy"
        )
    if structure.model.states == 1:
        return 1.0
    with noting(silent=True):
        whole = run_on(fitted).to_last_row()
    stop = np.where(fitted.stop > fitted.start, whole.stop, whole.start)
    decoder = Decoder(structure, dataclasses.replace(whole, stop=stop))
    lengths, weights = stop - whole.start, whole.panel.grid.weights
    classes = lengths if structure.paths.shape[1] > 1 else lengths > 0
    most = lengths * np.log(structure.model.states) + classes * np.log(structure.context.classes)
    lost = np.mean([_path_disorder(decoder, x) for x in estimate.spread(PATH_DRAWS)])
    return float(1 - lost / (weights @ most))
