"""What ``--out`` writes."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayeslm.analysis.comparison import compare_estimates
from bayeslm.cli.formats import as_csv
from bayeslm.errors import DataError
from bayeslm.reports import pictures
from bayeslm.results.base import Result
from bayeslm.storage.netcdf import replace_file

if TYPE_CHECKING:
    from bayeslm.analysis.selection import Selection

_TABLES = ("estimates", "states", "classes")
COMPARISON_FILES = ("comparison.csv", "comparison.png")
SELECTION_FILES = ("selection.csv", "selection.png", "best.nc")


def result_files(method: str) -> list[str]:
    """Every name that `write_result` may use."""
    return [
        f"{method}.nc",
        f"{method}.html",
        *(f"{method}_{table}.csv" for table in _TABLES),
        *(f"{method}_{plot}.png" for plot in pictures.PLOTS),
    ]


def reserve(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Make sure, before the work starts, that these files can and may be written."""
    for path in (folder / name for name in names):
        if path.exists() and not path.is_file():
            raise DataError(f"{path} is not an ordinary file; choose another --out")
        if os.path.lexists(path) and not overwrite:
            raise DataError(f"{path} exists; choose another --out, or add --overwrite")
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is not a folder; choose another --out")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(b"\0")
    except OSError as error:
        raise DataError(f"cannot write in {folder}: {error.strerror}") from None


def write_table(path: Path, table: pd.DataFrame) -> None:
    replace_file(path, as_csv(table).encode(errors="backslashreplace"))


def _write_plot(path: Path, name: str, *subjects: object) -> None:
    import matplotlib

    # A command line may have no display.
    matplotlib.use("agg")
    if image := pictures.picture(name, *subjects):
        replace_file(path, image)
    else:
        # This model has no such picture, and that of an earlier model would mislead.
        path.unlink(missing_ok=True)


def write_result(folder: Path, result: Result) -> None:
    """The result and its tables."""
    method = result.method
    result.save(folder / f"{method}.nc", overwrite=True)
    write_table(folder / f"{method}_estimates.csv", result.summary().reset_index())
    write_table(folder / f"{method}_states.csv", result.decode())
    if result.model.clusters is None:
        (folder / f"{method}_classes.csv").unlink(missing_ok=True)
    else:
        write_table(folder / f"{method}_classes.csv", result.classify())


def write_pictures(folder: Path, results: Mapping[str, Result]) -> None:
    """Each result's plots and report, and the comparison of several."""
    if len(results) > 1:
        table = compare_estimates(*results.values(), intervals=True)
        write_table(folder / "comparison.csv", table.reset_index())
        _write_plot(folder / "comparison.png", "estimates", *results.values())
    for method, result in results.items():
        for name in pictures.PLOTS:
            _write_plot(folder / f"{method}_{name}.png", name, result)
        result.report(folder / f"{method}.html", overwrite=True)


def write_selection(folder: Path, selection: Selection) -> None:
    key = next(key for key, fit in selection.fits.items() if fit is selection.best)
    selection.posteriors.get(key, selection.best).save(folder / "best.nc", overwrite=True)
    write_table(folder / "selection.csv", selection.table)
    _write_plot(folder / "selection.png", "selection", selection)
