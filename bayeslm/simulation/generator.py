"""Draws states and responses from a model, one occasion after another."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.data.clock import after, at_clock
from bayeslm.data.grid import is_whole
from bayeslm.data.panel import SURVEY, Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.formulas import check_formula
from bayeslm.model.description import (
    Description,
    covariates_of,
    formulas_of,
    groups_of,
    items_of,
    max_lag,
)
from bayeslm.model.groups import Memberships
from bayeslm.model.intervals import by_period, clock_of, is_continuous, row_before
from bayeslm.model.lookup import Lookup
from bayeslm.model.structure import Structure
from bayeslm.parts.base import choose
from bayeslm.sequences.tree import ranges
from bayeslm.simulation.flows import flow

MOST_COPIES = 10_000_000
_UNITS = 'use the design\'s errors, tests and criteria, or bootstrap with kind="cluster"'


def fed_back(model: Description, formulas: Iterable[str | None] | None = None) -> list[str]:
    """The responses that some ``formulas``, by default all the model's, use as covariates."""
    formulas = formulas_of(model).values() if formulas is None else formulas
    used = {x for text in formulas if text for x in check_formula(text).columns}
    return [item for item in items_of(model) if item in used]


def copies(
    panel: Panel,
    model: Description,
    subjects: Ints,
    first: Ints,
    stop: Ints,
    also: Sequence[str] = (),
) -> tuple[Panel, Ints]:
    """A panel with a row for each cell of the listed subjects, repeats included; and those cells.

    It has the model's covariates, the columns in ``also``, and the weight 1. Its ids count from 1.
    """
    lengths = stop - first
    cells = ranges(first, lengths)
    grid, items, constant = panel.grid, items_of(model), groups_of(model)
    # In continuous time, a missed wave keeps the covariates that are in force.
    sources, missed = cells.copy(), (grid.row[cells] < 0) & is_continuous(model)
    sources[missed] = row_before(grid, cells[missed] + 1)
    columns = {
        name: panel.column(
            name,
            cells if name == panel.time else sources,
            carry=name in constant or (panel.fill == "carry" and name not in items),
        )
        for name in dict.fromkeys(
            [panel.time, *filter(None, [panel.cluster]), *covariates_of(model), *also]
        )
        if name in panel.frame or name not in items or max_lag(model)
    }
    clock = None if grid.clock is None else grid.clock[cells]
    if clock is not None:
        columns[panel.time] = at_clock(columns[panel.time], clock)
    other = copy.copy(panel)
    vars(other).update(
        frame=pd.DataFrame(
            {panel.id: np.repeat(np.arange(1, len(subjects) + 1), lengths)} | columns
        ),
        ids=pd.RangeIndex(1, len(subjects) + 1),
        weights=None,
        **dict.fromkeys(SURVEY),
        grid=dataclasses.replace(
            grid,
            offsets=np.concatenate([[0], np.cumsum(lengths)]),
            occasion=grid.occasion[cells],
            row=np.arange(len(cells), dtype=np.int32),
            weights=np.ones(len(subjects)),
            cluster=None if grid.cluster is None else grid.cluster[subjects],
            design=None,
            clock=clock,
        ),
    )
    return other, cells


def refuse_design(panel: Panel, what: str, mend: str) -> None:
    if panel.grid.design is not None:
        raise ModelError(
            f"{what} has no meaning under a survey design, since the model does not say how the "
            f"sample was drawn; {mend}"
        )


def whole_copies(panel: Panel, subjects: Ints, mend: str = "round the weights") -> Ints:
    """Each of the ``subjects``, once for each unit of its weight."""
    refuse_design(panel, "what simulates or leaves out single subjects", _UNITS)
    weights = panel.grid.weights[subjects]
    if not (whole := is_whole(weights)).all():
        raise DataError(
            f"this needs whole subjects, but the weight of subject "
            f"{panel.ids[subjects[whole.argmin()]]} is not a whole number; {mend}"
        )
    if weights.sum() > max(MOST_COPIES, 10 * len(weights)):
        raise DataError(
            f"the weights stand for {weights.sum():,.0f} subjects, too many to list one by one; "
            "pass a survey's weights as sampling_weights"
        )
    return np.repeat(subjects, np.round(weights).astype(int))


@dataclass
class Drawn:
    """One simulation. Responses are codes or numbers at each cell, and NaN where there is none."""

    state: Ints
    klass: Ints
    responses: dict[str, Floats]
    #: False after a subject has dropped out, or entered an exact state.
    present: Bools
    #: Where an exact state is entered, how long after the cell before; elsewhere 0.
    entered: Floats

    def times(self, planned: pd.Series) -> pd.Series:
        """The time of each cell."""
        if not self.entered.any():
            return planned
        return after(planned.iloc[np.arange(len(planned)) - (self.entered > 0)], self.entered)


class _At(NamedTuple):
    point: Floats
    coefficients: Floats


class Generator:
    """Simulates the cells of a panel made by `copies`, from each subject's ``start``.

    ``asked`` says for each response at which cells it may be given. Without ``hide``, the model's
    own missingness and dropout remove nothing. Responses that were ``observed`` at these cells say
    how exactly the drawn ones are recorded. Only the items in ``last_words`` are given on entering
    an exact state, and each is then recorded as one of its ``last_codes`` was.
    """

    def __init__(
        self,
        structure: Structure,
        panel: Panel,
        start: Ints,
        asked: dict[str, Bools],
        hide: bool = True,
        observed: Mapping[str, Floats] | None = None,
        last_words: Collection[str] = (),
        last_codes: Mapping[str, Floats] | None = None,
    ) -> None:
        self.hiding = structure.model.measurement if hide else ()
        self.structure, self.panel, self.start, self.asked = structure, panel, start, asked
        self.stop, self.last_words = panel.grid.offsets[1:], last_words
        self.last_codes = last_codes or {}
        #: For rates, the cell whose covariates are in force before each cell.
        self.sources: Ints = np.arange(len(panel.grid.row)) - 1
        self.fed_back, self.observed = fed_back(structure.model), observed or {}
        self.members = Memberships(panel, structure.schema.groups)
        self.lookup = Lookup(panel, structure.effects)
        self._known: dict[tuple[str, int], tuple[Ints, Floats, Floats]] = {}

    def _covariates(self, panel: Panel, key: str, cells: Ints, step: int) -> tuple[Floats, Floats]:
        """Those of the slopes, and the multipliers of the group effects."""
        terms, known = self.structure.schema.terms[key], self._known.get((key, step))
        if self.fed_back or known is None or not np.array_equal(known[0], cells):
            known = cells, terms.matrix(panel, cells), terms.multipliers_at(panel, cells)
            self._known[key, step] = known
        return known[1:]

    def _rows(
        self,
        panel: Panel,
        index: int,
        cells: Ints,
        step: int,
        klass: int | Ints,
        node: int | Ints,
        at: _At,
        later: int = 0,
    ) -> Floats:
        """A table's profile, or the chain's kernel cells; for rates, in a ``later`` period."""
        structure, table = self.structure, self.structure.tables[index]
        classes, periods, nodes = table.groups
        period = table.stratum(panel.grid.occasion[cells], self.members.at(table.by, cells))
        period, cells = period + later, self.sources[cells] if table.timing else cells
        groups = (klass * (classes > 1) * periods + period) * nodes + node * (nodes > 1)
        back: slice | Ints = slice(None)
        if table.terms:
            x, multipliers = self._covariates(panel, table.terms, cells, step)
            x = table.columns(x, period)
            effects = self.lookup.rows(index, cells, multipliers, period) if table.spreads else None
        else:
            groups, back = np.unique(groups, return_inverse=True)
            x, effects = np.empty((len(groups), 0)), None
        shift = structure.shift(index, at.point, effects)
        if table.role == "response":
            return structure.profile(index, at.coefficients, groups, x, shift)[back]
        function = structure.functions[index]
        inputs = structure.row_inputs(index, at.coefficients, groups, x, shift)
        return function.tape(inputs).reshape(-1, *function.shape)[back]

    def draw(
        self,
        theta: Floats,
        rng: np.random.Generator,
        history: tuple[Ints, Ints, Ints] | None = None,
        states: Ints | None = None,
    ) -> Drawn:
        """``history`` gives each subject's classes, node and kernel state before its start.

        ``states``, one for each cell, replace the chain's own. Unless ``theta`` goes on with group
        effects, new ones are drawn.
        """
        structure, panel = self.structure, copy.copy(self.panel)
        if structure.effects and len(theta) == structure.size:
            theta = structure.point(theta, rng.standard_normal(structure.effects.size))
        where = _At(theta, structure.likelihood_tape(theta))
        role = {table.role: index for index, table in enumerate(structure.tables)}
        n, n_cells = len(self.start), len(panel.grid.row)
        path, node, state = history or (
            np.zeros(n, dtype=int),
            rng.choice(len(structure.node_weights), n, p=structure.node_weights),
            np.zeros(n, dtype=int),
        )
        state, gone = state.copy(), np.zeros(n, dtype=bool)
        if history is None and "classes" in role:
            chained = np.flatnonzero(self.stop > self.start)
            unit = chained if panel.grid.cluster is None else panel.grid.cluster[chained]
            _, example, back = np.unique(unit, return_index=True, return_inverse=True)
            shares = self._rows(
                panel, role["classes"], self.start[chained[example]], 0, 0, 0, where
            )
            path[chained] = choose(rng, shares)[back]
        names = [name for table in structure.tables for name in table.items]
        drawn = Drawn(
            np.full(n_cells, -1),
            np.full(n_cells, -1),
            {x: np.full(n_cells, np.nan) for x in names},
            np.ones(n_cells, dtype=bool),
            np.zeros(n_cells),
        )
        timing, clock = structure.timing, clock_of(panel) if structure.timing else np.empty(0)
        exact = (
            timing.exact
            if timing and states is None
            else np.zeros(len(structure.space.state), bool)
        )
        for step in range(int((self.stop - self.start).max())):
            due = self.start + step < self.stop
            drawn.present[self.start[due & gone] + step] = False
            who = np.flatnonzero(due & ~gone)
            if not len(who):
                continue
            cells = self.start[who] + step
            when = np.minimum(
                panel.grid.occasion[cells] - structure.schema.first, structure.paths.shape[1] - 1
            )
            klass = structure.paths[path[who], when]
            moving = step > 0 or history is not None
            rows = partial(
                self._rows,
                panel,
                role["transition" if moving else "initial"],
                cells,
                step,
                klass,
                0,
            )
            if moving and timing:
                rates = np.stack([rows(where, n) for n in range(len(timing.edges) + 1)], axis=1)
                spent = by_period(timing.edges, clock[cells - 1], clock[cells])
                state[who], drawn.entered[cells] = flow(rng, rates, spent, state[who], exact)
            else:
                own = rows(where)[np.arange(len(who)), state[who]] if moving else rows(where)
                state[who] = choose(rng, own)
            drawn.state[cells], drawn.klass[cells] = structure.space.state[state[who]], klass
            if states is not None:
                drawn.state[cells] = states[cells]
            self._respond(panel, cells, step, node[who], exact[state[who]], drawn, where, rng)
            now, left = {name: values[cells] for name, values in drawn.responses.items()}, gone[who]
            told = {x: now[x][exact[state[who]]] for x in self.last_words}
            for family in self.hiding:
                family._hide(now, left)
            for name, values in told.items():
                now[name][exact[state[who]]] = values
            gone[who] = left | exact[state[who]]
            for name, values in now.items():
                drawn.responses[name][cells] = values
        return drawn

    def _respond(
        self,
        panel: Panel,
        cells: Ints,
        step: int,
        node: Ints,
        ended: Bools,
        drawn: Drawn,
        where: _At,
        rng: np.random.Generator,
    ) -> None:
        for index, table in enumerate(self.structure.tables):
            wanted = [
                np.where(
                    ended,
                    item in self.last_words,
                    self.asked[item][cells] if item in self.asked else True,
                )
                for item in table.items
            ]
            if not wanted:
                continue
            use = np.logical_or.reduce(wanted) & (table.period(panel.grid.occasion[cells]) >= 0)
            if not use.any():
                continue
            at = cells[use]
            profile = self._rows(panel, index, at, step, 0, node[use], where)
            answers = table.draw(rng, profile[np.arange(len(at)), drawn.state[at]])
            for item, values, mask in zip(table.items, answers, wanted, strict=True):
                if item in self.observed:
                    like = self.observed[item][at]
                    if len(codes := self.last_codes.get(item, ())):
                        like[ended[use]] = rng.choice(codes, ended[use].sum())
                    values = table.recorded(values, drawn.state[at], like)
                drawn.responses[item][at] = np.where(mask[use], values, np.nan)
                if item in self.fed_back:
                    given = panel.frame.get(item, pd.Series(np.nan, index=panel.frame.index))
                    column = merged(
                        self.structure, item, drawn.responses[item], given, drawn.state >= 0
                    )
                    panel.frame = panel.frame.assign(**{item: column})


def labelled_responses(structure: Structure, item: str, values: Floats) -> pd.Series:
    """Simulated codes as the user's labels. Text keeps its order, as a categorical."""
    levels = structure.schema.levels.get(item)
    if levels is None:
        return pd.Series(values)
    column = pd.Series(
        pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels, ordered=True)
    )
    if levels.dtype.kind in "iuf" and levels.is_monotonic_increasing:
        return column.astype(float if column.isna().any() else levels.dtype)
    return column


def merged(
    structure: Structure, item: str, values: Floats, given: pd.Series, simulated: Bools
) -> pd.Series:
    """An item's column: simulated where the chain has run, and as ``given`` elsewhere."""
    levels = structure.schema.levels.get(item)
    if levels is None:
        old = given.to_numpy(float, na_value=np.nan)
    else:
        old = levels.astype(object).get_indexer(given.astype(object)).astype(float)
        old[old < 0] = np.nan
    column = labelled_responses(structure, item, np.where(simulated, values, old))
    # A formula reads the type of a column, so that must stay what the fit saw.
    plain = not isinstance(given.dtype, pd.CategoricalDtype) and isinstance(
        column.dtype, pd.CategoricalDtype
    )
    return column.astype(object).infer_objects() if plain else column
