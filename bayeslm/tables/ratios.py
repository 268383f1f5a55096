"""Slopes as odds ratios or hazard ratios."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats
from bayeslm.errors import ModelError
from bayeslm.estimates.base import Estimate
from bayeslm.estimates.draws import Draws
from bayeslm.estimates.maximum import Maximum
from bayeslm.hints import ErrorKind
from bayeslm.parts.base import Table
from bayeslm.tables.wide import long


def _slopes(estimate: Estimate, level: float, errors: ErrorKind) -> pd.DataFrame:
    """Every cell's centre, limits and p-value against zero."""
    from scipy.special import stdtr

    labels = estimate.cells.labels()
    if isinstance(estimate, Maximum):
        table, se = estimate.summary(level, errors).reindex(labels), estimate.errors_of(errors).se
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = stdtr(estimate.degrees(estimate.report, se), -np.abs(estimate.values / se))
    else:
        assert isinstance(estimate, Draws)
        estimate.check_errors(errors)
        draws = np.concatenate(estimate.draws)
        table = estimate.summary(level).reindex(labels).assign(estimate=np.median(draws, axis=0))
        tail = (1 + np.minimum((draws > 0).sum(0), (draws < 0).sum(0))) / (len(draws) + 2)
        table["note"] = np.where(estimate.cells.named, "fixed", "")
    table["pvalue"] = np.where(estimate.cells.fixed, np.nan, 2 * tail)
    shown = (~estimate.cells.fixed | estimate.cells.named) & ~estimate.cells.void
    return table.assign(shown=shown)


def _arrays(table: Table) -> list[str]:
    # Under the difference link, the moves' slopes say all that the states' do.
    names = [p.name for p in table.plain.coefs if p.start.size]
    return ["transition_coef" if x == "transition_state_coef" else x for x in names]


def ratios(estimate: Estimate, kind: str, level: float, errors: ErrorKind) -> pd.DataFrame:
    """Those of the tables whose slopes act on the log of this ``kind`` of thing."""
    tables = [x for x in estimate.structure.tables if x.plain.ratio == kind and _arrays(x)]
    if not tables:
        raise ModelError(
            f"no covariate of this model acts on the log of any {kind}, so it has no such ratios; "
            "summary() has all its slopes"
        )
    slopes, pieces = _slopes(estimate, level, errors), []
    for table, name in ((x, name) for x in tables for name in _arrays(x)):
        rows = long(estimate, slopes.assign(parameter=slopes.index), name)
        rows = rows[rows["shown"]]
        axes = rows.index.to_frame(index=False)
        against, axes = table.plain.against(name, axes), axes.astype(object)
        keys: dict[str, object] = {"of": name.removesuffix("_coef")}
        keys |= {"group": axes.pop(table.by)} if table.by else {}
        keys["term"] = axes.pop(axes.columns[0])
        given = "from_state" if table.role == "transition" else "state" * bool(table.items)
        keys |= {"state" if axis == given else "outcome": axes[axis] for axis in axes}
        values: dict[str, Floats] = {
            new: np.exp(rows[old].to_numpy(float).clip(max=700))
            for new, old in ((f"{kind}_ratio", "estimate"), ("lower", "lower"), ("upper", "upper"))
        }
        rest = {x: rows[x].to_numpy() for x in ("pvalue", "note", "parameter")}
        keys |= {} if against is None else {"against": against}
        pieces.append(pd.DataFrame(keys | values | rest))
    found = pd.concat(pieces).set_index("parameter")
    first = [x for x in ("of", "group", "term", "state", "outcome", "against") if x in found]
    return found[[*first, *found.columns.drop(first)]]
