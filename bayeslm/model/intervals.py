"""The intervals between a subject's occasions, for chains in continuous time."""

from __future__ import annotations

from functools import reduce

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.chains.base import traits
from bayeslm.data.clock import Dial, read_clock
from bayeslm.data.grid import Grid
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.families.base import leaving_indicators
from bayeslm.kernel.exponential import exponential
from bayeslm.model.description import Description

#: The typical gap is no less than the longest over this, so that no start loses a subject.
_LONGEST_GAP = 500


def is_continuous(model: Description) -> bool:
    return traits(model.transition).continuous


def clock_of(panel: Panel) -> Floats:
    """The time of every cell."""
    if panel.grid.clock is not None:
        return panel.grid.clock
    waves = read_clock(pd.Series(panel.times, name=panel.time)).values
    if (np.diff(waves) <= 0).any():
        raise DataError(f"the categories of {panel.time!r} are not in the order of time; sort them")
    return waves[panel.grid.occasion]


def dial_of(panel: Panel) -> Dial:
    return read_clock(panel.frame[panel.time].drop_duplicates()[:200]).dial


def read_at(model: Description, panel: Panel, key: str, cells: Ints) -> Ints:
    """Where the covariates called ``key`` are read for some ``cells``.

    Those of rates are in force from the subject's last row before.
    """
    if key != "transition" or not is_continuous(model):
        return cells
    return row_before(panel.grid, cells)


def row_before(grid: Grid, cells: Ints) -> Ints:
    """The subject's last cell with a row before each cell; if it has none, the cell before."""
    if grid.row.min() >= 0:
        return cells - 1
    held = np.maximum.accumulate(np.where(grid.row >= 0, np.arange(len(grid.row)), -1))[cells - 1]
    return np.where(held >= grid.offsets[grid.subject_of(cells)], held, cells - 1)


def by_period(edges: Floats, since: Floats, until: Floats) -> Floats:
    """How long some intervals last in each period, on a new last axis."""
    low, high = np.append(-np.inf, edges), np.append(edges, np.inf)
    return np.clip(until[..., None], low, high) - np.clip(since[..., None], low, high)


def chained(rates: Floats, spent: Floats) -> Floats:
    """P across the periods, from ``rates`` as (..., period, from, to) and the times `by_period`."""
    return reduce(np.matmul, np.moveaxis(exponential(rates, spent), -3, 0))


def pace_of(panel: Panel, cells: Ints) -> float:
    """The geometric mean of the gaps before some ``cells``."""
    if not len(cells):
        return 1.0
    clock, weights = clock_of(panel), panel.grid.cell_weights()[cells]
    gaps = clock[cells] - clock[cells - 1]
    return float(max(np.exp(np.average(np.log(gaps), weights=weights)), gaps.max() / _LONGEST_GAP))


def check_alignment(model: Description, panel: Panel) -> None:
    """Refuse the options that have no meaning on this kind of panel."""
    chain = traits(model.transition)
    if panel.align != "visits":
        if chain.exact:
            raise ModelError(
                "exact states are entered at each subject's own times, not at waves; make the "
                'panel with align="visits"'
            )
    elif leaving_indicators(model.measurement):
        raise ModelError(
            "Dropout needs waves that everybody was to attend, and visits have no common end; drop "
            "it, or make leaving an absorbing state of Rates"
        )
    elif chain.dated and not chain.by_time:
        raise ModelError(
            "under Transition each visit is one step, whatever its time, so it has no breaks; use "
            "Rates(breaks=...), or by_time for a matrix at each visit"
        )


def check_periods(model: Description, edges: Floats, panel: Panel, cells: Ints) -> None:
    """Refuse a period of the rates in which no interval before the ``cells`` lies."""
    clock = clock_of(panel)
    if not by_period(edges, clock[cells - 1], clock[cells]).any(axis=0).all():
        raise ModelError(
            f"the breaks of {model.transition!r} leave a period in which nobody is followed; keep "
            f"them inside the times in {panel.time!r}"
        )
