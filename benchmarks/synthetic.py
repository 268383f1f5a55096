"""Large panels, drawn with NumPy and kept on disk so that another process can measure them."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayeslm as blm
from benchmarks.cases import categorical
from benchmarks.peers.problem import Array, Values

_CATEGORIES = 3


class Shape(NamedTuple):
    subjects: int
    occasions: int = 10
    states: int = 4
    items: int = 5

    def model(self, covariates: bool) -> blm.LatentMarkov:
        items = [f"y{j}" for j in range(self.items)]
        return categorical(self.states, items, "x0 + x1" if covariates else None)


def _choose(rng: np.random.Generator, logits: Array) -> Array:
    cumulative = np.exp(logits).cumsum(-1)
    point = rng.random(len(logits)) * cumulative[:, -1]
    return (cumulative[:, :-1] < point[:, None]).sum(-1)


def columns(shape: Shape) -> Values:
    """A persistent chain with two continuous covariates that change at every occasion.

    Practically no two subjects and no two covariate rows are alike, so nothing can be merged.
    """
    rng, (n, times, k, items) = np.random.default_rng(1), shape
    x = rng.standard_normal((2, n, times))
    slopes = 0.3 * rng.standard_normal((2, k))
    trend = np.outer(np.linspace(-1, 1, k), np.linspace(-1.5, 1.5, _CATEGORIES))
    response = trend + rng.standard_normal((items, k, _CATEGORIES))
    y = np.empty((items, n, times), dtype=np.int8)
    staying = np.zeros((n, k))
    for t in range(times):
        state = _choose(rng, staying + x[:, :, t].T @ slopes)
        staying = 2.5 * np.eye(k)[state]
        for j in range(items):
            y[j, :, t] = _choose(rng, response[j, state])
    return {
        "id": np.repeat(np.arange(n, dtype=np.int32), times),
        "time": np.tile(np.arange(times, dtype=np.int16), n),
        **{f"x{j}": values.ravel() for j, values in enumerate(x)},
        **{f"y{j}": values.ravel() for j, values in enumerate(y)},
    }


def save(shape: Shape, path: Path) -> None:
    np.savez(path, allow_pickle=False, **columns(shape))


def load(path: Path, covariates: bool) -> pd.DataFrame:
    """With the 64-bit columns that a CSV file gives, and without ever holding two copies."""
    with np.load(path) as stored:
        found = {
            name: stored[name] if name.startswith("x") else stored[name].astype(np.int64)
            for name in stored.files
            if covariates or not name.startswith("x")
        }
    return pd.DataFrame(found, copy=False)
