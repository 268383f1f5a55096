"""Where the table is in a sheet or a text file: its header, and the rows that are not data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayeslm.data.dates import date_readings
from bayeslm.data.labels import as_text, loose, show, show_all
from bayeslm.errors import DataError, warn

# How many rows from the top are searched for the header.
SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?")
_NOTE = re.compile(r"#|\*|\(|(source|note|notes|generated|exported)\b", re.IGNORECASE)
_NO_VALUE = ("", "*", ".", "NA", "N/A", "#N/A", "NAN", "NULL")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def is_number(cell: object) -> bool:
    """Whether a cell looks like a number, under either decimal mark."""
    return len(text := str(cell).strip()) < 100 and bool(_NUMBER.fullmatch(text))


def filled(row: Sequence[object]) -> list[str]:
    """The cells of a row that are not blank."""
    return [text for cell in row if (text := str(cell).strip())]


def is_note(row: Sequence[str], sep: str = ",") -> bool:
    """Whether a row reads as a remark under the table, such as "Source: ..."."""
    prose = sep != " " and row[0].count(" ") > 2
    return prose or bool(_NOTE.match(row[0].strip()))


def count_names(row: Sequence[object], names: Collection[str]) -> int:
    """How many of the wanted column names a row has."""
    return len({loose(name) for name in names} & {loose(cell) for cell in row})


def find_header(rows: Sequence[Sequence[object]], names: Collection[str]) -> int | None:
    """The position of the header among the first rows of a table, below any titles."""
    cells = [filled(row) for row in rows]
    table = [at for at, row in enumerate(cells) if len(row) > 1]
    if not table:
        return None
    named = [count_names(cells[at], names) for at in table]
    if max(named):
        return table[named.index(max(named))]
    table = [at for at in table if not cells[at][0].startswith("#")] or table
    numeric = [at for at in table if 2 * sum(map(is_number, cells[at])) > len(cells[at])]
    # Nothing below the first row of numbers can be the header: data would be lost as titles.
    above = [at for at in table if not numeric or at < numeric[0]] or numeric[:1]
    widths = Counter(len(cells[at]) for at in table[len(table) // 2 :])
    usual = widths.most_common(1)[0][0]
    wide = [at for at in above if len(cells[at]) >= usual] or above[-1:]
    # A title is usually set off from the table by an empty row, or differs from it in width.
    joined = [at for at in wide if at + 1 < len(cells) and cells[at + 1]] or wide
    return next((at for at in joined if len(cells[at]) <= max(widths)), joined[-1])


def _matches(column: pd.Series, text: str) -> np.ndarray:
    codes, labels = pd.factorize(column)
    found = [isinstance(label, str) and label.strip() == text for label in labels.tolist()]
    return np.array([*found, not text])[codes]


def _all_match(body: pd.DataFrame, texts: Sequence[str]) -> np.ndarray:
    """The positions of the rows that equal ``texts``."""
    rows = np.arange(len(body))
    for position, text in enumerate(texts):
        if not len(rows):
            break
        rows = rows[_matches(body.iloc[rows, position], text)]
    return rows


def _without_footer(body: pd.DataFrame) -> pd.DataFrame:
    """Leave out notes and totals under the table, and say so."""
    end = len(body)
    numbered = end > 1 and all(map(is_number, body.iloc[: min(end // 2, 20), 0]))
    while end > max(1, len(body) - 20):
        cells = filled(body.iloc[end - 1].tolist())
        first = str(body.iloc[end - 1, 0]).strip()
        if not first or is_number(first) or first.upper() in ("NA", "N/A", "."):
            break
        note = len(cells) == 1 and (numbered or is_note([first]))
        if not (note or _TOTAL.fullmatch(first)):
            break
        end -= 1
    if end < len(body):
        warn(
            f"the last {len(body) - end} row(s) of the file, from {show(body.iloc[end, 0])}, were "
            "read as notes or totals and left out; remove them to silence this"
        )
    return body.iloc[:end]


def name_table(header: Sequence[object], body: pd.DataFrame) -> pd.DataFrame:
    """Name the columns of raw cells, and leave out empty rows, empty margins and page headers."""
    names = [" ".join(as_text(cell).split()) for cell in header]
    skipped = np.concatenate([_all_match(body, [""] * len(names)), _all_match(body, names)])
    if len(skipped):
        body = body.iloc[np.setdiff1d(np.arange(len(body)), skipped)]
    keep = [j for j, name in enumerate(names) if name or not _matches(body.iloc[:, j], "").all()]
    if not len(body) or not keep:
        raise DataError("the file has a header but no rows of data")
    body = _without_footer(body.iloc[:, keep]).reset_index(drop=True)
    return body.set_axis([names[j] or f"column_{j + 1}" for j in keep], axis=1)


def name_headless(names: Sequence[str], body: pd.DataFrame) -> pd.DataFrame:
    """`name_table` for a file without a header, in which ``*`` is missing, as Mplus writes it."""
    table = name_table(names, body)
    first, below = table.iloc[0].tolist(), table.iloc[1:SAMPLE_ROWS]
    if list(map(loose, first)) == list(map(loose, names)) and len(below):
        table = table.iloc[1:].reset_index(drop=True)
    elif count_names(first, names) or not any(map(is_number, first)):
        for j, cell in enumerate(first):
            word = isinstance(cell, str) and cell.strip().upper() not in _NO_VALUE
            if word and len(cells := filled(below.iloc[:, j])) and _all_numbers(cells):
                raise DataError(
                    f"the file starts with {show_all(first, 4)}, which looks like a header or a "
                    "title, and names is for a file that has none; leave out names, or that row"
                )
    for j in range(table.shape[1]):
        table.isetitem(j, table.iloc[:, j].mask(_matches(table.iloc[:, j], "*"), "."))
    return table


def _all_numbers(cells: Sequence[str]) -> bool:
    values = [cell for cell in cells if cell.upper() not in _NO_VALUE]
    return bool(values) and all(map(is_number, values))


def check_header(table: pd.DataFrame, wanted: Collection[str]) -> None:
    """Refuse a table whose header has none of the ``wanted`` names, and reads like its rows."""
    header = table.columns.tolist()
    if not wanted or count_names(header, wanted):
        return
    like_rows = [
        bool(is_number(name) or name.upper() in _NO_VALUE or date_readings([name]))
        or _matches(table.iloc[:SAMPLE_ROWS, j], name).any()
        for j, name in enumerate(header)
    ]
    numbers = [j for j in range(len(header)) if _all_numbers(filled(table.iloc[:SAMPLE_ROWS, j]))]
    # Years can head some of a wide file's columns, but a word above numbers is a name.
    if any(like_rows) and all(like_rows[j] or header[j] == f"column_{j + 1}" for j in numbers):
        raise no_header(header)


def only_values(cells: Sequence[str]) -> bool:
    """Whether a row has several cells, all of them numbers or missing."""
    return len(cells) > 1 and _all_numbers(cells)


def no_header(first: Sequence[str]) -> DataError:
    return DataError(
        f"the file seems to have no header: it starts with {show_all(first, 6)}; give the names "
        "of its columns in order, as names=[...] (--names on the command line)"
    )
