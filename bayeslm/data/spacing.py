"""Whether waves are evenly spaced."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.data.dates import date_readings
from bayeslm.data.labels import natural_order
from bayeslm.data.numbered import positions_in_time
from bayeslm.hints import Label


def skips_categories(values: pd.Series, times: pd.Index) -> bool:
    """Whether an unordered categorical declares times between ``times`` that are not steps."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.ordered:
        return False
    declared = values.dtype.categories
    dates = date_readings(declared.tolist())
    order = dates[0].argsort() if dates else natural_order(declared)
    steps = np.flatnonzero(declared.take(order).isin(times))
    return bool((np.diff(steps) > 1).any())


def _uneven(points: ArrayLike, tolerance: float = 1e-6) -> bool:
    gaps = np.diff(np.asarray(points, dtype=float))
    return bool(np.ptp(gaps) > tolerance * np.abs(gaps).max())


def uneven_gaps(times: Iterable[Label]) -> bool:
    """Whether sorted numbers, dates or numbered texts are unevenly spaced.

    Other labels have no spacing. Calendar months and years count as even, whatever their length.
    """
    index = pd.Index(list(times))
    if len(index) < 3:
        return False
    if isinstance(index, pd.PeriodIndex):
        return _uneven(index.asi8 - index.asi8[0])
    if index.dtype.kind in "iuf":
        # Months as fractions of a year are usually rounded: 2020.083, 2020.167.
        return _uneven(index - index[0], 0.02 if index.dtype.kind == "f" else 1e-9)
    if index.dtype.kind == "m":
        return _uneven(index.total_seconds())
    if index.inferred_type in ("datetime64", "datetime", "date"):
        readings = [pd.DatetimeIndex(index)]
    else:
        readings = date_readings(index.tolist())
    if readings:
        return all(_uneven_dates(dates) for dates in readings)
    numbered = positions_in_time(index.tolist())
    return bool(numbered) and all(_uneven(points, 0.02) for points in numbered)


def _uneven_dates(dates: pd.DatetimeIndex) -> bool:
    # Days on the wall clock are even across a change to summer time.
    wall = dates.tz_localize(None)
    if not all(_uneven((d - d[0]).total_seconds()) for d in (dates, wall)):
        return False
    months = np.asarray(wall.year * 12 + wall.month)
    same_day = np.ptp(wall.day) <= 3 or wall.is_month_end.all()
    return not (same_day and months[1] > months[0] and not _uneven(months))
