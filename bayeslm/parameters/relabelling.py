"""A renumbering of the states and classes, at all occasions or at some."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats, Ints

STATE_AXES = ("state", "from_state", "to_state")
CLASS_AXES = ("cluster_class", "mover_class", "from_class", "to_class")


def is_period(dim: str) -> bool:
    return dim == "period" or dim.endswith("time")


class Timeline(NamedTuple):
    """The occasions at which chains start, into which they move, and at which items are asked."""

    starts: Ints
    moves: Ints
    asked: dict[str, list[int]]


class Use(NamedTuple):
    """The occasions whose states one axis of a part refers to, and its period at each."""

    occasions: Ints
    periods: Ints


@dataclass(frozen=True)
class Relabelling:
    """New state u is old state ``states[u]``, and so for classes. ``flip`` negates loadings."""

    states: tuple[int, ...]
    classes: tuple[int, ...]
    flip: bool = False
    #: The occasions at which the states are renumbered, unless that is all of them.
    occasions: frozenset[int] | None = None
    #: The observed group in which anything is renumbered, unless that is all of them.
    group: int | None = None
    #: As one table sees that: for each axis over states, whether each period is renumbered.
    reach: tuple[tuple[str, tuple[bool, ...]], ...] = ()

    @property
    def keeps_states(self) -> bool:
        """Whether the states that a table's probabilities lead to stay as they are."""
        untouched = not any(dict(self.reach).get("to_state", [True]))
        return untouched or self.states == tuple(range(len(self.states)))

    @property
    def reverses_states(self) -> bool:
        return not self.keeps_states and self.states == tuple(range(len(self.states)))[::-1]

    def apply(self, array: Floats, dims: tuple[str, ...]) -> Floats:
        """Reorder the axes of ``array`` that run over states or classes."""
        for axis, dim in enumerate(dims):
            if dim in STATE_AXES:
                moved, reached = (
                    np.take(array, self.states, axis),
                    dict(self.reach).get(dim, [True]),
                )
                if len(set(reached)) > 1:
                    shape = [-1 if is_period(other) else 1 for other in dims]
                    array = np.where(np.reshape(reached, shape), moved, array)
                elif reached[0]:
                    array = moved
            elif dim == "previous_state":
                array = np.take(array, [0, *(u + 1 for u in self.states)], axis)
            elif dim in CLASS_AXES:
                array = np.take(array, self.classes[: array.shape[axis]], axis)
        return array
