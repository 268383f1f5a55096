"""The interface between the parts of a model and everything that fits or uses one."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.errors import ModelError
from bayeslm.hints import Label, Params
from bayeslm.kernel.trace import Traced
from bayeslm.parameters import Deviation, Parameter, Slopes
from bayeslm.parameters.relabelling import Relabelling, Timeline, Use, is_period
from bayeslm.parts.schema import Schema

#: Each parameter's value by its name: numbers, or traced values.
Values = dict[str, Array]
#: A user's parameters by name: labelled arrays, or whatever NumPy can read.
Arrays = Mapping[str, ArrayLike]


class Variable(NamedTuple):
    """A reported array and the names of its axes."""

    dims: tuple[str, ...]
    values: Array


class Timing(NamedTuple):
    """What a table of rates says about time."""

    #: The times at which one period gives way to the next.
    edges: Floats
    #: Whether each state is absorbing, and entered at a known time.
    exact: Bools
    #: A typical gap between two occasions.
    pace: float


class StateSpace:
    """How the model's states map to the kernel's. For a first-order chain they are the same."""

    def __init__(self, states: int) -> None:
        #: The model's state in each of the kernel's.
        self.state: Ints = np.arange(states)

    def initial(self, probabilities: Array) -> Array:
        return probabilities

    def transition(self, probabilities: Array) -> Array:
        return probabilities


@dataclass
class Context:
    """What a part may know of the rest of the model and of the data."""

    schema: Schema
    states: int
    classes: int
    stayers: bool
    nodes: Floats  # of the quadrature for a random intercept
    space: StateSpace
    #: Whether each period of the moves has class shifts of its own.
    shifts_by_period: bool = False
    coords: dict[str, pd.Index] = field(default_factory=dict)
    claimed: set[str] = field(default_factory=set)
    #: For tables whose logits something acts on, the probabilities that the user set to zero.
    barred: Mapping[str, Variable] = field(default_factory=dict)

    def axis(self, name: str, labels: Iterable[Label]) -> str:
        """Declare an axis and return its name."""
        index = labels if isinstance(labels, pd.Index) else pd.Index(list(labels))
        if not self.coords.setdefault(name, index).equals(index):
            raise ModelError(f"two axes of the results would be called {name!r}; rename a column")
        return name

    def numbered(self, name: str, size: int) -> str:
        return self.axis(name, range(1, size + 1))

    def claim(self, stem: str) -> str:
        """``stem`` for the first family to ask, then stem2, stem3 and so on."""
        names = (stem + (str(n) if n > 1 else "") for n in range(1, len(self.claimed) + 2))
        name = next(name for name in names if name not in self.claimed)
        self.claimed.add(name)
        return name

    def tilt(self) -> Floats:
        """Rising logits by state, which set the states apart in the deterministic start."""
        return np.linspace(-1, 1, self.states) * 0.75 * min(self.states, 5) * (self.states > 1)


def arrays_in(params: Params) -> Arrays:
    found = getattr(params, "params", params)
    if not isinstance(found, Mapping):
        raise ModelError("params must be a result's params, or a dictionary of arrays like it")
    # A Dataset promises only hashable keys.
    return cast(Arrays, found)


class Given:
    """The arrays in a user's ``params``, checked against the shapes that the model expects.

    They may be traced. Where a part can be read from either of two, it takes one in ``preferred``.
    """

    def __init__(
        self, params: Arrays, coords: Mapping[str, pd.Index], preferred: Collection[str] = ()
    ) -> None:
        self._params, self._coords, self._preferred = params, coords, preferred
        self._group: tuple[str, int] | None = None

    def within(self, column: str, group: int) -> Given:
        """The arrays of one observed group."""
        inner = copy.copy(self)
        inner._group = column, group
        return inner

    def has(self, name: str) -> bool:
        return name in self._params

    def prefers(self, name: str, usual: str) -> bool:
        return name in self._preferred or (name in self._params and usual not in self._params)

    def __call__(self, name: str, dims: tuple[str, ...]) -> Floats:
        if self._group is None:
            return self._array(name, dims, None)
        column, group = self._group
        return self._array(name, (column, *dims), column)[group, ...]

    def _array(self, name: str, dims: tuple[str, ...], by: str | None) -> Floats:
        shape = tuple(len(self._coords[dim]) for dim in dims)
        wanted = f"the model needs {name!r} with axes ({', '.join(dims)}) of sizes {shape}"
        if 0 in shape:
            return np.empty(shape)
        if name not in self._params:
            raise ModelError(f"params lacks a variable: {wanted}")
        # It may be a DataArray, which is told by its attributes so that xarray need not load.
        array: Any = self._params[name]
        if set(getattr(array, "dims", ("?",))) == set(dims):
            array = array.transpose(*dims)
            for dim in dims:
                theirs, ours = array.indexes.get(dim), self._coords[dim]
                if theirs is not None and len(theirs) == len(ours) and ours.isin(theirs).all():
                    array = array.isel({dim: theirs.get_indexer(ours)})
                elif theirs is not None and (dim == by or dim.endswith(("_term", "_level"))):
                    raise ModelError(
                        f"params has {list(theirs)} on the axis {dim!r}; the model has {list(ours)}"
                    )
        if np.shape(array) != shape:
            raise ModelError(f"params has the shape {np.shape(array)}: {wanted}")
        traced = (
            any(type(x) is Traced for x in np.ravel(array))
            if np.asarray(array).dtype == object
            else False
        )
        return np.array(array, dtype=object if traced else float)


class Part:
    """Owns some parameters. Every method that takes `Values` must work on traced ones too."""

    parameters: list[Parameter]
    #: The tables that it supplies with parameters, if it is no table itself.
    tables: Sequence[Table] = ()
    #: Whether `relabel` can treat its periods, and its origins and destinations, separately.
    by_occasion: bool = False
    #: The column in each of whose groups it has parameters of its own.
    by: str | None = None

    def report(self, values: Values) -> dict[str, Variable]:
        """Its free parameters as users read them. A table's probabilities are added elsewhere."""
        return {}

    def read(self, given: Given) -> Values:
        """The inverse of `report`."""
        return {p.name: given(p.name, p.dims) for p in self.parameters}

    def uses(self, timeline: Timeline) -> dict[str, Use]:
        """Whose states each of its axes over states refers to."""
        found = [use.occasions for table in self.tables for use in table.uses(timeline).values()]
        occasions = np.concatenate([np.empty(0, dtype=int), *found])
        return {"state": Use(occasions, np.zeros_like(occasions))}

    def ties(self, timeline: Timeline) -> list[Ints]:
        """Sets of occasions whose states share parameters, and so must be numbered alike."""
        uses = self.uses(timeline)
        if not self.by_occasion:
            return [np.concatenate([np.empty(0, dtype=int), *(x.occasions for x in uses.values())])]
        shared = {
            axis for p in self.parameters if not any(map(is_period, p.dims)) for axis in p.dims
        }
        if any(getattr(p, "odd", False) for p in self.parameters):
            shared.add("to_state")
        return [
            occasions[(periods == period) | (axis in shared)]
            for axis, (occasions, periods) in uses.items()
            for period in np.unique(periods)
        ]

    def seen(self, order: Relabelling, timeline: Timeline) -> Relabelling:
        """What a renumbering at some occasions, which breaks none of its `ties`, is for it."""
        if order.occasions is None:
            return order
        reach = {
            axis: np.bincount(periods, np.isin(occasions, list(order.occasions))) > 0
            for axis, (occasions, periods) in self.uses(timeline).items()
        }
        if not any(reached.any() for reached in reach.values()):
            return replace(order, states=tuple(range(len(order.states))), occasions=None)
        each = tuple((axis, tuple(reached.tolist())) for axis, reached in reach.items())
        return replace(order, occasions=None, reach=each if self.by_occasion else ())

    def allows(self, order: Relabelling) -> bool:
        """Whether the relabelled model is the same model."""
        return True

    def relabel(self, values: Values, order: Relabelling) -> Values:
        return {p.name: p.relabel(values[p.name], order) for p in self.parameters}

    def inequalities(self, values: Values) -> dict[tuple[str, ...], Floats]:
        """What the user required to be at least zero, by the items that it concerns."""
        return {}

    def arrange(self, scores: Floats) -> tuple[int, ...] | None:
        """The allowed order of states closest to rising ``scores``, if a search would miss it."""
        return None

    def degenerate(self, values: Values) -> str | None:
        """Why a maximum at these values is no estimate, if it is not."""
        return None


class Table(Part):
    """A part that gives the kernel one row of numbers for each distinct design row.

    Rows fall in groups, by class, stratum and quadrature node in that order; a stratum is a period
    in one of the observed groups that the table is ``by``. Each group has its ``base`` values,
    and each row its covariates times the slopes: ``linear``. From these,
    `profile` computes what the table is about (probabilities, or means) and `cells` what the
    kernel needs.
    """

    name: str
    #: ``initial``, ``transition``, ``classes`` or ``response``.
    role: str
    #: The key of its covariates in the schema, if it has any.
    terms: str | None = None
    #: Subtracted from the covariates, so that base values hold at their means.
    centre: Floats = np.empty(0)
    #: Its arrays of slopes, and for each thing that varies by group, a deviation like each.
    coefs: Sequence[Slopes] = ()
    spreads: Sequence[Sequence[Deviation]] = ()
    #: The period of each occasion, or -1 where the table has none.
    period_of: Ints = np.zeros(1, dtype=int)
    #: The numbers of classes, strata and nodes that it varies by.
    groups: tuple[int, int, int] = (1, 1, 1)
    #: The number of observed groups.
    n_by: int = 1
    #: Whether the periods' intercepts are free of each other.
    free_periods: bool = True
    #: The responses that a ``response`` table models, and how many numbers `data` makes of them.
    items: tuple[str, ...] = ()
    n_data: int = 0
    #: Whether its responses count towards the order of the states.
    orders_states: bool = True
    #: Whether each state's row is built on that of the state before.
    builds_up: bool = False
    #: Whether the last axis of the profile holds probabilities that sum to one.
    discrete: bool = True
    #: ``odds`` or ``hazard``, if its slopes are the logs of such ratios.
    ratio: str | None = None
    #: If its profile is a matrix of rates. Its periods then go by time, and not by `period`.
    timing: Timing | None = None

    def period(self, occasions: Ints) -> Ints:
        """The period of each occasion. Those after the fit's last use its period."""
        return self.period_of[np.minimum(occasions, len(self.period_of) - 1)]

    @property
    def n_periods(self) -> int:
        return self.groups[1] // self.n_by

    @property
    def plain(self) -> Table:
        """The table of any one observed group."""
        return self

    def strata_of(self, groups: Ints) -> Ints:
        return groups // self.groups[2] % self.groups[1]

    def stratum(self, occasions: Ints, group: Ints) -> Ints:
        """That of subjects in each observed ``group`` at these occasions, or -1 if it has none."""
        period = self.period(occasions)
        return np.where(period < 0, -1, group * self.n_periods + period)

    def columns(self, x: Floats, strata: Ints) -> Floats:
        """Covariates as the slopes take them: centred, and in the columns of each row's group."""
        if self.n_by == 1:
            return x - self.centre
        spread = np.zeros((len(x), self.n_by, x.shape[1]))
        spread[np.arange(len(x)), strata // self.n_periods] = x - self.centre
        return spread.reshape(len(x), self.n_by * x.shape[1])

    def uses(self, timeline: Timeline) -> dict[str, Use]:
        if self.role == "transition":
            moves, periods = timeline.moves, self.period(timeline.moves)
            return {"from_state": Use(moves - 1, periods), "to_state": Use(moves, periods)}
        if self.role == "classes":
            return {}
        asked = [at for item in self.items for at in timeline.asked[item]]
        occasions = np.unique(asked) if self.items else timeline.starts
        return {"state": Use(occasions, self.period(occasions))}

    def against(self, name: str, cells: pd.DataFrame) -> list[Label] | None:
        """What any odds are against, for some ``cells`` of an array of slopes, by their axes."""
        raise NotImplementedError

    def linear(self, arrays: Sequence[Array]) -> Array:
        """Arrays that are shaped like the ``coefs``, as (term, linear)."""
        raise NotImplementedError

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        """``base`` with axes (group, value) and the slopes with axes (term, linear)."""
        raise NotImplementedError

    def profile(self, base: Array, linear: Array) -> Array:
        """One row's distribution; for a response, with the state first."""
        raise NotImplementedError

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        """One row's probabilities; for a response, the log density of ``data`` in each state."""
        return self.profile(base, linear)

    def over_nodes(self, profile: Array, weights: Floats) -> Array:
        """(draw, group, ...) as (draw, class, stratum, ...), averaged over any random intercept."""
        profile = profile.reshape(len(profile), *self.groups, *profile.shape[2:])
        return (
            profile[:, :, :, 0] if self.groups[2] == 1 else np.tensordot(profile, weights, (3, 0))
        )

    def summaries(self, profile: Array) -> dict[str, Variable]:
        """What to report of a profile with the leading axes (draw, class, stratum)."""
        raise NotImplementedError

    def data(self, responses: list[Array]) -> Floats:
        """The numbers that `cells` takes, with axes (row, n_data), from each item's responses."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, profile: Floats) -> list[Array]:
        """Random responses to each item, from a profile with axes (row, ...) and no state."""
        raise NotImplementedError

    def recorded(self, drawn: Array, states: Ints, observed: Floats) -> Array:
        """Drawn responses, as they would have been recorded where these were ``observed``."""
        return drawn


def choose(rng: np.random.Generator, probabilities: Floats) -> Ints:
    """One random index for each row of ``probabilities``."""
    cumulative = np.cumsum(probabilities, axis=-1)
    point = (1 - rng.random((*cumulative.shape[:-1], 1))) * cumulative[..., -1:]
    return (cumulative < point).sum(-1)
