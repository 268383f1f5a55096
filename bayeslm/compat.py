"""Where ArviZ 0.x (with PyMC 5) and ArviZ 1.x (with PyMC 6) differ."""

from __future__ import annotations

import warnings
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bayeslm import caches
from bayeslm.arrays import Array, Floats

if TYPE_CHECKING:
    import arviz as az
    import xarray as xr

#: What ArviZ's functions take: the first under ArviZ 0.x, and the second under ArviZ 1.
InferenceData: TypeAlias = "az.InferenceData | xr.DataTree"  # type: ignore[name-defined]


@cache
def arviz() -> Any:
    caches.find_room()
    with warnings.catch_warnings():
        # The old version announces the new one once a day.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def inference_data(groups: dict[str, xr.Dataset]) -> InferenceData:
    """What ArviZ's functions take: ``InferenceData``, or in its place a ``DataTree``."""
    import xarray as xr

    az, groups = (
        arviz(),
        {name: writable(_without_tuples(_without_slashes(data))) for name, data in groups.items()},
    )
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def writable(data: xr.Dataset) -> xr.Dataset:
    """The same labels, with those that netCDF lacks, such as periods, to be saved as text."""
    data = data.copy()
    for coordinate in data.coords.values():
        dtype = coordinate.dtype
        if not isinstance(dtype, np.dtype) or dtype.kind == "O":
            coordinate.encoding["dtype"] = "U"
    return data


def allowed_name(name: str) -> str:
    """PyMC 6 and ``DataTree`` read a slash as a path."""
    return name.replace("/", "_")


def _without_slashes(data: xr.Dataset) -> xr.Dataset:
    names = [str(name) for name in data.variables if "/" in str(name)]
    return data.rename({name: allowed_name(name) for name in names})


def _without_tuples(data: xr.Dataset) -> xr.Dataset:
    """Tuples are the one kind of label that NumPy will not turn into text on saving."""
    texts = {
        name: [str(label) for label in index]
        for name, index in data.indexes.items()
        if index.dtype == object and any(isinstance(label, tuple) for label in index)
    }
    return data.assign_coords(texts)


def group(data: Any, name: str) -> xr.Dataset:
    found = data[name]
    dataset: xr.Dataset = found.to_dataset() if hasattr(found, "children") else found
    return dataset


def diagnostics(draws: Floats) -> dict[str, Floats]:
    """R-hat and effective sample sizes for draws with the axes (chain, draw, quantity)."""
    import xarray as xr

    az, data = arviz(), xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    unknown = np.full(draws.shape[-1], np.nan)
    if draws.shape[1] < 4 or not draws.size:
        return {"r_hat": unknown, "ess_bulk": unknown, "ess_tail": unknown}
    # One chain is compared with itself, half against half.
    length = draws.shape[1] // 2
    halves = xr.Dataset({"x": (data["x"].dims, draws[0, : 2 * length].reshape(2, length, -1))})
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {
            "r_hat": az.rhat(data if len(draws) > 1 else halves)["x"].to_numpy(),
            "ess_bulk": az.ess(data, method="bulk")["x"].to_numpy(),
            "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95))["x"].to_numpy(),
        }


def loo(groups: dict[str, xr.Dataset]) -> tuple[float, float, Floats]:
    """The expected log predictive density, its error, and each unit's Pareto k."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = arviz().loo(inference_data(groups), pointwise=True)
    elpd = found["elpd_loo"] if arviz().__version__.startswith("0.") else found.elpd
    return float(elpd), float(found.se), np.asarray(found.pareto_k)


def nutpie() -> Any:
    arviz()
    import nutpie

    return nutpie


def arrow_column(batch: Any, name: str) -> Array:
    """A column of nutpie's raw trace, with a row for each draw."""
    import pyarrow

    column = pyarrow.array(batch.column(name))
    if hasattr(column, "flatten"):
        return np.asarray(column.flatten()).reshape(len(column), -1)
    return np.asarray(column)
