"""A table of categorical distributions, with covariates, class shifts or a random intercept.

Initial, transition, class and response probabilities are all of this kind. A subclass says how
the distributions at the covariates' means are parameterised; this class adds the rest:

    logits = intercepts + x'coef + shift[class] + loading * z
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.errors import ModelError
from bayeslm.hints import Label
from bayeslm.kernel.trace import is_zero, log, zeros
from bayeslm.limits import check_limit
from bayeslm.parameters import TOO_MANY, Parameter, Real, Slopes
from bayeslm.parameters.priors import Prior
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.parts.base import Context, Given, Table, Values, Variable, choose
from bayeslm.parts.links import BELOW, Link

#: The default prior's standard deviation for the effect of one standard deviation, in logits.
SLOPE_SCALE = 1.5


@dataclass
class Layout:
    """The axes of a `Conditional` and what acts on it."""

    name: str
    role: str
    link: Link
    #: The axes of the link's mask, with the outcome last.
    dims: tuple[str, ...]
    #: The axes that the slopes differ along: some of ``dims``.
    slope_dims: tuple[str, ...] = ()
    #: Slopes are differences between one effect for each state.
    difference: bool = False
    terms: str | None = None
    period_dim: str | None = None
    period_of: Ints = field(default_factory=lambda: np.zeros(1, dtype=int))
    by_class: bool = False
    #: Each period has class shifts of its own.
    shifts_by_period: bool = False
    #: The last class keeps its state for ever.
    stayers: bool = False
    random_intercept: bool = False
    item: str | None = None


def slopes(
    context: Context, name: str, terms: str, dims: tuple[str, ...] = (), scale: float = 1.0
) -> Slopes:
    """Regression coefficients on the covariates' own scale, with a prior scaled to them.

    The slopes of nearly collinear columns can be far larger than their deviations suggest, since
    they cancel. Their priors are wider by as much.
    """
    learned = context.schema.terms[terms].estimated
    shape = tuple(len(context.coords[dim]) for dim in dims)
    column, mixing = (-1, *[1] * len(shape)), learned.mixing
    unit = (scale / learned.sd).reshape(column)
    sigma = SLOPE_SCALE * unit * np.linalg.norm(mixing, axis=1).reshape(column)
    return Slopes(
        name,
        (context.axis(f"{terms}_term", learned.names), *dims),
        np.zeros((len(learned.names), *shape)),
        Prior("Normal", sigma=sigma if sigma.size else SLOPE_SCALE),
        spread=0.1,
        unit=unit,
        mixing=mixing if learned.mixes else None,
        acts=np.ones(shape, dtype=bool),
        step=scale,
    )


class Conditional(Table):
    """Subclasses add their parameters, and define `baseline` or `baseline_logits`."""

    def __init__(self, context: Context, layout: Layout) -> None:
        self.context, self.layout, self.link = context, layout, layout.link
        #: Whether some cells are zero in only some classes, periods or observed groups.
        self.gated = False
        if layout.name in context.barred:
            self._bar(*context.barred[layout.name])
        self.name, self.role, self.terms = layout.name, layout.role, layout.terms
        self.period_of = layout.period_of
        self.ratio = None if self.link.name == "probit" else "odds"
        classes = context.classes if layout.by_class else 1
        periods = len(context.coords[layout.period_dim]) if layout.period_dim else 1
        self.groups = (classes, periods, len(context.nodes) if layout.random_intercept else 1)
        check_limit("probabilities in one table", classes * periods * self.link.mask.size, TOO_MANY)
        if layout.item is not None:
            self.items, self.n_data = (layout.item,), self.link.mask.shape[-1]

        movers = classes - layout.stayers
        class_dims: tuple[str, ...] = ()
        if movers > 1:
            class_dims = (
                context.numbered("mover_class" if layout.stayers else "cluster_class", movers),
            )
        self.coef = self._slopes() if self.terms else None
        self.coefs = [self.coef] if self.coef else []
        self.shift = self.loading = None
        if class_dims and self.link.cumulative:
            prior = Prior("Normal", sigma=2 * self.link.scale)
            start, free = np.linspace(0, 1, movers), np.arange(movers) > 0
            if layout.shifts_by_period and layout.period_dim:
                class_dims, start = (layout.period_dim, *class_dims), np.tile(start, (periods, 1))
            self.shift = Real(
                f"{self.name}_shift", class_dims, start, prior, free, reference=0, odd=True
            )
            class_dims = ()
        if layout.random_intercept:
            prior = Prior("Normal", sigma=2 * self.link.scale)
            self.loading = Real(
                f"{self.name}_loading", (), np.array(0.8), prior, spread=0.7, loading=True
            )
        self.parameters = [p for p in (self.coef, self.shift, self.loading) if p is not None]
        #: Whether anything acts on the logits, so that the baseline is not the whole table.
        self.linked = bool(self.parameters)
        #: The axes of the baseline.
        self.lead = (*class_dims, *([layout.period_dim] if layout.period_dim else []))
        self.dims = (*self.lead, *layout.dims)
        self.shape = tuple(len(context.coords[dim]) for dim in self.dims)

    def _bar(self, dims: tuple[str, ...], zero: Bools) -> None:
        """Take out of the link the cells that are zero everywhere."""
        always = zero.all(axis=tuple(at for at, x in enumerate(dims) if x not in self.layout.dims))
        self.link, self.gated = (
            replace(self.link, mask=self.link.mask & ~always),
            bool((zero & ~always).any()),
        )
        if self.gated and self.link.name != "multinomial":
            raise ModelError(
                f"under the {self.link.name} link, a zero in {self.layout.name!r} must hold in "
                "every period and group; fix it in all of them, or use the multinomial link"
            )

    def _slopes(self) -> Slopes:
        layout, link = self.layout, self.link
        assert layout.terms is not None
        self.centre = self.context.schema.terms[layout.terms].mean
        if layout.difference:
            coef = slopes(self.context, f"{self.name}_state_coef", layout.terms, ("state",))
            free, coef.reference = np.arange(self.context.states) > 0, 0
        else:
            coef = slopes(
                self.context, f"{self.name}_coef", layout.terms, layout.slope_dims, link.scale
            )
            shared = tuple(at for at, x in enumerate(layout.dims) if x not in layout.slope_dims)
            free = np.asarray(link.has_logit.any(axis=shared))
            if self._contrasts():
                coef.reference = (link.mask.any(axis=shared) & ~free).argmax(-1)
            coef.odd = link.cumulative and self.role != "response"
        coef.restrict(free)
        return coef

    def _contrasts(self) -> bool:
        """Whether each outcome has slopes, of which only the differences count."""
        return self.link.name == "multinomial" and self.layout.dims[-1] in self.layout.slope_dims

    def against(self, name: str, cells: pd.DataFrame) -> list[Label]:
        if self.link.name != "multinomial":
            return [BELOW[self.link.name]] * len(cells)
        labels = self.context.coords[self.layout.dims[-1]]
        references = self.link.reference.reshape(-1, *self.link.reference.shape[-1:])[0]
        for axis in {"from_state", "state"} & set(self.layout.dims[:-1]) & set(cells):
            return list(labels[references[cells[axis].to_numpy() - 1]])
        return ["staying" if np.ptp(references) else labels[np.min(references)]] * len(cells)

    def own(self, parameter: Parameter) -> str:
        """Add a parameter of the baseline and return its name."""
        self.parameters = [parameter, *self.parameters]
        return parameter.name

    def baseline(self, values: Values) -> Array:
        """Probabilities at the mean covariates, class shift and random intercept."""
        return self.link.probabilities(self.baseline_logits(values))

    def baseline_logits(self, values: Values) -> Array:
        baseline = self.baseline(values)
        link = replace(self.link, mask=~is_zero(baseline)) if self.gated else self.link
        return link.logits(baseline)

    def read_baseline(self, probabilities: Floats) -> Values:
        """The parameters that give this `baseline`."""
        raise NotImplementedError

    def _spread(self, effect: Array) -> Array:
        """What an effect, shaped like one term's coefficients, adds to each logit."""
        link, layout = self.link, self.layout
        if layout.difference:
            return (effect[link.reference[..., None]] - effect) * link.has_logit
        assert self.coef is not None
        sizes = zip(layout.dims, link.mask.shape, strict=True)
        effect = np.reshape(
            effect * self.coef.acts, [size if x in layout.slope_dims else 1 for x, size in sizes]
        )
        if self._contrasts():
            effect = np.broadcast_to(effect, link.mask.shape)
            effect = effect - np.take_along_axis(effect, link.reference[..., None], -1)
        return effect * link.has_logit

    def _shifts(self, values: Values) -> Array:
        """With the axes (class, period), and then one of length 1 for each of the link's."""
        assert self.shift is not None
        shift = values[self.shift.name].T
        return shift.reshape(len(shift), -1, *[1] * self.link.mask.ndim)

    def offset(self, values: Values) -> Array:
        """The baseline's logits minus those of class 1 at covariates of zero."""
        offset = np.zeros(self.link.mask.shape)
        if self.coef is not None and len(self.centre):
            at_mean = sum(
                x * row for x, row in zip(self.centre, values[self.coef.name], strict=True)
            )
            offset = offset + self._spread(np.asarray(at_mean))
        if self.shift is not None:
            shift = self._shifts(values)
            mean = shift.sum(axis=0) / len(shift)
            offset = offset + self.link.has_logit * (mean if len(mean) > 1 else mean[0])
        return offset

    def coefficients(self, values: Values) -> tuple[Array, Array]:
        cell = self.link.mask.shape
        shape = (-1, self.groups[1], 1, *cell)
        if not self.linked:
            base = self.baseline(values).reshape(shape)
        else:
            base = self.baseline_logits(values).reshape(shape)
            if self.shift is not None:
                shift = self._shifts(values)
                shift = shift - shift.sum(axis=0) / len(shift)
                base = base + shift[:, :, None] * self.link.has_logit
            if self.loading is not None:
                effects = self.context.nodes * values[self.loading.name]
                base = base + effects.reshape(-1, *[1] * len(cell)) * self.link.has_logit
        gates = ~is_zero(self.baseline(values)).reshape(shape) if self.gated else None
        if self.linked and self.coef is None:
            base = self._probabilities(base, gates)
        base = np.broadcast_to(base, (self.groups[0] - self.layout.stayers, *base.shape[1:]))
        size = math.prod(base.shape[:3])
        rows = base[..., self._stored()].reshape(size, self._stored().sum())
        if gates is not None and self.coef is not None:
            rows = np.hstack([rows, np.broadcast_to(1.0 * gates, base.shape).reshape(size, -1)])
        if self.layout.stayers:
            # One more value, the chance of being free to move, keeps stayers exactly in place.
            moving = np.repeat([1.0, 0.0], [len(rows), self.groups[1]])[:, None]
            rows = np.hstack([np.vstack([rows, rows[: self.groups[1]]]), moving])
        if self.coef is None:
            return rows, np.empty((0, 0))
        return rows, self.linear([values[self.coef.name]])

    def linear(self, arrays: Sequence[Array]) -> Array:
        return arrays[0][..., self.coefs[0].acts]

    def _stored(self) -> Array:
        return self.link.mask if self.coef is None else self.link.has_logit

    def _probabilities(self, logits: Array, gates: Array | None) -> Array:
        """``gates`` are 1 for the cells that are possible, and 0 for the others."""
        if gates is None:
            return self.link.probabilities(logits)
        weights = self.link.probabilities(logits * gates) * gates
        return weights / weights.sum(-1, keepdims=True)

    def profile(self, base: Array, linear: Array) -> Array:
        row, stored = zeros(self.link.mask.shape, base), self._stored().sum()
        row[self._stored()] = base[:stored]
        if self.coef is not None:
            effect = zeros(self.coef.start.shape[1:], base)
            effect[self.coef.acts] = linear
            row = row + self._spread(effect)
            # Slopes by threshold can make cumulative logits cross.
            row = self.link.guarded(row) if self.layout.dims[-1] in self.layout.slope_dims else row
            gates = base[stored : stored + row.size].reshape(row.shape) if self.gated else None
            row = self._probabilities(row, gates)
        if self.layout.stayers:
            row = row * base[-1] + np.eye(self.context.states) * (1 - base[-1])
        return row

    def cells(self, base: Array, linear: Array, data: Array) -> Array:
        row = self.profile(base, linear)
        return log(row @ data) if self.items else row

    def summaries(self, profile: Array) -> dict[str, Variable]:
        cell = (slice(None),) * len(self.layout.dims)
        by_class = self.groups[0] > 1
        dims = ("cluster_class" if by_class else None, self.layout.period_dim)
        values = profile[(..., *(slice(None) if dim else 0 for dim in dims), *cell)]
        return {self.name: Variable((*filter(None, dims), *self.layout.dims), values)}

    def data(self, responses: list[Array]) -> Floats:
        return np.eye(self.n_data)[responses[0]]

    def draw(self, rng: np.random.Generator, profile: Floats) -> list[Array]:
        return [choose(rng, profile)]

    def report_baseline(self, values: Values) -> dict[str, Variable]:
        if not self.linked:
            return {}
        intercept = self.baseline_logits(values) - self.offset(values)
        if self.gated:
            intercept = intercept * ~is_zero(self.baseline(values))
        return {f"{self.name}_intercept": Variable(self.dims, intercept)}

    def report(self, values: Values) -> dict[str, Variable]:
        found = self.report_baseline(values)
        for effect in (self.coef, self.shift, self.loading):
            if effect is not None:
                found[effect.name] = Variable(effect.dims, values[effect.name])
        if self.coef is not None and self.layout.difference:
            first = (0,) * (len(self.layout.dims) - 2)
            moves = np.array([self._spread(row)[first] for row in values[self.coef.name]])
            found[f"{self.name}_coef"] = Variable(
                (self.coef.dims[0], *self.layout.dims[-2:]), moves
            )
        return found

    def read_intercepts(self, given: Given, effects: Values) -> Values:
        """The baseline's parameters, given those of the effects."""
        if self.linked:
            logits = given(f"{self.name}_intercept", self.dims) + self.offset(effects)
            return self.read_baseline(self.link.probabilities(logits))
        if not self.layout.stayers:
            return self.read_baseline(given(self.name, self.dims))
        dims = ("cluster_class", *(dim for dim in self.dims if dim != "mover_class"))
        return self.read_baseline(given(self.name, dims)[:-1].reshape(self.shape))

    def read(self, given: Given) -> Values:
        effects = {
            p.name: given(p.name, p.dims) for p in (self.coef, self.shift, self.loading) if p
        }
        return effects | self.read_intercepts(given, effects)

    def allows(self, order: Relabelling) -> bool:
        if self.layout.stayers and order.classes[-1] != len(order.classes) - 1:
            return False
        ordered = self.link.cumulative and self.linked and self.role != "response"
        if ordered and not (order.keeps_states or order.reverses_states):
            return False
        mask = np.broadcast_to(self.link.mask, self.shape)
        return np.array_equal(order.apply(mask, self.dims), mask)
