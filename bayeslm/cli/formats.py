"""Results as text, JSON and CSV."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeslm import display
from bayeslm.analysis.comparison import compare_estimates
from bayeslm.arrays import Array
from bayeslm.data.labels import plain
from bayeslm.plain import Plain
from bayeslm.results.base import Result, estimate_of
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.tables import page

# Spreadsheets in some regions split at semicolons or tabs, so a cell can start there too.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@\uff1d\uff0b\uff0d\uff20])""")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def _inert(value: object) -> object:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA.sub(r"\1'", value)


def as_csv(table: pd.DataFrame) -> str:
    """The columns, with an apostrophe before any text that a spreadsheet would run."""
    safe = table.copy()
    for at, dtype in enumerate(table.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(at, table.iloc[:, at].astype(object).map(_inert))
    header = [_inert(str(name)) for name in table.columns]
    # With this line ending, a cell that holds either of its characters gets quotes.
    return str(safe.to_csv(index=False, header=header, lineterminator="\r\n"))


def _jsonable(value: object) -> Plain:
    if isinstance(value, Mapping):
        return {str(key): _jsonable(inner) for key, inner in value.items()}
    if isinstance(value, np.ndarray | pd.Index):
        return _jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [_jsonable(inner) for inner in value]
    value = plain(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def as_json(value: object) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_jsonable(value), indent=2, allow_nan=False)


def _arrays(result: Result, flat: Array) -> dict[str, Array]:
    return {name: found.values for name, found in estimate_of(result).cells.variables(flat).items()}


def record(result: Result, warnings: list[str]) -> dict[str, object]:
    """What ``--json`` says about one result, which has ``warnings`` besides its own."""
    facts: dict[str, object] = {"n_params": result.n_params, "n_subjects": result.n_subjects}
    if isinstance(result, Fit):
        facts = {"loglik": result.loglik, **facts, "aic": result.aic, "bic": result.bic}
        facts["converged"] = result.converged
        facts["diagnostics"] = {"starts": len(result.starts), "reached_best": result.n_best}
        spread = {"se": _arrays(result, estimate_of(result).errors.se)}
    else:
        assert isinstance(result, Posterior)
        chains, draws, _ = estimate_of(result).theta.shape
        facts["diagnostics"] = {"chains": chains, "draws": draws, **result.diagnostics}
        spread = {"sd": _arrays(result, estimate_of(result).sd)}
    dims = {name: axes for name, (axes, _) in estimate_of(result).cells.layout.items()}
    return {
        **facts,
        "warnings": list(dict.fromkeys([*warnings, *result.warnings])),
        "params": _arrays(result, estimate_of(result).values),
        **spread,
        "dims": dims,
        "coords": {
            dim: estimate_of(result).structure.coords[dim] for axes in dims.values() for dim in axes
        },
    }


def true_values(result: Result, truth: Mapping[str, Array]) -> pd.Series:
    """The parameters behind a simulated panel, in the rows of the result's summary."""
    pieces = [
        np.ravel(truth[name])
        if name in truth and np.shape(truth[name]) == shape
        else np.full(math.prod(shape), np.nan)
        for name, (_, shape) in estimate_of(result).cells.layout.items()
    ]
    return estimate_of(result).cells.table(truth=np.concatenate(pieces))["truth"]


def as_text(results: Mapping[str, Result], truth: Mapping[str, Array] | None = None) -> str:
    """One result's summary, or the estimates of several side by side; all but group effects."""
    first, *others = results.values()
    if not others and truth is None:
        sections = page.sections(estimate_of(first))
        heads = [*estimate_of(first).headline(), *estimate_of(first).about_effects()]
        return display.page_as_text(heads, sections)
    if others:
        table = pd.concat(
            {name: compare_estimates(result).iloc[:, 0] for name, result in results.items()}, axis=1
        )
        # A probability on its boundary is zero, not some power of ten at which the climb stopped.
        probabilities = estimate_of(first).cells.labels()[estimate_of(first).cells.probability]
        table = table.mask((table.abs() < 5e-7) & table.index.isin(probabilities)[:, None], 0.0)
    else:
        table = estimate_of(first).shown()
    table = estimate_of(first).cells.without_effects(table)
    if truth is not None:
        table.insert(0, "truth", true_values(first, truth))
    shown = table.to_string(float_format=display.number, na_rep="", index_names=False)
    heads = ["\n".join(estimate_of(result).headline()) for result in results.values()]
    return "\n\n".join([*heads, *estimate_of(first).about_effects(), shown])
