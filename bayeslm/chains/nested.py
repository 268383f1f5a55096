"""A chain over days, and within each day a chain over signals that depends on the day's state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeslm.arrays import Array
from bayeslm.chains.base import Chain, Setting
from bayeslm.chains.initial import Initial
from bayeslm.errors import DataError
from bayeslm.kernel.trace import zeros
from bayeslm.parameters import Simplex, one_pseudo_observation
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.parts.base import Context, Part, Table, Values, Variable
from bayeslm.parts.baselines import normalised


@dataclass(frozen=True, repr=False)
class Nested(Chain):
    """Two chains, one inside the other; give it as a model's ``transition``.

    The occasions come in blocks, such as days. An outer chain moves between blocks. Inside a block
    an inner chain starts afresh, with initial and transition probabilities that depend on the outer
    state. The model's states are the pairs: with 4 states and ``outer_states=2``, states 1 and 2
    are the inner states of outer state 1, and states 3 and 4 those of outer state 2.

    Parameters
    ----------
    outer_states
        The number of outer states, which must divide the model's number of states.
    occasions
        The number of occasions in each block.

    Examples
    --------
    >>> Nested(outer_states=2, occasions=9)
    Nested(outer_states=2, occasions=9)
    """

    outer_states: int
    occasions: int
    formula = None
    by = None

    def __post_init__(self) -> None:
        self._count("outer_states")
        self._count("occasions", least=2)

    def _check(self, setting: Setting) -> None:
        if setting.states % self.outer_states:
            raise self._refuse(
                f"states counts the pairs of an outer and an inner state, so it must be a multiple "
                f"of outer_states, {self.outer_states}, not {setting.states}"
            )
        if setting.initial != Initial() or setting.clustered or setting.lagged:
            raise self._refuse(
                "the two chains have free probabilities and start with the first block; "
                "drop initial, clusters and lag()"
            )

    def _parts(self, context: Context, initial: Initial) -> list[Part]:
        n_times = len(context.schema.times)
        if n_times % self.occasions:
            raise DataError(
                f"the panel has {n_times} occasions, which is not a whole number of blocks of "
                f"{self.occasions}; add an empty row for any occasion that nobody has"
            )
        moves = _Moves(context, self.outer_states, self.occasions)
        return [_Start(moves), moves]


class _Moves(Table):
    """Owns both chains. Its two periods are the moves within a block and those between blocks."""

    name = role = "transition"
    groups = (1, 2, 1)

    def __init__(self, context: Context, outer: int, occasions: int) -> None:
        self.outer, self.inner, self.occasions = outer, context.states // outer, occasions
        context.axis("period", ["within", "between"])
        self.parameters = []
        for level, lead, size in (("outer", (), outer), ("inner", ("outer_state",), self.inner)):
            dims = [context.numbered(f"{x}{level}_state", size) for x in ("", "from_", "to_")]
            for name, own, start in (
                ("initial", dims[:1], np.ones(size)),
                ("transition", dims[1:], 1 + 6 * np.eye(size)),
            ):
                start = np.broadcast_to(normalised(start), (outer,) * len(lead) + start.shape)
                prior = one_pseudo_observation(np.ones(size, dtype=bool))
                self.parameters.append(
                    Simplex(
                        f"{level}_{name}", (*lead, *own), start, prior, spread=0.7, closed_form=True
                    )
                )

    def period(self, occasions: Array) -> Array:
        return (occasions % self.occasions == 0).astype(int)

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        shape = (self.outer, self.inner) * 2
        within = zeros(shape, values["inner_transition"])
        for d in range(self.outer):
            within[d, :, d, :] = values["inner_transition"][d]
        between = values["outer_transition"][:, None, :, None] * values["inner_initial"]
        return np.array([within.ravel(), np.broadcast_to(between, shape).ravel()]), np.empty((0, 0))

    def profile(self, base: Array, linear: Array) -> Array:
        return base.reshape(self.outer * self.inner, -1)

    def summaries(self, profile: Array) -> dict[str, Variable]:
        return {
            "transition": Variable(("period", "from_state", "to_state"), profile[..., 0, :, :, :])
        }

    def report(self, values: Values) -> dict[str, Variable]:
        return {p.name: Variable(p.dims, values[p.name]) for p in self.parameters}

    def allows(self, order: Relabelling) -> bool:
        blocks = np.reshape(order.states, (self.outer, self.inner)) // self.inner
        return bool((blocks == blocks[:, :1]).all())

    def relabel(self, values: Values, order: Relabelling) -> Values:
        outer, inner = np.divmod(np.reshape(order.states, (self.outer, self.inner)), self.inner)
        day = outer[:, 0]
        return {
            "outer_initial": values["outer_initial"][day],
            "outer_transition": values["outer_transition"][np.ix_(day, day)],
            "inner_initial": values["inner_initial"][outer, inner],
            "inner_transition": values["inner_transition"][
                outer[..., None], inner[..., None], inner[:, None, :]
            ],
        }

    def arrange(self, scores: Array) -> tuple[int, ...]:
        blocks = scores.reshape(self.outer, self.inner)
        days = np.argsort(blocks.mean(axis=1), kind="stable")
        within = np.argsort(blocks[days], axis=1, kind="stable")
        return tuple((days[:, None] * self.inner + within).ravel().tolist())


class _Start(Table):
    name = role = "initial"

    def __init__(self, moves: _Moves) -> None:
        self.parameters, self.moves = [], moves

    def period(self, occasions: Array) -> Array:
        """A chain can start only where a block does."""
        return self.moves.period(occasions) - 1

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        pairs = values["outer_initial"][:, None] * values["inner_initial"]
        return pairs.reshape(1, -1), np.empty((0, 0))

    def profile(self, base: Array, linear: Array) -> Array:
        return base

    def summaries(self, profile: Array) -> dict[str, Variable]:
        return {"initial": Variable(("state",), profile[..., 0, 0, :])}
