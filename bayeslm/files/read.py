"""`read_panel` and `read_table`: data files as people save them."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from pathlib import Path
from typing import Literal

import pandas as pd

from bayeslm.data.frames import find_column, wide_to_long
from bayeslm.data.labels import show_all
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, noting, one_line, suggest
from bayeslm.files import binary
from bayeslm.files.layout import check_header
from bayeslm.files.text import read_text
from bayeslm.files.values import Options, convert
from bayeslm.hints import Align, Fill, Label, MissingCodes
from bayeslm.plain import Plain


def _file_error(path: Path, error: Exception) -> DataError:
    if not isinstance(error, FileNotFoundError):
        reason = getattr(error, "strerror", None) or error
        return DataError(f"the file {str(path)!r} cannot be opened: {one_line(reason)}")
    try:
        hint = suggest(path.name, os.listdir(path.parent))
    except OSError:
        hint = ""
    return DataError(f"there is no file {str(path)!r}.{hint}")


def _given_names(names: object) -> list[str] | None:
    if names is None:
        return None
    if isinstance(names, str):
        names = re.findall(r"[^,]+" if "," in names else r"\S+", names)
    listed = (
        list(names) if isinstance(names, Iterable) and not isinstance(names, Set | Mapping) else []
    )
    if len(listed) < 2 or not all(isinstance(name, str) and name.strip() for name in listed):
        raise DataError(
            "names must list the file's columns in order, such as ['id', 'time', 'y'], not "
            + one_line(repr(names), 60)
        )
    listed = [" ".join(name.split()) for name in listed]
    if twice := [name for name, count in Counter(listed).items() if count > 1]:
        raise DataError(f"names has {show_all(twice)} more than once; give each column its own")
    return listed


def _read(
    path: str | os.PathLike[str],
    options: Options,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
    header: list[str] | None,
) -> tuple[pd.DataFrame, list[str]]:
    """A file's typed columns, and the names of those made from value labels."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"expected a file's path, not {type(path).__name__}; give frames to Panel")
    if options.decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {options.decimal!r}")
    if options.dayfirst not in (None, True, False):
        raise DataError(f"dayfirst must be true or false, not {options.dayfirst!r}")
    path = Path(os.path.expanduser(path))
    try:
        with path.open("rb") as file:
            start = file.read(128)
            kind = binary.file_format(path, start)
            raw = start + file.read() if kind == "text" else b""
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise _file_error(path, error) from None
    if sheet is not None and not kind.endswith("excel"):
        raise DataError(f"sheet={sheet!r} was given, but {path.name!r} is not an Excel workbook")
    untyped = kind == "text" or kind.endswith("excel")
    if header is not None and not untyped:
        raise DataError(f"names was given, but {path.name!r} names its own columns; leave it out")

    names = [*options.keys, *(column for group in options.groups for column in group[1:])]
    labelled: list[str] = []
    if kind == "text":
        cells, sep = read_text(raw, sep, encoding, names, header)
    elif kind.endswith("excel"):
        cells = binary.read_excel(path, kind == "old excel", sheet, names, options, header)
    elif kind == "parquet":
        cells = binary.read_parquet(path)
    else:
        cells, labels = (
            binary.read_spss(path, encoding)
            if kind == "spss"
            else binary.read_stata(path, encoding, options.labels)
        )
        labelled = binary.apply_labels(cells, labels, options)
    if untyped and header is None:
        check_header(cells, names)
    return convert(cells, options, sep, raw=untyped), labelled


def _drop_unused_labels(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """A label that nobody has, such as "Refused", is not a category of the data."""
    for name in names:
        if name in frame.columns and isinstance(frame[name].dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.remove_unused_categories()


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    na_values: MissingCodes = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    names: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a file as a data frame. The arguments are those of `read_panel`.

    No column is known to hold ids here, so any with leading zeros stays text, and a list of
    ``na_values`` applies to every column. Dates with two readings stay text.
    """
    options = Options(decimal, dayfirst, na_values)
    frame, labelled = _read(path, options, sep, encoding, sheet, _given_names(names))
    _drop_unused_labels(frame, labelled)
    return frame


def _groups(wide: object) -> list[list[Plain]]:
    """Each variable's name followed by its columns. `wide_to_long` reports a faulty mapping."""
    if not isinstance(wide, Mapping):
        return []
    return [
        [name, *(column for column in columns if isinstance(column, str | int) and column != "")]
        for name, columns in wide.items()
        if isinstance(columns, list | tuple | pd.Index)
    ]


def read_panel(
    path: str | os.PathLike[str],
    id: str | None = None,
    time: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    *,
    wide: Mapping[str, Sequence[str | None]] | None = None,
    times: Iterable[Label] | None = None,
    align: Align = "first",
    fill: Fill | None = None,
    sampling_weights: str | None = None,
    strata: str | None = None,
    psu: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    na_values: MissingCodes = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    names: str | Sequence[str] | None = None,
) -> Panel:
    """Read a panel from a text, Excel, Stata, SPSS or Parquet file.

    Parameters
    ----------
    path : str or path
        A local file. Its format is told from its content.
    id, time : str, optional
        By default the columns "id" and "time". Names match but for spaces and letter case.
    weights, cluster, align, fill, sampling_weights, strata, psu
        As for `Panel`.
    wide, times : optional
        For a file of one row a subject: the ``mapping`` and ``times`` of `Panel.from_wide`.
    sep, encoding, decimal : str, optional
        The character between columns (" " for aligned text), the text encoding, and the decimal
        mark. Each is detected by default.
    na_values : value, list or dict, optional
        Codes for missing, besides an empty cell, ``NA``, ``N/A`` and ``.``. A list applies to
        every column but the id, time, weights, cluster and design; a dict gives codes by column.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    dayfirst : bool, optional
        Whether 01/02/2024 in the time column is in February.
    names : list of str, optional
        The columns, in order, of a text file or a sheet that has no header, such as Mplus data.
        ``*`` is then missing too.

    Raises
    ------
    DataError
        Where the file has two readings; the message names the argument that settles it.
    """
    if wide is None and times is not None:
        raise DataError("times labels the occasions of a wide file; give wide too, or leave it out")
    survey = {"sampling_weights": sampling_weights, "strata": strata, "psu": psu}
    given = {"id": id, "time": time, "weights": weights, "cluster": cluster, **survey}
    for role, name in given.items():
        if not isinstance(name, str | None):
            raise DataError(f"{role} must be the name of a column, not {one_line(repr(name), 60)}")
    time = time or "time"
    keys = [name for name in (id or "id", weights, cluster, *survey.values()) if name is not None]
    options = Options(
        decimal,
        dayfirst,
        na_values,
        time=time if wide is None else None,
        labels=[name for name in (id or "id", cluster, strata, psu) if name is not None],
        keys=[*keys, time] if wide is None else keys,
        groups=_groups(wide),
    )
    with noting() as notes:
        frame, labelled = _read(path, options, sep, encoding, sheet, _given_names(names))
    if wide is not None:
        for name in keys[1:]:
            find_column(frame.columns, name)
        frame, found = wide_to_long(frame, wide, id, times, align)
        frame = frame.rename(columns={found: id or "id", "time": time})
        if labelled:
            labelled += wide
    # A labelled wave that nobody attended is still a step of the chain.
    found_names = {name: find_column(frame.columns, name) for name in (*keys, time)}
    _drop_unused_labels(frame, [name for name in labelled if name != found_names[time]])
    # Results carry these names, so they get the caller's spelling whatever the file's.
    frame = frame.rename(columns={theirs: ours for ours, theirs in found_names.items()})
    panel = Panel(frame, id or "id", time, weights, cluster, align=align, fill=fill, **survey)
    panel.warnings[:0] = notes
    return panel
