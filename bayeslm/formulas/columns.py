"""From the terms of a formula to named columns of full rank beside an intercept."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from bayeslm.data.labels import show, show_all
from bayeslm.errors import DataError
from bayeslm.formulas.parse import Term
from bayeslm.formulas.syntax import BASES, FORMULA_LIMITS, Node
from bayeslm.hints import Label

# A column is a product of factors, each at one of its levels or basis functions.
Column = tuple[tuple[Node, int], ...]

# The share of a column's variance that the others must leave unexplained.
_COLLINEAR = 1e-11
# Below this share, a column is partly freed of the others before it is used.
_ENTANGLED = 0.25


def _codings(terms: Sequence[Term], categorical: set[Node]) -> dict[Term, list[dict[Node, bool]]]:
    """For each term, its blocks of columns: the factors in each, and which keep every level.

    A term spans one block of contrasts for each subset of its categorical factors. It gets those
    that no simpler term has taken, and blocks that differ in one factor join as its full coding.

    formulaic has the same rule, but only inside its materializer, which runs factors as Python.
    """
    taken: set[frozenset[Node]] = {frozenset()}
    codings = {}
    for term in sorted(terms, key=len):
        factors = [factor for factor in term if factor in categorical]
        numeric = frozenset(term) - categorical
        blocks: list[dict[Node, bool]] = []
        for size in range(len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                if numeric.union(subset) not in taken:
                    taken.add(numeric.union(subset))
                    _join(blocks, dict.fromkeys(subset, False))
        codings[term] = blocks
    return codings


def _join(blocks: list[dict[Node, bool]], block: dict[Node, bool]) -> None:
    for other in blocks:
        if len(other) + 1 == len(block) and other.items() <= block.items():
            (extra,) = block.keys() - other.keys()
            if not block[extra]:
                blocks.remove(other)
                return _join(blocks, block | {extra: True})
    return blocks.append(block)


def _spell(level: Label) -> str:
    return level if isinstance(level, str) else show(level)


def lay_out(terms: Sequence[Term], levels: Mapping[str, list[Label]]) -> dict[str, Column]:
    """Name and define every column, in the order written. The first level is the reference."""
    categorical = {factor for term in terms for factor in term if factor.text in levels}
    codings = _codings(terms, categorical)
    columns: dict[str, Column] = {}
    for term in terms:
        for block in codings[term]:
            choices = []
            for factor in term:
                if factor in block:
                    mark = "" if block[factor] else "T."
                    named = [(f"[{mark}{_spell(v)}]", i) for i, v in enumerate(levels[factor.text])]
                    named = named if block[factor] else named[1:]
                elif factor in categorical:
                    continue
                elif factor.kind in BASES:
                    named = [(f"[{i + 1}]", i) for i in range(factor.width)]
                else:
                    named = [("", 0)]
                choices.append([(factor.text + suffix, (factor, i)) for suffix, i in named])
            if len(columns) + math.prod(map(len, choices)) > FORMULA_LIMITS["columns"]:
                raise DataError(
                    f"the limit on columns in a formula is {FORMULA_LIMITS['columns']:,}, and "
                    f"{':'.join(factor.text for factor in term)} goes past it; merge some levels"
                )
            # The first factor varies fastest, as in R and formulaic.
            for parts in itertools.product(*reversed(choices)):
                name = ":".join(text for text, _ in reversed(parts))
                if name in columns:
                    raise DataError(f"two covariates are both called {name!r}; recode one")
                columns[name] = tuple(part for _, part in reversed(parts))
    return columns


class Moments:
    """Weighted means and centred cross-products of columns, gathered block by block."""

    def __init__(self, width: int) -> None:
        self.total = 0.0
        self.mean = np.zeros(width)
        self.products = np.zeros((width, width))

    def add(self, block: np.ndarray, weights: np.ndarray) -> None:
        """Take in an array (row, column)."""
        if not (total := weights.sum()):
            return
        with np.errstate(over="ignore", invalid="ignore"):
            # Measured from one of its own values, a constant column has no spread at all.
            origin = block[weights.argmax()]
            centred = block - origin
            offset = weights @ centred / total
            centred -= offset
            centred *= np.sqrt(weights)[:, None]
            shift = origin + offset - self.mean
            share = total / (self.total + total)
            self.products += centred.T @ centred + np.outer(shift * (self.total * share), shift)
            self.mean += shift * share
        self.total += total

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.products) / self.total)

    def check_rank(self, names: Sequence[str]) -> np.ndarray:
        """Refuse a column that is constant, or a linear function of those before it.

        It looks at the first columns, which have the ``names``, and returns the Cholesky factor
        of their correlations.
        """
        n = len(names)
        sd = self.sd[:n]
        for name, mean, spread in zip(names, self.mean[:n], sd, strict=True):
            if not np.isfinite(spread):
                raise DataError(f"covariate {name!r} is too large to work with; rescale it")
            if spread <= 1e-14 * abs(mean):
                raise DataError(
                    f"covariate {name!r} is constant ({mean:g}) where the model uses it, so it "
                    "cannot be told from the intercept; remove it from the formula"
                )
        lower, tangle = cholesky(self.products[:n, :n] / self.total / sd / sd[:, None])
        if tangle:
            name, *others = (names[at] for at in tangle)
            raise DataError(
                f"covariate {name!r} duplicates or is collinear with {show_all(others)} "
                "where the model uses it; remove one of them from the formula"
            )
        return lower


def cholesky(matrix: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The factor of standardised cross-products, whose pivots are the unexplained shares.

    It stops at the first column that those before it explain, and lists that one and then them.
    """
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] < _COLLINEAR:
            slopes = np.abs(np.linalg.solve(lower[:j, :j].T, lower[j, :j]))
            others = np.flatnonzero(slopes > 1e-5 * max(slopes.max(initial=0.0), 1e-3))
            return lower, [j, *others.tolist()]
        lower[j:, j] = rest / np.sqrt(rest[0])
    return lower, []


def untangle(lower: np.ndarray) -> dict[int, list[float]]:
    """Stand-ins for columns such as a year's square, which those before them nearly explain.

    Each is a mix of the standardised columns up to it, with variance 1, that keeps only so much of
    the explained part as to leave `_ENTANGLED` unexplained. Other columns stand for themselves.
    """
    mixes = {}
    for j, share in enumerate(np.diagonal(lower) ** 2):
        if share < _ENTANGLED:
            kept = math.sqrt(share * (1 - _ENTANGLED) / (_ENTANGLED * (1 - share)))
            slopes = np.linalg.solve(lower[:j, :j].T, lower[j, :j])
            mixes[j] = (np.append((kept - 1) * slopes, 1) * math.sqrt(_ENTANGLED / share)).tolist()
    return mixes
