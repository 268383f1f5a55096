"""Choosing the numbers of states and classes."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product

import pandas as pd

from bayeslm.analysis.criteria import RULES, posterior_columns, with_probabilities
from bayeslm.bayes.nuts import sample
from bayeslm.chains.clusters import Clusters
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.estimates.pointwise import left_out
from bayeslm.hints import Criterion, Executor, Seed
from bayeslm.ml.fit import fit_ml
from bayeslm.model.description import check_model
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.model.observations import check_panel
from bayeslm.parallel import progress_bar, whole_number
from bayeslm.parts.spec import Spec
from bayeslm.results.base import estimate_of
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.simulation.generator import refuse_design

#: A candidate's number of states, or its numbers of states and classes.
Key = int | tuple[int, ...]
#: Chains that disagree by more than this can mislead the choice.
_ROUGH_R_HAT = 1.05


@dataclass(frozen=True)
class Selection:
    """The result of `select`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each candidate: ``states`` (and ``classes``), ``loglik``, ``n_params``, ``aic``,
        ``bic``, ``sabic`` (BIC with (n + 2) / 24 for n), ``entropy``, how many of the ``starts``
        ``reached_best``, and the number of its ``warnings``, and its ``rank``. Choosing by
        evidence adds ``log_evidence``, its Monte Carlo error and the candidate's ``probability``;
        choosing by LOO adds ``elpd`` and its standard error.
    fits : dict
        Each candidate's `Fit`, by its number of states, or by (states, classes).
    best : Fit
        The one that is best by the ``criterion``.
    failures : dict
        Why each candidate that is not in the table could not be fitted.
    warnings : list of str
        The doubts about the choice itself.
    posteriors : dict
        Under ``"evidence"`` or ``"loo"``, each candidate's `Posterior`, by the keys of ``fits``.
    """

    table: pd.DataFrame
    fits: dict[Key, Fit]
    best: Fit
    criterion: Criterion
    failures: dict[Key, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    posteriors: dict[Key, Posterior] = field(default_factory=dict)

    def _shown(self) -> pd.DataFrame:
        rule, table = RULES[self.criterion], self.table
        digits = {"loglik": 3, "aic": 1, "bic": 1, "sabic": 1, "entropy": 3, "probability": 3}
        digits |= {"log_evidence": 2, "log_evidence_se": 2, "elpd": 1, "elpd_se": 1}
        same = table["rank"].equals(table["n_params"]) if "rank" in table else False
        hidden = ["rank"] * same + ["aic", "sabic", "reached_best", "starts"] * rule.bayesian
        best = table[rule.column] == table[rule.column].iloc[rule.best(table)]
        marks = best.map({True: rule.title.removeprefix("the "), False: ""})
        return table.drop(columns=hidden).round(digits).assign(best=marks)

    def _notes(self) -> list[str]:
        notes = [f"Warning: {message}" for message in self.warnings]
        if self.criterion == "loo":
            best = estimate_of(self.best)
            notes.insert(0, f"LOO leaves out {left_out(best.bound.given, best.fitted_panel())}")
        return notes

    def __repr__(self) -> str:
        return "\n".join([self._shown().to_string(index=False), *self._notes()])

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes())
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


def _with_priors(candidate: LatentMarkov, model: LatentMarkov, fit: Fit) -> LatentMarkov:
    """With the model's priors. One state or one class lacks some of their parameters."""
    lacking = candidate.states == 1 or (model.clusters and not candidate.clusters)
    kept = {x: y for x, y in (model.priors or {}).items() if x in fit.priors or not lacking}
    return dataclasses.replace(candidate, priors=kept)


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
    """Fit a model with several numbers of states, and of classes, and choose between them.

    Only the best fit's warnings are raised; the others keep theirs in their ``warnings``. A
    candidate that cannot be fitted is left out, with a warning.

    Parameters
    ----------
    model, panel
        The model's own numbers are replaced.
    states, classes
        The numbers to try. One state is tried with one class only.
    criterion
        ``"bic"``, ``"aic"`` or ``"sabic"``, from fits by maximum likelihood. ``"evidence"`` and
        ``"loo"`` sample each candidate's posterior too, under the model's priors.
    starts, seed, executor, progress
        As in `fit_ml`.
    """
    check_model(model)
    if criterion not in RULES:
        raise ModelError(f"criterion must be one of {', '.join(RULES)}, not {criterion!r}")
    if RULES[criterion].bayesian:
        refuse_design(check_panel(panel), RULES[criterion].title, "choose by BIC")
    ranges = {"states": _counts("states", states)}
    if classes is not None:
        ranges["classes"] = _counts("classes", classes)
    # A single state leaves classes nothing to act on.
    wanted = [x for x in product(*ranges.values()) if x[0] > 1 or max(x) == 1]
    if not wanted:
        raise ModelError("classes need at least two states to act on; add to states")
    fits: dict[Key, Fit] = {}
    errors: dict[Key, ValueError] = {}
    posteriors: dict[Key, Posterior] = {}
    rule, rows = RULES[criterion], []
    with progress_bar(len(wanted), "Models", progress) as bar:
        for counts in wanted:
            key = counts if classes is not None else counts[0]
            try:
                with noting(silent=True):
                    candidate, more = _candidate(model, *counts), {}
                    fit = fit_ml(
                        candidate, panel, starts, seed, executor=executor, progress=progress
                    )
                    if rule.bayesian:
                        candidate = _with_priors(candidate, model, fit)
                        drawn = sample(
                            candidate,
                            panel,
                            seed=seed,
                            executor=executor,
                            starts=starts,
                            progress=progress,
                        )
                        more = posterior_columns(criterion, drawn)
                        more["warnings"], posteriors[key] = len(drawn.warnings), drawn
                    fits[key] = fit
                    rows.append(_row(fit, classes is not None) | more)
            except (DataError, ModelError) as error:
                errors[key] = error
            bar.update()
    if not fits:
        raise next(iter(errors.values()))
    table = pd.DataFrame(rows)
    table = with_probabilities(table) if criterion == "evidence" else table
    chosen = list(fits)[rule.best(table)]
    best = fits[chosen]
    doubts = [f"the candidate {key} is left out: {error}" for key, error in errors.items()]
    doubts += _doubts(table, criterion, best, list(ranges))
    doubts += [
        f"the posterior of the candidate {key} may be wrong, and so its {rule.column}: {message}"
        for key, drawn in posteriors.items()
        if key != chosen and drawn.diagnostics["r_hat"] > _ROUGH_R_HAT
        for message in drawn.warnings
        if "R-hat" in message
    ]
    for message in [*(posteriors[chosen] if posteriors else best).warnings, *doubts]:
        warn(message)
    failures = {key: str(error) for key, error in errors.items()}
    return Selection(table, fits, best, criterion, failures, doubts, posteriors)


def _doubts(table: pd.DataFrame, criterion: Criterion, best: Fit, varied: list[str]) -> list[str]:
    doubts, row, name = [], RULES[criterion].best(table), RULES[criterion].title
    for what in (what for what in varied if table[what].nunique() > 1):
        chosen = table[what].iloc[row]
        if chosen == table[what].max() or 1 < chosen == table[what].min():
            more = "more" if chosen == table[what].max() else "fewer"
            doubts.append(
                f"{name} chose {chosen} {what}, the end of the range that was fitted, so {more} "
                f"may be better still; widen {what}"
            )
    if RULES[criterion].bayesian:
        return doubts
    penalty = estimate_of(best).penalty(criterion)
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
