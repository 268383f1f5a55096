"""A model with its labels known: its parts, its parameter vector, and its tapes.

Theta is the vector of all unconstrained parameters, in the order of `Structure.parameters`.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.constraints.held import Constraints
from bayeslm.constraints.reach import Asked
from bayeslm.constraints.statements import Statements
from bayeslm.constraints.symbols import Symbols
from bayeslm.errors import ModelError, suggest
from bayeslm.hints import Params
from bayeslm.kernel.chunk import RowFunction
from bayeslm.kernel.selftest import check_exponential, check_likelihood
from bayeslm.kernel.trace import Recorder, Tape
from bayeslm.limits import check_limit
from bayeslm.model.description import Description, equalities_of, has_random_intercept, term_keys
from bayeslm.model.effects import Effects, Rows
from bayeslm.parameters import TOO_MANY, Parameter, Simplex
from bayeslm.parameters.priors import Prior
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Context, Given, Part, Table, Values, Variable, arrays_in
from bayeslm.parts.groups import by_group, group_axis
from bayeslm.parts.schema import Schema


class Structure:
    """Everything about a model that does not depend on particular subjects.

    ``n_times`` is the number of occasions that paths of changing classes must cover.
    """

    #: Those of the parts, with only what the constraints leave marked as free.
    parameters: list[Parameter]

    def __init__(self, model: Description, schema: Schema, n_times: int = 0) -> None:
        self.model, self.schema = model, schema
        nodes, weights = np.zeros(1), np.ones(1)
        if has_random_intercept(model):
            nodes, weights = np.polynomial.hermite_e.hermegauss(model.quadrature)
        self.node_weights = weights / weights.sum()
        self.space, clusters = model.transition._space(model.states), model.clusters
        #: Each component of the mixture as its class at each occasion, or at all in one column.
        self.paths: Ints = np.zeros((1, 1), dtype=int)
        if clusters is not None:
            self.paths = clusters._paths(max(n_times, len(schema.times)) - schema.first)
        self._assemble(nodes, {})
        self._check_names()
        self.constraints: Constraints | None = None
        if model.fixed or equalities_of(model):
            if barred := (stated := self._statements()).barred():
                self._assemble(nodes, barred)
                stated = self._statements()
            changing = bool(clusters and clusters.dynamic)
            self.constraints = Constraints(stated, self.context, bool(model.fixed), changing)
            self.parameters = self.constraints.parameters
        stops = np.cumsum([0, *(p.size for p in self.parameters)]).tolist()
        self.slices = {p.name: slice(*stops[i : i + 2]) for i, p in enumerate(self.parameters)}
        self.size: int = stops[-1]
        self._set_priors()

    def _assemble(self, nodes: Floats, barred: Mapping[str, Variable]) -> None:
        """Make the parts, and list their own parameters."""
        model, clusters = self.model, self.model.clusters
        self.context = context = Context(
            self.schema,
            model.states,
            clusters.classes if clusters else 1,
            bool(clusters and clusters.stayers),
            nodes,
            self.space,
            bool(clusters and clusters.by_period),
            barred=barred,
        )
        for name in ("state", "from_state", "to_state"):
            context.numbered(name, model.states)
        self.parts: list[Part] = []
        self._add(model.transition._parts(context, model.initial))
        if clusters is not None:
            self._add(by_group([clusters._part(context, self.paths)], context, None))
        first = len(self.parts)
        for family, terms in zip(model.measurement, term_keys(model), strict=True):
            self._add(by_group(family._parts(context, terms), context, family.by))
        self.measurement = self.parts[first:]
        self.tables = [part for part in self.parts if isinstance(part, Table)]
        self.chain_tables = [t for t in self.tables if t.role in ("initial", "transition")]
        #: The position of the table of moves, and its timing if it holds rates.
        self.moves = [table.role for table in self.tables].index("transition")
        self.timing = self.tables[self.moves].timing
        self.parameters = [p for part in self.parts for p in part.parameters]
        self.effects = Effects(self.tables, self.schema.pools)
        for column, groups in self.effects.levels.items():
            group_axis(context, column, groups)

    def regrouped(self, levels: Mapping[str, pd.Index], private: bool = False) -> Structure:
        """The same model with effects for other groups. Its labelled axes stay as they are."""
        if not private and all(x is self.effects.levels[name] for name, x in levels.items()):
            return self
        self.prepare()
        other = copy.copy(self)
        other.effects = Effects(self.tables, levels, private)
        return other

    def _statements(self) -> Statements:
        symbols, model = Symbols(self.parts, self.parameters, self.node_weights), self.model
        return Statements(
            symbols, self.coords, self.probability_names, model.fixed or {}, equalities_of(model)
        )

    def _check_names(self) -> None:
        """An item's results must not take the name of another's, as v_sd's would beside v."""
        items = {f"response_{item}": item for table in self.tables for item in table.items}
        names = [p.name for p in self.parameters] if self.effects else []
        for name in (name for name in names if names.count(name) > 1):
            raise ModelError(f"two results would be called {name!r}; rename a column")
        columns = {*self.schema.groups, *self.effects.levels}
        if not (columns or any("_" in item for item in items.values())):
            return
        values = {p.name: p.start for p in self.parameters}
        for name in columns & {
            *items,
            *values,
            *self.reported(values),
            *(table.name for table in self.tables),
        }:
            raise ModelError(f"the results have an array {name!r}; rename the column of groups")
        for part in self.parts:
            for name in items.keys() & {*part.report(values), *(p.name for p in part.parameters)}:
                own = getattr(part, "items", ())
                if own != (items[name],):
                    raise ModelError(
                        f"two results would be called {name!r}; rename the item {items[name]!r}"
                    )

    def _add(self, parts: list[Part]) -> None:
        self.parts += parts
        check_limit(
            "parameters", sum(p.size for part in self.parts for p in part.parameters), TOO_MANY
        )

    def _set_priors(self) -> None:
        named = {p.name: p for p in self.parameters if p.size}
        for name, prior in (self.model.priors or {}).items():
            if name not in named:
                raise ModelError(
                    f"priors names {name!r}, which is not among the model's parameters: "
                    f"{', '.join(named)}." + suggest(name, list(named))
                )
            named[name].set_prior(prior)

    @property
    def priors(self) -> dict[str, Prior]:
        return {p.name: p.prior for p in self.parameters if p.size}

    @property
    def probability_names(self) -> set[str]:
        """The names of the reported arrays that hold probabilities, among others."""
        names = {p.name for p in self.parameters if p.support == "probabilities"}
        for table in (table for table in self.tables if table.discrete):
            names |= {table.name, *(f"response_{item}" for item in table.items)}
        return names | {"transition"}

    @property
    def coords(self) -> dict[str, pd.Index]:
        return self.context.coords

    def __getstate__(self) -> dict[str, object]:
        return {
            key: value
            for key, value in vars(self).items()
            if key not in ("_traced", "_completed", "_coefficients")
        }

    @cached_property
    def _traced(self) -> tuple[Recorder, Values, Scalar]:
        """The recorder, the values of what is free, and the log-Jacobian."""
        recorder = Recorder()
        theta = recorder.inputs(self.size)
        made = {p.name: p.constrain(theta[self.slices[p.name]]) for p in self.parameters}
        values = {name: value for name, (value, _) in made.items()}
        return recorder, values, sum(log_jacobian for _, log_jacobian in made.values())

    def complete(self, values: Values) -> Values:
        """What the parts get, from ``values`` that hold the free entries."""
        return self.constraints.complete(values) if self.constraints else values

    @cached_property
    def _completed(self) -> Values:
        return self.complete(self._traced[1])

    @cached_property
    def _coefficients(self) -> list[tuple[Array, Array]]:
        return [table.coefficients(self._completed) for table in self.tables]

    def _flatten(self, coefficients: list[tuple[Array, Array]], values: Values) -> list[Scalar]:
        """The tables' coefficients, and after them the deviations of the group effects."""
        own = [x for pair in coefficients for array in pair for x in array.flat]
        return [*own, *self.effects.deviations(values)]

    def deviations(self, coefficients: Floats) -> Floats:
        """That of each group effect, from the outputs of a tape like the `likelihood_tape`."""
        return coefficients[..., self.effects.owner - sum(self.effects.widths.values()) - 1]

    def point(self, theta: Floats, standard: Floats) -> Floats:
        """Theta, followed by effects that are given in units of their deviations."""
        effects = self.deviations(self.likelihood_tape(theta)) * standard
        return np.concatenate([theta[..., : self.size], effects], axis=-1)

    @cached_property
    def closed(self) -> list[Simplex]:
        """The parameters whose M-step is to normalise expected counts."""
        return [p for p in self.parameters if isinstance(p, Simplex) and p.closed_form and p.size]

    @cached_property
    def likelihood_tape(self) -> Tape:
        """Theta to the coefficients and a zero; it watches the `closed` probabilities."""
        check_likelihood()
        if self.timing is not None:
            check_exponential()
        recorder, values, _ = self._traced
        watched = [x for p in self.closed for at in p.vectors() for x in values[p.name].flat[at]]
        return recorder.tape([*self._flatten(self._coefficients, self._completed), 0.0], watched)

    @cached_property
    def prior_tapes(self) -> dict[bool, Tape]:
        """Theta to the coefficients and the log prior: theta's density (True), or the values'."""
        recorder, values, log_jacobian = self._traced
        log_prior = sum(p.log_prior(values[p.name]) for p in self.parameters)
        outputs = self._flatten(self._coefficients, self._completed)
        return {
            True: recorder.tape([*outputs, log_prior + log_jacobian]),
            False: recorder.tape([*outputs, log_prior]),
        }

    def log_priors(self, theta: Floats) -> Floats:
        """The log density of each of the `priors`, on the last axis."""
        recorder, values, _ = self._traced
        return recorder.tape(p.log_prior(values[p.name]) for p in self.parameters if p.size)(theta)

    def from_values(self, vectors: list[tuple[Parameter, Ints]]) -> tuple[Recorder, Values]:
        """A new recording whose inputs are the values of the parameters' ``vectors``, in order."""
        recorder, values = (
            Recorder(),
            {p.name: p.start.astype(object, order="C") for p in self.parameters},
        )
        for p, at in vectors:
            values[p.name].flat[at] = recorder.inputs(len(at))
        return recorder, self.complete(values)

    def coefficients_of(self, values: Values) -> list[Scalar]:
        return self._flatten([table.coefficients(values) for table in self.tables], values)

    def reported(self, values: Values) -> dict[str, Variable]:
        found = {name: x for part in self.parts for name, x in part.report(values).items()}
        return {name: x for name, x in found.items() if np.size(x.values)}

    @cached_property
    def _report_tape(self) -> tuple[Tape, dict[str, tuple[tuple[str, ...], tuple[int, ...]]]]:
        """The tape, and the axes and shape of each array in its output."""
        recorder, values = self._traced[0], self._completed
        found = {
            name: Variable(v.dims, np.asarray(v.values))
            for name, v in self.reported(values).items()
        }
        tape = recorder.tape([x for variable in found.values() for x in variable.values.flat])
        return tape, {name: (v.dims, v.values.shape) for name, v in found.items()}

    def free_parameters(self, theta: Floats) -> dict[str, Variable]:
        """What the parts report, for any leading axes of ``theta``."""
        tape, layout = self._report_tape
        flat, found, first = tape(theta), {}, 0
        for name, (dims, shape) in layout.items():
            stop = first + math.prod(shape)
            found[name] = Variable(dims, flat[..., first:stop].reshape((*theta.shape[:-1], *shape)))
            first = stop
        return found

    @cached_property
    def functions(self) -> list[RowFunction]:
        """How the kernel computes the rows of each table."""
        functions, first = [], 0
        for table, (base, slopes) in zip(self.tables, self._coefficients, strict=True):
            recorder = Recorder()
            inputs = [recorder.inputs(n) for n in (base.shape[1], slopes.shape[1], table.n_data)]
            cells = table.cells(*inputs)
            if table.role == "response":
                cells = cells[self.space.state]
            elif table.role != "classes":
                cells = getattr(self.space, table.role)(cells)
            sizes = (len(base), base.shape[1], slopes.shape[1], len(slopes))
            functions.append(RowFunction(recorder.tape(cells.flat), *sizes, first, cells.shape))
            first += base.size + slopes.size
        return functions

    @cached_property
    def _profiles(self) -> list[tuple[Tape, tuple[int, ...]]]:
        made = []
        for table, function in zip(self.tables, self.functions, strict=True):
            recorder = Recorder()
            profile = table.profile(
                recorder.inputs(function.n_base), recorder.inputs(function.n_linear)
            )
            made.append((recorder.tape(profile.flat), profile.shape))
        return made

    def profile_tape(self, index: int) -> Tape:
        return self._profiles[index][0]

    def profile_function(self, index: int) -> RowFunction:
        """How the kernel would compute a table's profile, in place of its cells."""
        tape, shape = self._profiles[index]
        return dataclasses.replace(self.functions[index], tape=tape, shape=shape)

    def row_inputs(
        self, index: int, coefficients: Floats, groups: Ints, x: Floats, shift: Floats | float = 0.0
    ) -> Floats:
        """(..., row, base then linear) for rows in ``groups`` with centred covariates ``x``."""
        base, slopes = self.functions[index].split(coefficients)
        return np.concatenate([base[..., groups, :], x @ slopes + shift], axis=-1)

    def shift(self, index: int, points: Floats, rows: Rows | None) -> Floats | float:
        """What the group effects in some ``points`` add to the predictors of a table's rows."""
        if rows is None or points.shape[-1] == self.size:
            return 0.0
        return rows.shift(points[..., self.size :], self.functions[index].n_linear)

    def profile(
        self, index: int, coefficients: Floats, groups: Ints, x: Floats, shift: Floats | float = 0.0
    ) -> Floats:
        """One table's profile with the axes (..., row, profile...)."""
        tape, shape = self._profiles[index]
        flat = tape(self.row_inputs(index, coefficients, groups, x, shift))
        return flat.reshape(*flat.shape[:-1], *shape)

    def prepare(self) -> None:
        """Record every tape now, so that threads only read."""
        _ = self.likelihood_tape, self._report_tape, self._profiles

    def values(self, theta: Floats) -> Values:
        free = {p.name: p.constrain(theta[self.slices[p.name]])[0] for p in self.parameters}
        return self.complete(free)

    def generic_values(self) -> Values:
        """Values inside the model, in which nothing is zero or equal by chance."""
        if self.constraints:
            return self.constraints.generic()
        return {p.name: p.start for p in self.parameters}

    @cached_property
    def generic_coefficients(self) -> Floats:
        return self.likelihood_tape(self.theta(self.generic_values()))

    def theta(self, values: Mapping[str, Floats], floor: float = 1e-300) -> Floats:
        return np.concatenate(
            [np.empty(0), *(p.unconstrain(values[p.name], floor) for p in self.parameters)]
        )

    def read(self, params: Params, floor: float = 1e-300, start: bool = False) -> Floats:
        """Theta from a result's ``params``, or from a dictionary of the same arrays.

        A ``start`` need not meet the model's constraints.
        """
        held = self.constraints
        given = Given({**(held.whole if held else {}), **arrays_in(params)}, self.coords)
        values: Values = {}
        for part in self.parts:
            values |= part.read(given)
        for p in (p for part in self.parts for p in part.parameters):
            if problem := p.problem(values[p.name]):
                raise ModelError(f"params does not fit the model: {p.name!r} {problem}")
        if held and not start:
            held.check(values)
        return self.theta(values, floor)

    def check_reach(self, starts: Collection[int], n_times: int, asked: Asked) -> None:
        """Refuse chains with these ``starts`` if they need parameters that the model dropped."""
        if self.constraints and self.constraints.reach:
            self.constraints.reach.check(starts, n_times, asked)

    @property
    def void(self) -> dict[str, Bools]:
        """The reported cells that nobody can reach, and that hold placeholders."""
        found = dict(self.constraints.void) if self.constraints else {}
        for p, _, by in (x for x in self.effects.slots if x.deviation.name in found):
            each = [found[p.name]] * len(self.effects.levels[p.column])
            found[p.effect_name] = np.stack(each, axis=int(by is not None))
        if "rate" in found:
            lost, moves = found["rate"].any(axis=-1, keepdims=True), self.possible_rates
            for _ in range(self.model.states):
                lost = lost | (moves @ lost)
            found["transition"] = lost & np.ones_like(moves)
        return found

    @cached_property
    def possible_rates(self) -> Bools:
        """The cells of ``rate`` that the model does not set to zero."""
        return self.free_parameters(self.theta(self.generic_values()))["rate"].values != 0

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        """A basis for theta (in columns), and how far each direction is from its boundary."""
        basis, room = np.zeros((self.size, self.size)), np.empty(self.size)
        for p in self.parameters:
            span = self.slices[p.name]
            basis[span, span], room[span] = p.directions(theta[span])
        return basis, room

    def degenerate(self, theta: Floats) -> str | None:
        """Why a maximum of the likelihood at ``theta`` is no estimate, if it is not."""
        values = self.values(theta)
        return next(filter(None, (part.degenerate(values) for part in self.parts)), None)

    def owner(self, position: int) -> Parameter:
        """The parameter that an entry of theta belongs to."""
        return next(p for p in self.parameters if position < self.slices[p.name].stop)


def summarised(structure: Structure, index: int, profile: Array) -> dict[str, Variable]:
    """What is reported of a table's ``profile`` with the axes (draw, group, ...)."""
    table = structure.tables[index]
    return table.summaries(table.over_nodes(profile, structure.node_weights))
