"""Which rows show that a subject has entered an absorbing state."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from bayeslm.arrays import Bools, Ints
from bayeslm.errors import DataError, ModelError
from bayeslm.families.base import answered
from bayeslm.model.description import items_of
from bayeslm.model.groups import Memberships
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.parts.base import Table

#: What is known at the end of an interval: nothing, entry into an exact state just then, or that
#: none has been entered.
OPEN, ENTERS, OUTLIVES = range(3)


@lru_cache(maxsize=1)
def _zeros(structure: Structure) -> list[tuple[Table, Bools, Bools]]:
    """Each table of one categorical item. Then, as (stratum, category, state): whether that state
    admits the category, and whether a simulation gives it.
    """
    coefficients, levels, found = structure.generic_coefficients, structure.schema.levels, []
    for index, table in enumerate(structure.tables):
        if len(table.items) == 1 and table.items[0] in levels:
            function, size = structure.functions[index], len(levels[table.items[0]])
            groups = np.arange(table.groups[1]) * table.groups[2]
            x = np.zeros((len(groups), function.n_terms))
            inputs = np.repeat(structure.row_inputs(index, coefficients, groups, x), size, axis=0)
            data = np.tile(table.data([np.arange(size)]), (len(groups), 1))
            logs = function.tape(np.hstack([inputs, data])).reshape(len(groups), size, -1)
            given = structure.profile(index, coefficients, groups, x).reshape(len(groups), -1, size)
            found.append((table, ~np.isneginf(logs), np.swapaxes(given, 1, 2) > 0))
    return found


def telling_items(structure: Structure) -> list[str]:
    """Those that show exact states. Refuses a model in which some exact state is never shown."""
    assert structure.timing is not None
    exact, shown, items = structure.timing.exact, ~structure.timing.exact, list[str]()
    for table, admits, gives in _zeros(structure):
        living = admits[..., ~exact].any(axis=-1, keepdims=True)
        told = (gives.any(axis=1) & ~(gives & living).any(axis=1)).all(axis=0) & exact
        shown, items = shown | told, [*items, *table.items * int(told.any())]
    for state in np.flatnonzero(~shown)[:1] + 1:
        raise ModelError(
            f"state {state} is exact, but no response tells it from the other states, so the data "
            "cannot show when it is entered; add a column that marks it, as in Known("
            f'"dead", sets=[[0, {(np.flatnonzero(~exact) + 1).tolist()}], [1, '
            f"{(np.flatnonzero(exact) + 1).tolist()}]]), or fix the zeros that give it a category "
            "of its own"
        )
    return items


def _admitted(
    structure: Structure, observations: Observations, states: Bools
) -> tuple[Bools, Bools]:
    """The cells whose responses leave some of these ``states`` possible; and some other."""
    grid = observations.panel.grid
    others, own = np.ones((len(grid.row), (~states).sum()), bool), np.ones(len(grid.row), bool)
    members = Memberships(observations.panel, structure.schema.groups)
    for table, admits, _ in _zeros(structure):
        if not admits.all():
            codes = observations.responses[table.items[0]]
            cells = np.flatnonzero((codes >= 0) & observations.in_chain())
            strata = table.stratum(grid.occasion[cells], members.at(table.by, cells))
            possible = admits[strata, codes[cells]]
            others[cells] &= possible[:, ~states]
            own[cells] &= possible[:, states].any(axis=1)
    return own, np.asarray(others.any(axis=1))


def shown_in(structure: Structure, observations: Observations, states: Bools) -> Bools:
    """The cells whose responses leave only some of these ``states`` possible."""
    own, others = _admitted(structure, observations, states)
    return own & ~others


def _attended(structure: Structure, observations: Observations) -> Bools:
    """The cells that are visits. A code alone, in an item that shows exact states, need not be."""
    telling, items = telling_items(structure), items_of(structure.model)
    given = {name: answered(y) for name, y in observations.responses.items()}
    found = ~np.logical_or.reduce([given[x] for x in telling])
    found &= np.logical_or.reduce(list(given.values()))
    return np.asarray(np.logical_or.reduce([found, *(given[x] for x in items if x not in telling)]))


def endings(structure: Structure, observations: Observations) -> Ints:
    """`OPEN`, `ENTERS` or `OUTLIVES` at every cell."""
    if observations.endings is not None:
        return observations.endings
    found = np.zeros(len(observations.panel.grid.row), dtype=np.int8)
    if structure.timing is not None and structure.timing.exact.any():
        ended, living = _admitted(structure, observations, structure.timing.exact)
        found[ended & ~living] = ENTERS
        if (unsaid := ended & living).any():
            found[unsaid & _attended(structure, observations)] = OUTLIVES
    return found


def check_endings(structure: Structure, observations: Observations) -> None:
    if structure.timing is None or not structure.timing.exact.any():
        return
    telling_items(structure)
    panel, ends = observations.panel, endings(structure, observations)
    early = ends == ENTERS
    early[panel.grid.offsets[1:] - 1] = False
    for cell in np.flatnonzero(early)[:1]:
        count = len(np.unique(panel.grid.subject_of(np.flatnonzero(early))))
        raise DataError(
            f"{panel.describe_cell(cell)} enters an absorbing state in exact, yet has a later row "
            f"({count:,} subject{'s' * (count > 1)} in all); remove the rows after that one, or "
            "correct it"
        )
    # Only an interval can be outlived, and a chain's first row ends none.
    first = observations.start[observations.subjects]
    if len(first := first[ends[first] == OUTLIVES]):
        for state in np.flatnonzero(_first_states(structure) & structure.timing.exact)[:1] + 1:
            raise DataError(
                f"the first row of {panel.describe_cell(first[0])} has responses, but does not "
                f"rule out the exact state {state}; fill in {' or '.join(telling_items(structure))}"
                f" there, or fix the initial probability of that state at 0"
            )


def _first_states(structure: Structure) -> Bools:
    """Those in which a chain can begin."""
    index, table = next(x for x in enumerate(structure.tables) if x[1].role == "initial")
    groups = np.arange(math.prod(table.groups))
    x = np.zeros((len(groups), structure.functions[index].n_terms))
    shares = structure.profile(index, structure.generic_coefficients, groups, x)
    return np.asarray((shares.reshape(len(groups), -1) > 0).any(axis=0))
