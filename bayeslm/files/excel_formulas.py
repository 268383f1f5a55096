"""The cells of an .xlsx sheet that hold no value: errors, and formulas never computed."""

from __future__ import annotations

import re
import zipfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

_FORMULA_OR_ERROR = re.compile(rb"<(?:\w+:)?f[ >/]|\bt=[\"']e[\"']")
_STALE = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")


class Blank(NamedTuple):
    """A cell by its position from 0 and its address; ``error`` is None for a formula."""

    row: int
    column: int
    address: str
    error: str | None


def cells_without_values(path: Path, sheet: str) -> list[Blank]:
    """pandas gives all of these as missing, and so the sheet is read again where it has any."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        parts = archive.namelist()
        if not any(_FORMULA_OR_ERROR.search(archive.read(x)) for x in parts if "worksheets/" in x):
            return []
        stale = any(_STALE.search(archive.read(x)) for x in parts if x.endswith("workbook.xml"))
    blanks, zeros, computed = [], [], False
    with (
        path.open("rb") as first,
        path.open("rb") as second,
        closing(openpyxl.load_workbook(first, read_only=True, data_only=True)) as values,
        closing(openpyxl.load_workbook(second, read_only=True)) as formulas,
    ):
        for book in (values, formulas):
            book[sheet].reset_dimensions()
        for row, pair in enumerate(zip(values[sheet].rows, formulas[sheet].rows, strict=True)):
            for column, (cell, source) in enumerate(zip(*pair, strict=True)):
                if cell.data_type == "e" and cell.value is not None:
                    blanks.append(Blank(row, column, cell.coordinate, str(cell.value)))
                elif source.data_type != "f":
                    continue
                # A formula that gave empty text is marked as text.
                elif cell.value is None and cell.data_type != "str":
                    blanks.append(Blank(row, column, source.coordinate, None))
                elif cell.value == 0:
                    zeros.append(Blank(row, column, source.coordinate, None))
                else:
                    computed = True
    # Some programs store 0 for every formula, and ask Excel to compute them on opening.
    return blanks + zeros if stale and not computed else blanks
