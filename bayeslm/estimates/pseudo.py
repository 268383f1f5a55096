"""Gives draws from a pseudo-posterior the spread that a survey's design calls for.

Under weights that sum to n, the draws have the covariance 1/H of a simple random sample. They are
stretched about their mean to the design's H^-1 B H^-1 (Williams and Savitsky, 2021).
"""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.data.grid import Grid
from bayeslm.estimates.standard_errors import Uncertainty, check_units, sampling_units
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.information import curvature

_FLATTEST, _SHRINKINGS = 0.05, 30


def whitening(information: Floats) -> Floats:
    """In columns, steps of one standard deviation that are independent of each other."""
    heights, axes = np.linalg.eigh(information)
    return axes / np.sqrt(np.maximum(heights, _FLATTEST))


def to_design(
    bound: BoundModel, grid: Grid, mode: Floats, draws: Floats, free: Floats | None = None
) -> Floats:
    """``draws`` have the labels of the ``mode``, and theta on their last axis.

    They are stretched along the columns of ``free``, by default in all directions.
    """
    units, size = sampling_units(bound, grid, by_cluster=True), len(mode)
    check_units(bound, grid, units)
    free, none = np.eye(size) if free is None else free, np.empty((size, 0))
    root = free @ whitening(curvature(bound.posterior, mode, free))
    robust = Uncertainty(mode, root, none, none, np.eye(free.shape[1])).sandwich(bound, units, True)
    effects, turn = np.linalg.eigh(robust.covariance)
    stretch = root @ (turn * (np.sqrt(np.maximum(effects, 0)) - 1)) @ turn.T @ np.linalg.pinv(root)
    flat = draws.reshape(-1, size)
    steps = (flat - flat.mean(axis=0)) @ stretch.T
    # Where constraints bound the model, a draw goes only as far as it stays inside.
    for theta, step in zip(flat, steps, strict=True):
        for left in range(_SHRINKINGS, -1, -1):
            if np.isfinite(bound.loglik(theta + step)):
                break
            step *= 0.7 * (left > 1)
    return (flat + steps).reshape(draws.shape)
