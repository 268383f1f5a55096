"""Choosing the numbers of states and classes."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayeslm.data.panel import Panel
from bayeslm.errors import FitWarning, ModelError, warn
from bayeslm.ml.estimate import fit_ml
from bayeslm.model.description import LatentMarkov, check_model
from bayeslm.parallel import progress_bar
from bayeslm.parts.clusters import Clusters
from bayeslm.results.fit import Fit

_CRITERIA = ("bic", "aic", "sabic")


@dataclass(frozen=True)
class Selection:
    """The result of `select`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each candidate: ``states`` (and ``classes``), ``loglik``, ``n_params``, ``aic``,
        ``bic``, ``sabic`` (BIC with (n + 2) / 24 for n), ``entropy``, how many of the ``starts``
        ``reached_best``, and the number of its ``warnings``.
    fits : dict
        Each candidate's `Fit`, by its number of states, or by (states, classes).
    best : Fit
        The one with the lowest ``criterion``.
    """

    table: pd.DataFrame
    fits: dict[Any, Fit]
    best: Fit
    criterion: str

    def _shown(self) -> pd.DataFrame:
        lowest = self.table[self.criterion] == self.table[self.criterion].min()
        digits = {"loglik": 3, "aic": 1, "bic": 1, "sabic": 1, "entropy": 3}
        return self.table.round(digits).assign(
            best=lowest.map({True: self.criterion.upper(), False: ""})
        )

    def __repr__(self) -> str:
        return str(self._shown().to_string(index=False))

    def _repr_html_(self) -> str:
        return str(self._shown().to_html(index=False, border=0))


def _counts(name: str, given: Any) -> list[int]:
    counts = list(dict.fromkeys(given if isinstance(given, Iterable) else [given]))
    if not counts:
        raise ModelError(f"{name} is empty; give some numbers, such as range(1, 5)")
    return counts


def _candidate(model: LatentMarkov, states: int, classes: int | None) -> LatentMarkov | None:
    """None where a single state leaves the classes nothing to act on."""
    clusters = model.clusters
    if classes is not None:
        if states == 1 and classes > 1:
            return None
        clusters = (
            None if classes == 1 else dataclasses.replace(clusters or Clusters(1), classes=classes)
        )
    measurement = model.measurement
    if states == 1:
        clusters = None
        measurement = [
            dataclasses.replace(f, discrimination=False)
            if getattr(f, "discrimination", False)
            else f
            for f in measurement
        ]
    # Priors play no part in the likelihood, and may be shaped for other numbers of states.
    return dataclasses.replace(
        model, states=states, measurement=measurement, clusters=clusters, priors=None
    )


def select(
    model: LatentMarkov,
    panel: Panel,
    states: Iterable[int] | int = range(1, 6),
    classes: Iterable[int] | int | None = None,
    *,
    criterion: str = "bic",
    starts: int | None = None,
    seed: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Selection:
    """Fit a model with several numbers of states, and of classes, by maximum likelihood.

    Only the best fit's warnings are raised; the others keep theirs in their ``warnings``.

    Parameters
    ----------
    model, panel
        The model's own numbers are replaced.
    states, classes
        The numbers to try. One state is tried with one class only.
    criterion
        ``"bic"``, ``"aic"`` or ``"sabic"``.
    starts, seed, executor, progress
        As in `fit_ml`.
    """
    check_model(model)
    if criterion not in _CRITERIA:
        raise ModelError(f"criterion must be one of {', '.join(_CRITERIA)}, not {criterion!r}")
    pairs = [
        (k, m)
        for k in _counts("states", states)
        for m in ([None] if classes is None else _counts("classes", classes))
    ]
    candidates = {
        (k if m is None else (k, m)): found for k, m in pairs if (found := _candidate(model, k, m))
    }
    if not candidates:
        raise ModelError("classes need at least two states to act on; add to states")
    fits, rows, raised = {}, [], {}
    with progress_bar(len(candidates), "Models", progress) as bar:
        for key, candidate in candidates.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", FitWarning)
                fits[key] = fit = fit_ml(
                    candidate, panel, starts, seed, executor=executor, progress=progress
                )
            raised[key] = [
                str(warning.message) for warning in caught if warning.category is FitWarning
            ]
            rows.append(_row(fit, classes is not None))
            bar.update()
    table = pd.DataFrame(rows)
    best = list(fits)[int(table[criterion].argmin())]
    for message in raised[best]:
        warn(message)
    return Selection(table, fits, fits[best], criterion)


def _row(fit: Fit, classes: bool) -> dict[str, Any]:
    return {
        "states": fit.model.states,
        **({"classes": fit._structure.context.classes} if classes else {}),
        "loglik": fit.loglik,
        "n_params": fit.n_params,
        "aic": fit.aic,
        "bic": fit.bic,
        "sabic": -2 * fit.loglik + fit.n_params * math.log((fit.n_subjects + 2) / 24),
        "entropy": fit.entropy,
        "reached_best": fit.n_best,
        "starts": len(fit.starts),
        "warnings": len(fit.warnings),
    }
