"""Ways to parameterise a table of probabilities without a design matrix."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.errors import ModelError
from bayeslm.kernel.trace import maximum, zeros
from bayeslm.parameters import Simplex, one_pseudo_observation
from bayeslm.parameters.relabelling import Relabelling, Timeline, Use
from bayeslm.parts.base import Context, Given, Part, Table, Values
from bayeslm.parts.conditional import Conditional, Layout


def normalised(weights: Floats) -> Floats:
    return weights / weights.sum(-1, keepdims=True)


def by_class(table: Conditional, start: Floats) -> Floats:
    """``start`` in the table's shape; higher classes lean to later states, and to staying."""
    start = np.broadcast_to(start, table.shape)
    if table.lead[:1] not in (("cluster_class",), ("mover_class",)):
        return start
    k = table.shape[-1]
    lean = np.linspace(-1, 1, table.shape[0]).reshape(-1, *[1] * (start.ndim - 1))
    towards = np.linspace(-0.5, 0.5, k) + (np.eye(k) if table.role == "transition" else 0)
    return normalised(start * np.exp(lean * towards))


class Free(Conditional):
    """Every possible cell has its own probability."""

    def __init__(
        self, context: Context, layout: Layout, start: Floats, neutral: Floats | None = None
    ) -> None:
        super().__init__(context, layout)
        mask = self.link.mask
        self.simplex = Simplex(
            f"{self.name}_baseline" if self.linked or layout.stayers else self.name,
            self.dims,
            by_class(self, normalised(start * mask)),
            one_pseudo_observation(mask),
            mask,
            None if neutral is None else np.broadcast_to(neutral, self.shape),
            spread=1.0 if layout.role == "response" else 0.7,
            closed_form=not self.linked,
        )
        self.own(self.simplex)
        # Stayers, differences and a second order all compare one occasion's state with another's.
        self.by_occasion = not (layout.stayers or layout.difference or len(layout.dims) > 2)

    def baseline(self, values: Values) -> Array:
        return values[self.simplex.name]

    def read_baseline(self, probabilities: Floats) -> Values:
        return {self.simplex.name: probabilities}


class Independent(Conditional):
    """Every row of a transition matrix is the same."""

    def __init__(self, context: Context, layout: Layout) -> None:
        super().__init__(context, layout)
        mask = self.link.mask[0]
        start = normalised(by_class(self, np.ones(len(mask))).mean(axis=-2) * mask)
        self.key = self.own(
            Simplex(
                f"{self.name}_baseline",
                (*self.lead, "to_state"),
                start,
                one_pseudo_observation(mask),
                mask,
                spread=0.7,
                closed_form=not self.linked,
            )
        )
        self.by_occasion = not layout.stayers

    def uses(self, timeline: Timeline) -> dict[str, Use]:
        found = super().uses(timeline)
        return {"to_state": found["to_state"]} if self.by_occasion else found

    def baseline(self, values: Values) -> Array:
        return np.broadcast_to(values[self.key][..., None, :], self.shape)

    def read_baseline(self, probabilities: Floats) -> Values:
        values = {self.key: probabilities[..., 0, :]}
        check_read(self, values, probabilities, "rows that are all the same")
        return values


class Uniform(Conditional):
    """All outcomes are equally likely."""

    def baseline(self, values: Values) -> Array:
        return np.full(self.shape, 1 / self.shape[-1])

    def read(self, given: Given) -> Values:
        return {}


class Stationary(Conditional):
    """The stationary distribution of another table's transition matrix, or of its rates."""

    def __init__(self, context: Context, layout: Layout, chain: Table) -> None:
        super().__init__(context, layout)
        self.chain, self.tables = chain, [chain]
        for parameter in chain.parameters:
            if isinstance(parameter, Simplex):
                parameter.closed_form = False

    def uses(self, timeline: Timeline) -> dict[str, Use]:
        return Part.uses(self, timeline)

    def baseline(self, values: Values) -> Array:
        bases, _ = self.chain.coefficients(values)
        rows = [stationary(self.chain.profile(base, np.empty(0))) for base in bases]
        return np.array(rows).reshape(self.shape)

    def read(self, given: Given) -> Values:
        return {}


def stationary(matrix: Array) -> Array:
    """Solve p P = p by state reduction (Grassmann, Taksar and Heyman), which never subtracts."""
    matrix, k = matrix.copy(), len(matrix)
    for n in range(k - 1, 0, -1):
        matrix[:n, n] = matrix[:n, n] / matrix[n, :n].sum()
        matrix[:n, :n] = matrix[:n, :n] + np.outer(matrix[:n, n], matrix[n, :n])
    weights = zeros(k, matrix)
    weights[0] = 1.0
    for n in range(1, k):
        weights[n] = weights[:n] @ matrix[:n, n]
    return weights / weights.sum()


class Equal(Conditional):
    """Every move to another state has the same probability."""

    def __init__(self, context: Context, layout: Layout) -> None:
        super().__init__(context, layout)
        dims = (*self.lead, context.axis("stay_or_move", ["stay", "move"]))
        shape = (*self.shape[: len(self.lead)], 2)
        move = 0.1 + 0.1 * np.indices(shape[:-1], sparse=False)[:1].sum(0) / shape[0]
        start = np.stack([1 - move, move], axis=-1)
        prior = one_pseudo_observation(np.ones(2, dtype=bool))
        self.key = self.own(
            Simplex(f"{self.name}_change", dims, start, prior, closed_form=not self.linked)
        )

    def baseline(self, values: Values) -> Array:
        k = self.context.states
        change = values[self.key][..., None, None, :]
        return change[..., 0] * np.eye(k) + change[..., 1] * ((1 - np.eye(k)) / (k - 1))

    def read_baseline(self, probabilities: Floats) -> Values:
        stay = probabilities[..., 0, 0]
        values = {self.key: np.stack([stay, probabilities[..., 0, 1:].sum(-1)], axis=-1)}
        check_read(self, values, probabilities, "equal chances of every move")
        return values


class Monotone(Conditional):
    """P(Y >= y) does not fall as the state rises.

    Each P(Y >= y | u) lies between P(Y >= y | u - 1) and P(Y >= y - 1 | u). The parameter is the
    share of that interval that it takes up.
    """

    builds_up = True

    def __init__(self, context: Context, layout: Layout, start: Floats) -> None:
        super().__init__(context, layout)
        levels = context.coords[layout.dims[-1]]
        dims = (
            *self.dims[:-1],
            context.axis(f"{layout.item}_threshold", levels[1:]),
            context.axis("rise", ["taken", "left"]),
        )
        prior = one_pseudo_observation(np.ones(2, dtype=bool))
        steps = self._steps(np.broadcast_to(start, self.shape))
        self.key = self.own(Simplex(f"{self.name}_step", dims, steps, prior))

    def baseline(self, values: Values) -> Array:
        steps = values[self.key]
        result = zeros(self.shape, steps)
        previous = zeros(result[..., 0, :].shape, steps)
        previous[..., 0] = 1.0
        for u in range(self.context.states):
            # Mass passes up from one category to the next, so nothing is ever subtracted.
            carried = previous[..., 0]
            for y in range(1, self.shape[-1]):
                result[..., u, y - 1] = carried * steps[..., u, y - 1, 1]
                carried = carried * steps[..., u, y - 1, 0] + previous[..., y]
            result[..., u, -1] = carried
            previous = result[..., u, :]
        return result

    @staticmethod
    def _steps(probabilities: Floats) -> Floats:
        tail = np.cumsum(probabilities[..., ::-1], axis=-1)[..., ::-1][..., 1:]
        below = np.concatenate([np.zeros_like(tail[..., :1, :]), tail[..., :-1, :]], axis=-2)
        taken = maximum(tail - below, 0.0)
        return normalised(np.stack([taken, probabilities[..., :-1]], axis=-1) + 1e-300)

    def read_baseline(self, probabilities: Floats) -> Values:
        values = {self.key: self._steps(probabilities)}
        check_read(self, values, probabilities, "responses that rise with the state")
        return values

    def inequalities(self, values: Values) -> dict[tuple[str, ...], Floats]:
        below = np.cumsum(self.baseline(values), axis=-1)[..., :-1]
        return {self.items: -np.diff(below, axis=-2).ravel()}

    def allows(self, order: Relabelling) -> bool:
        return order.keeps_states


def check_read(table: Conditional, values: Values, probabilities: Floats, what: str) -> None:
    """Refuse given probabilities that the table's parameters cannot reproduce."""
    if probabilities.dtype != object and not np.allclose(
        table.baseline(values), probabilities, atol=0.01
    ):
        raise ModelError(f"params does not fit the model, which needs {what} in {table.name!r}")
