"""Warns where item gaps make one table of error rates wrong for the subjects being compared.

Fewer answers mean more errors of classification. One table for all is right on average, so that
does harm only if the gaps go with something else in the analysis, or with a subject's earlier gaps.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats
from bayeslm.errors import warn
from bayeslm.sequences.tree import distinct
from bayeslm.steps.modal import Modal

#: The shift in the modal states, in their standard errors; and how far that is beyond chance.
_SHIFT, _BEYOND_CHANCE = 0.7, 3.5
_MOST_LEVELS = 30


def _numbers(values: pd.Series) -> Floats:
    """A column as it is; or if it has few values, one of 0 and 1 for each."""
    if values.nunique() <= _MOST_LEVELS:
        found = pd.get_dummies(values).to_numpy(float)
    elif values.dtype.kind in "iuf":
        found = values.to_numpy(float, na_value=np.nan)[:, None]
    else:
        common = values.isin(values.value_counts().index[:_MOST_LEVELS])
        found = pd.get_dummies(values.astype(object).where(common)).to_numpy(float)
    return np.where(values.notna().to_numpy()[:, None], found, np.nan)


def _centred(x: Floats, weights: Floats) -> Floats:
    given = np.isfinite(x) * weights[:, None]
    mean = (given * np.nan_to_num(x)).sum(axis=0) / np.maximum(given.sum(axis=0), 1e-300)
    return np.where(given > 0, x - mean, 0.0)


def _shifted(errors: Floats, x: Floats, weights: Floats, scale: Floats | float) -> bool:
    """Whether some column of ``errors`` goes with one of ``x``, whose unit is ``scale``."""
    x = _centred(x, weights)
    sums = np.abs(errors.T @ (weights[:, None] * x))
    chance = np.sqrt(errors.T**2 @ (weights[:, None] * x**2))
    large = sums > _SHIFT * np.sqrt(weights.sum()) * scale
    return bool((large & (sums > _BEYOND_CHANCE * chance)).any())


def check_gaps(
    modal: Modal, columns: Mapping[str, pd.Series], mend: str, used: Bools | None = None
) -> None:
    """``columns`` have a value at each of the classified cells, of which some may be ``used``."""
    if modal.answered.all():
        return
    strata = modal.patterns.strata[modal.patterns.of_cell]
    kind, example = distinct([strata, *modal.answered.T], len(strata))
    # Most patterns of gaps are rare, so each item's absence is given one effect.
    design = np.hstack([np.eye(strata.max() + 1)[strata[example]], modal.answered[example]])
    totals, sizes = modal.excess_errors(kind)
    errors = design @ np.linalg.lstsq(design.T * sizes @ design, design.T @ totals)[0]
    errors, weights = errors[kind], modal.weights * (True if used is None else used)
    related = []
    for name, values in columns.items():
        x = _centred(_numbers(values), weights)
        if _shifted(errors, x, weights, np.sqrt(weights @ x**2 / weights.sum())):
            related.append(repr(name))
    later = np.flatnonzero(np.diff(modal.subjects) == 0) + 1
    if _shifted(errors[later], errors[later - 1], weights[later], 1.0):
        related.append("the subject's earlier gaps")
    if related:
        warn(
            f"which items are missing goes with {' and '.join(related)}, and so do the errors of "
            f"classification; the correction takes them as alike for all, and may be biased; {mend}"
        )
