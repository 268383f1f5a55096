"""`distal`: how a later outcome differs between the states."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from bayeslm import display
from bayeslm.analysis.hypotheses import HypothesisTest, wald
from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.data.frames import find_column
from bayeslm.data.labels import as_levels, factorize, match_levels, show, show_all
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.estimates.base import Estimate
from bayeslm.estimates.maximum import Maximum
from bayeslm.estimates.standard_errors import (
    Imputed,
    check_units,
    interval,
    sampling_units,
)
from bayeslm.formulas import Terms, check_formula
from bayeslm.hints import Label
from bayeslm.limits import check_limit
from bayeslm.model.description import items_of
from bayeslm.model.observations import changes
from bayeslm.model.occasions import moved
from bayeslm.parallel import one_blas_thread
from bayeslm.results.base import checked_estimate
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.steps.bch import Regression, corrected
from bayeslm.steps.gaps import check_gaps
from bayeslm.steps.modal import (
    Modal,
    answered_cells,
    check_first,
    check_modes,
    error_rates,
    matching,
)
from bayeslm.steps.stepwise import check_identified

#: Rates of error with a singular value below these cannot, or can hardly, be undone.
_SINGULAR, _POOR = 1e-6, 0.15
_SAME_GAPS = "keep the outcome only for subjects with the same gaps, or make it an item"


@dataclass(frozen=True, repr=False, eq=False)
class Distal:
    """The result of `distal`.

    Attributes
    ----------
    outcome : str
    time
        The occasion whose states are compared.
    n_subjects : float
        Those with both the outcome and a response at that time.
    warnings : list of str
    """

    outcome: str
    time: Label
    n_subjects: float
    warnings: list[str]
    #: For each state and category, and then each slope: its ``state``, ``share`` and ``estimate``.
    _rows: pd.DataFrame
    _covariance: Floats
    #: For each of the panel's subjects, its modal state; or -1.
    _modal: Ints
    _imputed: Imputed | None = field(default=None, kw_only=True)

    def _table(self, level: float, kept: Bools) -> pd.DataFrame:
        value, se = self._rows["estimate"].to_numpy(), np.sqrt(np.diagonal(self._covariance))
        share = self._rows["share"].to_numpy() & (value > 0) & (value < 1)
        degrees = self._imputed.degrees(np.eye(len(se)), se) if self._imputed else np.inf
        ends = np.where(share, [[0], [1]], [[-np.inf], [np.inf]])
        lower, upper = interval(value, se, level, ends[0], ends[1], degrees)
        note = np.select(
            [np.isnan(value), self._rows["share"] & ~share], ["unreachable", "boundary"], ""
        )
        columns = {"estimate": value, "se": se + 0 * value, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"note": note}, self._rows.index)[kept]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The outcome's mean in each state, or its categories' shares, as in `Fit.summary`.

        With a formula, they are what each state would have with all the subjects' covariates.
        """
        return self._table(level, self._rows["state"].to_numpy() > 0)

    def slopes(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates' coefficients: for categories, on the logits against the first."""
        return self._table(level, self._rows["state"].to_numpy() == 0)

    @property
    def test(self) -> HypothesisTest:
        """The Wald test that all the states have the same mean, or the same shares."""
        rows = self._rows.reset_index(drop=True).query("state > 0").dropna()
        places = np.reshape(rows.index, (rows["state"].nunique(), -1))
        picked = np.eye(len(self._rows))[places[:, places.shape[1] > 1 :]]
        contrasts = (picked[1:] - picked[0]).reshape(-1, len(self._rows))
        values = np.nan_to_num(self._rows["estimate"].to_numpy())
        return wald(contrasts @ values, contrasts, self._covariance, self._imputed)

    def _printed(self) -> tuple[list[str], pd.DataFrame]:
        pooled = f", pooled over {self._imputed.panels} imputations" if self._imputed else ""
        lines = [
            f"{self.outcome} by state at time {show(self.time)}, with the BCH correction: "
            f"{self.n_subjects:,.10g} subjects{pooled}",
            f"test of equality: {repr(self.test).splitlines()[0]}",
            *(f"Warning: {text}" for text in self.warnings),
        ]
        return lines, self._table(0.95, np.ones(len(self._rows), dtype=bool))

    def __repr__(self) -> str:
        return display.as_text(*self._printed())

    def _repr_html_(self) -> str:
        return display.as_html(*self._printed())

    def _joined(self, others: list[Distal]) -> Distal:
        """By Rubin's rules, with the states numbered as here."""
        every = [self, *others]
        for x in every:
            same = x._rows.index.equals(self._rows.index) and len(x._modal) == len(self._modal)
            if x._imputed or not same or x.time != self.time:
                raise ModelError(
                    "pool needs unpooled results of distal for the same subjects, outcome, time "
                    "and formula"
                )
        k, size = self._rows["state"].max(), (self._rows["state"] > 0).sum()
        orders = [np.arange(len(self._rows)) for _ in every]
        for x, order in zip(every, orders, strict=True):
            order[:size] = order[:size].reshape(k, -1)[matching(self._modal, x._modal, k)].ravel()
        pairs = list(zip(every, orders, strict=True))
        values = np.array([x._rows["estimate"].to_numpy()[order] for x, order in pairs])
        imputed = Imputed.of(np.nan_to_num(values))
        own = [x._covariance[np.ix_(order, order)] for x, order in pairs]
        covariance = np.mean(own, axis=0) + imputed.between
        warnings = list(dict.fromkeys(text for x in every for text in x.warnings))
        rows = self._rows.assign(estimate=values.mean(axis=0))
        facts = (self.outcome, self.time, self.n_subjects, warnings)
        return Distal(*facts, rows, covariance, self._modal, _imputed=imputed)


def _occasion(panel: Panel, given: Bools, time: Label) -> int:
    asked = np.unique(panel.grid.occasion[given])
    if time is None and panel.align == "visits":
        raise DataError("the subjects' last visits differ; give the number of one as time")
    at = -1 if time is None else match_levels([time], panel.times[asked].tolist())[0]
    if time is not None and at < 0:
        raise DataError(
            f"time must be one with responses ({show_all(panel.times[asked])}), not {show(time)}"
        )
    return int(asked[at])


def _outcome(first: Estimate, panel: Panel, name: str, cells: Ints) -> pd.Series:
    """A subject's one value, in whichever rows it stands; or if it changes, that at the cells."""
    if find_column(panel.frame.columns, name) in items_of(first.model):
        raise ModelError(f"{name!r} is a response of the model, whose profile is in its params")
    values = panel.column(name, cells, carry=not changes(panel, name))
    if values.dtype.kind in "mMc":
        raise DataError(f"the outcome {name!r} holds dates or durations; convert it to numbers")
    values = values.infer_objects() if values.dtype == object else values
    if values.dtype.kind == "f" and (infinite := np.isinf(values.fillna(0))).any():
        where = panel.describe_cell(cells[infinite.argmax()])
        raise DataError(f"the outcome {name!r} is infinite for {where}; correct or blank it")
    if values.nunique() < 2:
        raise DataError(f"the outcome {name!r} has under two values among those who answered then")
    return values


def _columns(values: pd.Series, adjusted: bool) -> tuple[Floats, list[Label], bool]:
    """The outcome as numbers; its categories; and whether it is one number that is 0 or 1."""
    if values.dtype.kind in "biuf":
        y = values.to_numpy(float)[:, None]
        binary = bool(np.isin(y, [0, 1]).all())
        return np.hstack([1 - y, y]) if binary and adjusted else y, [], binary
    codes, labels = factorize(values, any_categorical=True)
    used, codes = np.unique(codes, return_inverse=True)
    check_limit("categories of an outcome", len(used), f"make {values.name!r} numbers")
    return np.eye(len(used))[codes], list(as_levels(labels[used])), False


def _present(log_counts: Floats, modal: Ints, time: Label) -> Bools:
    """The states that anybody is in."""
    seen, sizes = np.bincount(modal, minlength=len(log_counts)) > 0, np.exp(log_counts).sum(1)
    lost = np.flatnonzero(~seen & (sizes > 0.5))
    weakest = np.linalg.svd(error_rates(log_counts[np.ix_(seen, seen)]))[1].min()
    if len(lost) or weakest < _SINGULAR or seen.sum() < 2:
        which = f"state {lost[0] + 1}" if len(lost) else "the states"
        raise DataError(
            f"the responses at time {show(time)} do not tell {which} apart among the subjects "
            "with the outcome, so no correction exists; use fewer states, or make the outcome an "
            "item of the model"
        )
    if weakest < _POOR:
        warn(
            f"the responses at time {show(time)} hardly tell the states apart, so the corrected "
            "estimates are unstable, and their intervals rough"
        )
    return seen


def distal(
    fit: Fit | Posterior, outcome: str, time: Label = None, formula: str | None = None
) -> Distal:
    """An outcome's mean, or its shares, in each state; the outcome has no say in the states.

    Subjects are classified by their responses at that time, and the BCH weights undo the errors of
    that. The standard errors include the fit's own uncertainty, and allow for the panel's clusters
    or survey design.

    Parameters
    ----------
    fit
        A `Fit`, or a `Posterior`, whose draws are carried through.
    outcome
        A column of the fitted panel. Numbers get means, and text or a categorical shares. A
        subject's value may stand in any of its rows. If it changes, that at ``time`` counts.
    time
        The occasion of the states; by default the last.
    formula
        Covariates at that time, with the same slopes in every state. They act on the mean, or on
        the logits of an outcome that has categories or is 0 or 1.
    """
    first = checked_estimate(fit, "distal")
    check_first(first, "fit the states without that first, and add covariates with formula")
    check_modes(first)
    if first.pooled:
        raise ModelError(
            "a pooled result holds only the first imputed panel; call distal on each panel's "
            "result, and pool those"
        )
    if isinstance(first, Maximum):
        check_identified(first)
    if formula is not None and ((info := check_formula(formula)).groups or info.offsets):
        raise ModelError("distal takes no group terms or offsets; give the panel its clusters")
    observations = first.read()[1]
    names = observations.panel.frame.columns
    for name in (find_column(names, x) for x in (info.current if formula else ())):
        if name in (find_column(names, outcome), *items_of(first.model)):
            raise ModelError(
                f"{name!r} is the outcome or a response of the model, which the correction cannot "
                "take as a covariate; drop it from formula"
            )
    panel, grid = observations.panel, observations.panel.grid
    given = answered_cells(observations) & (grid.cell_weights() > 0)
    at = _occasion(panel, given, time)
    cells, time = np.flatnonzero(given & (grid.occasion == at)), panel.times[at]
    with noting() as doubts, one_blas_thread():
        values = _outcome(first, panel, outcome, cells)
        known = values.notna().to_numpy()
        subjects = grid.subject_of(cells[known])
        if left := np.count_nonzero(grid.weights) - len(subjects):
            warn(
                f"{left:,} subjects are left out: {(~known).sum():,} lack {outcome!r}, and "
                f"{left - (~known).sum():,} have no response at time {show(time)}"
            )
        check_units(first.bound, grid, sampling_units(first.bound, grid, True))
        terms = Terms.learn(formula, panel, cells[known]) if formula else None
        y, levels, binary = _columns(values[known], terms is not None)
        x = (terms.matrix(panel, cells[known]) - terms.mean) / terms.sd if terms else y[:, :0]
        modal = Modal(first, observations, cells, 0 * cells, known)
        seen = _present(modal.log_counts(modal.theta)[0], modal.assigned[known], time)
        spread = np.full((len(cells), y.shape[1] + x.shape[1]), np.nan)
        spread[known], labels = np.hstack([y, x]), terms.names if terms else []
        columns = zip([*[outcome] * y.shape[1], *labels], spread.T[..., None], strict=True)
        check_gaps(modal, list(columns), _SAME_GAPS)
        logistic = bool(terms and (levels or binary))
        estimate, covariance = corrected(modal, Regression(y, x, known, seen, logistic))
        rows, shown = _layout(outcome, seen, levels, binary, y.shape[1], terms)
        rows["estimate"] = np.where(shown.any(axis=1), shown @ estimate, np.nan)
        if (rows["share"] & ((rows["estimate"] - 0.5).abs() > 0.5 + 1e-9)).any():
            warn("the correction puts some shares outside 0..1, as it can for rare categories")
    size = len(subjects) if grid.design else grid.weights[subjects].sum()
    states = moved(modal.assigned, modal.subjects, len(panel.ids))
    return Distal(outcome, time, float(size), doubts, rows, shown @ covariance @ shown.T, states)


def _layout(
    name: str, seen: Bools, levels: list[Label], binary: bool, columns: int, terms: Terms | None
) -> tuple[pd.DataFrame, Floats]:
    """The rows of the result, and the matrix that gives them from the regression's values."""
    from scipy.linalg import block_diag

    ends, states = [f", {level}" for level in levels] or [""], range(1, len(seen) + 1)
    rows = {f"{name}[{u}{end}]": (u, bool(levels) or binary) for u, end in product(states, ends)}
    shown = np.kron(np.eye(len(seen))[:, seen], np.eye(columns)[-len(ends) :])
    if terms:
        ends = ends[bool(levels) :]
        rows |= {f"{name}_coef[{x}{end}]": (0, False) for x, end in product(terms.names, ends)}
        shown = block_diag(shown, np.diag(np.repeat(1 / terms.sd, len(ends))))
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="parameter"), ["state", "share"])
    return table, shown
