"""The distribution of the first state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayeslm.parts.base import Context, Part
from bayeslm.parts.baselines import Free, Stationary, Uniform
from bayeslm.parts.conditional import Conditional, Layout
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

    Examples
    --------
    >>> Initial(formula="age + C(region)")
    Initial(formula='age + C(region)')
    """

    pattern: Literal["free", "uniform", "stationary"] = "free"
    formula: str | None = None
    link: Literal["multinomial", "global", "probit"] = "multinomial"

    def __post_init__(self) -> None:
        self._choice("pattern", ["free", "uniform", "stationary"])
        self._choice("link", ["multinomial", "global", "probit"])
        self._formula()
        if self.pattern != "free" and (self.formula or self.link != "multinomial"):
            raise self._refuse(
                f"the {self.pattern} pattern leaves nothing for a formula or a link to act on; "
                'use pattern="free"'
            )


def initial_table(initial: Initial, context: Context, chain: Part) -> Part:
    """The table of first states, beside the ``chain``'s table of moves."""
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
        assert isinstance(chain, Conditional)
        return Stationary(context, layout, chain)
    if initial.pattern == "uniform":
        return Uniform(context, layout)
    return Free(context, layout, np.ones(context.states))
