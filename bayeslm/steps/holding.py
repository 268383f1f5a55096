"""What the second step takes from the first: its measurement, or its modal states."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Bools, Floats
from bayeslm.chains.base import traits
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, noting
from bayeslm.estimates.base import Estimate
from bayeslm.estimates.maximum import Maximum
from bayeslm.families.categorical import Categorical
from bayeslm.likelihood.binding import BoundModel, bind, read_other
from bayeslm.model.description import measured_by_time
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.model.occasions import row_places
from bayeslm.model.structure import Structure
from bayeslm.parameters import Parameter
from bayeslm.steps.gaps import chain_columns, check_gaps
from bayeslm.steps.influence import Influence, influence_of
from bayeslm.steps.modal import Modal, Patterns, answered_cells, check_first, error_rates

_TWO_STEP = 'use method="two-step"'
_LEAST_RATE = 1e-12


class Holding(NamedTuple):
    """The second step's model, and how its measurement follows from the first step."""

    bound: BoundModel
    panel: Panel
    #: From the first step's theta to the second's entries that are `held`.
    values: Callable[[Floats], Floats]
    #: The error of those, after a maximum.
    influence: Callable[[], Influence]

    @property
    def held(self) -> Bools:
        structure = self.bound.structure
        mask = np.zeros(structure.size, dtype=bool)
        for p in _measured(structure):
            mask[structure.slices[p.name]] = True
        return mask

    def at(self, theta: Floats) -> BoundModel:
        """The model with its measurement held at what the first step's ``theta`` gives."""
        entries = np.full(len(self.held), np.nan)
        entries[self.held] = self.values(theta)
        return self.bound.holding(entries)


def _measured(structure: Structure) -> list[Parameter]:
    names = {p.name for part in structure.measurement for p in part.parameters}
    return [p for p in structure.parameters if p.name in names]


def _constraints(model: LatentMarkov, names: Collection[str], inside: bool) -> LatentMarkov:
    """The model with only its statements about the arrays ``names``, or only its others."""

    def named(label: str) -> bool:
        text = label.strip()
        return any(text == x or text.startswith((f"{x}[", f"{x} [")) for x in names)

    for labels in model.equal or ():
        if len({*map(named, labels)}) > 1:
            raise ModelError(
                f"equal ties {labels[0]!r} to a parameter of the other step; split that list, or "
                "fit the whole model at once"
            )
    return dataclasses.replace(
        model,
        fixed={x: y for x, y in (model.fixed or {}).items() if named(x) == inside},
        equal=tuple(x for x in model.equal or () if named(x[0]) == inside),
        priors={x: y for x, y in (model.priors or {}).items() if named(x) == inside},
    )


def _separated(first: Estimate, model: LatentMarkov) -> tuple[LatentMarkov, LatentMarkov]:
    """The model without its statements about the measurement, and the first's with only those."""
    earlier, structure = first.model, first.structure
    assert isinstance(earlier, LatentMarkov)
    if (model.states, model.measurement) != (earlier.states, earlier.measurement):
        raise ModelError(
            f"the model must have the first step's states and measurement, {earlier.states} and "
            f"{list(earlier.measurement)}; change only its chain and classes"
        )
    values = structure.generic_values()
    names = {f"response_{item}" for table in structure.tables for item in table.items}
    for part in structure.measurement:
        names |= {*part.report(values), *(p.name for p in part.parameters)}
    own, given = (_constraints(x, names, True) for x in (model, earlier))
    for what in ("fixed", "equal", "priors"):
        if getattr(own, what) not in (None, getattr(given, what)):
            raise ModelError(
                f"the measurement is held at the first step's, so {what} cannot change it now; "
                "put that in the first step's model"
            )
    return _constraints(model, names, False), given


def on_items(first: Estimate, model: LatentMarkov, panel: Panel) -> Holding:
    """The two-step method (Bakk and Kuha, 2018)."""
    chain, given = _separated(first, model)
    model = dataclasses.replace(
        chain,
        quadrature=given.quadrature,
        fixed={**(chain.fixed or {}), **(given.fixed or {})},
        equal=(*(chain.equal or ()), *(given.equal or ())),
        priors={**(chain.priors or {}), **(given.priors or {})},
    )
    bound, earlier = bind(model, panel, first.structure.schema), first.structure
    measured = _measured(bound.structure)
    for new, old in zip(measured, _measured(earlier), strict=True):
        same = new.dims == old.dims and all(
            bound.structure.coords[dim].equals(earlier.coords[dim]) for dim in new.dims
        )
        if not same or (new.free & ~old.free).any():
            raise ModelError(
                f"the first step has no {new.name!r} for some occasions or states of this model; "
                "give both steps the same times, lags and zeros in fixed"
            )

    def values(theta: Floats) -> Floats:
        found = earlier.values(theta)
        return np.concatenate([np.empty(0), *(p.unconstrain(found[p.name]) for p in measured)])

    def influence() -> Influence:
        assert isinstance(first, Maximum)
        known = first.uncertainty
        return influence_of(first) @ known.slopes(
            lambda thetas: np.array([*map(values, thetas)]), known.regular
        )

    return Holding(bound, panel, values, influence)


def on_modal_states(first: Estimate, model: LatentMarkov, panel: Panel) -> Holding:
    """The three-step method with the ML correction (Vermunt, 2010)."""
    model, k = _separated(first, model)[0], model.states
    check_first(first, _TWO_STEP)
    if any(family.about_missing for family in model.measurement):
        raise ModelError(f"modal states do not say why responses are missing; {_TWO_STEP}")
    if traits(model.transition).exact:
        raise ModelError(f"modal states can be wrong, and exact ones must be certain; {_TWO_STEP}")
    # The rates of error depend on the gaps, so they are found from the panel that they are for.
    structure, other = first.read(panel)
    grid, cells = other.panel.grid, np.flatnonzero(answered_cells(other))
    counted, waves = grid.cell_weights()[cells] > 0, row_places(panel)[1][grid.row[cells]]
    asked = np.unique(waves[counted])
    # Each wave has rates of its own. Late visits are too few for that.
    by_time = len(asked) > 1 and (panel.align != "visits" or measured_by_time(first.model))
    strata = np.minimum(np.searchsorted(asked, waves), len(asked) - 1) * by_time
    modal = Modal(first, other, cells[counted], strata[counted])
    states = modal.states(Patterns(structure, other, cells, strata))

    name, column = "modal_state", np.full(len(panel.frame), np.nan)
    while name in panel.frame:
        name += "_"
    column[grid.row[cells]] = states + 1
    panel = copy.copy(panel)
    panel.frame = panel.frame.assign(**{name: column})
    family = Categorical(name, by_time, levels=list(range(1, k + 1)))
    bound = bind(dataclasses.replace(model, measurement=(family,)), panel)
    (rates,) = _measured(bound.structure)
    with noting(silent=True):
        columns = chain_columns(modal, *read_other(bound.structure, panel))
    with noting() as doubts:
        check_gaps(modal, columns, _TWO_STEP)
    bound.notes = [*bound.notes, *doubts]
    used = np.searchsorted(asked, bound.structure.schema.asked[name])

    def entries(log_counts: Floats) -> Floats:
        return rates.unconstrain(error_rates(log_counts)[used if by_time else 0], _LEAST_RATE)

    def influence() -> Influence:
        middle = modal.log_counts(modal.theta)
        steps = 1e-5 * np.eye(middle.size).reshape(-1, *middle.shape)
        slopes = np.array([entries(middle + x) - entries(middle - x) for x in steps]) / 2e-5
        slopes = slopes.reshape(*middle.shape, -1)
        return Influence.of(modal.share(modal.theta, slopes)) + modal.inherited(slopes)

    return Holding(bound, panel, lambda theta: entries(modal.log_counts(theta)), influence)
