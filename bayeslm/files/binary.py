"""Excel, Stata, SPSS and Parquet files, each through its own library."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from bayeslm.data.labels import as_text, loose, show, show_all
from bayeslm.errors import DataError, one_line, suggest, warn
from bayeslm.files.excel_formulas import Blank, cells_without_values
from bayeslm.files.layout import (
    SAMPLE_ROWS,
    count_names,
    find_header,
    name_headless,
    name_table,
)
from bayeslm.files.values import Options, is_code, positions

_SIGNATURES = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "old excel",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"PAR1": "parquet",
}
_COMPRESSED = (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
ValueLabels = Mapping[str, Mapping[float, str]]


def file_format(path: Path, start: bytes) -> str:
    """What a file is, by its first bytes: the name of a binary format, or "text"."""
    if start.startswith(_COMPRESSED) or path.suffix.lower() in (".zip", ".ods", ".rds", ".rda"):
        raise DataError("the file is compressed or in another program's format; save it as CSV")
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    # Stata files had no signature before release 13.
    return "stata" if path.suffix.lower() == ".dta" and b"\x00" in start else "text"


def _need(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"reading this file needs {module}; install the {extra} extra with "
            f'pip install "bayeslm[{extra}]"'
        ) from None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:
        # Each library has errors of its own for a damaged file, with no common base.
        raise DataError(
            f"the file cannot be read as {kind} ({one_line(error, 100)}); save it again"
        ) from error


def _choose_sheet(book: pd.ExcelFile, sheet: str | int | None, names: Collection[str]) -> str:
    sheets = book.sheet_names
    if sheet is not None:
        found = [s for s in sheets if s == sheet] or [s for s in sheets if loose(s) == loose(sheet)]
        if type(sheet) is int and not found and 0 <= sheet < len(sheets):
            return sheets[sheet]
        if not found:
            raise DataError(
                f"the workbook has no sheet {show(sheet)}, only {show_all(sheets)}."
                + suggest(sheet, sheets)
            )
        return found[0]
    if len(sheets) == 1:
        return sheets[0]
    scores = {}
    for each in sheets:
        rows = _cells(book, each, SAMPLE_ROWS).to_numpy().tolist()
        if (at := find_header(rows, names)) is not None:
            scores[each] = count_names(rows[at], names)
    best = [each for each, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise DataError(f"several sheets hold a table ({show_all(best)}); choose one with sheet")
    return best[0] if best else sheets[0]


def _cells(book: pd.ExcelFile, sheet: str, rows: int | None = None) -> pd.DataFrame:
    cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=rows)
    # Cells that show an error, such as #DIV/0!, arrive as NaN.
    return cells.where(cells.notna(), "")


def read_excel(
    path: Path,
    old: bool,
    sheet: str | int | None,
    names: Collection[str],
    options: Options,
    header: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The raw cells of a sheet, under their column names: its own, or else those of ``header``."""
    engine = "calamine" if old else "openpyxl"
    _need("python_calamine" if old else "openpyxl", "excel")
    with _reading("Excel"), path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns of every style and extension that it skips.
        warnings.filterwarnings("ignore", module="openpyxl")
        with pd.ExcelFile(file, engine=engine) as book:
            sheet = _choose_sheet(book, sheet, names)
            cells = _cells(book, sheet)
        blanks = [] if old else cells_without_values(path, sheet)
    for blank in blanks:
        if blank.error is None and blank.row < len(cells) and blank.column < cells.shape[1]:
            cells.iat[blank.row, blank.column] = ""
    if header is not None:
        used = np.flatnonzero((cells != "").any())
        left, width = (used[0], used[-1] - used[0] + 1) if len(used) else (0, 0)
        if width != len(header):
            raise DataError(
                f"sheet {sheet!r} has {width} columns, and names has {len(header)}; name each one"
            )
        _warn_of_blanks(blanks, [""] * left + list(header), options)
        return name_headless(header, cells.iloc[:, left : left + width])
    at = find_header(cells.head(SAMPLE_ROWS).to_numpy().tolist(), names)
    if at is None:
        _warn_of_blanks(blanks, [], Options())
        raise DataError(f"sheet {sheet!r} has no table of two or more columns; check sheet")
    _warn_of_blanks([x for x in blanks if x.row >= at], cells.iloc[at].tolist(), options)
    return name_table(cells.iloc[at].tolist(), cells.iloc[at + 1 :])


def _warn_of_blanks(blanks: list[Blank], header: Sequence[object], options: Options) -> None:
    """Report the cells without a value, but for errors that are codes for missing."""
    if not blanks:
        return
    names = {j: " ".join(as_text(cell).split()) for j, cell in enumerate(header)}
    codes = dict(enumerate(options.missing_codes(pd.Index(list(names.values())))))
    errors = [x for x in blanks if x.error not in (None, "#N/A", *codes.get(x.column, ()))]
    kinds = sorted({str(x.error) for x in errors})
    for cells, what, mend in (
        (errors, f"an error ({', '.join(kinds)})", f"correct them, or pass na_values={kinds}"),
        (
            [x for x in blanks if x.error is None],
            "a formula that was never computed",
            "open the workbook in a spreadsheet program and save it",
        ),
    ):
        if cells:
            columns = dict.fromkeys(names.get(x.column) or f"column_{x.column + 1}" for x in cells)
            warn(
                f"{len(cells):,} cell(s) with {what} were read as missing, in column "
                f"{show_all(columns)}, first {cells[0].address}; {mend}"
            )


def read_stata(
    path: Path, encoding: str | None, ids: Collection[str]
) -> tuple[pd.DataFrame, ValueLabels]:
    """The codes of a Stata file, and the value labels of each column."""
    from bayeslm.files import stata

    with _reading("Stata"), path.open("rb") as file:
        return stata.read_stata(file, encoding, ids)


def read_spss(path: Path, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    """The codes of an SPSS file, less its declared missing values, and each column's labels."""
    pyreadstat = _need("pyreadstat", "spss")
    with _reading("SPSS"):
        frame, meta = pyreadstat.read_sav(
            str(path), encoding=encoding, dates_as_pandas_datetime=True
        )
    for name in frame.columns:
        # SPSS has no integers.
        values = frame[name]
        if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
            frame[name] = values.astype(np.int64)
    return frame, meta.variable_value_labels


def read_parquet(path: Path) -> pd.DataFrame:
    """The columns of a Parquet file, with any named index among them."""
    _need("pyarrow", "parquet")
    with _reading("Parquet"), path.open("rb") as file:
        frame = pd.read_parquet(file, engine="pyarrow")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def apply_labels(frame: pd.DataFrame, labels: ValueLabels, options: Options) -> list[str]:
    """Turn labelled codes into ordered categoricals, in place; return the columns changed.

    Columns in which some value has no label keep their numbers: an age with a label on 99 alone
    is not a factor.
    """
    names = frame.columns
    missing = dict(zip(names, options.missing_codes(names), strict=True))
    numeric = {names[j] for j in positions(names, set(options.keys) - {options.time})}
    seen, partial = {}, set()
    for name in [name for name in labels if name in names and name not in numeric]:
        marked = is_code(labels[name].values(), missing[name])
        codes = [*missing[name], *(c for c, m in zip(labels[name], marked, strict=True) if m)]
        distinct = frame[name].dropna().unique()
        coded = is_code(distinct.tolist(), codes)
        frame[name] = frame[name].mask(frame[name].isin(distinct[coded]))
        seen[name] = set(distinct[~coded].tolist()) - {""}
        if not seen[name] <= labels[name].keys():
            partial.add(name)
    for group in options.groups:
        waves = {names[j] for j in positions(names, group[1:])}
        if waves & partial:
            partial |= waves
    for name, values in seen.items():
        spelt = {code: " ".join(labels[name][code].split()) for code in sorted(labels[name])}
        if name not in partial:
            texts = pd.Series(spelt)
            # Two codes with one label are still two categories.
            for code in texts.index[texts.duplicated(keep=False) | (texts == "")]:
                spelt[code] = f"{spelt[code]} ({as_text(code)})".strip()
            dtype = pd.CategoricalDtype(list(spelt.values()), ordered=True)
            frame[name] = frame[name].map(spelt).astype(dtype)
        elif used := [f"{as_text(code)} = {spelt[code]}" for code in spelt if code in values]:
            warn(
                f"column {name!r} keeps its codes, because only some have labels "
                f"({show_all(used, 4)}); pass any that mean missing in na_values"
            )
    return [name for name in seen if name not in partial]
