"""Responses with free probabilities in each state."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from bayeslm.families.base import Family, item_layout, starting_responses
from bayeslm.hints import Items, Levels, Matrix, Slopes
from bayeslm.parts.base import Context, Part
from bayeslm.parts.baselines import Free, Monotone
from bayeslm.parts.designs import Coefficients, Designed, as_matrix


class _Designable(Family, listed=False):
    """A family that can take its logits from a design matrix."""

    design: Matrix | None
    inequalities: Matrix | None

    def _check_design(self) -> None:
        self._matrix("design")
        self._matrix("inequalities")
        if self.design is None:
            if self.inequalities is not None:
                raise self._refuse("inequalities are on the coefficients of a design; give design")
            return
        columns = as_matrix(f"{type(self).__name__}: design", self.design).shape[1]
        if self.inequalities is not None and np.array(self.inequalities).shape[1:] != (columns,):
            raise self._refuse(
                f"inequalities must have {columns} columns, like the design, "
                f"not the shape {np.array(self.inequalities).shape}"
            )

    def _designed(self, context: Context, terms: str | None, link: str) -> list[Part]:
        what = f"{type(self).__name__}: design"
        assert self.design is not None
        design = as_matrix(what, self.design)
        beta = Coefficients(context, context.claim("response_beta"), design, self.inequalities)
        for item in self.items:
            layout = item_layout(context, item, link, terms, self)
            Designed(context, layout, starting_responses(context, item)[0], beta)
        beta.finish(what, "item, occasion (with by_time), state and category after the first")
        return [beta, *beta.tables]


@dataclass(frozen=True, repr=False)
class Categorical(_Designable):
    """Categorical items with their own probabilities, phi(y | u), in each state.

    Parameters
    ----------
    items
        A column name, or a list of them.
    by_time
        Give each occasion its own probabilities.
    formula
        Covariates. The logits against the first category then have intercepts by state and
        slopes by item and category.
    monotone
        Require that P(Y >= y) does not fall as the state rises (with a formula, at the mean
        covariates).
    levels
        The categories in order: one list for all items, or a dictionary by item.
    design, inequalities
        Matrices Z and K: the logits are Z beta, with K beta >= 0. Z has one row for each item,
        occasion (with ``by_time``), state and category after the first, in that order.
    random_intercept
        Add one standard normal effect for each subject to the logits, with a loading by item.
    slopes
        ``"state"`` gives each state slopes of its own, and ``"shared"`` gives all the items the
        same ones. A list combines them.
    by
        A column, in each of whose groups the family has its own parameters.

    Examples
    --------
    >>> Categorical(["smoke", "drink"], by_time=True)
    Categorical(items=['smoke', 'drink'], by_time=True)
    """

    items: Items
    by_time: bool = False
    formula: str | None = None
    monotone: bool = False
    _: KW_ONLY
    levels: Levels | None = None
    design: Matrix | None = None
    inequalities: Matrix | None = None
    random_intercept: bool = False
    slopes: Slopes = ()
    by: str | None = None

    def __post_init__(self) -> None:
        self._check_items()
        self._flags("by_time", "monotone", "random_intercept")
        self._check_design()
        if self.monotone and self.design is not None:
            raise self._refuse("with a design, state the order in inequalities, not monotone")

    def _ordered(self, item: str) -> bool:
        return self.monotone

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        if self.design is not None:
            return self._designed(context, terms, "multinomial")
        parts: list[Part] = []
        for item in self.items:
            layout = item_layout(context, item, "multinomial", terms, self)
            start, neutral = starting_responses(context, item)
            if self.monotone and start.shape[1] > 1:
                parts.append(Monotone(context, layout, start))
            else:
                parts.append(Free(context, layout, start, neutral))
        return parts
