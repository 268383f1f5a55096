"""The log-likelihood of each unit that LOO can leave out, at each draw."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, suggest
from bayeslm.likelihood.binding import BoundModel
from bayeslm.model.lookup import is_id
from bayeslm.parallel import one_blas_thread, share_out
from bayeslm.pooling.integral import Integral
from bayeslm.pooling.peak import unit_groups
from bayeslm.simulation.generator import whole_copies


class Pointwise(NamedTuple):
    #: With the axes (point, unit).
    values: Floats
    axis: str
    ids: pd.Index


def _own_column(bound: BoundModel, panel: Panel) -> str | None:
    """The column, if any, whose groups are the kernel's units. Nothing else tells their effects."""
    for column in bound.structure.effects.levels:
        groups = unit_groups(bound, column)
        single = len(np.unique(groups)) == len(groups) and groups.min() >= 0
        if single and (bound.clustered or is_id(panel, column) or bound.unit_weights.max() <= 1):
            return column
    return None


def left_out(bound: BoundModel, panel: Panel, column: str | None = None) -> str:
    """What LOO leaves out, in words."""
    unit = f"group of {column!r}" if column else bound.unit_name.removesuffix("s")
    column = column or _own_column(bound, panel)
    known = " and ".join(repr(x) for x in bound.structure.effects.levels if x != column)
    return (
        f"one {unit}"
        + ", with its own effects integrated out" * bool(column)
        + f", given the effects of {known}" * bool(known)
    )


def pointwise(
    bound: BoundModel, panel: Panel, points: Floats, column: str | None = None
) -> Pointwise:
    """For the groups of a ``column``; by default for the subjects, or the clusters of classes."""
    levels = bound.structure.effects.levels
    if column is not None and column not in levels:
        raise ModelError(
            f"log_likelihood must be True, or the column of a group term, not {column!r}."
            + suggest(column, list(levels))
        )
    subjects, units = bound.subject_units()
    if column is not None:
        groups = np.unique(unit_groups(bound, column))
        if groups[0] < 0:
            raise DataError(
                f"some {bound.unit_name} are in several groups of {column!r}, so no group can be "
                "left out alone; use log_likelihood=True"
            )
        axis, ids = "group", levels[column][groups]
    elif bound.clustered:
        assert panel.grid.cluster is not None and panel.grid.cluster_ids is not None
        clusters, example = np.unique(panel.grid.cluster[subjects], return_index=True)
        axis, units, ids = "cluster_id", units[example], panel.grid.cluster_ids[clusters]
    else:
        copied = np.searchsorted(subjects, whole_copies(panel, subjects))
        axis, units, ids = "subject", units[copied], panel.ids[subjects[copied]]
    if column is None:
        if (column := _own_column(bound, panel)) is None:
            return Pointwise(np.array([bound.unit_loglik(x)[units] for x in points]), axis, ids)
        groups = unit_groups(bound, column)[units]
    integral = Integral(bound, column, points[0], np.random.default_rng(0))
    with one_blas_thread():
        values = share_out(lambda x: integral.logliks(x)[groups], points)
    return Pointwise(np.array(values), axis, ids)
