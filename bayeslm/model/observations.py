"""A panel as one model sees it: its responses, its covariates, and where each chain runs."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.chains.base import traits
from bayeslm.data.grid import has_own_times, is_whole
from bayeslm.data.panel import Panel
from bayeslm.data.spacing import skips_categories, uneven_gaps
from bayeslm.errors import DataError, ModelError, warn
from bayeslm.families.base import answered, responses_of
from bayeslm.formulas import Terms, check_formula
from bayeslm.model.description import (
    Description,
    check_model,
    covariates_of,
    formulas_of,
    groups_of,
    items_of,
    known_items,
    max_lag,
    pools_of,
    term_keys,
)
from bayeslm.model.groups import learn_groups, subject_groups
from bayeslm.model.intervals import check_alignment, dial_of, is_continuous, pace_of, read_at
from bayeslm.model.lookup import learn_pools, ungrouped
from bayeslm.parts.schema import Schema

_SUBJECTS_AT_ONCE = 20_000
#: A response without a change is no accident if independent answers would have had this many.
_CHANGES_EXPECTED = 10
_LONG_TABLE = 300


@dataclass
class Observations:
    """Subject i's chain covers the cells from ``start[i]`` up to ``stop[i]``; maybe none."""

    model: Description
    panel: Panel
    responses: dict[str, Array]
    start: Ints
    stop: Ints
    #: How the interval before each cell ends, if the responses are not to say; see `endings`.
    endings: Ints | None = None

    @cached_property
    def subjects(self) -> Ints:
        """Those that have a chain."""
        return np.flatnonzero(self.stop > self.start)

    @property
    def n_subjects(self) -> float:
        weights = self.panel.grid.weights[self.subjects]
        return float(np.count_nonzero(weights) if self.panel.grid.design else weights.sum())

    @property
    def entries(self) -> Ints:
        """The occasions at which chains start."""
        return np.unique(self.panel.grid.occasion[self.start[self.subjects]])

    def asked(self) -> dict[str, list[int]]:
        """The occasions at which any chain has each response."""
        occasion, in_chain = self.panel.grid.occasion, self.in_chain()
        return {
            name: np.flatnonzero(np.bincount(occasion[answered(response) & in_chain])).tolist()
            for name, response in self.responses.items()
        }

    def in_chain(self) -> Bools:
        steps = np.zeros(len(self.panel.grid.row) + 1, dtype=np.int8)
        steps[self.start[self.subjects]] += 1
        steps[self.stop[self.subjects]] -= 1
        return np.cumsum(steps[:-1], dtype=np.int8).astype(bool)

    def cells(self, terms: str) -> Ints:
        """The cells at which the likelihood needs the covariates called ``terms``."""
        if terms in ("initial", "cluster"):
            return self.start[self.subjects]
        needed = self.in_chain()
        if terms == "transition":
            needed[self.start[self.subjects]] = False
        else:
            family = self.model.measurement[term_keys(self.model).index(terms)]
            needed &= np.logical_or.reduce(
                [answered(self.responses[x]) for x in responses_of([family])]
            )
        return np.flatnonzero(needed)

    def sources(self, terms: str) -> Ints:
        """Where those covariates are read, for each of their `cells`."""
        return read_at(self.model, self.panel, terms, self.cells(terms))

    def covariates(self, key: str, terms: Terms) -> Floats:
        """The covariates at every cell, and zeros where they are not needed."""
        cells = self.cells(key)
        if key == "cluster":
            self._check_constant(terms)
        matrix = np.zeros((len(self.panel.grid.row), len(terms.names)))
        matrix[cells] = terms.matrix(self.panel, self.sources(key))
        return matrix

    def multipliers(self, key: str, terms: Terms) -> Floats:
        """Like `covariates`, for what the group terms let vary."""
        cells, matrix = self.cells(key), np.zeros((len(self.panel.grid.row), len(terms.varying)))
        matrix[cells] = terms.multipliers_at(self.panel, self.sources(key))
        return matrix

    def _check_constant(self, terms: Terms) -> None:
        grid, cells = self.panel.grid, np.flatnonzero(self.in_chain())
        subject = grid.subject_of(cells)
        unit = subject if grid.cluster is None else grid.cluster[subject]
        for name in check_formula(terms.text).columns:
            varies = self.panel.column(name, cells).groupby(unit).nunique() > 1
            if varies.any():
                kind, ids = (
                    ("subject", self.panel.ids)
                    if grid.cluster is None
                    else ("cluster", grid.cluster_ids)
                )
                assert ids is not None
                raise DataError(
                    f"the cluster covariate {name!r} varies inside {kind} {ids[varies.idxmax()]}; "
                    "make it constant there, or move it to the initial or transition formula"
                    + (" (the panel has no cluster column)" if grid.cluster is None else "")
                )

    def to_last_row(self, simulated: Collection[str] = ()) -> Observations:
        """Every subject's chain, run on to its last row as far as its covariates are known.

        The moves do not need the columns that will be ``simulated``.
        """
        grid = self.panel.grid
        cells = np.arange(len(grid.row))
        subject = grid.subject_of(cells)
        extra = cells[(cells >= self.stop[subject]) & (cells >= self.start[subject])]
        first = extra == self.start[subject[extra]]
        unknown = np.zeros(len(extra), dtype=bool)
        for key, text in formulas_of(self.model).items():
            if key in ("initial", "cluster", "transition"):
                at = ~first if key == "transition" else first
                sources = read_at(self.model, self.panel, key, extra[at])
                for name, gaps in missing_covariates(self.panel, text, sources).items():
                    unknown[at] |= gaps & (key != "transition" or name not in simulated)
        for column in groups_of(self.model):
            unknown |= subject_groups(self.panel, column)[0][subject[extra]] < 0
        stop = np.maximum(grid.offsets[1:], self.start)
        np.minimum.at(stop, subject[extra[unknown]], extra[unknown])
        if unknown.any():
            warn(
                f"{(grid.offsets[1:] - stop).clip(0).sum()} rows after the last response lack "
                "covariates and get no state, first "
                f"{self.panel.describe_cell(extra[unknown][0])}; "
                'fill="carry" on the panel supplies them'
            )
        return dataclasses.replace(self, stop=stop)


def missing_covariates(panel: Panel, formula: str, cells: Ints) -> dict[str, Bools]:
    """For each column of a formula, the cells at which it or one of its lags is unknown."""
    info, carry = check_formula(formula), panel.fill == "carry"
    wanted = [(name, 0) for name in info.current]
    wanted += [(name, lag) for name in info.lagged for lag in range(1, info.max_lag + 1)]
    gaps = {name: np.zeros(len(cells), dtype=bool) for name, _ in wanted}
    gaps |= {column: ungrouped(panel, column)[cells] for column in info.groups}
    for name, lag in wanted:
        gaps[name] |= panel.column(name, cells, lag=lag, carry=carry).isna().to_numpy()
    return gaps


def read(
    model: Description, panel: Panel, levels: dict[str, pd.Index], weighted: bool = True
) -> Observations:
    """Chains run to the last response. If ``weighted``, subjects of weight 0 get none."""
    check_alignment(model, panel)
    answers: dict[str, Array] = {}
    gaps: dict[str, Array] = {}
    for family in sorted(model.measurement, key=lambda family: family.about_missing):
        (gaps if family.about_missing else answers).update(
            family._read(panel, levels, answers, model.measurement)
        )
    responses = answers | gaps
    grid = panel.grid
    start = np.minimum(grid.offsets[:-1] + max_lag(model), grid.offsets[1:])
    any_answer = np.zeros(len(grid.row), dtype=bool)
    for response in responses.values():
        any_answer |= answered(response)
    after = np.arange(1, len(grid.row) + 1, dtype=np.int32) * any_answer
    stop = np.maximum(np.maximum.reduceat(after, grid.offsets[:-1]), start)
    if grid.design:
        panel = copy.copy(panel)
        panel.grid = grid.rescaled(stop > start)
    if weighted:
        stop = np.where(grid.weights > 0, stop, start)
    return Observations(model, panel, responses, start, stop)


def check_panel(panel: object) -> Panel:
    if not isinstance(panel, Panel):
        raise DataError(
            f"the data must be a Panel, not {type(panel).__name__}; "
            "make one with Panel(frame, id=..., time=...)"
        )
    return panel


def learn(
    model: Description, panel: Panel, measured: Schema | None = None
) -> tuple[Schema, Observations]:
    """Read the panel that a model is to be fitted to.

    The families keep the categories, scales and groups of a schema in which they were ``measured``.
    """
    check_model(model)
    grid = check_panel(panel).grid
    learned = (x for family in model.measurement for x in family._learn_levels(panel).items())
    levels = measured.levels if measured else dict(learned)
    observations = read(model, panel, levels)
    if grid.design and (pools_of(model) or (model.clusters and grid.cluster is not None)):
        raise ModelError(
            "under a survey design, classes of clusters and group terms would need weights for "
            "each level; drop them, since psu already allows for clustering, or drop the design"
        )
    if not len(observations.subjects):
        after = " after the occasions that supply lags" * bool(max_lag(model))
        raise DataError(f"no subject has a response{after}; check the items, times and weights")
    weight = np.repeat(grid.weights, np.diff(grid.offsets)) * observations.in_chain()
    margins = {}
    for name, response in observations.responses.items():
        given = answered(response) & (weight > 0)
        if given.any():
            margins[name] = _margin(response[given], weight[given], levels.get(name))
        elif not measured:
            raise DataError(f"{name!r} has no response at the occasions that are modelled; drop it")
    terms = {
        key: measured.terms[key]
        if measured and key in term_keys(model)
        else Terms.learn(text, panel, observations.sources(key))
        for key, text in formulas_of(model).items()
    }
    changing = tuple(name for name in covariates_of(model) if changes(panel, name))
    groups = {x: learn_groups(panel, x, observations.subjects) for x in groups_of(model)}
    if measured:
        margins = measured.margins
        groups |= {x.by: measured.groups[x.by] for x in model.measurement if x.by}
    first, asked = max_lag(model), observations.asked()
    late = tuple(at for at in observations.entries.tolist() if at != first)
    pools = {column: learn_pools(panel, column) for column in pools_of(model)}
    schema = Schema(
        panel.times, first, levels, margins, asked, terms, changing, groups, late, pools
    )
    return with_time(schema, observations), observations


def with_time(schema: Schema, observations: Observations) -> Schema:
    """The schema with what it needs to know of the panel's kind of time."""
    panel = observations.panel
    schema = dataclasses.replace(schema, visits=panel.align == "visits")
    if not is_continuous(observations.model):
        return schema
    pace = pace_of(panel, observations.cells("transition"))
    return dataclasses.replace(schema, pace=pace, dial=dial_of(panel))


def changes(panel: Panel, name: str) -> bool:
    """Whether some subject has two values in a column."""
    offsets = panel.grid.offsets
    for first in range(0, len(panel.ids), _SUBJECTS_AT_ONCE):
        bounds = offsets[first : first + _SUBJECTS_AT_ONCE + 1]
        column = panel.column(name, np.arange(bounds[0], bounds[-1]))
        known = column.notna().to_numpy()
        values = column.to_numpy()[known]
        subject = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))[known]
        if ((values[1:] != values[:-1]) & (subject[1:] == subject[:-1])).any():
            return True
    return False


def _margin(response: Array, weight: Floats, levels: pd.Index | None) -> list[float]:
    if levels is not None:
        return list(map(float, np.bincount(response, weight, len(levels)) / weight.sum()))
    mean = np.average(response, weights=weight)
    sd = np.sqrt(np.average((response - mean) ** 2, weights=weight)) * (np.ptp(response) > 0)
    return [float(x) for x in (mean, sd, response.min(), response.max())]


def warn_about(observations: Observations) -> None:
    """Say what a fit leaves out or assumes."""
    panel, model = observations.panel, observations.model
    empty = np.flatnonzero((observations.stop == observations.start) & (panel.grid.weights > 0))
    if len(empty):
        names = ", ".join(map(str, panel.ids[empty[:5]])) + ", ..." * (len(empty) > 5)
        after = " after the occasions that supply lags" * bool(max_lag(model))
        who = f"{len(empty)} subjects have" if len(empty) > 1 else "1 subject has"
        warn(f"{who} no response{after}, so n_subjects does not count them: {names}")
    weights = panel.grid.weights[observations.subjects]
    if panel.weights is not None and (sign := _like_a_surveys(weights)):
        scale = f", and BIC takes the {len(weights):,} subjects for {weights.sum():,.6g}"
        warn(
            f"the weights in {panel.weights!r} {sign}, yet the usual errors, tests and "
            f"posterior read them as counts of subjects{scale * (not 0.5 < weights.mean() < 2)}; "
            "for a survey's weights those are too sure, so pass them as sampling_weights"
        )
    steady = traits(model.transition).even_steps
    uneven = uneven_gaps(panel.times) or skips_categories(panel.frame[panel.time], panel.times)
    # The panel has already said what is wrong with times that are each subject's own.
    if steady and model.states > 1 and uneven and not has_own_times(panel.grid, panel.times):
        warn(
            f"the times in {panel.time!r} are unevenly spaced, and each gap counts as one step of "
            "the chain; use Transition(by_time=True), add empty rows for the skipped times, or let "
            'the gaps count with Rates (and align="visits" if subjects have their own times)'
        )
    for item in items_of(model):
        if item not in known_items(model) and _is_repeated(
            observations, observations.responses[item]
        ):
            warn(
                f"item {item!r} never changes within a subject, yet counts as a new response at "
                "every occasion, which distorts the states and shrinks the errors; if it was "
                "measured once, leave it missing at the other occasions (None in the mapping of "
                "from_wide), or make it a covariate"
            )


def _like_a_surveys(weights: Floats) -> str | None:
    """A long table of frequencies has rare patterns."""
    if not is_whole(weights).all():
        return "are not whole"
    if len(weights) < _LONG_TABLE or np.mean(weights < 3) > 0.05 or not np.ptp(weights):
        return None
    return f"are hardly ever below 3, in {len(weights):,} rows"


def _is_repeated(observations: Observations, response: Array) -> bool:
    """Whether each subject always gives one answer, in more answers than chance explains."""
    grid = observations.panel.grid
    # The first subjects nearly always settle it.
    for stop in (grid.offsets[:200][-1], len(response)):
        cells = np.flatnonzero(answered(response[:stop]))
        subject = grid.subject_of(cells)
        modelled = (observations.start[subject] <= cells) & (cells < observations.stop[subject])
        values, subject = response[cells[modelled]], subject[modelled]
        again = subject[1:] == subject[:-1]
        if (values[1:] != values[:-1])[again].any():
            return False
    if not again.any():
        return False
    weights = np.maximum(grid.weights[subject], 1)
    shares = np.bincount(np.unique(values, return_inverse=True)[1], weights) / weights.sum()
    return bool(weights[1:][again].sum() * (1 - shares @ shares) >= _CHANGES_EXPECTED)
