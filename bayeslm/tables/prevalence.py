"""The shares of the states that the visits themselves show, to set beside the model's."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.decoding.decoder import Decoder
from bayeslm.estimates.durations import absorbing
from bayeslm.families.base import answered
from bayeslm.hints import Group
from bayeslm.model.description import items_of
from bayeslm.model.endings import shown_in
from bayeslm.model.groups import Memberships, chosen_groups
from bayeslm.model.moments import elapsed_of


def _running(times: Floats, values: Floats, limits: Floats, side: str = "right") -> Floats:
    """The sums of the ``values`` whose ``times`` are up to each limit; on the "left", below it."""
    order = np.argsort(times, kind="stable")
    sums = np.cumsum(np.concatenate([np.zeros((1, *values.shape[1:])), values[order]]), axis=0)
    places: Ints = np.searchsorted(times[order], limits, side)  # type: ignore[call-overload]
    return sums[places]


def observed_shares(decoder: Decoder, thetas: Floats, elapsed: Floats, group: Group) -> Floats:
    """As (span, state), and NaN where nobody was seen.

    Those seen to enter an absorbing state are counted by Aalen and Johansen's estimate, since
    others leave the study sooner than the dead do. The rest are shared out as at the visits within
    half a typical gap, by their probabilities given the responses.
    """
    structure, observations, cells = decoder.structure, decoder.observations, decoder.cells
    assert structure.timing is not None
    grid, members = (
        observations.panel.grid,
        Memberships(observations.panel, structure.schema.groups),
    )
    weights = grid.cell_weights()[cells] * members.among(
        chosen_groups(members.groups, group), cells
    )
    subject, when = grid.subject_of(cells), elapsed_of(observations)[cells]
    counts = decoder.local(thetas) * weights[:, None]
    ended = shown_in(structure, observations, absorbing(structure))[cells]
    last = observations.stop - 1
    np.minimum.at(last, subject[ended], cells[ended])
    final = cells == last[subject]

    given = [answered(observations.responses[item][cells]) for item in items_of(structure.model)]
    seen = np.logical_or.reduce(given) & ~ended & (cells <= last[subject])
    alive = np.zeros(len(last))
    np.maximum.at(alive, subject[seen], when[seen])
    # An entry that only a visit shows is put halfway back to the visit before.
    found_later = ended & ~shown_in(structure, observations, structure.timing.exact)[cells]
    when = np.where(found_later, (alive[subject] + when) / 2, when)
    # Subtracting each subject's first time must not part times that are the same.
    digits = 8 - int(np.log10(structure.timing.pace))
    when, elapsed = when.round(digits), elapsed.round(digits)

    times, which = np.unique(when[final & ended], return_inverse=True)
    entries = np.zeros((len(times), counts.shape[1]))
    np.add.at(entries, which, counts[final & ended])
    at_risk = weights[final].sum() - _running(when[final], weights[final], times, "left")
    hazards = entries / np.maximum(at_risk, 1e-300)[:, None]
    before = np.cumprod(np.append(1, 1 - hazards.sum(axis=1)))[:-1]
    absorbed = _running(times, hazards * before[:, None], elapsed)

    half = np.minimum(elapsed, structure.timing.pace / 2)
    near = _running(when[seen], counts[seen], elapsed + half)
    near -= _running(when[seen], counts[seen], elapsed - half, "left")
    total = near.sum(axis=1, keepdims=True)
    living = near / np.where(total > 1e-9 * weights.max(), total, np.nan)
    return np.asarray(absorbed + np.maximum(1 - absorbed.sum(axis=1, keepdims=True), 0) * living)
