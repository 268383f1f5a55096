"""From the raw cells of a file to typed columns: missing values, numbers, dates and labels."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayeslm.data.dates import date_readings, parse_dates
from bayeslm.data.frames import find_column, take
from bayeslm.data.labels import as_text, loose, plain, show, show_all
from bayeslm.errors import DataError, warn
from bayeslm.hints import Code, Label, MissingCodes

_MISSING = {"", ".", "NA", "na", "N/A", "n/a", "N/a", "#N/A", "<NA>", "NaN", "nan", "NULL"}
# These could be real labels, so they are missing only among numbers.
_MISSING_NUMBER = {"Na", "Nan", "NAN", "null", "Null", "n.a.", "N.A."}
_INTEGERS = re.compile(r"(?:-?[0-9]{1,18}\n)*+")
_DECIMALS = re.compile(r"(?:-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?\n)*+")
_CURRENCY = re.compile(r"^(-?)[$€£¥] ?| ?[$€£¥]$")

_TO_ASCII = {0x2212: "-", **{code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}}
# Only amounts with decimals: "(1)" and "5-" are as likely to be labels.
_AMOUNT = r"[0-9][0-9.,]{0,30}[.,][0-9]+"
_ACCOUNTING = re.compile(rf"^(?:\(\$?({_AMOUNT})\)|({_AMOUNT})-)$")


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group} '\u2019][0-9]{{2,3}})*[{group} '\u2019][0-9]{{3}}"
    digits = rf"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return re.compile(rf"[-+]?(?:{digits}(?:[eE][-+]?[0-9]+)?|[iI]nf)")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_RESPELL = {
    ".": str.maketrans("", "", ", '\u2019"),
    ",": str.maketrans(",", ".", ". '\u2019"),
}

#: What a column's distinct cells stand for.
Values: TypeAlias = "Sequence[object] | np.ndarray | pd.Index"


@dataclass(frozen=True)
class Options:
    """What the caller has said about a file's values.

    ``labels`` are the columns of ids, whose spelling is kept, and ``keys`` those that a list of
    ``na_values`` must leave alone: a subject may well be number 99. Each of ``groups`` is one
    variable's columns in a wide file.
    """

    decimal: str | None = None
    dayfirst: bool | None = None
    na_values: MissingCodes = None
    time: str | None = None
    labels: Sequence[str] = ()
    keys: Sequence[str] = ()
    groups: Sequence[Sequence[str]] = ()

    def missing_codes(self, columns: pd.Index) -> list[list[Code]]:
        """The caller's codes for a missing value, for each column."""
        if not isinstance(self.na_values, Mapping):
            keys = positions(columns, self.keys)
            return [[] if j in keys else _as_list(self.na_values) for j in range(len(columns))]
        codes: list[list[Code]] = [[] for _ in columns]
        for name, values in self.na_values.items():
            for j in positions(columns, self.wave_columns(name) or [find_column(columns, name)]):
                codes[j] += _as_list(values)
        return codes

    def wave_columns(self, name: str) -> Sequence[str]:
        return next((group[1:] for group in self.groups if group[0] == name), ())


def _as_list(values: object) -> list[Code]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [] if values is None else [values]
    given = [plain(value) for value in values]
    codes: list[Code] = [value for value in given if isinstance(value, str | int | float)]
    if len(codes) < len(given):
        raise DataError(f"na_values must be numbers or text, not {show(given)}")
    return codes


def positions(columns: pd.Index, names: Iterable[Label]) -> list[int]:
    """Where the named columns are, leaving out any that the table does not have."""
    found = []
    for name in names:
        try:
            found.append(columns.tolist().index(find_column(columns, name)))
        except DataError:
            continue
    return found


def is_code(values: Iterable[object], codes: Sequence[Code]) -> np.ndarray:
    """Which values are among the caller's missing codes, as numbers or as text."""
    texts = {loose(code) for code in codes}
    numbers = {float(text) for text in texts if re.fullmatch(r"[-+]?[0-9]+(\.[0-9]+)?", text)}
    found = [loose(v) in texts if isinstance(v, str) else v in numbers for v in values]
    return np.array(found, dtype=bool)


class _Column:
    """One variable's distinct cells, with the ways in which they can be read as numbers."""

    def __init__(self, values: pd.Series, missing: list[Code], is_label: bool) -> None:
        self.name, self.missing, self.is_label = values.name, missing, is_label
        self.codes, found = pd.factorize(values)
        cells = [_trimmed(c) if isinstance(c, str) else plain(c) for c in found.tolist()]
        absent = _MISSING | _MISSING_NUMBER
        self.readings = self._readings([c for c in cells if c not in absent])
        if not self.readings:
            # Among text ids, NA is Namibia.
            absent = {"", ".", "N/A", "#N/A"} if is_label else _MISSING
        self.present = np.array([cell not in absent for cell in cells], dtype=bool)
        if missing:
            self.present &= ~is_code(cells, missing)
        self.cells = [cell for cell, keep in zip(cells, self.present, strict=True) if keep]
        self.texts = [cell for cell in self.cells if isinstance(cell, str)]

    def _readings(self, cells: list[Any]) -> dict[str, np.ndarray]:
        if self.missing:
            coded = is_code(cells, self.missing)
            cells = [cell for cell, drop in zip(cells, coded, strict=True) if not drop]
        if not set(map(type, cells)) <= {str, int, float}:
            return {}
        lines = "\n".join([*map(str, cells), ""])
        if _INTEGERS.fullmatch(lines):
            return dict.fromkeys(_NUMBERS, np.array(list(map(int, cells)), dtype=np.int64))
        # The usual column of measurements is checked in one pass, not cell by cell.
        if _DECIMALS.fullmatch(lines) and not all(
            _NUMBERS[","].fullmatch(cell) for cell in cells if isinstance(cell, str)
        ):
            return {".": np.array(list(map(float, cells)))}
        cells = [_bare(cell) if isinstance(cell, str) else cell for cell in cells]
        readings = {}
        for mark, pattern in _NUMBERS.items():
            if all(pattern.fullmatch(cell) for cell in cells if isinstance(cell, str)):
                respelt = [c.translate(_RESPELL[mark]) if isinstance(c, str) else c for c in cells]
                readings[mark] = np.array(list(map(float, respelt)))
        return readings

    def spread(self, values: Values) -> pd.Series:
        """The column, given what each distinct cell that is not missing stands for."""
        position = np.append(np.where(self.present, np.cumsum(self.present) - 1, -1), -1)
        return take(pd.Series(values, name=self.name), position[self.codes])


def _trimmed(text: str) -> str:
    # macOS stores an accent as a character of its own.
    return unicodedata.normalize("NFC", " ".join(text.split()))


def _bare(text: str) -> str:
    """A number in ASCII digits, without its currency sign and with its minus in front."""
    if text.isascii() and "$" not in text and not text.endswith((")", "-")):
        return text
    text = _CURRENCY.sub(lambda found: found[1] or "", text.translate(_TO_ASCII))
    return _ACCOUNTING.sub(lambda found: f"-{found[1] or found[2]}", text)


def _numbers(column: _Column, decimal: str | None, usual: str | None) -> np.ndarray:
    readings = column.readings
    if decimal is not None and decimal not in readings:
        bad = next(t for t in column.texts if not _NUMBERS[decimal].fullmatch(_bare(t)))
        raise DataError(
            f"{bad!r} in column {column.name!r} is not a number with decimal={decimal!r}; "
            "correct one or the other"
        )
    if len(readings) == 1:
        return next(iter(readings.values()))
    differs = readings["."] != readings[","]
    if not differs.any() or decimal or usual in (".", ","):
        return readings[decimal or (usual if usual in readings else ".")]
    at = int(differs.argmax())
    if usual == "plain" and not any("," in text for text in column.texts):
        return readings["."]
    raise DataError(
        f"{column.cells[at]!r} in column {column.name!r} may be {readings['.'][at]:g} or "
        f"{readings[','][at]:g}; pass decimal='.' or decimal=','"
    )


def _ids(column: _Column) -> Values:
    """Ids are numbers only where that loses nothing: 007, 1.10 and 1e3 stay as written."""
    texts = list(map(as_text, column.cells))
    whole = [text.removesuffix(".0") for text in texts]
    lines = "\n".join([*whole, ""])
    if _INTEGERS.fullmatch(lines) and not re.search(r"^(0[0-9]|-0)", lines, re.MULTILINE):
        return np.array(list(map(int, whole)), dtype=np.int64)
    spellings: dict[str, str] = {}
    for text in texts:
        if (other := spellings.setdefault(text.casefold().lstrip("0"), text)) != text:
            warn(
                f"column {column.name!r} has both {other!r} and {text!r}, which count as "
                "different ids; correct the file if they are the same"
            )
            break
    return texts


def _labels(column: _Column) -> list[str] | list[bool]:
    """Text, with spellings that differ in letter case joined under the commonest."""
    texts = list(map(as_text, column.cells))
    keys = [text.casefold() for text in texts]
    if set(keys) <= {"true", "false"}:
        return [key == "true" for key in keys]
    _check_stray_words(column, texts)
    if len(set(keys)) == len(set(texts)):
        return texts
    counts = np.bincount(column.codes + 1, minlength=len(column.present) + 1)[1:][column.present]
    commonest: dict[str, str] = {}
    for at in np.argsort(-counts, kind="stable"):
        commonest.setdefault(keys[at], texts[at])
    other = next(text for text in texts if commonest[text.casefold()] != text)
    warn(
        f"in column {column.name!r}, labels that differ only in letter case were joined, such as "
        f"{other!r} with {commonest[other.casefold()]!r}; to keep them apart, use Panel on a frame"
    )
    return [commonest[key] for key in keys]


def _check_stray_words(column: _Column, texts: list[str]) -> None:
    words = [t for t in texts if not any(p.fullmatch(_bare(t)) for p in _NUMBERS.values())]
    if not words and len(column.texts) > 1:
        odd = [next((t for t in texts if not p.fullmatch(_bare(t))), "") for p in _NUMBERS.values()]
        warn(
            f"column {column.name!r} mixes decimal marks ({show_all(odd)}) and was read as text; "
            "write its numbers one way"
        )
    elif 0 < len(words) <= min(3, len(texts) - 2):
        warn(
            f"column {column.name!r} has {show_all(words)} among numbers and was read as text; "
            f"if that marks a missing value, pass na_values={words}"
        )


def _dates(column: _Column, options: Options, is_time: bool) -> Values | None:
    if all(isinstance(cell, dt.datetime) for cell in column.cells):
        return column.cells
    if not all(isinstance(cell, str | dt.date) for cell in column.cells):
        return None
    texts = [str(cell) for cell in column.cells]
    if is_time:
        return parse_dates(texts, str(column.name), options.dayfirst)
    readings = [] if options.keys else date_readings(texts, options.dayfirst)
    return readings[0] if len(readings) == 1 else None


def _typed(column: _Column, options: Options, usual: str | None, is_time: bool) -> pd.Series:
    if not column.cells:
        return column.spread(np.empty(0))
    # Until the caller says which column holds the ids, any with leading zeros may.
    padded = not options.keys and any(re.fullmatch(r"0[0-9]+", text) for text in column.texts)
    if column.is_label or padded:
        return column.spread(_ids(column))
    if column.readings:
        numbers = _numbers(column, options.decimal, usual)
        if (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all():
            numbers = numbers.astype(np.int64)
        if column.missing and (coded := is_code(numbers.tolist(), column.missing)).any():
            numbers = np.where(coded, np.nan, numbers)
        return column.spread(numbers)
    dates = _dates(column, options, is_time)
    return column.spread(_labels(column) if dates is None else dates)


def convert(cells: pd.DataFrame, options: Options, sep: str | None, raw: bool) -> pd.DataFrame:
    """Give each column its type. Unless ``raw``, only the columns of text need one."""
    names = cells.columns
    missing = options.missing_codes(names)
    labels, time = positions(names, options.labels), positions(names, [options.time])
    result = {j: cells.iloc[:, j] for j in range(len(names))}
    untyped = {j for j, values in result.items() if raw or _is_text(values)}
    for j in result.keys() - untyped:
        if missing[j]:
            result[j] = _without_codes(result[j], missing[j])

    # The waves of one variable are read together, so that they agree in type and spelling.
    groups = []
    for group in options.groups:
        if members := [j for j in dict.fromkeys(positions(names, group[1:])) if j in untyped]:
            groups.append(members)
            untyped -= set(members)
    groups += [[j] for j in sorted(untyped)]
    columns = []
    for first, *rest in groups:
        values = result[first]
        if rest:
            values = pd.concat([result[j].astype(object) for j in (first, *rest)])
        codes = missing[first] if all(missing[j] == missing[first] for j in rest) else []
        name = f"{names[first]} to {names[rest[-1]]}" if rest else names[first]
        columns.append(_Column(values.rename(name), codes, first in labels))

    # A column that can be read only one way shows the decimal mark of the whole file.
    shown = {
        mark for c in columns if len(c.readings) == 1 and not c.is_label for mark in c.readings
    }
    usual = shown.pop() if len(shown) == 1 else None if shown or sep == ";" else "plain"
    for members, column in zip(groups, columns, strict=True):
        typed = _typed(column, options, usual, members[0] in time)
        for at, j in enumerate(members):
            part = typed.iloc[at * len(cells) : (at + 1) * len(cells)].reset_index(drop=True)
            result[j] = part if column.missing == missing[j] else _without_codes(part, missing[j])
    return pd.DataFrame(result, copy=False).set_axis(names, axis=1)


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind in "OU" and pd.api.types.infer_dtype(values) == "string"


def _without_codes(values: pd.Series, codes: list[Code]) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = values.dtype.categories
        return values.cat.remove_categories(categories[is_code(categories.tolist(), codes)])
    found, labels = pd.factorize(values)
    return values.mask(np.append(is_code(labels.tolist(), codes), False)[found])
