"""A panel as JSON and arrays of numbers, with its labels and types exact."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeslm.arrays import Array
from bayeslm.data import labels
from bayeslm.data.frames import find_column
from bayeslm.data.panel import Panel, subject_columns
from bayeslm.errors import noting
from bayeslm.model.description import Description, covariates_of
from bayeslm.plain import Plain

#: Marks a time column whose unused categories are steps. In a file without it, they are not.
_EMPTY_WAVES = "empty_waves"


def _used_columns(model: Description, panel: Panel) -> list[str]:
    names = [item for family in model.measurement for item in family.items]
    names += covariates_of(model)
    used = {find_column(panel.frame.columns, name) for name in names}
    used |= {panel.time, *subject_columns(panel)}
    return [column for column in panel.frame.columns if column in used]


def _pack_column(values: pd.Series) -> tuple[dict[str, Plain], Array]:
    """Plain numbers as they are, and anything else as positions in a list of labels."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return {"dtype": dtype.name}, values.to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        codes, found = values.cat.codes.to_numpy(), dtype.categories
        kind = {"dtype": str(found.dtype), "ordered": bool(dtype.ordered)}
    else:
        codes, found = pd.factorize(values)
        kind = {"dtype": str(dtype)}
    return {**kind, "labels": labels.to_json(found)}, codes.astype(np.int32)


def _unpack_column(about: Mapping[str, Plain], values: Array) -> pd.Series:
    if "labels" not in about:
        if np.dtype(about["dtype"]).kind not in "biuf":
            raise ValueError(f"a column of {about['dtype']} has no labels")
        return pd.Series(values.astype(about["dtype"]))
    found = labels.from_json(about["labels"])
    try:
        dtype = pd.api.types.pandas_dtype(about["dtype"])
    except (TypeError, ImportError, NotImplementedError):
        # The type needs a library that is not installed here, and the labels are enough.
        dtype = found.dtype
    found = found.astype(dtype)
    if "ordered" in about:
        return pd.Series(pd.Categorical.from_codes(values, found, ordered=about["ordered"]))
    taken = pd.Series(found, dtype=found.dtype).array.take(values, allow_fill=True)
    return pd.Series(taken, dtype=found.dtype)


def pack(model: Description, panel: Panel) -> tuple[list[dict[str, Plain]], dict[str, Array]]:
    """The columns that the model uses, and no others."""
    columns, arrays = [], {}
    for at, name in enumerate(_used_columns(model, panel)):
        about, arrays[f"column{at}"] = _pack_column(panel.frame[name])
        if name == panel.time and about.get("ordered"):
            about[_EMPTY_WAVES] = True
        columns.append({"name": name, **about})
    return columns, arrays


def unpack(
    columns: list[dict[str, Plain]], arrays: Mapping[str, Array], roles: Mapping[str, Plain]
) -> Panel:
    """The inverse of `pack`."""
    frame = pd.DataFrame(
        {
            about["name"]: _unpack_column(about, arrays[f"column{at}"])
            for at, about in enumerate(columns)
        }
    )
    for about in columns:
        if about["name"] == roles["time"] and about.get("ordered") and _EMPTY_WAVES not in about:
            times = frame[about["name"]].cat
            inner = np.setdiff1d(np.arange(times.codes.min(), times.codes.max()), times.codes)
            frame[about["name"]] = times.remove_categories(times.categories[inner])
    # Its warnings were given when the panel was first made.
    with noting(silent=True):
        return Panel(frame, **roles)
