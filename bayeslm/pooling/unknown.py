"""Effects for the groups that a fit has not seen, given those groups' own responses."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError
from bayeslm.likelihood.binding import BoundModel
from bayeslm.model.lookup import is_id
from bayeslm.pooling.integral import Integral
from bayeslm.pooling.peak import unit_groups

#: With new groups in several columns, each is drawn given the others, in so many first rounds.
_SETTLING = 10


def _integral(
    bound: BoundModel,
    panel: Panel,
    column: str,
    typical: Floats,
    rng: np.random.Generator,
    effort: int,
) -> Integral:
    if unit_groups(bound, column).min() < 0:
        raise DataError(
            f"effects can be found for new groups of {column!r} only if no {bound.unit_name} are "
            "in several of them; fit the model to a panel that has those groups"
        )
    if is_id(panel, column):
        bound = bound.reweighted(np.ones(len(bound.unit_weights)))
    return Integral(bound, column, typical, rng, effort)


def completed(bound: BoundModel, panel: Panel, points: Floats) -> Floats:
    """The ``points`` with their effects of NaN drawn, given the ``panel`` that is ``bound``."""
    effects, size, rng = bound.structure.effects, bound.structure.size, np.random.default_rng(0)
    unknown = np.isnan(points[0, size:])
    new = {x: mask for x in effects.levels if (mask := effects.of(x, unknown)).any()}
    points = np.nan_to_num(points)
    alike = len(effects.levels) == 1 and (points[:, :size] == points[0, :size]).all()
    integrals = {x: _integral(bound, panel, x, points[0], rng, 8 if alike else 1) for x in new}
    if alike:
        for column, mask in new.items():
            drawn = integrals[column].draws(points[0], len(points), rng)
            effects.of(column, points[:, size:])[:, mask] = drawn[:, mask]
        return points
    last = points[0]
    for point in (*[last] * _SETTLING * (len(new) > 1), *points):
        point[size:][unknown], last = last[size:][unknown], point
        for column, mask in new.items():
            integrals[column].shuffle(rng)
            (drawn,) = integrals[column].draws(point, 1, rng)
            effects.of(column, point[size:])[mask] = drawn[mask]
    return points
