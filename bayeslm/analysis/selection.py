"""Choosing the numbers of states and classes."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product
from typing import get_args

import pandas as pd

from bayeslm.chains.clusters import Clusters
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.hints import Criterion, Executor, Seed
from bayeslm.ml.fit import fit_ml
from bayeslm.model.description import check_model
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.parallel import progress_bar, whole_number
from bayeslm.parts.spec import Spec
from bayeslm.results.base import estimate_of
from bayeslm.results.fit import Fit

#: A candidate's number of states, or its numbers of states and classes.
Key = int | tuple[int, ...]
_CRITERIA: tuple[Criterion, ...] = get_args(Criterion)


@dataclass(frozen=True)
class Selection:
    """The result of `select`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each candidate: ``states`` (and ``classes``), ``loglik``, ``n_params``, ``aic``,
        ``bic``, ``sabic`` (BIC with (n + 2) / 24 for n), ``entropy``, how many of the ``starts``
        ``reached_best``, and the number of its ``warnings``, and its ``rank``.
    fits : dict
        Each candidate's `Fit`, by its number of states, or by (states, classes).
    best : Fit
        The one with the lowest ``criterion``.
    failures : dict
        Why each candidate that is not in the table could not be fitted.
    warnings : list of str
        The doubts about the choice itself.
    """

    table: pd.DataFrame
    fits: dict[Key, Fit]
    best: Fit
    criterion: Criterion
    failures: dict[Key, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def _shown(self) -> pd.DataFrame:
        lowest = self.table[self.criterion] == self.table[self.criterion].min()
        digits = {"loglik": 3, "aic": 1, "bic": 1, "sabic": 1, "entropy": 3}
        same = self.table["rank"].equals(self.table["n_params"]) if "rank" in self.table else False
        return (
            self.table.drop(columns=["rank"] * same)
            .round(digits)
            .assign(best=lowest.map({True: self.criterion.upper(), False: ""}))
        )

    def __repr__(self) -> str:
        notes = (f"Warning: {message}" for message in self.warnings)
        return "\n".join([self._shown().to_string(index=False), *notes])

    def _repr_html_(self) -> str:
        notes = (f"<p>Warning: {html.escape(message)}</p>" for message in self.warnings)
        return "".join([self._shown().to_html(index=False, border=0), *notes])


def _counts(name: str, given: Iterable[int] | int) -> list[int]:
    counts = list(dict.fromkeys(given if isinstance(given, Iterable) else [given]))
    if not counts:
        raise ModelError(f"{name} is empty; give some numbers, such as range(1, 5)")
    return [whole_number(name, count, 1) for count in counts]


def _candidate(model: LatentMarkov, states: int, classes: int | None = None) -> LatentMarkov:
    clusters = model.clusters
    if classes is not None:
        clusters = (
            None if classes == 1 else dataclasses.replace(clusters or Clusters(1), classes=classes)
        )
    measurement = model.measurement
    if states == 1:
        clusters = None
        measurement = tuple(
            f.from_dict({key: x for key, x in Spec.to_dict(f).items() if key != "discrimination"})
            if getattr(f, "discrimination", False)
            else f
            for f in measurement
        )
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
    criterion: Criterion = "bic",
    starts: int | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Selection:
    """Fit a model with several numbers of states, and of classes, by maximum likelihood.

    Only the best fit's warnings are raised; the others keep theirs in their ``warnings``. A
    candidate that cannot be fitted is left out, with a warning.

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
    ranges = {"states": _counts("states", states)}
    if classes is not None:
        ranges["classes"] = _counts("classes", classes)
    # A single state leaves classes nothing to act on.
    wanted = [x for x in product(*ranges.values()) if x[0] > 1 or max(x) == 1]
    if not wanted:
        raise ModelError("classes need at least two states to act on; add to states")
    fits: dict[Key, Fit] = {}
    errors: dict[Key, ValueError] = {}
    with progress_bar(len(wanted), "Models", progress) as bar:
        for counts in wanted:
            key = counts if classes is not None else counts[0]
            try:
                with noting(silent=True):
                    fits[key] = fit_ml(
                        _candidate(model, *counts),
                        panel,
                        starts,
                        seed,
                        executor=executor,
                        progress=progress,
                    )
            except (DataError, ModelError) as error:
                errors[key] = error
            bar.update()
    if not fits:
        raise next(iter(errors.values()))
    table = pd.DataFrame([_row(fit, classes is not None) for fit in fits.values()])
    best = list(fits.values())[int(table[criterion].argmin())]
    doubts = [f"the candidate {key} is left out: {error}" for key, error in errors.items()]
    doubts += _doubts(table, criterion, best, list(ranges))
    for message in [*best.warnings, *doubts]:
        warn(message)
    failures = {key: str(error) for key, error in errors.items()}
    return Selection(table, fits, best, criterion, failures, doubts)


def _doubts(table: pd.DataFrame, criterion: Criterion, best: Fit, varied: list[str]) -> list[str]:
    penalty = estimate_of(best).penalty(criterion)
    doubts, row, name = [], table[criterion].argmin(), criterion.upper()
    for what in (what for what in varied if table[what].nunique() > 1):
        chosen = table[what].iloc[row]
        if chosen == table[what].max() or 1 < chosen == table[what].min():
            more = "more" if chosen == table[what].max() else "fewer"
            doubts.append(
                f"{name} chose {chosen} {what}, the end of the range that was fitted, so {more} "
                f"may be better still; widen {what}"
            )
    if penalty < 1:
        doubts.append(
            f"on so few subjects {name} charges only {penalty:.2f} for a "
            "parameter, and so favours the largest model; use another criterion"
        )
    by_rank = table[criterion] - (table["n_params"] - table["rank"]) * penalty
    if by_rank.argmin() != row:
        other = " and ".join(f"{table[what].iloc[by_rank.argmin()]} {what}" for what in varied)
        doubts.append(
            f"some candidates have redundant parameters, which {name} counts; by their ranks it "
            f"would choose {other}"
        )
    return doubts


def _row(fit: Fit, classes: bool) -> dict[str, float]:
    return {
        "states": fit.model.states,
        **({"classes": estimate_of(fit).structure.context.classes} if classes else {}),
        "loglik": fit.loglik,
        "n_params": fit.n_params,
        "aic": fit.aic,
        "bic": fit.bic,
        "sabic": estimate_of(fit).criterion("sabic"),
        "entropy": fit.entropy,
        "reached_best": fit.n_best,
        "starts": len(fit.starts),
        "warnings": len(fit.warnings),
        "rank": fit.rank,
    }
