"""Several results in one table."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.errors import ModelError, warn
from bayeslm.model.alignment import align
from bayeslm.model.labels import Labeller
from bayeslm.results.base import AVERAGED_DRAWS, Result


def compare_estimates(
    *results: Result, intervals: bool = False, level: float = 0.95, **named: Result
) -> pd.DataFrame:
    """The estimates of several results, side by side.

    Parameters
    ----------
    *results, **named
        Results of `fit_ml`, `fit_map` or `sample`, which are listed by their method or by the
        keyword. A parameter that one of them lacks is left empty there.
    intervals
        Add ``<name>_lower`` and ``<name>_upper`` after each estimate.
    level
        The intervals' coverage.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter. A posterior gives its means.
    """
    for result in (*results, *named.values()):
        if not isinstance(result, Result):
            raise ModelError(
                "compare_estimates takes results of fit_ml, fit_map or sample, not "
                f"{type(result).__name__}"
            )
    if not (results or named):
        raise ModelError("compare_estimates needs at least one result")
    methods = [result.method for result in results]
    counts = [methods[: at + 1].count(name) + (name in named) for at, name in enumerate(methods)]
    names = [
        name if count == 1 else f"{name}_{count}"
        for name, count in zip(methods, counts, strict=True)
    ]
    columns, listed = {}, dict(zip(names, results, strict=True)) | named
    _check_labels(listed)
    for name, result in listed.items():
        columns[name] = result._cells.table(value=np.array(result._values))["value"]
        if intervals:
            summary = result.summary(level)
            columns |= {f"{name}_{end}": summary[end] for end in ("lower", "upper")}
    return pd.concat(columns, axis=1, sort=False).rename_axis("parameter")


def _check_labels(results: dict[str, Result]) -> None:
    """Labels with almost equal expected responses can be numbered differently in two results."""
    (first, reference), *others = results.items()
    alike = {
        name: result
        for name, result in others
        if result.panel is reference.panel is not None
        and replace(result.model, priors=None) == replace(reference.model, priors=None)
    }
    if not alike:
        return
    centres = np.array(
        [x._thetas(AVERAGED_DRAWS).mean(axis=0) for x in (reference, *alike.values())]
    )
    aligned = align(Labeller(reference._bound), reference._read(None)[1], centres[1:], centres[0])
    for name in np.array(list(alike))[aligned.changed]:
        warn(
            f"{name!s} numbers some states or classes otherwise than {first} does, so their rows "
            "do not match; compare their response profiles to see which is which"
        )
