"""Labels of subjects, occasions and categories: their order, their matching and their JSON."""

from __future__ import annotations

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from bayeslm.errors import DataError, one_line
from bayeslm.hints import Label
from bayeslm.plain import Plain

_DIGITS = re.compile(r"([0-9]{1,100})")
_NUMBER = re.compile(r"\s*[-+]?[0-9]{1,100}(\.[0-9]+)?\s*")


def plain(value: object) -> Label:
    """Turn a NumPy scalar into the Python or pandas scalar that it stands for."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value


def show(value: object) -> str:
    """Spell a label for a message: text in quotes, a date without its midnight."""
    value = plain(value)
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return one_line(repr(value) if isinstance(value, str) else value, 60)


def show_all(values: Iterable[object], most: int = 8) -> str:
    """Spell the first few labels for a message."""
    values = list(values)
    return ", ".join(map(show, values[:most])) + (", ..." if len(values) > most else "")


def as_text(value: object) -> str:
    """A cell as it would be typed: 3.0 is "3"."""
    return value if isinstance(value, str) else str(as_levels([value])[0])


def loose(text: object) -> str:
    """The key under which spellings that differ in spaces and letter case are equal."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).split()).casefold()


def _natural_key(value: Label) -> tuple[object, ...]:
    if isinstance(value, str):
        if _NUMBER.fullmatch(value):
            return (0, float(value), value)
        pieces: list[str | int] = _DIGITS.split(value.casefold())
        pieces[1::2] = map(int, pieces[1::2])
        return (1, pieces, value)
    if isinstance(value, int | float | Decimal | np.number | np.bool_):
        return (0, value, "")
    return (2, type(value).__name__, value)


def natural_order(labels: pd.Index) -> np.ndarray:
    """Positions that sort distinct labels, with ``wave2`` before ``wave10``."""
    if not pd.api.types.is_string_dtype(labels.dtype):
        return np.asarray(labels.argsort())
    keys = [_natural_key(label) for label in labels.tolist()]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def factorize(values: pd.Series, *, any_categorical: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Code a column as int32 positions in its sorted distinct values; -1 is missing or blank.

    An ordered categorical keeps its own order, and with ``any_categorical`` so does any other.
    """
    try:
        codes, found = pd.factorize(values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            labels = values.dtype.categories.take(found.codes)
            own = values.dtype.ordered or any_categorical
            order = np.argsort(found.codes) if own else natural_order(labels)
        else:
            labels = found
            order = natural_order(labels)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"column {values.name!r} holds values that cannot be sorted as labels "
            f"({one_line(error)}); use numbers, text or dates"
        ) from None
    if labels.dtype.kind in "OU":
        blank = [isinstance(label, str) and not label.strip() for label in labels.tolist()]
        order = order[~np.array(blank, dtype=bool)[order]]
    # The spare last entry is where the code -1 lands.
    rank = np.full(len(labels) + 1, -1, dtype=np.int32)
    rank[order] = np.arange(len(order))
    labels = labels.take(order)
    if labels.dtype.kind in "iufb" and not isinstance(labels.dtype, np.dtype):
        labels = pd.Index(labels.tolist())
    return rank[codes], labels


def as_levels(labels: Iterable[Label]) -> list[Label]:
    """Labels as plain scalars. Whole floats become ints: a missing value made them floats."""
    levels = [plain(label) for label in labels]
    whole: list[Label] = [
        int(v) for v in levels if isinstance(v, float) and v.is_integer() and abs(v) < 2**53
    ]
    return whole if len(whole) == len(levels) else levels


def match_levels(labels: Iterable[Label], levels: Sequence[Label]) -> np.ndarray:
    """Position of each label in ``levels``, or -1. Text may differ in spaces and letter case."""
    exact = {level: position for position, level in enumerate(levels)}
    near: dict[str, int] = {}
    for position, level in enumerate(levels):
        if isinstance(level, str):
            near[loose(level)] = -1 if loose(level) in near else position
    positions = [
        exact.get(label, near.get(loose(label), -1) if isinstance(label, str) else -1)
        for label in map(plain, labels)
    ]
    return np.array(positions, dtype=np.int32)


def _encode(value: object) -> Plain:
    value = plain(value)
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dt.datetime):
        stamp = pd.Timestamp(value)
        zone = getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
        return {"timestamp": stamp.isoformat(), "unit": stamp.unit, "zone": zone}
    if isinstance(value, dt.date):
        return {"date": value.isoformat()}
    if isinstance(value, dt.time):
        return {"time": value.isoformat()}
    if isinstance(value, dt.timedelta):
        span = pd.Timedelta(value)
        return {"timedelta": int(span.to_timedelta64().astype(np.int64)), "unit": span.unit}
    if isinstance(value, pd.Period):
        return {"period": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return {"interval": [_encode(value.left), _encode(value.right)], "closed": value.closed}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, tuple):
        return {"tuple": [_encode(part) for part in value]}
    raise DataError(
        f"the label {show(value)} of type {type(value).__name__} cannot be stored; "
        "use numbers, text or dates"
    )


def _decode(obj: Plain) -> Label:
    match obj:
        case None | bool() | int() | float() | str():
            return obj
        case {"float": str(text)}:
            return float(text)
        case {"timestamp": str(text), "unit": unit, "zone": zone}:
            stamp = pd.Timestamp(text).as_unit(unit)
            return stamp.tz_convert(zone) if zone else stamp
        case {"date": str(text)}:
            return dt.date.fromisoformat(text)
        case {"time": str(text)}:
            return dt.time.fromisoformat(text)
        case {"timedelta": int(count), "unit": unit}:
            return pd.Timedelta(np.timedelta64(count, unit))
        case {"period": int(ordinal), "freq": freq}:
            return pd.Period(ordinal=ordinal, freq=freq)
        case {"interval": [left, right], "closed": closed}:
            return pd.Interval(_decode(left), _decode(right), closed)
        case {"decimal": str(text)}:
            return Decimal(text)
        case {"tuple": list(parts)}:
            return tuple(_decode(part) for part in parts)
    raise ValueError(f"unknown label {obj!r}")


def to_json(values: Iterable[Label]) -> list[Plain]:
    """Write labels as a list that `json.dumps` takes and `from_json` restores exactly."""
    return [_encode(value) for value in values]


def from_json(obj: object) -> pd.Index:
    """Restore the labels that `to_json` wrote."""
    try:
        if not isinstance(obj, list):
            raise TypeError("not a list")
        values = [_decode(entry) for entry in obj]
    except (ValueError, TypeError, KeyError, ArithmeticError, NotImplementedError) as error:
        raise DataError(f"the stored labels are damaged: {one_line(error)}") from None
    # Left to itself pandas would make floats of ints that stand beside floats.
    mixed = len({type(value) for value in values}) > 1
    return pd.Index(values, dtype=object if mixed else None, tupleize_cols=False)
