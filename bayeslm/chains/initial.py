"""The distribution of the first state."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from bayeslm.hints import Matrix
from bayeslm.parts.base import Context, Part, Table
from bayeslm.parts.baselines import Free, Stationary, Uniform
from bayeslm.parts.conditional import Layout
from bayeslm.parts.designs import Coefficients, Designed, as_matrix
from bayeslm.parts.groups import by_group
from bayeslm.parts.links import Link
from bayeslm.parts.spec import Spec


@dataclass(frozen=True, repr=False)
class Initial(Spec):
    """The initial probabilities, pi_u.

    Parameters
    ----------
    pattern
        ``"free"``, ``"uniform"``, or ``"stationary"`` (that of the transition matrix).
    formula
        Covariates, taken at the chain's first occasion.
    link
        ``"multinomial"``: logits against state 1, with slopes by state. ``"global"`` or
        ``"probit"``: the logit or probit of P(state >= u), with one slope vector.
    design
        A matrix V with one row for each state after the first: the intercepts are V delta.
    by
        A column, in each of whose groups all of these have their own values.

    Examples
    --------
    >>> Initial(formula="age + C(region)")
    Initial(formula='age + C(region)')
    """

    pattern: Literal["free", "uniform", "stationary"] = "free"
    formula: str | None = None
    link: Literal["multinomial", "global", "probit"] = "multinomial"
    _: KW_ONLY
    design: Matrix | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        self._choice("pattern", ["free", "uniform", "stationary"])
        self._choice("link", ["multinomial", "global", "probit"])
        self._formula()
        self._matrix("design")
        if self.design is not None:
            as_matrix("Initial: design", self.design)
        if self.pattern != "free" and len(self._given()) > 1:
            raise self._refuse(
                f"the {self.pattern} pattern leaves nothing for a formula, a link, a design or "
                'groups to act on; use pattern="free"'
            )


def with_initial(
    initial: Initial, context: Context, moves: list[Part], by: str | None
) -> list[Part]:
    """A chain's parts: those of the first states, and then its ``moves``, ``by`` some groups."""
    if initial.pattern == "stationary":
        return by_group([*_parts(initial, context, moves[-1]), *moves], context, by)
    first = by_group(_parts(initial, context, moves[-1]), context, initial.by)
    return [*first, *by_group(moves, context, by)]


def _parts(initial: Initial, context: Context, chain: Part) -> list[Part]:
    layout = Layout(
        "initial",
        "initial",
        Link(initial.link, np.ones(context.states, dtype=bool)),
        ("state",),
        slope_dims=("state",) if initial.link == "multinomial" else (),
        terms="initial" if initial.formula else None,
        by_class=initial.pattern != "uniform",
    )
    if initial.pattern == "stationary":
        assert isinstance(chain, Table)
        return [Stationary(context, layout, chain)]
    if initial.pattern == "uniform":
        return [Uniform(context, layout)]
    if initial.design is None or context.states == 1:
        return [Free(context, layout, np.ones(context.states))]
    beta = Coefficients(context, "initial_beta", as_matrix("Initial: design", initial.design))
    table = Designed(context, layout, np.full(context.states, 1 / context.states), beta)
    beta.finish("Initial: design", "state, without the first")
    return [beta, table]
