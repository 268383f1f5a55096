"""Warns where item gaps make one table of error rates wrong for the subjects being compared.

Fewer answers mean more errors of classification. One table for all is right on average, so that
does harm only if the gaps go with something else in the analysis, or with a subject's earlier gaps.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.errors import warn
from bayeslm.model.description import groups_of, pools_of
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.sequences.tree import distinct
from bayeslm.steps.modal import Modal

#: The shift in the modal states, in their standard errors; and how far that is beyond chance.
_SHIFT, _BEYOND_CHANCE = 0.7, 3.5
#: So many of a column's groups stand for all.
_GROUPS = 30

#: Named numbers, as (classified cell, column), with NaN where they do not apply.
Columns = list[tuple[str, Floats]]


def chain_columns(modal: Modal, structure: Structure, observations: Observations) -> Columns:
    """What acts on a chain, at the cells that it acts on; for a move, at the one before too."""
    panel, rows, found = observations.panel, modal.panel.grid.row[modal.cells], []
    for key, terms in structure.schema.terms.items():
        cells, x = observations.cells(key), terms.matrix(panel, observations.sources(key))
        for back in range(1 + (key == "transition")):
            own = pd.DataFrame(x, panel.grid.row[cells - back])
            own = own[own.index >= 0].reindex(rows).to_numpy()
            found += [(name, own[:, [at]]) for at, name in enumerate(terms.names)]
    for name in (*groups_of(structure.model), *pools_of(structure.model)):
        codes = pd.factorize(modal.panel.column(name, modal.cells, carry=True))[0]
        found.append((name, 1.0 * (codes[:, None] == np.arange(_GROUPS))))
    return found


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


def check_gaps(modal: Modal, columns: Columns, mend: str) -> None:
    if modal.answered.all():
        return
    strata = modal.patterns.strata[modal.patterns.of_cell]
    kind, example = distinct([strata, *modal.answered.T], len(strata))
    # Most patterns of gaps are rare, so each item's absence is given one effect.
    design = np.hstack([np.eye(strata.max() + 1)[strata[example]], modal.answered[example]])
    totals, sizes = modal.excess_errors(kind)
    errors = design @ np.linalg.lstsq(design.T * sizes @ design, design.T @ totals, None)[0]
    errors, weights = errors[kind], modal.weights
    related = []
    for name, values in columns:
        x = _centred(values, weights)
        if _shifted(errors, x, weights, np.sqrt(weights @ x**2 / weights.sum())):
            related.append(repr(name))
    related = list(dict.fromkeys(related))[:3]
    later = np.flatnonzero(np.diff(modal.subjects) == 0) + 1
    if _shifted(errors[later], errors[later - 1], weights[later], 1.0):
        related.append("the subject's earlier gaps")
    if related:
        warn(
            f"which items are missing goes with {' and '.join(related)}, and so do the errors of "
            f"classification; the correction takes them as alike for all, and may be biased; {mend}"
        )
