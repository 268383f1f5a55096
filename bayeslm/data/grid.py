"""The ragged layout of a panel: one cell for each subject at each step of its chain."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.data.clock import read_clock
from bayeslm.data.dates import date_readings
from bayeslm.data.design import Design
from bayeslm.data.labels import factorize, show, show_all
from bayeslm.data.spacing import uneven_gaps
from bayeslm.errors import DataError, warn
from bayeslm.hints import Label

MAX_CELLS = 100_000_000
MAX_CELLS_PER_ROW = 100
# A grid this small is harmless however empty it is.
_SMALL_GRID = 100_000
OWN_TIMES = (
    'make the panel with align="visits", under which Transition takes each visit as one step and '
    "Rates takes the time between them"
)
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
    clock : float64 array (cell,) or None
        The time of each visit, if the occasions are numbered visits and not waves.
    """

    offsets: np.ndarray
    occasion: np.ndarray
    row: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None = None
    cluster_ids: pd.Index | None = None
    design: Design | None = None
    clock: np.ndarray | None = None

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


_Layout = tuple[Grid, pd.Index]


def is_whole(weights: np.ndarray) -> np.ndarray:
    return np.abs(weights - np.round(weights)) < 1e-9


def _code_key(values: pd.Series, role: str) -> tuple[np.ndarray, pd.Index]:
    codes, labels = factorize(values)
    absent = codes < 0
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        absent |= np.isinf(labels.to_numpy())[codes]
    _refuse_absent(values, role, absent)
    return codes, labels.rename(values.name)


def _refuse_absent(values: pd.Series, role: str, absent: np.ndarray) -> None:
    if absent.any():
        raise DataError(
            f"the {role} column {values.name!r} has no value in row {absent.argmax() + 1} of the "
            f"data ({absent.sum():,} in all); fill in or remove such rows"
        )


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
        f"{cells:,}; if each subject has its own times, {OWN_TIMES}"
    )


def has_own_times(grid: Grid, times: pd.Index) -> bool:
    """Whether the times look like each subject's own visit days, not waves that they share.

    Then hardly anyone has a row at most of the times, and other subjects' times fall between a
    subject's rows. Late entry and dropout give only the first sign, and missed waves the second.
    """
    n, rows = len(grid.weights), np.count_nonzero(grid.row >= 0)
    if grid.clock is not None or n < 2 or rows < 8 or len(times) < max(5, 1.5 * rows / n):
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
        f"to the next; {OWN_TIMES}"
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


def _twice(subject: Label, id: str, time: str, when: Label) -> DataError:
    return DataError(
        f"subject {show(subject)} has more than one row at {time} {show(when)}; keep one row for "
        f"each {id!r} and {time!r}"
    )


def _by_wave(values: pd.Series, subject: np.ndarray, ids: pd.Index, align: str) -> _Layout:
    occasion, times = _code_times(values)
    n, size = len(ids), len(values)
    first, last = np.zeros(n, dtype=np.int32), np.zeros(n, dtype=np.int32)
    np.maximum.at(last, subject, occasion)
    if align == "entry":
        first[:] = last
        np.minimum.at(first, subject, occasion)
    lengths = last - first + 1
    offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    n_cells = int(offsets[-1])
    _check_size(n_cells, size, ids, times)

    origin = (offsets[:-1] - first).astype(np.int32)
    cell = origin[subject] + occasion
    row = np.full(n_cells, -1, dtype=np.int32)
    row[cell] = np.arange(size, dtype=np.int32)
    if np.count_nonzero(row >= 0) < size:
        at = row[(np.bincount(cell) > 1).argmax()]
        raise _twice(ids[subject[at]], str(ids.name), str(values.name), times[occasion[at]])
    del cell, occasion
    occasion = np.arange(n_cells, dtype=np.int32) - np.repeat(origin, lengths)
    return Grid(offsets, occasion, row, np.ones(n)), times


def _by_visit(values: pd.Series, subject: np.ndarray, ids: pd.Index) -> _Layout:
    clock = read_clock(values).values
    for at in (absent := np.flatnonzero(~np.isfinite(clock)))[:1]:
        raise DataError(
            f"the time column {values.name!r} has no value at a visit of subject "
            f"{show(ids[subject[at]])} ({len(absent):,} in all); fill in or remove such visits"
        )
    row = np.arange(len(values), dtype=np.int32)
    if not (np.where(np.diff(subject), np.diff(subject), np.diff(clock)) > 0).all():
        row = np.lexsort([clock, subject]).astype(np.int32)
    clock, lengths = clock[row], np.bincount(subject)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    occasion = (np.arange(len(row)) - np.repeat(offsets[:-1], lengths)).astype(np.int32)
    for at in row[1:][(np.diff(clock) == 0) & (occasion[1:] > 0)][:1]:
        raise _twice(ids[subject[at]], str(ids.name), str(values.name), values.iloc[at])
    visits = pd.Index(np.arange(1, lengths.max() + 1), name="visit")
    return Grid(offsets, occasion, row, np.ones(len(ids)), clock=clock), visits


def build_grid(
    frame: pd.DataFrame,
    id: str,
    time: str,
    weights: str | None,
    cluster: str | None,
    align: str,
    survey: Survey,
) -> tuple[Grid, pd.Index, pd.Index]:
    """Lay out a long frame without moving its rows; return the grid, the ids and the occasions."""
    subject, ids = _code_key(frame[id], "id")
    if align == "visits":
        grid, times = _by_visit(frame[time], subject, ids)
    else:
        grid, times = _by_wave(frame[time], subject, ids, align)
    if weights is not None:
        grid = replace(grid, weights=_subject_weights(frame[weights], subject, ids))
    if cluster is not None:
        codes, labels = _subject_clusters(frame[cluster], subject, ids)
        grid = replace(grid, cluster=codes, cluster_ids=labels)
    if any(name is not None for name in survey):
        grid = _with_design(grid, frame, subject, ids, survey)
    if has_own_times(grid, times):
        _warn_of_own_times(len(frame), ids, times)
    return grid, ids, times
