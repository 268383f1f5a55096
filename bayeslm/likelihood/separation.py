"""Finds the slopes that have no finite estimate."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Bools, Floats
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.information import complete_information
from bayeslm.parameters import Real

#: A slope whose error exceeds this many logits per deviation, even with known states, has run off.
_RUNAWAY = 15.0


def runaway_slopes(bound: BoundModel, theta: Floats) -> dict[str, Bools]:
    """For each array of coefficients with such slopes at this maximum, where they are."""
    if not bound.structure.schema.terms:
        return {}
    # A part of the panel may lack a rare covariate value, so only the whole can confirm it.
    return _runaway(bound, theta, exact=False) and _runaway(bound, theta, exact=True)


def _runaway(bound: BoundModel, theta: Floats, exact: bool) -> dict[str, Bools]:
    structure, found = bound.structure, {}
    information = complete_information(bound, theta, exact=exact)
    heights, axes = np.linalg.eigh(np.nan_to_num(information))
    spread = axes / np.sqrt(np.maximum(heights, 1e-8))
    for p in structure.parameters:
        if isinstance(p, Real) and p.name.endswith("_coef") and p.size:
            errors, usual = (
                np.linalg.norm(p.mix(x), axis=1)
                for x in (spread[structure.slices[p.name]], np.eye(p.size))
            )
            found[p.name] = np.zeros(p.free.shape, dtype=bool)
            found[p.name][p.free] = errors > _RUNAWAY * usual
    return {name: where for name, where in found.items() if where.any()}
