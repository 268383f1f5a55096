"""The moves between states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.chains.base import Chain, Setting, Traits
from bayeslm.chains.initial import Initial, with_initial
from bayeslm.errors import DataError, ModelError
from bayeslm.hints import Label, Matrix
from bayeslm.kernel.trace import zeros
from bayeslm.limits import check_limit
from bayeslm.parts.base import Context, Part, StateSpace
from bayeslm.parts.baselines import Equal, Free, Independent, normalised
from bayeslm.parts.conditional import Layout
from bayeslm.parts.designs import Coefficients, Designed, Linear, as_matrix
from bayeslm.parts.links import Link
from bayeslm.plain import freeze, numbers

Pattern: TypeAlias = Literal[
    "free", "tridiagonal", "upper", "equal", "symmetric", "identity", "independent"
]


@dataclass(frozen=True, repr=False)
class Transition(Chain):
    """The transition probabilities, pi(v | u).

    Parameters
    ----------
    pattern
        ``"free"``, ``"tridiagonal"`` (moves to neighbours), ``"upper"`` (moves up), ``"equal"``
        (one chance for all moves), ``"symmetric"``, ``"identity"`` (no moves), ``"independent"``
        (every row the same), or a square mask with 1 for each possible cell.
    by_time
        One matrix for each occasion moved into.
    breaks
        Times after which the matrix changes: ``[2]`` gives one matrix for moves into occasions
        whose time is at most 2, and another for later ones.
    formula
        Covariates, taken at the occasion moved into. All periods share the slopes.
    link
        ``"multinomial"`` (against staying; slopes by move), ``"difference"`` (slopes
        gamma_u - gamma_v), ``"global"`` or ``"probit"`` (one slope vector), or ``"linear"``
        (the moves' probabilities are ``design @ delta``).
    design
        One row for each logit, or under the linear link for each move to another state, ordered
        by origin and then destination. With periods, give either the rows of all periods, which
        then share the coefficients, or those of one.
    order
        2 makes a move depend on the two last states.
    by
        A column, in each of whose groups the moves have their own parameters.

    Examples
    --------
    >>> Transition(pattern="tridiagonal", breaks=[3])
    Transition(pattern='tridiagonal', breaks=[3])
    """

    pattern: Pattern | Matrix = "free"
    by_time: bool = False
    breaks: Sequence[Label] | Array = ()
    formula: str | None = None
    link: Literal["multinomial", "difference", "global", "probit", "linear"] = "multinomial"
    design: Matrix | None = None
    order: int = 1
    _: KW_ONLY
    by: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.pattern, str):
            self._choice("pattern", get_args(Pattern))
        else:
            self._set("pattern", self._checked_mask())
        self._choice("link", ["multinomial", "difference", "global", "probit", "linear"])
        self._flags("by_time")
        self._set("breaks", self._labels("breaks", self.breaks))
        self._formula()
        self._count("order")
        self._matrix("design")
        if self.design is not None:
            as_matrix("Transition: design", self.design)
        tied = self.pattern in ("equal", "symmetric")
        independent = self.pattern == "independent"
        refusals = {
            "by_time already gives each occasion a matrix; drop it or breaks": (
                self.by_time and self.breaks
            ),
            "order must be 1 or 2": self.order > 2,
            "the linear link needs a design": self.link == "linear" and self.design is None,
            "covariates could push the linear link out of 0..1; choose another link": (
                self.link == "linear" and self.formula
            ),
            "the difference link is about slopes; give a formula": (
                self.link == "difference" and not self.formula
            ),
            f"the {self.pattern} pattern ties the probabilities itself; drop link and design": (
                tied and (self.link != "multinomial" or self.design is not None)
            ),
            "under the independent pattern no move depends on a past state; drop order, design "
            "and the difference link, since its slopes are by destination already": (
                independent
                and (self.order > 1 or self.design is not None or self.link == "difference")
            ),
            "covariates would break the symmetry; choose another pattern": (
                self.pattern == "symmetric" and self.formula
            ),
            "under the identity pattern nobody moves, so no other option has a meaning": (
                self.pattern == "identity" and len(self._given()) > 1
            ),
            "the equal pattern does not depend on states, so it has no second order": (
                self.pattern == "equal" and self.order == 2
            ),
            "a symmetric or linear matrix has no second order; use a mask or a logit design": (
                (self.pattern == "symmetric" or self.link == "linear") and self.order == 2
            ),
            "by time, some second-order cells could never be reached; use breaks or a formula": (
                self.by_time and self.order == 2
            ),
        }
        for reason, applies in refusals.items():
            if applies:
                raise self._refuse(reason)

    def _checked_mask(self) -> object:
        mask = np.array(numbers("Transition: a pattern that is not a name", self.pattern, 2))
        if mask.ndim != 2 or len(mask) != mask.shape[1] or not np.isin(mask, [0, 1]).all():
            raise self._refuse("a mask must be a square matrix of 0 and 1")
        if not mask.any(axis=1).all():
            state = mask.any(axis=1).argmin() + 1
            raise self._refuse(
                f"row {state} of the mask is empty, so state {state} leads nowhere; "
                "put a 1 on its diagonal to make it absorbing"
            )
        if self.link == "linear" and not mask.diagonal().all():
            raise self._refuse("under the linear link, the mask must allow staying in every state")
        return freeze(mask.astype(int))

    def _mask(self, states: int) -> Bools:
        if not isinstance(self.pattern, str):
            return np.array(self.pattern, dtype=bool)
        step = np.arange(states) - np.arange(states)[:, None]
        masks = {"tridiagonal": abs(step) <= 1, "upper": step >= 0, "identity": step == 0}
        return masks.get(self.pattern, np.ones((states, states), dtype=bool))

    def _traits(self) -> Traits:
        still, dated = self.pattern == "identity", self.by_time or bool(self.breaks)
        even = not (self.by_time or still or self.pattern == "independent")
        shifted = dated and self.link in ("global", "probit")
        return Traits(self.by_time, dated, even, still, shifted, self.order)

    def _check(self, setting: Setting) -> None:
        if not isinstance(self.pattern, str) and len(self.pattern) != setting.states:
            size = len(self.pattern)
            raise self._refuse(
                f"the mask is {size} by {size}, but the model has {setting.states} states"
            )
        mask = self._mask(setting.states).astype(float)
        if self.formula and setting.states > 1:
            rivals = np.linalg.matrix_power(
                (mask.T @ mask > 0) + np.eye(setting.states), setting.states
            )
            if mask.sum() == setting.states or (self.link == "difference" and not rivals.all()):
                raise self._refuse(
                    "the mask leaves some states no rival destination, so their slopes would "
                    "have no effect; drop the formula, or use the multinomial link"
                )
        if self.order == 2:
            check_limit("states of a second-order chain", setting.states, "use fewer")
        if setting.initial.pattern != "stationary":
            return
        if self.by_time or self.breaks or self.formula or self.order > 1 or setting.stayers:
            raise self._refuse(
                "a stationary start needs one first-order matrix; drop by_time, breaks, formula, "
                'order and stayers, or use Initial(pattern="free")'
            )
        paths = np.linalg.matrix_power(mask + np.eye(setting.states), setting.states)
        if not paths.all():
            raise self._refuse(
                "a stationary start needs a pattern in which every state can reach every other; "
                'use Initial(pattern="free")'
            )

    def _space(self, states: int) -> StateSpace:
        return SecondOrder(states) if self.order == 2 else StateSpace(states)

    def _periods(self, times: pd.Index, first: int) -> tuple[pd.Index, Ints]:
        """The periods' labels, and the period of the move into each occasion."""
        if self.by_time:
            return times[first + 1 :], np.maximum(np.arange(len(times)) - first - 1, 0)
        ends = sorted((_occasions_up_to(times, value), str(value)) for value in self.breaks)
        counts, names = zip(*ends, strict=True)
        if (np.diff([first + 1, *counts, len(times)]) <= 0).any():
            raise self._refuse(
                f"breaks {list(self.breaks)} leave a period without any move; the moves go into "
                f"the times {times[first + 1]} to {times[-1]}"
            )
        labels = [*(f"to {name}" for name in names), f"after {names[-1]}"]
        return pd.Index(labels), np.searchsorted(counts, np.arange(len(times)), side="right")

    def _parts(self, context: Context, initial: Initial) -> list[Part]:
        k, schema = context.states, context.schema
        mask = self._mask(k)
        dims: tuple[str, ...] = ("from_state", "to_state")
        shape = mask.shape
        if self.order == 2:
            dims, shape = (context.axis("previous_state", range(k + 1)), *dims), (k + 1, k, k)
        name = self.link if self.link in ("global", "probit") else "multinomial"
        independent = self.pattern == "independent"
        shared = name != "multinomial" or self.pattern == "equal"
        layout = Layout(
            "transition",
            "transition",
            Link(name, np.broadcast_to(mask, shape), 0 if independent else np.arange(k)),
            dims,
            slope_dims=() if shared else dims[-1:] if independent else dims[-2:],
            difference=self.link == "difference",
            terms="transition" if self.formula else None,
            by_class=True,
            shifts_by_period=context.shifts_by_period,
            stayers=context.stayers,
        )
        if self.order == 2:
            # After a move that the mask forbids, nothing is ever observed: fix those rows.
            reachable = np.vstack([np.ones(k, dtype=bool), mask])[..., None]
            first = np.eye(k, dtype=bool)[Link(name, mask, np.arange(k)).reference]
            layout.link = Link(name, np.where(reachable, mask, first), np.arange(k))
        if (mask.sum() > k) and len(schema.times) - schema.first < 2:
            raise DataError(
                "the chain has only one occasion, so no move can be estimated; check the time "
                'column, or use Transition(pattern="identity") for a latent class model'
            )
        if (self.by_time or self.breaks) and len(schema.times) - schema.first > 1:
            labels, layout.period_of = self._periods(schema.times, schema.first)
            layout.period_dim = context.axis("period", labels)
        parts = self._tables(context, layout, normalised((1 + 9 * np.eye(k)) * layout.link.mask))
        return with_initial(initial, context, parts, self.by)

    def _tables(self, context: Context, layout: Layout, start: Floats) -> list[Part]:
        k = context.states
        if k == 1:
            return [Free(context, layout, start)]
        if self.pattern == "equal":
            return [Equal(context, layout)]
        if self.pattern == "independent":
            return [Independent(context, layout)]
        if self.pattern == "symmetric":
            moves = [{u, v} for u in range(k) for v in range(k) if u != v]
            pairs = [[move == set(pair) for pair in combinations(range(k), 2)] for move in moves]
            return [Linear(context, layout, np.array(pairs, dtype=float), shown=False)]
        if self.design is None:
            return [Free(context, layout, start, normalised(1.0 * layout.link.mask))]
        design = as_matrix("Transition: design", self.design)
        if self.link == "linear":
            return [Linear(context, layout, design, shown=True)]
        beta = Coefficients(context, "transition_beta", design)
        table = Designed(context, layout, start, beta)
        beta.finish("Transition: design", "period, origin and destination, without the reference")
        return [beta, table]


def _occasions_up_to(times: pd.Index, value: Label) -> int:
    if value in times.tolist():
        return int(times.tolist().index(value)) + 1
    try:
        if isinstance(times, pd.DatetimeIndex):
            return int((times <= pd.Timestamp(value)).sum())
        if times.dtype.kind in "iuf":
            return int((times <= value).sum())
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"Transition: the break {value!r} is not one of the times, {times.tolist()[:12]}"
    )


class SecondOrder(StateSpace):
    """The kernel's states are pairs (previous, present), where previous 0 means none yet."""

    def __init__(self, states: int) -> None:
        self.k = states
        self.state = np.tile(np.arange(states), states + 1)

    def initial(self, probabilities: Array) -> Array:
        return np.concatenate([probabilities, zeros(self.k**2, probabilities)])

    def transition(self, probabilities: Array) -> Array:
        k = self.k
        pairs = zeros((k + 1, k, k + 1, k), probabilities)
        for u in range(k):
            pairs[:, u, u + 1, :] = probabilities[:, u, :]
        return pairs.reshape(len(self.state), len(self.state))
