"""Responses: their categories, and their values as arrays over the cells of a panel."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import SupportsFloat, TypeGuard

import numpy as np
import pandas as pd

from bayeslm.data.frames import find_column
from bayeslm.data.labels import as_levels, factorize, loose, match_levels, plain, show, show_all
from bayeslm.data.panel import Panel, is_weighted
from bayeslm.errors import DataError, warn
from bayeslm.hints import Label

MAX_CATEGORIES = 1_000
# More distinct numbers than these are a measurement, unless the user declares them as levels.
_MOST_WHOLE_CODES = 50
_MOST_FRACTIONAL_CODES = 25
_MISSING_CODE = re.compile(r"-\d+|9*[6-9]|7{2,}|8{2,}|6{2,}")
_PAIRS = (("no", "yes"), ("false", "true"))


def _values(panel: Panel, item: str) -> pd.Series:
    return panel.frame[find_column(panel.frame.columns, item)]


def _by_cell(panel: Panel, by_row: np.ndarray, missing: float) -> np.ndarray:
    by_cell = by_row[panel.grid.row]
    by_cell[panel.grid.row < 0] = missing
    return by_cell


def _check_count(item: str, count: int) -> None:
    if count > MAX_CATEGORIES:
        raise DataError(
            f"the limit on categories of an item is {MAX_CATEGORIES:,}, and {item!r} has "
            f"{count:,}; merge some, or use Gaussian for a continuous response"
        )


def _far_codes(levels: list[float]) -> list[float]:
    """Codes at either end that lie far from the longest run of evenly spaced ones."""
    if len(levels) < 3:
        return []
    gaps = np.diff(np.array(levels, dtype=float))
    runs = np.split(np.arange(len(levels)), np.flatnonzero(gaps >= 3 * gaps.min()) + 1)
    # In 1, 2, 97, 98, 99 the answers are the shorter run.
    core = max(runs, key=lambda run: (not all(_like_missing(levels[i]) for i in run), len(run)))
    low, high = levels[core[0]], levels[core[-1]]
    if low == high:
        return []
    far = []
    for side in (levels[: core[0]], levels[core[-1] + 1 :]):
        if all(_like_missing(v) or max(low - v, v - high) > 20 * (high - low) for v in side):
            far += side
    return far


def _like_missing(code: float) -> bool:
    return float(code).is_integer() and bool(_MISSING_CODE.fullmatch(str(int(code))))


def _warn_of_codes(item: str, codes: Sequence[float]) -> None:
    warn(
        f"item {item!r} has {show_all(codes)} far from its other values; if that marks a missing "
        f"response, pass na_values={codes} to read_panel or replace it with NaN"
    )


def _check_numbers(item: str, levels: list[float], responses: float) -> None:
    if not np.isfinite(np.array(levels, dtype=float)).all():
        raise DataError(f"item {item!r} has an infinite value; replace it with NaN if missing")
    count = len(levels)
    if all(float(level).is_integer() for level in levels):
        continuous = count > _MOST_WHOLE_CODES
    else:
        continuous = count > _MOST_FRACTIONAL_CODES or count > max(10, responses / 2)
    if continuous:
        raise DataError(
            f"item {item!r} looks continuous, with {count:,} distinct numbers; use Gaussian "
            "(Poisson for counts), or declare levels if they are categories"
        )
    if far := _far_codes(levels):
        _warn_of_codes(item, far)


def _no_and_yes(levels: list[Label]) -> list[Label] | None:
    """One spelling each of no and yes, or of false and true, if the levels are just those."""
    spellings = {loose(level): level for level in levels}
    pair = next((pair for pair in _PAIRS if set(pair) == set(spellings)), None)
    if pair is None or not all(isinstance(level, str) for level in levels):
        return None
    return [spellings[word] for word in pair]


def _check_text(item: str, levels: list[Label], ordered: bool) -> None:
    if ordered and len(levels) > 1:
        raise DataError(
            f"item {item!r} is text with no order ({show_all(levels)}); give levels=[...] from "
            "lowest to highest, or make it an ordered categorical"
        )
    spellings: dict[str, Label] = {}
    for level in levels:
        other = spellings.setdefault(loose(level), level)
        if other is not level:
            warn(
                f"item {item!r} has both {show(other)} and {show(level)}, which count as "
                "different categories; recode one if they are the same"
            )
            return


def _seen(panel: Panel, item: str) -> tuple[pd.Index, float]:
    """The values that subjects of positive weight have, and the number of responses."""
    values = _values(panel, item)
    codes, labels = factorize(values)
    responses = float(np.count_nonzero(codes >= 0))
    if is_weighted(panel):
        totals = np.bincount(
            _by_cell(panel, codes, -1) + 1, panel.grid.cell_weights(), len(labels) + 1
        )[1:]
        labels, responses = labels[totals > 0], max(responses, totals.sum())
    if not len(labels):
        raise DataError(f"item {item!r} has no responses; leave it out of the model")
    return labels, responses


def distinct_values(panel: Panel, item: str) -> list[Label]:
    """An ordered categorical's categories, or else the sorted values, whatever they look like."""
    dtype, labels = _values(panel, item).dtype, _seen(panel, item)[0]
    _check_count(item, len(labels))
    return as_levels(dtype.categories if getattr(dtype, "ordered", False) else labels)


def learn_levels(
    panel: Panel, item: str, declared: Sequence[Label] | None = None, ordered: bool = False
) -> list[Label]:
    """The categories of an item, as plain scalars in their order.

    Parameters
    ----------
    panel : Panel
    item : str
    declared : sequence, optional
        The categories. By default an ordered categorical's own, or else the sorted distinct
        values of the subjects with positive weight.
    ordered : bool
        Whether the model needs an order, which text other than no/yes and false/true lacks.
    """
    values = _values(panel, item)
    labels, responses = _seen(panel, item)
    if declared is None and getattr(values.dtype, "ordered", False):
        declared = as_levels(values.dtype.categories)
    if declared is not None:
        _check_count(item, len(declared))
        levels = [plain(level) for level in declared]
        if len(set(levels)) < len(levels) or any(pd.isna(level) is True for level in levels):
            raise DataError(
                f"the levels of {item!r} ({show_all(levels)}) must be distinct and not missing"
            )
        return levels

    _check_count(item, len(labels))
    levels = as_levels(labels)
    numbers = [level for level in levels if isinstance(level, int | float)]
    if len(numbers) == len(levels):
        _check_numbers(item, numbers, responses)
    elif ordered and (pair := _no_and_yes(levels)):
        return pair
    elif any(isinstance(level, str) for level in levels):
        _check_text(item, levels, ordered)
    return levels


def encode_item(panel: Panel, item: str, levels: Sequence[Label]) -> np.ndarray:
    """An item's position in ``levels`` at each cell, as int16 with -1 for missing.

    A category that is not in ``levels`` is an error. In a subject of weight zero, who had no say
    in the levels, it counts as missing.
    """
    _check_count(item, len(levels))
    codes, labels = factorize(_values(panel, item))
    positions = match_levels(labels, levels)
    if (positions < 0).any():
        unseen = _by_cell(panel, np.append(positions < 0, False)[codes], False)
        unseen &= panel.grid.cell_weights() > 0
        if unseen.any():
            cell = int(unseen.argmax())
            label = as_levels([labels[codes[panel.grid.row[cell]]]])[0]
            raise DataError(
                f"item {item!r} has the category {show(label)} for {panel.describe_cell(cell)}, "
                f"which is not among its levels ({show_all(levels)}); recode it, or declare it "
                "in levels when fitting"
            )
    return _by_cell(panel, np.append(positions, -1).astype(np.int16)[codes], -1)


def _is_real(value: object) -> TypeGuard[SupportsFloat]:
    return pd.api.types.is_number(value) and not isinstance(value, complex)


def as_numbers(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A column as float64 with NaN for missing, and a mask of the values that are not numbers."""
    if values.dtype.kind in "iufb":
        return values.to_numpy(np.float64, na_value=np.nan), np.zeros(len(values), dtype=bool)
    codes, labels = factorize(values)
    numbers = [float(v) if _is_real(v) else np.nan for v in map(plain, labels)]
    result = np.array([*numbers, np.nan])[codes]
    return result, np.isnan(result) & (codes >= 0)


def _warn_of_far_numbers(item: str, numbers: np.ndarray) -> None:
    far = []
    for end in (np.nanmin(numbers), np.nanmax(numbers)):
        if _like_missing(end) and (end <= -9 or end >= 99):
            rest = numbers[(numbers != end) & ~np.isnan(numbers)]
            if len(rest) and 0 < np.ptp(rest) < np.abs(rest - end).min():
                far.append(int(end))
    if far:
        _warn_of_codes(item, far)


def numeric_item(panel: Panel, item: str, counts: bool = False) -> np.ndarray:
    """A continuous item, or with ``counts`` a count, at each cell: float64, NaN for missing."""
    values = _values(panel, item)
    numbers, bad = as_numbers(values)
    bad = bad | np.isinf(numbers)
    if counts:
        bad |= (numbers < 0) | (np.floor(numbers) < numbers)
    if bad.any():
        cells = np.flatnonzero(_by_cell(panel, bad, False))
        # In a column of text, the value to show is the one that kept it from being numbers.
        found = values.iloc[panel.grid.row[cells]].astype(object)
        at = int(pd.to_numeric(found, errors="coerce").isna().argmax())
        need = "whole numbers, zero or more" if counts else "finite numbers"
        raise DataError(
            f"item {item!r} has {show(found.iloc[at])} for {panel.describe_cell(cells[at])}, and "
            f"must hold {need}; convert it, mark it as missing (na_values), or change the family"
        )
    if not np.isnan(numbers).all():
        _warn_of_far_numbers(item, numbers)
    return _by_cell(panel, numbers, np.nan)
