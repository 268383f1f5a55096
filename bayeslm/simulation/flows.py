"""Draws moves in continuous time."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.model.intervals import chained
from bayeslm.parts.base import choose

_HALVINGS = 36


def flow(
    rng: np.random.Generator, rates: Floats, spent: Floats, states: Ints, exact: Bools
) -> tuple[Ints, Floats]:
    """The states at the ends of some intervals, and how far into each an ``exact`` one is entered.

    ``rates`` is (interval, period, from, to), and ``spent`` the time in each period.
    """
    each = np.arange(len(states))
    chances = chained(rates, spent)[each, states]
    reached, entered = choose(rng, chances), np.zeros(len(states))
    if (ended := exact[reached]).any():
        # The chance of having entered by some time is the distribution function of that time.
        rates, spent, move = rates[ended], spent[ended], (states[ended], reached[ended])
        target = (1 - rng.random(len(rates))) * chances[each, reached][ended]
        before, (low, high) = np.cumsum(spent, axis=1) - spent, np.outer([0, 1], spent.sum(axis=1))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            so_far = chained(rates, np.clip(middle[:, None] - before, 0, spent))
            early = so_far[np.arange(len(rates)), *move] >= target
            low, high = np.where(early, low, middle), np.where(early, middle, high)
        entered[ended] = high
    return reached, entered
