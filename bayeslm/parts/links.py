"""Links between a row of probabilities and its logits.

Logits have the shape of the probabilities. Cells that carry no logit hold 0: structural zeros,
and each row's reference (under an ordered link, its first cell).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayeslm.arrays import Array, Bools, Ints
from bayeslm.kernel.trace import exp, log, maximum, normal_mass, require, sqrt, zeros
from bayeslm.parameters import softmax
from bayeslm.parameters.scalar import Scalar

#: Probits are about this many times logits.
PROBIT_SCALE = 0.59
_FAR = 1e6
#: What each ordered kind of logit sets a category against.
BELOW = {"global": "those below", "continuation": "the one below", "local": "the one below"}


def _global(logits: Array) -> list[Scalar]:
    """logit P(Y >= y)."""
    odds = exp(-logits[1:])
    above = 1 / (1 + odds)
    middle = [
        maximum((odds[y + 1] - odds[y]) * above[y] * above[y + 1], 0.0)
        for y in range(len(odds) - 1)
    ]
    return [odds[0] * above[0], *middle, above[-1]]


def _probit(logits: Array) -> list[Scalar]:
    """The normal quantile of P(Y >= y)."""
    return [maximum(normal_mass(a, b), 0.0) for a, b in pairwise([_FAR, *logits[1:], -_FAR])]


def _continuation(logits: Array) -> list[Scalar]:
    """log P(Y >= y) / P(Y = y - 1)."""
    cells, left = [], 1.0
    for odds in exp(-logits[1:]):
        left = left / (1 + odds)
        cells.append(left * odds)
    return [*cells, left]


def _normal_quantile(logit: Scalar) -> Scalar:
    """The probit of the probability with this logit, by Newton's method."""
    z = logit / sqrt(2.55 + 0.5 * maximum(logit, -logit))
    for _ in range(5):
        below, above = normal_mass(z, -_FAR), normal_mass(_FAR, z)
        density = exp(z * z * -0.5) / math.sqrt(2 * math.pi)
        z = z - (log(below / above) - logit) * below * above / density
    return z


@dataclass(frozen=True, eq=False)
class Link:
    """A link for rows whose possible cells are ``mask``, an array with the outcome last.

    A multinomial link compares with cell ``against`` of each row where that is possible, and
    otherwise with the first possible cell.
    """

    name: str
    mask: Bools
    against: int | Ints = 0

    @property
    def cumulative(self) -> bool:
        return self.name in ("global", "probit")

    @property
    def scale(self) -> float:
        return PROBIT_SCALE if self.name == "probit" else 1.0

    @cached_property
    def reference(self) -> Ints:
        first = self.mask.argmax(-1)
        if self.name != "multinomial":
            return first
        wanted = np.broadcast_to(self.against, first.shape)
        return np.where(np.take_along_axis(self.mask, wanted[..., None], -1)[..., 0], wanted, first)

    @cached_property
    def has_logit(self) -> Bools:
        return self.mask & (np.arange(self.mask.shape[-1]) != self.reference[..., None])

    def _rows(self, array: Array) -> list[tuple[tuple[int | Bools, ...], Ints]]:
        """For each row of ``array``: the index of its possible cells, and its reference."""
        mask = np.broadcast_to(self.mask, array.shape)
        reference = np.broadcast_to(self.reference, array.shape[:-1])
        return [((*row, mask[row]), reference[row]) for row in np.ndindex(array.shape[:-1])]

    def probabilities(self, logits: Array) -> Array:
        inverses: dict[str, Callable[[Array], Array | list[Scalar]]] = {
            "multinomial": softmax,
            "global": _global,
            "probit": _probit,
            "continuation": _continuation,
        }
        inverse = inverses[self.name]
        result = zeros(logits.shape, logits)
        for cells, _ in self._rows(logits):
            result[cells] = inverse(logits[cells]) if np.count_nonzero(cells[-1]) > 1 else 1.0
        return result

    def logits(self, probabilities: Array) -> Array:
        result = zeros(probabilities.shape, probabilities)
        for cells, reference in self._rows(probabilities):
            row = probabilities[cells]
            if self.name == "multinomial":
                result[cells] = log(row) - log(probabilities[(*cells[:-1], reference)])
                continue
            tail = np.cumsum(row[::-1])[::-1][1:]
            head = row[:-1] if self.name == "continuation" else np.cumsum(row)[:-1]
            logits = list(log(tail) - log(head))
            result[cells] = [
                0.0,
                *(map(_normal_quantile, logits) if self.name == "probit" else logits),
            ]
        return result

    def guarded(self, logits: Array) -> Array:
        """The same logits, but NaN in any row where cumulative logits fail to fall."""
        result = logits.copy()
        for cells, _ in self._rows(logits) if self.cumulative else ():
            row = logits[cells]
            for before, after in pairwise(logits[cells][1:]):
                row[1:] = require(row[1:], before - after)
            result[cells] = row
        return result
