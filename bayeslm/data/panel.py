"""`Panel`: subjects observed at a sequence of occasions."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import TypedDict, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.data.frames import find_column, take, to_pandas, wide_to_long, with_index_columns
from bayeslm.data.grid import Grid, build_grid
from bayeslm.data.labels import show, show_all
from bayeslm.errors import DataError, noting, suggest
from bayeslm.hints import Align, Fill, Frame, Label

SURVEY = ("sampling_weights", "strata", "psu")
#: The arguments of a panel beside its frame.
ROLES = ("id", "time", "weights", "cluster", "align", "fill", *SURVEY)


class SurveyRoles(TypedDict):
    sampling_weights: str | None
    strata: str | None
    psu: str | None


class Panel:
    """Longitudinal data in long form: one row for each subject at each occasion.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
        Rows in any order. It is never changed, and later changes to it do not reach the panel.
    id, time : str
        The columns that name the subject and the occasion. The occasions are the sorted distinct
        values of ``time``; a missed one is a step of the chain with nothing observed. So is a
        category of an ordered categorical that nobody has, between the first and last in use.
    weights : str, optional
        A column of frequencies, constant within a subject: weight 3 is three copies.
    cluster : str, optional
        A column that groups subjects, constant within a subject.
    align : {"first", "entry", "visits"}
        Start every chain at the first occasion, or at the subject's own first row. With "visits"
        there are no waves: a subject's occasions are its own rows, at its own numbers or dates.
    fill : {None, "carry"}
        With "carry", a missing covariate takes the subject's last known value.
    sampling_weights, strata, psu : str, optional
        A survey's design, by columns that are constant within a subject; any of them alone works.
        The sampling units in ``psu`` are read within their strata. To analyse a subpopulation,
        give the others the weight 0, and keep their rows.

    Attributes
    ----------
    frame : pandas.DataFrame
        The data, in the caller's row order.
    ids, times : pandas.Index
        The subjects and the occasions, in natural order. Visits are numbered from 1.
    warnings : list of str
        What was said when the panel was made or read. Every fit to it keeps these too.

    Examples
    --------
    >>> frame = pd.DataFrame({"id": [1, 1, 2], "wave": [1, 3, 2], "y": [0, 1, 1]})
    >>> Panel(frame, "id", "wave").column("y").tolist()
    [0.0, nan, 1.0, nan, 1.0]
    """

    grid: Grid
    warnings: list[str]

    def __init__(
        self,
        frame: Frame,
        id: str,
        time: str,
        weights: str | None = None,
        cluster: str | None = None,
        *,
        align: Align = "first",
        fill: Fill | None = None,
        sampling_weights: str | None = None,
        strata: str | None = None,
        psu: str | None = None,
    ) -> None:
        if align not in get_args(Align):
            hint = suggest(align, get_args(Align))
            raise DataError(f"align must be 'first', 'entry' or 'visits', not {align!r}.{hint}")
        if fill not in (None, "carry"):
            raise DataError(f"fill must be 'carry' or None, not {fill!r}")
        survey = (sampling_weights, strata, psu)
        if weights is not None and survey != (None,) * 3:
            raise DataError(
                "weights are counts of equal subjects, which a survey design cannot place; for a "
                "survey's weights use sampling_weights"
            )
        self.frame = with_index_columns(to_pandas(frame), [id, time, weights, cluster, *survey])
        columns = self.frame.columns
        self.id: str = find_column(columns, id)
        self.time: str = find_column(columns, time)
        self.weights: str | None = None if weights is None else find_column(columns, weights)
        self.cluster: str | None = None if cluster is None else find_column(columns, cluster)
        found = [None if name is None else find_column(columns, name) for name in survey]
        self.sampling_weights: str | None = found[0]
        self.strata: str | None = found[1]
        self.psu: str | None = found[2]
        self.align = align
        self.fill = fill
        if self.id == self.time:
            raise DataError(f"id and time are both {self.id!r}; they must be different columns")
        if not len(self.frame):
            raise DataError("the data has no rows")
        survey = (self.sampling_weights, self.strata, self.psu)
        with noting() as self.warnings:
            self.grid, self.ids, self.times = build_grid(
                self.frame, self.id, self.time, self.weights, self.cluster, align, survey
            )

    @classmethod
    def from_wide(
        cls,
        frame: Frame,
        mapping: Mapping[str, Sequence[str | None]],
        id: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        *,
        times: Iterable[Label] | None = None,
        align: Align = "first",
        fill: Fill | None = None,
        sampling_weights: str | None = None,
        strata: str | None = None,
        psu: str | None = None,
    ) -> Panel:
        """Make a panel from one row a subject.

        Parameters
        ----------
        frame : pandas.DataFrame or polars.DataFrame
            Columns that ``mapping`` does not name are constant over time.
        mapping : dict
            Each variable's columns in time order, such as ``{"use": ["use1", "use2"]}``, with
            None where it was not recorded. A subject's rows end at its last recorded value.
            Under ``align="visits"``, the variable "time" may give each subject's own times.
        id : str, optional
            By default the column "id", or 1, 2, ... where there is none.
        weights, cluster, align, fill, sampling_weights, strata, psu
            As for `Panel`.
        times : sequence, optional
            The labels of the new column "time"; by default 1, 2, ...
        """
        wide = with_index_columns(
            to_pandas(frame), [id, weights, cluster, sampling_weights, strata, psu]
        )
        long, id = wide_to_long(wide, mapping, id, times, align)
        return cls(
            long,
            id,
            "time",
            weights,
            cluster,
            align=align,
            fill=fill,
            sampling_weights=sampling_weights,
            strata=strata,
            psu=psu,
        )

    def column(
        self, name: str, cells: ArrayLike | None = None, *, lag: int = 0, carry: bool = False
    ) -> pd.Series:
        """A column's values at cells of the grid.

        Parameters
        ----------
        name : str
            Matched exactly, or else but for spaces and letter case.
        cells : int array, optional
            By default every cell.
        lag : int
            Take the subject's own value this many occasions earlier.
        carry : bool
            Fill a gap with the subject's last known value. A leading gap takes the first known
            value, except under a lag, which must not see the present or the future.

        Returns
        -------
        pandas.Series
            Missing at missed waves, where only the id, time, weight, cluster and design are known.
        """
        found = find_column(self.frame.columns, name)
        values, grid = self.frame[found], self.grid
        if lag < 0:
            raise DataError(f"a lag of {name!r} must be zero or more, not {lag}")
        per_subject = found in subject_columns(self)
        if not (lag or carry or per_subject or found == self.time):
            rows = grid.row if cells is None else grid.row[np.asarray(cells, dtype=np.intp)]
            return take(values, rows).rename(name)

        cells = np.arange(len(grid.row)) if cells is None else np.asarray(cells, dtype=np.intp)
        subject = grid.subject_of(cells)
        start, stop = grid.offsets[subject], grid.offsets[subject + 1]
        inside = cells - lag >= start
        source = np.where(inside, cells - lag, start)
        if found == self.time and grid.clock is None:
            values = pd.Series(self.times).astype(values.dtype)
            rows = grid.occasion[source]
        elif per_subject:
            # A subject's last cell always has a row.
            rows = grid.row[stop - 1]
        elif carry and len(cells):
            rows = self._carried_rows(values, source, start, stop, look_ahead=not lag)
        else:
            rows = grid.row[source]
        return take(values, np.where(inside, rows, -1)).rename(name)

    def _carried_rows(
        self,
        values: pd.Series,
        cells: np.ndarray,
        start: np.ndarray,
        stop: np.ndarray,
        look_ahead: bool,
    ) -> np.ndarray:
        """The row of the last known value at each cell, among the cells ``start:stop``."""
        # Looking only at the subjects asked for keeps work in blocks linear in the panel's size.
        low, high = start.min(), stop.max()
        known = low + np.flatnonzero(take(values, self.grid.row[low:high]).notna())
        known = np.concatenate([[-1], known, [high]])
        after = np.searchsorted(known, cells, side="right")
        source = known[after - 1]
        if look_ahead:
            source = np.where(source >= start, source, known[after])
        usable = (source >= start) & (source < stop)
        return np.where(usable, self.grid.row[np.where(usable, source, 0)], -1)

    def describe_cell(self, cell: int) -> str:
        """Name a cell for a message, as in "subject 17 at time 3"."""
        subject, time = self.ids[int(self.grid.subject_of(cell))], times_at(self, np.array([cell]))
        return f"subject {show(subject)} at time {show(time[0])}"

    def __repr__(self) -> str:
        return "\n".join(["Panel", *(f"  {key:<13}{text}" for key, text in facts_of(self).items())])

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{key}</th>'
            f'<td style="text-align:left">{html.escape(text)}</td></tr>'
            for key, text in facts_of(self).items()
        )
        # These classes keep MathJax from reading labels with dollar signs as mathematics.
        ignore = "tex2jax_ignore mathjax_ignore"
        return f'<table class="{ignore}"><caption>Panel</caption>{rows}</table>'


def times_at(panel: Panel, cells: np.ndarray) -> pd.Index:
    """The times of some cells, as the user wrote them."""
    if panel.grid.clock is None:
        return panel.times[panel.grid.occasion[cells]]
    return pd.Index(panel.frame[panel.time].array.take(panel.grid.row[cells]), name=panel.time)


def occasion_name(panel: Panel) -> str:
    """What a column of the panel's ``times`` is called."""
    return panel.time if panel.grid.clock is None else "visit"


def facts_of(panel: Panel) -> dict[str, str]:
    grid = panel.grid
    keys = (panel.time, *subject_columns(panel))
    facts = {
        "subjects": f"{len(panel.ids):,} ({panel.id})",
        "occasions": f"{len(panel.times):,} ({panel.time}: {show_all(panel.times[:9])})",
        "rows": f"{len(panel.frame):,}",
    }
    if grid.clock is not None:
        ends = times_at(panel, np.array([grid.clock.argmin(), grid.clock.argmax()]))
        first, last = (f"{x:.6g}" if isinstance(x, float) else show(x) for x in ends)
        facts["occasions"] = f"up to {len(panel.times):,} visits ({panel.time}: {first} to {last})"
    if missed := len(grid.row) - len(panel.frame):
        facts["missed waves"] = f"{missed:,}"
    if panel.weights is not None:
        facts["total weight"] = f"{grid.weights.sum():,.10g} ({panel.weights})"
    if grid.cluster_ids is not None:
        facts["clusters"] = f"{len(grid.cluster_ids):,} ({panel.cluster})"
    if grid.design is not None:
        weights = f", weighted by {panel.sampling_weights}" * bool(panel.sampling_weights)
        facts["design"] = f"{grid.design}{weights}"
    facts["columns"] = show_all((c for c in panel.frame.columns if c not in keys), 20)
    if panel.align != "first":
        facts["align"] = panel.align
    if panel.fill is not None:
        facts["fill"] = panel.fill
    return facts


def subject_columns(panel: Panel) -> list[str]:
    """Those with a role that are constant within a subject."""
    names = (
        panel.id,
        panel.weights,
        panel.cluster,
        panel.sampling_weights,
        panel.strata,
        panel.psu,
    )
    return [name for name in names if name is not None]


def survey_of(panel: Panel) -> SurveyRoles:
    return {"sampling_weights": panel.sampling_weights, "strata": panel.strata, "psu": panel.psu}


def is_weighted(panel: Panel) -> bool:
    return panel.weights is not None or panel.sampling_weights is not None
