"""The times behind numbered text, such as ``wave3`` and ``2019Q1``."""

from __future__ import annotations

import datetime as dt
import itertools
import re
from collections.abc import Sequence

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.data.labels import loose

_WHOLE = re.compile(r"[0-9]{1,15}")
_DECIMAL = re.compile(r"[0-9]{1,15}(?:\.[0-9]+)?")
_SIGNED = re.compile(r"[-+]?[0-9]{1,15}(?:\.[0-9]+)?")
#: How many of each part a year has.
_PARTS = {"q": 4, "qtr": 4, "quarter": 4, "h": 2, "half": 2, "m": 12, "month": 12}


def positions_in_time(labels: Sequence[object]) -> list[Floats]:
    """Each way to read texts that differ only in their numbers as points in time; maybe none.

    Labels of another form before or after them, such as "baseline", are passed over.
    """
    if not all(isinstance(label, str) for label in labels):
        return []
    texts = [loose(label) for label in labels]
    readings = []
    for pattern in (_SIGNED, _DECIMAL, _WHOLE):
        runs = itertools.groupby(texts, key=pattern.split)
        words, run = max(((key, list(run)) for key, run in runs), key=lambda pair: len(pair[1]))
        fields = np.array([pattern.findall(text) for text in run], dtype=float)
        changing = np.flatnonzero(np.ptp(fields, axis=0))
        if len(run) < 3 or not len(changing):
            continue
        if len(changing) == 1:
            readings.append(fields[:, changing[0]])
        elif pattern is _WHOLE:
            readings += _counters(fields[:, changing], [words[j] for j in changing])
    # A reading of "t0.5, t1, t1.5, t2" that covers some of them must not outvote one of them all.
    most = max(map(len, readings), default=0)
    return [points for points in readings if len(points) == most]


def _counters(fields: Floats, words: list[str]) -> list[Floats]:
    """Read several changing numbers as a large unit and its parts; ``words`` precede them."""
    if fields[:, -1].min() > 999 >= fields[:, 0].max():
        fields, words = fields[:, ::-1], words[::-1]
    large, small = fields[:, 0], fields[:, 1]
    if not np.ptp((small - large) % 100):
        # School years, as in 1999/00.
        return [large]
    counted = large
    for part in fields.T[1:]:
        counted = counted * (part.max() + 1 - min(part.min(), 1)) + part
    if fields.shape[1] > 2 or (large.min() < 1000 and words[1].strip(" -_/.") != "q"):
        return [counted]
    unit = words[1].strip(" -_/.:")
    if unit in _PARTS:
        return [large * _PARTS[unit] + small]
    if unit in ("w", "wk", "week") and large.max() < dt.MAXYEAR:
        mondays = [dt.date.fromisocalendar(int(year), 1, 1).toordinal() for year in large]
        return [np.array(mondays) / 7 + small, large * 52 + small, counted]
    # Nothing says whether 2019-4 is a month, a quarter or a term.
    return [large * 12 + small, counted]
