"""Data frames from callers: conversion to pandas, column look-up, and wide to long."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from bayeslm.arrays import Ints
from bayeslm.data.labels import loose, show, show_all
from bayeslm.errors import DataError, suggest
from bayeslm.hints import Frame, Label

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _polars_column(column: Any) -> pd.Series | pd.Categorical:
    # Polars' own to_pandas needs pyarrow, which polars does not install.
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    values = pd.Series(column.to_numpy(), copy=True)
    if kind == "Datetime" and column.dtype.time_zone:
        return values.dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
    return values


def _from_polars(frame: Any) -> pd.DataFrame:
    columns = frame.lazy().collect().get_columns()
    return pd.DataFrame({column.name: _polars_column(column) for column in columns}, copy=False)


def to_pandas(frame: Frame) -> pd.DataFrame:
    """A pandas frame that later changes to the caller's frame do not reach."""
    if isinstance(frame, pd.DataFrame):
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError("the frame has several header levels; give each column one name")
        return frame.copy(deep=not _COPY_ON_WRITE)
    if type(frame).__module__.startswith("polars") and hasattr(frame, "lazy"):
        return _from_polars(frame)
    raise DataError(
        f"expected a pandas or polars data frame, not {type(frame).__name__}; "
        "read a file with read_panel"
    )


def with_index_columns(frame: pd.DataFrame, names: Iterable[Label]) -> pd.DataFrame:
    """Move those of ``names`` that are levels of the index into columns."""
    wanted = [name for name in names if isinstance(name, str)]
    levels = [name for name in frame.index.names if name in wanted and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def find_column(columns: pd.Index, name: object) -> str:
    """The column called ``name``: exactly, or else uniquely but for spaces and letter case."""
    if not isinstance(name, str | int | np.integer):
        raise DataError(f"a column is named by text, not by {show(name)}")
    if columns.is_unique and name in columns:
        # A numbered column is found too, and serves wherever a name does.
        return cast(str, name)
    found = [column for column in columns if column == name] or [
        column for column in columns if loose(column) == loose(name)
    ]
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(f"{name!r} fits several columns ({show_all(found)}); rename all but one")
    hint = suggest(name, columns) or f" The columns are {show_all(columns, 12)}."
    raise DataError(f"the data has no column {name!r}.{hint}")


def _wave_columns(frame: pd.DataFrame, mapping: object) -> dict[str, list[str | None]]:
    example = '{"use": ["use1", "use2"]}'
    if not isinstance(mapping, Mapping) or not mapping:
        raise DataError(f"wide data needs a mapping from each variable to its columns: {example}")
    waves = {}
    for name, columns in mapping.items():
        if isinstance(columns, str | set) or not isinstance(columns, Iterable):
            raise DataError(f"the columns of {name!r} must be a list in time order: {example}")
        waves[name] = [None if c in (None, "") else find_column(frame.columns, c) for c in columns]
        if all(column is None for column in waves[name]):
            raise DataError(f"the mapping gives no column for {name!r}: {example}")
    if len({len(columns) for columns in waves.values()}) > 1:
        counts = ", ".join(f"{name!r} has {len(columns)}" for name, columns in waves.items())
        raise DataError(
            f"every variable needs one column an occasion, but {counts}; "
            "write None for an occasion at which it was not recorded"
        )
    return waves


def _merged_order(orders: list[list[Label]]) -> list[Label] | None:
    """The one order of all the categories that agrees with each wave's, if there is one."""
    merged = []
    while orders := [order for order in orders if order]:
        heads = {o[0] for o in orders if not any(o[0] in other[1:] for other in orders)}
        if len(heads) != 1:
            return None
        merged.append(heads.pop())
        orders = [order[1:] if order[0] == merged[-1] else order for order in orders]
    return merged


def _stack(frame: pd.DataFrame, columns: list[str | None], subject: Ints, wave: Ints) -> pd.Series:
    """One variable's values at the given subjects and waves."""
    # An empty column has no type of its own, and must not change that of the others.
    used = [t for t, c in enumerate(columns) if c is not None and frame[c].notna().any()]
    if not used:
        return pd.Series(np.full(len(subject), np.nan))
    pieces = [frame[columns[t]] for t in used]
    stacked = pd.concat(pieces, ignore_index=True)
    if all(isinstance(p.dtype, pd.CategoricalDtype) and p.dtype.ordered for p in pieces):
        order = _merged_order([piece.dtype.categories.tolist() for piece in pieces])
        if order is not None:
            stacked = stacked.astype(pd.CategoricalDtype(order, ordered=True))
    start = np.full(len(columns), -1)
    start[used] = np.arange(len(used)) * len(frame)
    return take(stacked, np.where(start[wave] < 0, -1, start[wave] + subject))


def take(values: pd.Series, rows: np.ndarray) -> pd.Series:
    """The values at positions ``rows``, missing where a position is -1."""
    source = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    taken = pd.api.extensions.take(source, rows, allow_fill=True)
    return pd.Series(taken, name=values.name, dtype=taken.dtype, copy=False)


def wide_to_long(
    frame: pd.DataFrame,
    mapping: object,
    id: str | None,
    times: Iterable[Label] | None,
    align: str,
) -> tuple[pd.DataFrame, str]:
    """Stack a frame of one row a subject; return the long frame and the name of its id column."""
    waves = _wave_columns(frame, mapping)
    n_waves = len(next(iter(waves.values())))
    stacked = {column for columns in waves.values() for column in columns}
    constant = frame.loc[:, [column not in stacked for column in frame.columns]]
    if id is None and not any(loose(column) == "id" for column in constant.columns):
        constant = constant.assign(id=np.arange(1, len(frame) + 1))
    id = find_column(constant.columns, "id" if id is None else id)
    if constant[id].isna().any():
        raise DataError(
            f"the id column {id!r} has no value in row {constant[id].isna().argmax() + 1} of the "
            "data; fill in or remove such rows"
        )
    repeated = constant[id][constant[id].duplicated()]
    if len(repeated):
        raise DataError(
            f"subject {show(repeated.iloc[0])} has two rows in column {id!r}; "
            "wide data has one row a subject"
        )
    own_times = align == "visits" and times is None and "time" in waves
    for name in ["time", *waves]:
        if name in constant.columns or (name == "time" and name in waves and not own_times):
            raise DataError(f"the long panel needs the name {name!r}, which is taken; rename one")
    for column in stacked - {None}:
        find_column(frame.columns, column)

    labels = pd.Index(np.arange(1, n_waves + 1) if times is None else list(times))
    if len(labels) != n_waves or not labels.is_unique or labels.hasnans:
        raise DataError(f"times must be {n_waves} distinct labels, one for each occasion")
    if labels.dtype.kind == "O":
        labels = pd.CategoricalIndex(labels, categories=labels, ordered=True)
    elif not labels.is_monotonic_increasing:
        raise DataError(f"times must rise, in the order of the columns; got {show_all(labels)}")

    seen = np.zeros((len(frame), n_waves), dtype=bool)
    for columns in waves.values():
        for t, column in enumerate(columns):
            if column is not None:
                seen[:, t] |= frame[column].notna().to_numpy()
    seen[~seen.any(axis=1), 0] = True
    # Wide data pads dropout with empty cells, where long data simply has no row.
    keep = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    if align == "visits":
        keep = seen
    elif align == "entry":
        keep = keep & np.logical_or.accumulate(seen, axis=1)
    subject, wave = np.nonzero(keep)
    rest = constant.take(subject).reset_index(drop=True)
    front = {id: rest.pop(id), "time": pd.Series(labels.take(wave))}
    front |= {name: _stack(frame, columns, subject, wave) for name, columns in waves.items()}
    return pd.concat([pd.DataFrame(front), rest], axis=1), id
