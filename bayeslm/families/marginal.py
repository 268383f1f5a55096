"""Items that are dependent within a state: eta = C log(M p), for the joint probabilities p."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import combinations, product
from typing import ClassVar, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats
from bayeslm.data.panel import Panel
from bayeslm.families.base import Family, periods_of, starting_responses
from bayeslm.families.ordinal import at_least_two
from bayeslm.hints import Items, Label, Levels, Slopes
from bayeslm.kernel.trace import exp, largest, log, maximum, settle, sqrt, zeros
from bayeslm.limits import check_limit
from bayeslm.parameters import Ordered, Real, softmax
from bayeslm.parameters.priors import Prior
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Context, Given, Part, Table, Values, Variable, choose
from bayeslm.parts.conditional import slopes
from bayeslm.parts.links import BELOW, Link

Logits: TypeAlias = Literal["global", "local", "continuation"]


@dataclass(frozen=True, repr=False)
class Marginal(Family):
    """Categorical items that stay associated given the state.

    Each item's marginal logits have intercepts by state and one slope vector. Each pair of items
    has a log-odds ratio for each pair of their logits, the same for everybody. Log-linear
    interactions of three or more items are zero.

    Parameters
    ----------
    items
        A list of column names.
    logits
        ``"global"``, ``"local"`` (against the category below) or ``"continuation"``: one for all
        items, or a list with one for each.
    formula
        Covariates.
    by_time
        Give each occasion its own intercepts and log-odds ratios.
    levels, slopes, by
        As in `Categorical`. ``slopes="threshold"`` gives each logit slopes of its own.

    Examples
    --------
    >>> Marginal(["birth", "work"], logits=["local", "global"])
    Marginal(items=['birth', 'work'], logits=['local', 'global'])
    """

    items: Items
    logits: Logits | Sequence[Logits] = "global"
    formula: str | None = None
    _: KW_ONLY
    levels: Levels | None = None
    by_time: bool = False
    slopes: Slopes = ()
    by: str | None = None

    _slope_kinds: ClassVar[tuple[str, ...]] = ("state", "threshold", "shared")

    def __post_init__(self) -> None:
        self._check_items()
        self._flags("by_time")
        if isinstance(self.logits, list | tuple):
            self._set("logits", tuple(self.logits))
            if len(self.logits) != len(self.items):
                raise self._refuse(
                    f"logits needs one entry for each of the {len(self.items)} items"
                )
        for kind in self._kinds():
            self._choice("logits", ["global", "local", "continuation"], kind or "")

    def _kinds(self) -> tuple[str, ...]:
        given = self.logits if isinstance(self.logits, tuple) else (self.logits,) * len(self.items)
        # Anything but text is refused when the family is made.
        return cast(tuple[str, ...], given)

    def _ordered(self, item: str) -> bool:
        return True

    def _learn_levels(self, panel: Panel) -> dict[str, pd.Index]:
        return at_least_two(super()._learn_levels(panel))

    def _levels_in(self, item: str, shapes: Mapping[str, tuple[int, ...]]) -> int | None:
        cuts = shapes.get(f"response_{item}_intercept")
        return cuts[-1] + 1 if cuts else super()._levels_in(item, shapes)

    def _parts(self, context: Context, terms: str | None) -> list[Part]:
        asked = context.schema.asked
        for item in self.items if self.by_time else ():
            if asked[item] != asked[self.items[0]]:
                raise self._refuse(
                    f"by_time needs items that were asked at the same times, and {item!r} and "
                    f"{self.items[0]!r} were not; put them in different families"
                )
        return [Joint(context, self, self._kinds(), terms)]


def _sides(kind: str, values: Array, y: int) -> tuple[Bools, Bools]:
    """The cells in the numerator and the denominator of an item's logit for category ``y``."""
    return values == y if kind == "local" else values >= y, (
        values < y if kind == "global" else values == y - 1
    )


def _margin(kind: str, logits: Array, may_cross: bool) -> Array:
    full = np.concatenate([zeros(1, logits), logits])
    if kind == "local":
        return softmax(np.cumsum(full))
    link = Link(kind, np.ones(len(full), dtype=bool))
    return link.probabilities(link.guarded(full) if may_cross else full)


def _plackett(rows: Array, columns: Array, log_odds_ratio: Scalar) -> Array:
    """The two-by-two table with the given margins and odds ratio, as (00, 01, 10, 11).

    Each cell is the root of a quadratic, in the form that keeps small cells exact.
    """
    ratio, table = exp(log_odds_ratio), np.outer(rows, columns)
    apart, gap = rows[0] - columns[1], ratio * (rows[1] - columns[1])
    root = sqrt(apart * apart + 2 * ratio * (rows.prod() + columns.prod()) + gap * gap)
    cells = []
    for a, b in product(range(2), repeat=2):
        own, other = (ratio, 1.0) if a == b else (1.0, ratio)
        s = own * (rows[a] + columns[b]) + other * (rows[1 - a] - columns[b])
        top, size = 2 * own * table[a, b], maximum(s, -s)
        # The denominator is s + root, written so that nothing cancels when s is negative.
        cells.append(top / (2 * top * (other - own) / (root + size) + (s + size)))
    return np.array(cells)


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve by the normal equations, which need no pivoting and so no branches."""
    system = np.column_stack([matrix.T @ matrix, matrix.T @ vector])
    for i in range(len(vector)):
        row = system[i, i + 1 :] * (1 / system[i, i])
        for j in range(i + 1, len(vector)):
            system[j, j:] = system[j, j:] - row[j - i - 1 :] * system[i, j]
        system[i, i + 1 :] = row
    solution = system[:, -1]
    for i in range(len(vector) - 2, -1, -1):
        solution[i] = solution[i] - system[i, i + 1 : -1] @ solution[i + 1 :]
    return solution


class Joint(Table):
    """The joint distribution of a `Marginal` family's items; its profile is (state, joint cell)."""

    role = "response"
    by_occasion = True

    def __init__(
        self, context: Context, family: Marginal, kinds: tuple[str, ...], terms: str | None
    ) -> None:
        items = tuple(family.items)
        self.by_state, self.by_logit = (kind in family.slopes for kind in ("state", "threshold"))
        self.lead: tuple[str, ...] = ()
        if family.by_time:
            dim, self.period_of = periods_of(context, items[0])
            self.lead, self.groups = (dim,), (1, len(context.coords[dim]), 1)
        periods = self.groups[1:2] * len(self.lead)
        self.name, self.items, self.kinds, self.terms = context.claim("joint"), items, kinds, terms
        self.states = context.states
        levels = [context.schema.levels[item] for item in items]
        self.sizes = [len(found) for found in levels]
        cuts = [size - 1 for size in self.sizes]
        mend = "split the items into several families, or merge categories"
        check_limit("joint cells of Marginal", math.prod(self.sizes), mend)
        pairs = sum(a * b for a, b in combinations(cuts, 2))
        check_limit("logits and log-odds ratios of Marginal", sum(cuts) + pairs, mend)
        self.grid = np.array(list(np.ndindex(*self.sizes))).T
        self.n_data = self.grid.shape[1]
        self.cell_dim = context.axis(
            f"{self.name}_cell", [", ".join(map(str, x)) for x in product(*levels)]
        )

        cut_dims, self.cuts, coefs = [], [], []
        for item, kind, found in zip(items, kinds, levels, strict=True):
            context.axis(f"{item}_level", found)
            cut_dims.append(context.axis(f"{item}_threshold", found[1:]))
            sides = np.array([_sides(kind, np.arange(len(found)), y) for y in range(1, len(found))])
            start, neutral = (
                np.tile(np.log((p @ sides[:, 1].T) / (p @ sides[:, 0].T)), (*periods, 1, 1))
                for p in starting_responses(context, item)
            )
            name, dims = f"threshold_{item}_centred", (*self.lead, "state", cut_dims[-1])
            make = Ordered if kind == "global" else Real
            self.cuts.append(make(name, dims, start, Prior("Normal", sigma=3), neutral=neutral))
            if terms:
                own = ("state",) * self.by_state + (cut_dims[-1],) * self.by_logit
                coefs.append(slopes(context, f"response_{item}_coef", terms, own))
                self.centre = context.schema.terms[terms].mean
        self.coefs, self.ratio = coefs, "odds"
        self.below = {f"response_{x}_coef": BELOW[y] for x, y in zip(items, kinds, strict=True)}
        self.ratios = [
            Real(
                f"log_odds_ratio_{items[i]}_{items[j]}",
                (*self.lead, cut_dims[i], cut_dims[j]),
                np.zeros((*periods, cuts[i], cuts[j])),
                Prior("Normal", sigma=2),
                spread=0.1,
            )
            for i, j in combinations(range(len(items)), 2)
        ]
        self.parameters = [*self.cuts, *coefs, *self.ratios]

    def against(self, name: str, cells: pd.DataFrame) -> list[Label]:
        return [self.below[name]] * len(cells)

    def _by_logit(self, slopes: Array) -> Array:
        """An item's, as (term, state, logit), with length 1 along what they do not differ by."""
        rows = self.states if self.by_state else 1
        return slopes.reshape(len(slopes), rows, math.prod(slopes.shape[1:]) // rows)

    def linear(self, arrays: Sequence[Array]) -> Array:
        joined = np.concatenate([self._by_logit(x) for x in arrays], axis=-1)
        return joined.reshape(-1, math.prod(joined.shape[1:]))

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        logits = np.concatenate([-values[p.name] for p in self.cuts], axis=-1)
        arrays = [logits, *(values[p.name] for p in self.ratios)]
        base = np.hstack([x.reshape(self.groups[1], -1) for x in arrays])
        if not self.coefs:
            return base, np.empty((0, 0))
        return base, self.linear([values[p.name] for p in self.coefs])

    def profile(self, base: Array, linear: Array) -> Array:
        cuts = np.array(self.sizes) - 1
        logits = base[: self.states * cuts.sum()].reshape(self.states, -1)
        if self.coefs:
            effects = linear.reshape(self.states if self.by_state else 1, -1)
            logits = logits + (effects if self.by_logit else np.repeat(effects, cuts, axis=1))
        return np.array([self._joint(row, base[logits.size :]) for row in logits])

    def _joint(self, logits: Array, ratios: Array) -> Array:
        pieces = np.split(logits, np.cumsum(np.array(self.sizes) - 1)[:-1])
        margins = [_margin(*x, self.by_logit) for x in zip(self.kinds, pieces, strict=True)]
        if len(margins) == 1:
            return margins[0]
        if self.sizes == [2, 2]:
            return _plackett(margins[0], margins[1], ratios[0])

        contrasts, effects = self._contrasts()
        target = np.concatenate([logits, ratios])
        independent = sum(log(margin)[at] for margin, at in zip(margins, self.grid, strict=True))

        def newton(loglinear: Array) -> Array:
            p = softmax(independent + effects @ loglinear)
            miss, jacobian = target.copy(), zeros((len(target), len(target)), p)
            for i, contrast in enumerate(contrasts):
                for sign, cells in contrast:
                    mass = p[cells].sum()
                    miss[i] = miss[i] - sign * log(mass)
                    jacobian[i] = jacobian[i] + (p[cells] @ effects[cells]) * (sign / mass)
            step = _solve(jacobian, miss)
            # No log-linear effect moves by more than 1, so that far-off starts converge too.
            return loglinear + step * (1 / maximum(largest([*step, *-step]), 1.0))

        return softmax(independent + effects @ settle(len(target), newton, target))

    def _contrasts(self) -> tuple[list[list[tuple[float, Bools]]], Floats]:
        """C and M as signed sets of cells, and the log-linear design of as many effects."""
        by_item = [
            [(_sides(kind, values, y), values >= y) for y in range(1, size)]
            for kind, values, size in zip(self.kinds, self.grid, self.sizes, strict=True)
        ]
        contrasts, effects = [], []
        for (high, low), effect in (entry for entries in by_item for entry in entries):
            contrasts.append([(1.0, high), (-1.0, low)])
            effects.append(effect)
        for first, second in combinations(by_item, 2):
            for ((a, b), one), ((c, d), other) in product(first, second):
                contrasts.append([(1.0, a & c), (1.0, b & d), (-1.0, a & d), (-1.0, b & c)])
                effects.append(one & other)
        return contrasts, np.array(effects, dtype=float).T

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        return log(self.profile(base, linear) @ data)

    def data(self, responses: list[Array]) -> Floats:
        """Which joint cells agree with the items that were answered."""
        given = np.array(responses)[:, :, None]
        return ((given < 0) | (given == self.grid[:, None, :])).all(axis=0).astype(float)

    def draw(self, rng: np.random.Generator, profile: Floats) -> list[Array]:
        return list(self.grid[:, choose(rng, profile)])

    def summaries(self, profile: Array) -> dict[str, Variable]:
        joint = profile[..., 0, :, :, :] if self.lead else profile[..., 0, 0, :, :]
        dims = (*self.lead, "state")
        found = {
            f"response_{item}": Variable((*dims, f"{item}_level"), joint @ np.eye(size)[values])
            for item, size, values in zip(self.items, self.sizes, self.grid, strict=True)
        }
        return found | {self.name: Variable((*dims, self.cell_dim), joint)}

    def _offset(self, values: Values, j: int) -> Array | float:
        if not len(self.centre):
            return 0.0
        return np.tensordot(self.centre, self._by_logit(values[self.coefs[j].name]), 1)

    def report(self, values: Values) -> dict[str, Variable]:
        found = {
            f"response_{item}_intercept": Variable(
                p.dims, -values[p.name] - self._offset(values, j)
            )
            for j, (item, p) in enumerate(zip(self.items, self.cuts, strict=True))
        }
        return found | {
            p.name: Variable(p.dims, values[p.name]) for p in (*self.coefs, *self.ratios)
        }

    def read(self, given: Given) -> Values:
        values = {p.name: given(p.name, p.dims) for p in (*self.coefs, *self.ratios)}
        for j, (item, p) in enumerate(zip(self.items, self.cuts, strict=True)):
            values[p.name] = -given(f"response_{item}_intercept", p.dims) - self._offset(values, j)
        return values
