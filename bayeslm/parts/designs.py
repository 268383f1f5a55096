"""Tables given by a design matrix: logits Z beta with K beta >= 0, and moves W delta."""

from __future__ import annotations

import math

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.errors import ModelError
from bayeslm.hints import Matrix
from bayeslm.kernel.trace import largest, maximum, zeros
from bayeslm.parameters import Gap, Real, Simplex, one_pseudo_observation
from bayeslm.parameters.priors import Prior
from bayeslm.parameters.relabelling import Relabelling
from bayeslm.parts.base import Context, Given, Part, Values, Variable
from bayeslm.parts.baselines import by_class, check_read
from bayeslm.parts.conditional import Conditional, Layout


def as_matrix(what: str, design: Matrix) -> Floats:
    """A design as (row, column), refused unless its columns are independent."""
    matrix = np.array(design, dtype=float)
    matrix = matrix.reshape(-1, matrix.shape[-1])
    lengths = np.linalg.norm(matrix, axis=0)
    rank = np.linalg.matrix_rank(matrix / np.where(lengths > 0, lengths, 1))
    if rank < matrix.shape[1]:
        raise ModelError(
            f"{what} has {matrix.shape[1]} columns but rank {rank}; "
            "remove the columns that the others determine"
        )
    return matrix


def facets(what: str, rows: Floats) -> Floats:
    """The fewest of ``rows`` that give the cone rows @ x >= 0. They must be independent."""
    from scipy.optimize import nnls

    rows = rows[np.abs(rows).any(axis=1)]
    rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    for i in range(len(rows) - 1, -1, -1):
        others = np.delete(rows, i, axis=0)
        if len(others) and nnls(others.T, rows[i])[1] < 1e-9 * np.linalg.norm(rows[i]):
            rows = others
    if len(rows) and np.linalg.matrix_rank(rows) < len(rows):
        raise ModelError(
            f"{what} must reduce to linearly independent inequalities; write equalities into the "
            "design, and use monotone=True for an order on all of an item's categories"
        )
    return rows


def _spans(design: Floats, other: Floats) -> Floats | None:
    """The matrix A with design @ A = other, if there is one."""
    solution = np.linalg.lstsq(design, other, rcond=None)[0]
    return solution if np.allclose(design @ solution, other, atol=1e-8) else None


class Coefficients(Part):
    """The beta of Z beta, shared by some `Designed` tables.

    With inequalities, its parameters are the slacks K beta and the part of beta that K ignores.
    """

    def __init__(
        self, context: Context, name: str, design: Floats, inequalities: Matrix | None = None
    ) -> None:
        self.context, self.name, self.design = context, name, design
        self.tables: list[Designed] = []
        self.lead: tuple[str, ...] = ()
        size = design.shape[1]
        self.dim = context.numbered(f"{name}_column", size)
        self.cone = np.empty((0, size))
        if inequalities is not None:
            self.cone = facets("inequalities", np.array(inequalities).reshape(-1, size))
        ignored = np.linalg.svd(self.cone)[2][len(self.cone) :] if len(self.cone) else np.eye(size)
        self.to_parameters = np.vstack([self.cone, ignored])
        self.to_beta = np.linalg.inv(self.to_parameters)

    def finish(self, what: str, order: str) -> None:
        """Share the design's rows among the tables, once they are all made."""
        first = self.tables[0]
        needed = sum(table.n_logits() for table in self.tables)
        self.lead = tuple(dim for dim in first.lead if dim.endswith("_class"))
        if first.role == "transition" and len(self.design) == first.link.has_logit.sum():
            self.lead, first.free_periods = first.lead, True
        elif len(self.design) != needed:
            raise ModelError(
                f"{what} has {len(self.design)} rows but needs {needed}, one for each logit, "
                f"ordered by {order}"
            )
        lead_shape = first.shape[: len(self.lead)]
        start = self._join([table.link.logits(table.start) for table in self.tables])
        basis = self.design @ self.to_beta
        start = start @ np.linalg.pinv(basis).T
        unit = first.link.scale / np.abs(basis).max(axis=0)
        n = len(self.cone)
        self.parameters = []
        if n:
            dims = (*self.lead, self.context.numbered(f"{self.name}_inequality", n))
            slack = np.maximum(start[..., :n], 0.2 * unit[:n])
            prior = Prior("Gamma", alpha=1.5, beta=0.5 / unit[:n])
            self.parameters.append(Gap(f"{self.name}_slack", dims, slack, prior, spread=0.5))
        if n < len(unit):
            name = f"{self.name}_free" if n else self.name
            dims = (*self.lead, self.context.numbered(f"{name}_column", len(unit) - n))
            rest = np.broadcast_to(start[..., n:], (*lead_shape, len(unit) - n))
            prior = Prior("Normal", sigma=4 * unit[n:])
            self.parameters.append(Real(name, dims, rest, prior, unit=unit[n:], spread=0.7))

    def _join(self, logits: list[Floats]) -> Floats:
        """The tables' logits as (lead..., design row)."""
        lead_shape = self.tables[0].shape[: len(self.lead)]
        pairs = zip(self.tables, logits, strict=True)
        return np.concatenate(
            [x[..., t.link.has_logit].reshape(*lead_shape, -1) for t, x in pairs], -1
        )

    def beta(self, values: Values) -> Array:
        return np.concatenate([values[p.name] for p in self.parameters], axis=-1) @ self.to_beta.T

    def logits(self, beta: Array, table: Designed) -> Array:
        """One table's share of Z beta, in the table's shape."""
        first = sum(other.n_logits() for other in self.tables[: self.tables.index(table)])
        flat = beta @ self.design[first : first + table.n_logits()].T
        result = zeros((*flat.shape[: flat.ndim - 1 - len(self.lead)], *table.shape), flat)
        result[..., table.link.has_logit] = flat.reshape(*result.shape[: -table.link.mask.ndim], -1)
        return result

    def _split(self, beta: Floats) -> Values:
        joined, n = beta @ self.to_parameters.T, len(self.cone)
        pieces = [piece for piece in (joined[..., :n], joined[..., n:]) if piece.size]
        return {p.name: piece for p, piece in zip(self.parameters, pieces, strict=True)}

    def report(self, values: Values) -> dict[str, Variable]:
        return {self.name: Variable((*self.lead, self.dim), self.beta(values))}

    def read(self, given: Given) -> Values:
        return self._split(given(self.name, (*self.lead, self.dim)))

    def inequalities(self, values: Values) -> dict[tuple[str, ...], Floats]:
        items = tuple(item for table in self.tables for item in table.items)
        return {items: self.cone @ self.beta(values)} if len(self.cone) else {}

    def _mapping(self, order: Relabelling) -> Floats | None:
        """The matrix that takes beta to the relabelled model's beta, if that is in the model."""
        columns = []
        for column in np.eye(self.design.shape[1]):
            beta = np.broadcast_to(column, (*self.tables[0].shape[: len(self.lead)], len(column)))
            moved = [table.relabel_logits(self.logits(beta, table), order) for table in self.tables]
            columns.append(self._join(moved).reshape(-1, len(self.design))[0])
        mapping = _spans(self.design, np.array(columns).T)
        if mapping is None or not len(self.cone):
            return mapping
        mixing = _spans(self.cone.T, (self.cone @ mapping).T)
        return mapping if mixing is not None and (mixing > -1e-9).all() else None

    def allows(self, order: Relabelling) -> bool:
        return (
            all(table.allows(order) for table in self.tables) and self._mapping(order) is not None
        )

    def relabel(self, values: Values, order: Relabelling) -> Values:
        mapping = self._mapping(order)
        assert mapping is not None
        return self._split(order.apply(self.beta(values) @ mapping.T, self.lead))


class Designed(Conditional):
    """Logits that are rows of Z beta. They hold at covariates of zero and in class 1."""

    free_periods = False

    def __init__(self, context: Context, layout: Layout, start: Floats, beta: Coefficients) -> None:
        super().__init__(context, layout)
        self.source, self.start = beta, by_class(self, start)
        beta.tables.append(self)

    def n_logits(self) -> int:
        return self.groups[1] * int(self.link.has_logit.sum())

    def baseline_logits(self, values: Values) -> Array:
        logits = self.source.logits(self.source.beta(values), self)
        return self.link.guarded(logits) + self.offset(values)

    def report_baseline(self, values: Values) -> dict[str, Variable]:
        return {}

    def read_intercepts(self, given: Given, effects: Values) -> Values:
        return {}

    def allows(self, order: Relabelling) -> bool:
        if self.role != "response" and self.link.cumulative:
            # Reversing the states, or moving class 1, would change what Z beta stands for.
            return order.keeps_states and (self.shift is None or order.classes[0] == 0)
        return super().allows(order)

    def relabel_logits(self, logits: Floats, order: Relabelling) -> Floats:
        moved = order.apply(logits, self.dims)
        if self.link.name != "multinomial":
            return moved
        reference = np.broadcast_to(self.link.reference, moved.shape[:-1])[..., None]
        return moved - np.take_along_axis(moved, reference, -1)


class Linear(Conditional):
    """The probabilities of moves are W delta, and staying takes the rest of each row.

    The parameter is a vector of shares (s_0, s). With R the extreme rays of W delta >= 0, the moves
    are W R s / (s_0 + the largest row sum of W R s), which covers all valid matrices exactly once.
    """

    def __init__(self, context: Context, layout: Layout, design: Floats, shown: bool) -> None:
        super().__init__(context, layout)
        self.design, self.shown = design, shown
        self.moves = self.link.mask & ~np.eye(context.states, dtype=bool)
        per_period, size = int(self.moves.sum()), design.shape[1]
        self.own_lead = self.lead
        if len(design) != per_period:
            self.own_lead = tuple(dim for dim in self.lead if dim != layout.period_dim)
            if len(design) != per_period * self.groups[1]:
                raise ModelError(
                    f"Transition: design has {len(design)} rows but needs {per_period}, one for "
                    "each possible move to another state, ordered by origin and then destination"
                    + (f", or {per_period * self.groups[1]} for all periods" * (self.groups[1] > 1))
                )
        self.cone = facets("Transition: design @ delta >= 0", design) if shown else np.eye(size)
        self.rays = design @ np.linalg.inv(self.cone)
        self.rays[np.abs(self.rays) < 1e-12] = 0.0
        self.lead_shape = self.shape[: len(self.own_lead)]
        self.dim = context.numbered("transition_delta_column", size)
        dims = (*self.own_lead, context.axis("transition_part", range(size + 1)))
        order = np.arange(math.prod(self.lead_shape)).reshape(*self.lead_shape, 1)
        weights = np.full(size, 0.1 / (context.states - 1)) / self.rays.max(axis=0)
        weights = weights * (1 + order / order.size)
        start = np.concatenate([np.ones((*self.lead_shape, 1)), weights], axis=-1)
        prior = one_pseudo_observation(np.ones(size + 1, dtype=bool))
        self.key = self.own(
            Simplex("transition_parts", dims, start / start.sum(-1)[..., None], prior)
        )

    def _moves(self, weights: Array) -> Array:
        result = zeros(self.shape, weights)
        result[..., self.moves] = (weights @ self.rays.T).reshape(*self.shape[:-2], -1)
        return result

    def _weights(self, values: Values) -> Array:
        shares = values[self.key]
        leaving = self._moves(shares[..., 1:]).sum(-1).reshape(*self.lead_shape, -1)
        weights = shares[..., 1:].copy()
        for at in np.ndindex(self.lead_shape):
            weights[at] = weights[at] / (shares[at][0] + largest(leaving[at]))
        return weights

    def baseline(self, values: Values) -> Array:
        return self._with_staying(self._moves(self._weights(values)))

    def report_baseline(self, values: Values) -> dict[str, Variable]:
        delta = self._weights(values) @ np.linalg.inv(self.cone).T
        return (
            {"transition_delta": Variable((*self.own_lead, self.dim), delta)} if self.shown else {}
        )

    def read_intercepts(self, given: Given, effects: Values) -> Values:
        if not (self.shown and given.prefers("transition_delta", self.name)):
            return super().read_intercepts(given, effects)
        moves = self._moves(given("transition_delta", (*self.own_lead, self.dim)) @ self.cone.T)
        return self.read_baseline(self._with_staying(moves))

    def _with_staying(self, moves: Array) -> Array:
        return moves + (1 - moves.sum(-1, keepdims=True)) * np.eye(self.context.states)

    def _flat(self, probabilities: Floats) -> Floats:
        return probabilities[..., self.moves].reshape(*self.lead_shape, -1)

    def read_baseline(self, probabilities: Floats) -> Values:
        weights = maximum(self._flat(probabilities) @ np.linalg.pinv(self.rays).T, 0.0)
        leaving = self._moves(weights).sum(-1).reshape(*self.lead_shape, -1)
        most = largest(np.moveaxis(leaving[..., None], -2, 0))
        shares = np.concatenate([maximum(1 - most, 0.0), weights], axis=-1)
        values = {self.key: shares / shares.sum(-1, keepdims=True)}
        check_read(self, values, probabilities, "moves that follow its pattern or design")
        return values

    def allows(self, order: Relabelling) -> bool:
        if not super().allows(order):
            return False
        rays = [
            np.broadcast_to(ray, (*self.lead_shape, len(ray))) for ray in np.eye(len(self.cone))
        ]
        moved = [self._flat(order.apply(self._moves(ray), self.dims)) for ray in rays]
        columns = np.array([flat.reshape(-1, len(self.rays))[0] for flat in moved]).T
        return _spans(self.rays, columns) is not None

    def relabel(self, values: Values, order: Relabelling) -> Values:
        return self.read_baseline(order.apply(self.baseline(values), self.dims))
