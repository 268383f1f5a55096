"""Dates written as text, read without guessing between day-first and month-first."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from bayeslm.errors import DataError

_CLOCK = r"(?P<clock>(?:[ T]|, )\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})([-/.])(\d\d?)\2(\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_CLOCK}")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_NAMED = re.compile(
    rf"(?:{_DAY}[- ]?{_MONTH},?[- ]?(?:\d{{4}}|\d\d)|{_MONTH} {_DAY},? \d{{4}}"
    rf"|{_MONTH}[- ]?\d{{4}}){_CLOCK}",
    re.IGNORECASE,
)
_SHORT_MONTH = re.compile(rf"({_MONTH})-(\d\d)", re.IGNORECASE)


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 69 else 2000)


def _unambiguous(text: str, dayfirst: bool) -> str | None:
    """Respell a date so that it has one reading; None if the text is not shaped like a date."""
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = int(found[1]), found[3], found[4]
    elif found := _YEAR_LAST.fullmatch(text):
        year = _year(found[4])
        day, month = (found[1], found[3]) if dayfirst else (found[3], found[1])
    elif found := _MONTH_YEAR.fullmatch(text):
        return f"{found[2]}-{found[1]:0>2}-01"
    elif found := _SHORT_MONTH.fullmatch(text):
        return f"{found[1]} {_year(found[2])}"
    else:
        return text if _NAMED.fullmatch(text) else None
    return f"{year:04}-{month:0>2}-{day:0>2} {(found['clock'] or '').lstrip('T, ')}".strip()


def _read(texts: Sequence[str], dayfirst: bool) -> pd.DatetimeIndex | None:
    spelt = []
    for text in texts:
        if (respelt := _unambiguous(text, dayfirst)) is None:
            return None
        spelt.append(respelt)
    # Offsets that change with summer time can share a column only in UTC.
    for layout, utc in (("ISO8601", False), ("mixed", False), ("mixed", True)):
        try:
            return pd.DatetimeIndex(pd.to_datetime(spelt, format=layout, utc=utc))
        except (ValueError, OverflowError, TypeError):
            continue
    return None


def date_readings(labels: Sequence[object], dayfirst: bool | None = None) -> list[pd.DatetimeIndex]:
    """The ways to read all the labels as dates: none, one, or day-first and then month-first."""
    if not labels or not all(isinstance(label, str) for label in labels):
        return []
    texts = [" ".join(str(label).split()) for label in labels]
    if any(_unambiguous(text, True) is None for text in texts):
        return []
    marks = {found[2] for text in texts if (found := _YEAR_LAST.fullmatch(text))}
    orders = [True, False] if dayfirst is None and marks else [bool(dayfirst)]
    readings = [dates for order in orders if (dates := _read(texts, order)) is not None]
    # No country writes month.day.year with dots.
    if len(readings) == 2 and (marks == {"."} or readings[0].equals(readings[1])):
        return readings[:1]
    return readings


def parse_dates(labels: Sequence[str], name: str, dayfirst: bool | None) -> pd.DatetimeIndex | None:
    """Read a column's distinct texts as dates; None if they are not dates."""
    readings = date_readings(labels, dayfirst)
    if len(readings) == 2:
        at = int((readings[0] != readings[1]).argmax())
        raise DataError(
            f"the date {labels[at]!r} in column {name!r} may be {readings[0][at]:%d %B %Y} or "
            f"{readings[1][at]:%d %B %Y}; pass dayfirst=True or dayfirst=False"
        )
    if readings:
        return readings[0]
    dated = [bool(_YEAR_LAST.fullmatch(text) or _YEAR_FIRST.fullmatch(text)) for text in labels]
    if 2 * sum(dated) > len(dated):
        order = dayfirst is None or dayfirst
        bad = next((text for text in labels if _read([text], order) is None), labels[0])
        raise DataError(
            f"column {name!r} holds dates, and {bad!r} cannot be read like the rest; correct it, "
            "or check dayfirst"
        )
    return None
