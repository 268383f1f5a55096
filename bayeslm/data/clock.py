"""Times as plain numbers, between which intervals can be measured. Dates count in years."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.data.dates import parse_dates
from bayeslm.data.labels import show
from bayeslm.errors import DataError

_YEAR = pd.Timedelta(days=365.25)
_SECONDS = _YEAR.total_seconds()


class Dial(NamedTuple):
    """Whether some times are numbers, durations or dates; and any name of their time zone."""

    kind: str = "numbers"
    zone: str | None = None

    @property
    def in_years(self) -> bool:
        return self.kind != "numbers"


class Clock(NamedTuple):
    #: NaN where a time is missing.
    values: Floats
    dial: Dial


def _typed(times: pd.Series) -> pd.Series:
    """As numbers, durations or dates, if that is what they are."""
    if isinstance(times.dtype, pd.PeriodDtype):
        return times.dt.to_timestamp()
    if times.dtype.kind in "iufmM":
        return times
    codes, labels = pd.factorize(times)
    found = pd.Index(labels.tolist())
    if found.inferred_type in ("date", "datetime"):
        found = pd.to_datetime(found, utc=any(getattr(x, "tzinfo", None) for x in found))
    elif found.inferred_type == "string":
        dates = parse_dates(found.tolist(), str(times.name), None)
        found = pd.to_numeric(found, errors="coerce") if dates is None else dates
    elif found.inferred_type == "decimal":
        found = found.astype(float)
    elif isinstance(found, pd.PeriodIndex):
        found = found.to_timestamp()
    if len(found) and (found.dtype.kind not in "iufmM" or found.hasnans):
        raise DataError(
            f"the times in {times.name!r} must be numbers or dates, so that the intervals between "
            f"them have lengths, but one is {show(labels[found.isna().argmax()])}; recode them"
        )
    return pd.Series(found).reindex(codes).reset_index(drop=True).infer_objects()


def _zone_of(dates: pd.Series) -> str | None:
    try:
        return str(pd.Timestamp(0, tz=str(dates.dt.tz)).tz) if dates.dt.tz else None
    except (KeyError, ValueError):
        return None


def read_clock(times: pd.Series, zone: str | None = None) -> Clock:
    """A date without a time zone is taken to be in ``zone``, or else in UTC."""
    times, dial = _typed(times), Dial("durations")
    if times.dtype.kind not in "mM":
        return Clock(times.to_numpy(float, na_value=np.nan), Dial())
    if times.dtype.kind == "M":
        if zone and times.dt.tz is None:
            summer = np.ones(len(times), dtype=bool)
            times = times.dt.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
        dial = Dial("dates", _zone_of(times))
        times = pd.Series(pd.to_datetime(times, utc=True)) - pd.Timestamp(0, tz="UTC").as_unit("s")
    return Clock(times.dt.total_seconds().to_numpy(float, na_value=np.nan) / _SECONDS, dial)


def on_clock(name: str, times: object, dial: Dial) -> Floats:
    """The times in a user's argument ``name``: of the panel's kind, or years for durations."""
    listed = [times] if np.ndim(times) == 0 else times  # type: ignore[arg-type]
    values, found = read_clock(pd.Series(listed, name=name), dial.zone)  # type: ignore[arg-type]
    fits = found.kind == dial.kind or (found.kind, dial.kind) == ("numbers", "durations")
    if not np.isfinite(values).all() or (len(values) and not fits):
        kinds = {"dates": 'dates, such as "2020-01-31"', "numbers": "finite numbers"}
        raise DataError(
            f"{name} must hold {kinds.get(dial.kind, dial.kind)}, as the panel's time column does"
        )
    return values


def at_clock(times: pd.Series, clock: Floats) -> pd.Series:
    """Some ``times``, moved on to these values of their clock."""
    late = clock - read_clock(times).values
    return after(times, late) if late.any() else times


def after(times: pd.Series, elapsed: Floats) -> pd.Series:
    """Some ``times``, moved on by so many units. Dates and durations stay such."""
    times = _typed(times).reset_index(drop=True)
    if times.dtype.kind not in "mM":
        return times + elapsed
    # Two rows of a subject must not fall on one time, however near.
    return times + pd.to_timedelta(np.ceil(elapsed * _SECONDS * 1e6 - 1e-3), unit="us")
