"""Moves in continuous time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats
from bayeslm.chains.base import Chain, Setting, Traits
from bayeslm.chains.initial import Initial, with_initial
from bayeslm.data.clock import on_clock
from bayeslm.errors import DataError, ModelError
from bayeslm.formulas import check_formula
from bayeslm.hints import Label, Matrix
from bayeslm.kernel.exponential import exponential
from bayeslm.kernel.trace import exp, is_zero, log, zeros
from bayeslm.parameters import Positive
from bayeslm.parameters.priors import Prior
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.parts.base import Context, Given, Part, Table, Timing, Values, Variable
from bayeslm.parts.conditional import slopes
from bayeslm.plain import freeze, numbers

Pattern: TypeAlias = Literal["free", "tridiagonal", "upper", "progressive"]
_MOVES = ("from_state", "to_state")


@dataclass(frozen=True, repr=False)
class Rates(Chain):
    """Moves at any moment, at the rates q_uv: P(t) = exp(tQ), with log q_uv = a_uv + x'b_uv.

    Rates are per unit of the panel's time, and per year if that holds dates.

    Parameters
    ----------
    pattern
        The moves that can happen directly: ``"free"``, ``"tridiagonal"`` (to neighbours),
        ``"upper"`` (up), ``"progressive"`` (up by one), or a square mask with 1 for each. The
        mask's diagonal is ignored.
    formula
        Covariates, taken at the row that starts an interval. All periods share the slopes.
    exact
        The numbers of the absorbing states whose time of entry is known, such as death. A named
        pattern has no moves out of them.
    breaks
        The times at which the rates change.
    by
        A column, in each of whose groups the moves have their own parameters.

    Examples
    --------
    >>> Rates("upper", formula="age", exact=[3])
    Rates(pattern='upper', formula='age', exact=[3])
    """

    pattern: Pattern | Matrix = "free"
    formula: str | None = None
    exact: Sequence[int] | Array = ()
    breaks: Sequence[Label] | Array = ()
    by: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.pattern, str):
            self._choice("pattern", get_args(Pattern))
        else:
            mask = np.array(numbers("Rates: a pattern that is not a name", self.pattern, 2))
            if mask.ndim != 2 or len(mask) != mask.shape[1]:
                raise self._refuse("a mask must be a square matrix of 0 and 1")
            if not np.isin(mask[~np.eye(len(mask), dtype=bool)], [0, 1]).all():
                raise self._refuse("a mask holds 0 and 1; give starting rates to fit_ml in start")
            self._set("pattern", freeze((mask > 0).astype(int)))
        self._formula()
        for name in ("exact", "breaks"):
            self._set(name, self._labels(name, getattr(self, name)))
        if self.formula and check_formula(self.formula).lagged:
            raise self._refuse(
                "its covariates are already those of the row that starts an interval; drop lag(), "
                "or put older values in a column of their own"
            )

    def _mask(self, states: int) -> Bools:
        step = np.arange(states) - np.arange(states)[:, None]
        if not isinstance(self.pattern, str):
            return np.array(self.pattern, dtype=bool) & (step != 0)
        masks = {"tridiagonal": abs(step) == 1, "upper": step > 0, "progressive": step == 1}
        return masks.get(self.pattern, step != 0) & ~self._exact(states)[:, None]

    def _exact(self, states: int) -> Bools:
        return np.isin(np.arange(1, states + 1), self.exact)

    def _traits(self) -> Traits:
        return Traits(continuous=True, exact=len(self.exact) > 0)

    def _check(self, setting: Setting) -> None:
        k = setting.states
        if not isinstance(self.pattern, str) and (size := len(self.pattern)) != k:
            raise self._refuse(f"the mask is {size} by {size}, but the model has {k} states")
        if not all(type(state) is int and 1 <= state <= k for state in self.exact):
            raise self._refuse(f"exact takes numbers of states, 1 to {k}, not {list(self.exact)}")
        mask = self._mask(k)
        for state in self.exact:
            if mask[state - 1].any():
                raise self._refuse(
                    f"the mask has moves out of state {state}, and only an absorbing state can be "
                    "exact; put zeros in its row, or take it out of exact"
                )
            if not mask[:, state - 1].any():
                raise self._refuse(
                    f"no move leads to state {state}; allow one in pattern, or take it out of exact"
                )
        if k > 1 and not mask.any():
            raise self._refuse('the mask has no move; for that, use Transition(pattern="identity")')
        if "transition" in setting.named:
            raise self._refuse("transition follows from the rates; name rate in fixed and equal")
        if setting.initial.pattern == "stationary":
            routes = np.linalg.matrix_power(mask + np.eye(k), k)
            if len(self.breaks) or self.formula or setting.stayers or not routes.all():
                raise self._refuse(
                    "a stationary start needs one matrix of rates in which every state can reach "
                    'every other; drop breaks, formula and stayers, or use Initial(pattern="free")'
                )

    def _parts(self, context: Context, initial: Initial) -> list[Part]:
        schema, mask = context.schema, self._mask(context.states)
        if mask.any() and len(schema.times) - schema.first < 2:
            raise DataError("no subject has two rows, so no rate can be estimated; check the ids")
        edges, periods = np.empty(0), None
        if len(self.breaks):
            edges = on_clock("breaks", list(self.breaks), schema.dial)
            rising = (self.breaks[at] for at in np.argsort(edges).tolist())
            names = [str(x).removesuffix(" 00:00:00") for x in rising]
            periods = context.axis("period", [*(f"to {x}" for x in names), f"after {names[-1]}"])
        timing = Timing(np.sort(edges), self._exact(context.states), schema.pace)
        table = RateTable(context, mask, timing, periods, "transition" if self.formula else None)
        return with_initial(initial, context, [table], self.by)


class RateTable(Table):
    """Its profile is Q. Its parameters are the rates at the mean covariates, and the slopes."""

    name, role, ratio, discrete = "rate", "transition", "hazard", False
    timing: Timing

    def __init__(
        self, context: Context, mask: Bools, timing: Timing, periods: str | None, terms: str | None
    ) -> None:
        self.mask, self.timing, self.terms, self.stayers = mask, timing, terms, context.stayers
        self.groups = (context.classes, len(timing.edges) + 1, 1)
        movers = context.classes - context.stayers
        lead: tuple[str, ...] = (periods,) if periods else ()
        #: The axes of the reported rates, which include any stayers.
        self.dims = (*lead, *_MOVES)
        if context.classes > 1:
            self.dims = (context.numbered("cluster_class", context.classes), *self.dims)
        if movers > 1:
            name = "mover_class" if self.stayers else "cluster_class"
            lead = (context.numbered(name, movers), *lead)
        shape = tuple(len(context.coords[dim]) for dim in (*lead, *_MOVES))
        even = np.broadcast_to(mask / np.maximum(mask.sum(1, keepdims=True), 1), shape)
        # Higher classes move less, and lean to later states.
        towards = np.linspace(-0.5, 0.5, len(mask)) - 1
        lean = np.linspace(-1, 1, movers).reshape(-1, *[1] * (len(shape) - 1)) * (movers > 1)
        self.baseline = Positive(
            "rate_baseline" if terms or self.stayers else "rate",
            (*lead, *_MOVES),
            0.2 * even * np.exp(lean * towards) / timing.pace,
            Prior("LogNormal", mu=float(np.log(0.1 / timing.pace)), sigma=2.0),
            mask,
            even / timing.pace,
            spread=0.7,
            unit=1 / timing.pace,
        )
        self.parameters = [self.baseline]
        if terms:
            self.centre = context.schema.terms[terms].mean
            self.coefs = [slopes(context, "rate_coef", terms, _MOVES)]
            self.coefs[0].restrict(mask)
            self.parameters += self.coefs

    def _rates(self, values: Values) -> Array:
        """As (class, period, from, to), with zeros on the diagonal."""
        rates = np.reshape(values[self.baseline.name], (-1, self.groups[1], *self.mask.shape))
        return np.concatenate([rates, zeros((int(self.stayers), *rates.shape[1:]), rates)])

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        rates = self._rates(values)
        base = rates.reshape(-1, *self.mask.shape)[:, self.mask]
        return base, self.linear([values["rate_coef"]]) if self.coefs else np.empty((0, 0))

    def linear(self, arrays: Sequence[Array]) -> Array:
        return arrays[0][..., self.mask]

    def profile(self, base: Array, linear: Array) -> Array:
        rates = zeros(self.mask.shape, base)
        rates[self.mask] = base * exp(linear) if self.coefs else base
        return _with_diagonal(rates)

    def _shown(self, array: Array) -> Array:
        """Less the axes of (..., class, period, from, to) that the model does not have."""
        at = (slice(None) if size > 1 else 0 for size in self.groups[:2])
        return array[(..., *at, slice(None), slice(None))]

    def summaries(self, profile: Array) -> dict[str, Variable]:
        """The exponential is not recorded on any tape."""
        if profile.dtype == object:
            return {}
        return {"transition": Variable(self.dims, self._shown(exponential(profile, 1.0)))}

    def _at_mean(self, values: Values) -> Array:
        rows = zip(self.centre, values["rate_coef"], strict=True)
        return np.asarray(sum((x * row for x, row in rows), np.zeros(self.mask.shape))) * self.mask

    def report(self, values: Values) -> dict[str, Variable]:
        found = {"rate": Variable(self.dims, self._shown(_with_diagonal(self._rates(values))))}
        for coef in self.coefs:
            rates = values[self.baseline.name]
            held = ~is_zero(rates)
            intercept = (log(np.where(held, rates, 1.0)) - self._at_mean(values)) * held
            found["rate_intercept"] = Variable(self.baseline.dims, intercept)
            found[coef.name] = Variable(coef.dims, values[coef.name])
        return found

    def read(self, given: Given) -> Values:
        """The diagonal is ignored."""
        values = {p.name: given(p.name, p.dims) for p in self.coefs}
        shape, rates = self.baseline.start.shape, None
        if not self.coefs or given.has("rate"):
            rates = given("rate", self.dims)
            rates = (rates[:-1] if self.stayers else rates).reshape(shape)
        if self.coefs:
            # The intercept of a rate that is fixed at zero is reported as 0.
            held = True if rates is None else ~is_zero(rates)
            rates = exp(given("rate_intercept", self.baseline.dims) + self._at_mean(values)) * held
        elif rates is not None and rates.dtype != object:
            barred = ~self.mask & ~np.eye(len(self.mask), dtype=bool)
            for *_, u, v in np.argwhere(barred & (np.nan_to_num(rates) != 0))[:1]:
                raise ModelError(
                    f"params has a rate from state {u + 1} to {v + 1}, which the model's pattern "
                    "does not allow; make it 0, or change the pattern"
                )
        assert rates is not None
        return values | {self.baseline.name: np.where(self.mask, rates, 0.0)}

    def against(self, name: str, cells: pd.DataFrame) -> None:
        return None

    def allows(self, order: Relabelling) -> bool:
        if self.stayers and order.classes[-1] != len(order.classes) - 1:
            return False
        both: list[tuple[Floats, tuple[str, ...]]] = [
            (1.0 * self.mask, _MOVES),
            (1.0 * self.timing.exact, ("state",)),
        ]
        return all(np.array_equal(order.apply(x, dims), x) for x, dims in both)


def _with_diagonal(rates: Array) -> Array:
    return rates - rates.sum(axis=-1, keepdims=True) * np.eye(rates.shape[-1])
