"""Several results in one table."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from bayeslm.errors import ModelError, warn
from bayeslm.estimates.base import AVERAGED_DRAWS, Estimate
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.labels import Labeller
from bayeslm.results.base import Result, checked_estimate, estimate_of


def compare_estimates(
    *results: Result[Estimate],
    intervals: bool = False,
    level: float = 0.95,
    **named: Result[Estimate],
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
        checked_estimate(result, "compare_estimates")
    if not (results or named):
        raise ModelError("compare_estimates needs at least one result")
    methods = [result.method for result in results]
    counts = [methods[: at + 1].count(name) + (name in named) for at, name in enumerate(methods)]
    names = [
        name if count == 1 else f"{name}_{count}"
        for name, count in zip(methods, counts, strict=True)
    ]
    columns, listed = {}, dict(zip(names, results, strict=True)) | named
    _check_labels({name: estimate_of(result) for name, result in listed.items()})
    for name, result in listed.items():
        estimate = estimate_of(result)
        columns[name] = estimate.cells.table(value=np.array(estimate.values))["value"]
        if intervals:
            summary = result.summary(level)
            columns |= {f"{name}_{end}": summary[end] for end in ("lower", "upper")}
    return pd.concat(columns, axis=1, sort=False).rename_axis("parameter")


def _check_labels(results: dict[str, Estimate]) -> None:
    """Labels with almost equal expected responses can be numbered differently in two results."""
    first = next((name for name, result in results.items() if result.panel is not None), None)
    if first is None:
        return
    reference, alike = results[first], {}
    for name, result in results.items():
        if name != first and result.cells.layout == reference.cells.layout:
            # Another model's values need not be possible in this one.
            with suppress(ModelError, np.linalg.LinAlgError):
                alike[name] = reference.structure.read(result.params, 1e-12)
    if not alike:
        return
    centre, others = (
        reference.thetas(AVERAGED_DRAWS).mean(axis=0)[: reference.structure.size],
        np.array(list(alike.values())),
    )
    aligned = align(Labeller(reference.bound), reference.read()[1], others, centre)
    for name in (name for name, steps in zip(alike, aligned.steps, strict=True) if steps):
        warn(
            f"{name} numbers some states or classes otherwise than {first} does, so their rows "
            "do not match; compare their response profiles to see which is which"
        )
