"""`residuals`: the associations between responses that the states leave unexplained."""

from __future__ import annotations

from collections import defaultdict
from itertools import combinations

import numpy as np
import pandas as pd

from bayeslm.analysis.hypotheses import simulated_test
from bayeslm.analysis.refits import measures
from bayeslm.arrays import Floats, Ints
from bayeslm.decoding.decoder import Decoder
from bayeslm.decoding.expected import Expected
from bayeslm.errors import ModelError, warn
from bayeslm.families.base import answered
from bayeslm.hints import Executor, Seed
from bayeslm.likelihood.binding import BoundModel
from bayeslm.model.description import items_of, known_items
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread, whole_number
from bayeslm.pooling.laplace import point_at
from bayeslm.results.fit import Fit, likelihood_maximum

#: An item, another one or itself, and how many occasions earlier that is.
Pair = tuple[str, str, int]


def _pairs(structure: Structure) -> list[Pair]:
    """Those that the model takes to be independent given the states, and that can be seen."""
    model, asked = structure.model, structure.schema.asked
    items = [item for item in items_of(model) if item not in known_items(model)]
    together = {pair for table in structure.tables for pair in combinations(table.items, 2)}
    pairs = [(a, b, 0) for a, b in combinations(items, 2) if (a, b) not in together]
    pairs += [(item, item, 1) for item in items]
    return [(a, b, lag) for a, b, lag in pairs if {t - lag for t in asked[a]} & set(asked[b])]


def _misses(
    structure: Structure, item: str, values: Floats, means: Floats
) -> tuple[Floats, Floats]:
    """The residuals in each node and state, and what scales their squares; zero at the gaps."""
    given = answered(values)[..., None, None, None]
    levels = structure.schema.levels.get(item)
    seen = values[..., None] if levels is None else values[..., None] == np.arange(len(levels))
    misses = np.where(given, seen[..., None, None, :] - means, 0.0)
    return misses, misses**2 if levels is None else np.where(given, means, 0.0)


def _statistics(bound: BoundModel, observations: Observations, theta: Floats) -> Floats:
    structure, grid, point = bound.structure, observations.panel.grid, point_at(bound, theta)
    decoder, pairs = Decoder(structure, observations), _pairs(structure)
    means = Expected(structure, observations.panel, decoder.cells, observations).at(point)
    sums: dict[tuple[Pair, int], Floats] = defaultdict(lambda: np.zeros(()))
    for cells, place, states, moves in decoder.pairs(point):
        weights = grid.weights[grid.subject_of(cells[:, 0])]
        at: Ints = np.searchsorted(decoder.cells, cells)
        now = decoder.to_states(states.sum(axis=2))[place] * weights[:, None, None, None]
        both = decoder.to_states(decoder.to_states(moves.sum(axis=2)).swapaxes(-1, -2))[place]
        both *= weights[:, None, None, None, None]
        own = {
            item: _misses(structure, item, observations.responses[item][cells], means[item][at])
            for item in {x for pair in pairs for x in pair[:2]}
        }
        for pair, kind in ((pair, kind) for pair in pairs for kind in (0, 1)):
            a, b = own[pair[0]][kind], own[pair[1]][kind]
            if pair[2]:
                a, b = a[:, 1:], both @ b[:, :-1]
            else:
                b = b * now[..., None]
            sums[pair, kind] = sums[pair, kind] + np.tensordot(a, b, (range(4), range(4)))
    scales = {x: np.maximum(sums[x, 1], 1e-12 * sums[x, 1].max() + 1e-300) for x in pairs}
    return np.array([(sums[x, 0] ** 2 / scales[x]).sum() / _df(structure, x) for x in pairs])


def _df(structure: Structure, pair: Pair) -> int:
    sizes = (len(structure.schema.levels.get(item, ())) for item in pair[:2])
    return int(np.prod([max(size - 1, 1) for size in sizes]))


def residuals(
    fit: Fit,
    replicates: int = 199,
    seed: Seed = None,
    executor: Executor | None = None,
    *,
    starts: int = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Bivariate residuals: of two items at one occasion, and of an item with its own last answer.

    Each sums the squared covariances of the two responses given the states, on the scale of
    Pearson's statistic and over its degrees of freedom. For two categorical items without gaps it
    is that statistic. It has no chi-squared distribution, so the p-values come from simulated
    panels.

    Parameters
    ----------
    fit
        A result of `fit_ml`.
    replicates
        The number of those panels. With 0 there are no p-values.
    seed, executor, starts, progress
        As in `bootstrap`.

    Returns
    -------
    pandas.DataFrame
        ``item``, ``other``, ``lag``, ``residual``, ``df`` and ``pvalue``, the largest residual
        first. Each p-value is for its own row alone.
    """
    maximum = likelihood_maximum(fit, "residuals needs a result of fit_ml")
    if not (pairs := _pairs(maximum.structure)):
        raise ModelError("this model has no two responses that it takes to be independent")
    with one_blas_thread():
        found = _statistics(maximum.bound, maximum.read()[1], maximum.theta)
    table = pd.DataFrame(pairs, columns=["item", "other", "lag"])
    table = table.assign(residual=found, df=[_df(maximum.structure, x) for x in pairs])
    table["pvalue"] = np.nan
    if whole_number("replicates", replicates, 0):
        maximum.refuse_built("the bootstrap", "pass replicates=0, or the first step's fit")
        null = measures(maximum, _statistics, replicates, seed, executor, starts, progress)
        table["pvalue"] = [
            simulated_test(x, 1, y).pvalue for x, y in zip(found, null.T, strict=True)
        ]
    elif maximum.structure.effects:
        warn(
            "each group's effect is estimated from the same answers, so in small groups residuals "
            "are large even when the model is right; raise replicates, and go by the p-values"
        )
    return table.sort_values("residual", ascending=False, kind="stable", ignore_index=True)
