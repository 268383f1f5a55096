"""The ragged layout of a panel: one cell for each subject at each step of its chain."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.data.dates import date_readings
from bayeslm.data.design import Design
from bayeslm.data.labels import factorize, natural_order, show, show_all
from bayeslm.data.numbered import positions_in_time
from bayeslm.errors import DataError, warn
from bayeslm.hints import Label

MAX_CELLS = 100_000_000
MAX_CELLS_PER_ROW = 100
# A grid this small is harmless however empty it is.
_SMALL_GRID = 100_000
#: The columns of the sampling weights, the strata and the sampling units.
Survey = tuple[str | None, str | None, str | None]


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells in subject-major order, from the start of each chain to the subject's last row.

    Attributes
    ----------
    offsets : int64 array (subject + 1,)
        Subject ``i`` owns the cells ``offsets[i]:offsets[i + 1]``.
    occasion : int32 array (cell,)
        Position in ``panel.times``.
    row : int32 array (cell,)
        Position in ``panel.frame``, or -1 at a missed wave.
    weights : float64 array (subject,)
    cluster : int32 array (subject,) or None
        Position in ``cluster_ids``.
    cluster_ids : pandas.Index or None
    design : Design or None
    """

    offsets: np.ndarray
    occasion: np.ndarray
    row: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None = None
    cluster_ids: pd.Index | None = None
    design: Design | None = None

    def subject_of(self, cells: ArrayLike) -> np.ndarray:
        """The position in ``panel.ids`` of the subject that owns each cell."""
        return np.searchsorted(self.offsets, cells, side="right") - 1

    def cell_weights(self) -> np.ndarray:
        """The weight of each cell's subject."""
        return np.repeat(self.weights, np.diff(self.offsets))

    def rescaled(self, counted: np.ndarray) -> Grid:
        """With weights whose mean is 1 among the ``counted`` subjects that have any."""
        own = self.weights[counted & (self.weights > 0)]
        return replace(self, weights=self.weights / own.mean()) if len(own) else self


def is_whole(weights: np.ndarray) -> np.ndarray:
    return np.abs(weights - np.round(weights)) < 1e-9


def _code_key(values: pd.Series, role: str) -> tuple[np.ndarray, pd.Index]:
    codes, labels = factorize(values)
    absent = codes < 0
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        absent |= np.isinf(labels.to_numpy())[codes]
    if absent.any():
        raise DataError(
            f"the {role} column {values.name!r} has no value in row {absent.argmax() + 1} of the "
            f"data ({absent.sum():,} in all); fill in or remove such rows"
        )
    return codes, labels.rename(values.name)


def _code_times(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, times = _code_key(values, "time")
    if getattr(values.dtype, "ordered", False):
        # The waves that were declared between the first and the last attended are steps too.
        every = pd.Categorical.from_codes(range(len(values.dtype.categories)), dtype=values.dtype)
        places, declared = factorize(pd.Series(every))
        codes = places[values.cat.codes.to_numpy()]
        return codes - codes.min(), declared[codes.min() : codes.max() + 1].rename(values.name)
    if times.dtype.kind not in "OU":
        return codes, times
    labels = times.tolist()
    if readings := date_readings(labels):
        order = readings[0].argsort()
        if not np.array_equal(order, readings[-1].argsort()):
            raise DataError(
                f"the dates in column {values.name!r} ({show_all(labels, 3)}) may be day-first or "
                "month-first; convert them with pandas.to_datetime, or read_panel's dayfirst"
            )
        return np.argsort(order).astype(np.int32)[codes], times.take(order)
    if any(isinstance(label, str) for label in labels) and not _numbered(labels):
        warn(
            f"the text in time column {values.name!r} was put in the order {show_all(labels)}; "
            "if that is wrong, use numbers, dates or an ordered categorical"
        )
    return codes, times


def _numbered(labels: list[Label]) -> bool:
    """Whether texts differ only in numbers whose natural order is surely that of time."""
    texts = [str(label).strip().casefold() for label in labels]
    if all(re.fullmatch(r"[-+]?\d+(\.\d+)?", text) for text in texts):
        return True
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return False
    # "Q1 2020" sorts by quarter before year, so a later year must not follow a changing number.
    fields = zip(*(re.findall(r"\d+", text) for text in texts), strict=True)
    changing = [field for field in fields if len(set(field)) > 1]
    return len(changing) < 2 or len(changing[0][0]) >= len(changing[-1][0])


def _subject_weights(values: pd.Series, subject: np.ndarray, ids: pd.Index) -> np.ndarray:
    numbers = np.full(len(values), np.nan)
    if values.dtype.kind not in "mMc":
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = np.flatnonzero(~(np.isfinite(numbers) & (numbers >= 0)))
    if len(bad):
        row = bad[subject[bad].argmin()]
        raise DataError(
            f"subject {show(ids[subject[row]])} has weight {show(values.iloc[row])} in column "
            f"{values.name!r}; weights must be finite numbers, zero or more"
        )
    weights, clash = _per_subject(numbers, subject, len(ids))
    if clash is not None:
        raise DataError(
            f"the weight in column {values.name!r} changes within subject {show(ids[clash])} "
            f"({show_all(np.unique(numbers[subject == clash]))}); give each subject one weight"
        )
    if not weights.any():
        raise DataError(f"every weight in column {values.name!r} is zero; some must be positive")
    return weights


def _subject_clusters(
    values: pd.Series, subject: np.ndarray, ids: pd.Index, noun: str = "cluster"
) -> tuple[np.ndarray, pd.Index]:
    codes, labels = factorize(values)
    if (codes < 0).any():
        raise DataError(
            f"subject {show(ids[subject[codes < 0].min()])} has a row with no {noun} in column "
            f"{values.name!r}; fill it in"
        )
    cluster, clash = _per_subject(codes, subject, len(ids))
    if clash is not None:
        raise DataError(
            f"subject {show(ids[clash])} is in more than one {noun} of column {values.name!r} "
            f"({show_all(labels[np.unique(codes[subject == clash])])}); give each subject one "
            f"{noun}, and ids that no two subjects share"
        )
    return cluster, labels.rename(values.name)


def _per_subject(values: np.ndarray, subject: np.ndarray, n: int) -> tuple[np.ndarray, int | None]:
    """One value a subject, and the first subject whose rows disagree."""
    own = np.empty(n, dtype=values.dtype)
    own[subject] = values
    differs = own[subject] != values
    return own, int(subject[differs].min()) if differs.any() else None


def _check_size(cells: int, rows: int, ids: pd.Index, times: pd.Index) -> None:
    if cells > MAX_CELLS:
        limit = f"{MAX_CELLS:,} cells"
    elif cells > max(_SMALL_GRID, MAX_CELLS_PER_ROW * rows):
        limit = f"{MAX_CELLS_PER_ROW} cells for each row of data"
    else:
        return
    raise DataError(
        f"the limit on the subjects x occasions grid is {limit}, and {rows:,} rows of "
        f"{len(ids):,} subjects at {len(times):,} distinct values of {times.name!r} need "
        f"{cells:,}; if each subject has its own times, {_numbering(ids, times)}"
    )


def _numbering(ids: pd.Index, times: pd.Index) -> str:
    sortable = ", once the times are numbers or dates" * (times.inferred_type == "string")
    return (
        "use a wave number that subjects share as the time column, such as "
        f"frame.sort_values({times.name!r}).groupby({ids.name!r}).cumcount(){sortable}"
    )


def has_own_times(grid: Grid, times: pd.Index) -> bool:
    """Whether the times look like each subject's own visit days, not waves that they share.

    Then hardly anyone has a row at most of the times, and other subjects' times fall between a
    subject's rows. Late entry and dropout give only the first sign, and missed waves the second.
    """
    n, rows = len(grid.weights), np.count_nonzero(grid.row >= 0)
    if n < 2 or rows < 8 or len(times) < max(5, 1.5 * rows / n):
        return False
    held = np.flatnonzero(grid.row >= 0)
    bounds = np.searchsorted(held, grid.offsets)
    used = np.bincount(grid.occasion[held], minlength=len(times)) > 0
    rank = np.cumsum(used)[grid.occasion[held]]
    # A few times are waves if anyone has most of them. Among many, one such subject proves nothing.
    many = used.sum() > 12
    excess = used.sum() / np.quantile(np.diff(bounds), 0.99 if many else 1, method="lower")
    if excess <= 1.5:
        return False
    stride = (rank[bounds[1:] - 1] - rank[bounds[:-1]]).sum() / max(rows - n, 1)
    unshared = n > 2 and rows < 1.5 * used.sum()
    if uneven_gaps(times[used]):
        return bool(stride >= 1.5 or unshared)
    # Evenly spaced times may well be waves with poor attendance, so they need stronger signs.
    sparse = excess >= 3 and stride >= 3 and many
    return bool(sparse or (unshared and len(grid.row) > 5 * rows))


def _warn_of_own_times(rows: int, ids: pd.Index, times: pd.Index) -> None:
    sign = "no two rows share one" if rows == len(times) else "most subjects lack most of them"
    warn(
        f"each subject seems to have its own times in {times.name!r} ({sign}): all "
        f"{len(times):,} distinct values are steps of the chain, though a subject has "
        f"{rows / len(ids):.3g} rows on average, so the transitions are not those from one visit "
        f"to the next; to number the visits, {_numbering(ids, times)}"
    )


def _with_design(
    grid: Grid, frame: pd.DataFrame, subject: np.ndarray, ids: pd.Index, survey: Survey
) -> Grid:
    """Without ``psu``, any clusters are the sampling units."""
    weights, strata, psu = survey
    if weights is not None:
        grid = replace(grid, weights=_subject_weights(frame[weights], subject, ids))
    codes = [
        None if name is None else _subject_clusters(frame[name], subject, ids, noun)[0]
        for name, noun in ((strata, "stratum"), (psu, "sampling unit"))
    ]
    design = Design.of(len(ids), codes[0], grid.cluster if psu is None else codes[1])
    return replace(grid.rescaled(grid.weights > 0), design=design)


def build_grid(
    frame: pd.DataFrame,
    id: str,
    time: str,
    weights: str | None,
    cluster: str | None,
    align: str,
    survey: Survey,
) -> tuple[Grid, pd.Index, pd.Index]:
    """Lay out a long frame without sorting it; return the grid, the ids and the times."""
    subject, ids = _code_key(frame[id], "id")
    occasion, times = _code_times(frame[time])
    n = len(ids)
    first, last = np.zeros(n, dtype=np.int32), np.zeros(n, dtype=np.int32)
    np.maximum.at(last, subject, occasion)
    if align == "entry":
        first[:] = last
        np.minimum.at(first, subject, occasion)
    lengths = last - first + 1
    offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    n_cells = int(offsets[-1])
    _check_size(n_cells, len(frame), ids, times)

    origin = (offsets[:-1] - first).astype(np.int32)
    cell = origin[subject] + occasion
    row = np.full(n_cells, -1, dtype=np.int32)
    row[cell] = np.arange(len(frame), dtype=np.int32)
    if np.count_nonzero(row >= 0) < len(frame):
        at = row[(np.bincount(cell) > 1).argmax()]
        raise DataError(
            f"subject {show(ids[subject[at]])} has more than one row at {time} "
            f"{show(times[occasion[at]])}; keep one row for each {id!r} and {time!r}"
        )
    del cell, occasion
    grid = Grid(
        offsets,
        np.arange(n_cells, dtype=np.int32) - np.repeat(origin, lengths),
        row,
        np.ones(n) if weights is None else _subject_weights(frame[weights], subject, ids),
        *(() if cluster is None else _subject_clusters(frame[cluster], subject, ids)),
    )
    if any(name is not None for name in survey):
        grid = _with_design(grid, frame, subject, ids, survey)
    if has_own_times(grid, times):
        _warn_of_own_times(len(frame), ids, times)
    return grid, ids, times


def skips_categories(values: pd.Series, times: pd.Index) -> bool:
    """Whether an unordered categorical declares times between ``times`` that are not steps."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.ordered:
        return False
    declared = values.dtype.categories
    dates = date_readings(declared.tolist())
    order = dates[0].argsort() if dates else natural_order(declared)
    steps = np.flatnonzero(declared.take(order).isin(times))
    return bool((np.diff(steps) > 1).any())


def _uneven(points: ArrayLike, tolerance: float = 1e-6) -> bool:
    gaps = np.diff(np.asarray(points, dtype=float))
    return bool(np.ptp(gaps) > tolerance * np.abs(gaps).max())


def uneven_gaps(times: Iterable[Label]) -> bool:
    """Whether sorted numbers, dates or numbered texts are unevenly spaced.

    Other labels have no spacing. Calendar months and years count as even, whatever their length.
    """
    index = pd.Index(list(times))
    if len(index) < 3:
        return False
    if isinstance(index, pd.PeriodIndex):
        return _uneven(index.asi8 - index.asi8[0])
    if index.dtype.kind in "iuf":
        # Months as fractions of a year are usually rounded: 2020.083, 2020.167.
        return _uneven(index - index[0], 0.02 if index.dtype.kind == "f" else 1e-9)
    if index.dtype.kind == "m":
        return _uneven(index.total_seconds())
    if index.inferred_type in ("datetime64", "datetime", "date"):
        readings = [pd.DatetimeIndex(index)]
    else:
        readings = date_readings(index.tolist())
    if readings:
        return all(_uneven_dates(dates) for dates in readings)
    numbered = positions_in_time(index.tolist())
    return bool(numbered) and all(_uneven(points, 0.02) for points in numbered)


def _uneven_dates(dates: pd.DatetimeIndex) -> bool:
    # Days on the wall clock are even across a change to summer time.
    wall = dates.tz_localize(None)
    if not all(_uneven((d - d[0]).total_seconds()) for d in (dates, wall)):
        return False
    months = np.asarray(wall.year * 12 + wall.month)
    same_day = np.ptp(wall.day) <= 3 or wall.is_month_end.all()
    return not (same_day and months[1] > months[0] and not _uneven(months))
