"""`goodness_of_fit`: a model against the saturated one, on the table of response patterns."""

from __future__ import annotations

import math

import numpy as np

from bayeslm.analysis.hypotheses import HypothesisTest, chi_squared_test, simulated_test
from bayeslm.analysis.refits import measures
from bayeslm.arrays import Floats, Ints
from bayeslm.data.grid import is_whole
from bayeslm.errors import ModelError, warn
from bayeslm.families.base import responses_of
from bayeslm.hints import Executor, Seed
from bayeslm.likelihood.binding import BoundModel
from bayeslm.limits import check_limit
from bayeslm.model.description import covariates_of, max_lag
from bayeslm.model.observations import Observations, changes
from bayeslm.parallel import whole_number
from bayeslm.results.fit import Fit, likelihood_maximum
from bayeslm.sequences.tree import distinct
from bayeslm.simulation.generator import refuse_design

_MEND = "use residuals"
#: With fewer subjects for each cell of the table, the chi-squared distribution does not hold.
_SPARSE = 5
_ENOUGH = 30


def _check(bound: BoundModel, observations: Observations) -> None:
    model, panel = observations.model, observations.panel
    varying = [x for x in covariates_of(model) if x != panel.time and changes(panel, x)]
    for family in model.measurement:
        if not family.categorical or family.about_missing or getattr(family, "sets", None):
            raise ModelError(
                f"the table of patterns is for plain categories, and {family!r} has none; {_MEND}"
            )
    if bound.clustered or bound.structure.effects:
        raise ModelError(f"the table of patterns needs subjects that are drawn alike; {_MEND}")
    if panel.align == "visits" and (bound.structure.timing or panel.time in covariates_of(model)):
        raise ModelError(f"each subject's own times leave no one table of patterns; {_MEND}")
    if varying or max_lag(model):
        raise ModelError(f"covariates that change leave no one table of patterns; {_MEND}")


def _tables(bound: BoundModel, observations: Observations) -> list[tuple[Ints, Ints, Floats]]:
    """For each set of subjects with the same covariates and first occasion, of the responses that
    any of them gave: the numbers of categories, the distinct patterns and their counts.
    """
    panel, subjects, schema = observations.panel, observations.subjects, bound.structure.schema
    grid, first = panel.grid, observations.start[subjects]
    columns = (x for x in covariates_of(observations.model) if x != panel.time)
    keys = [panel.column(name, first, carry=True).factorize()[0] for name in columns]
    stratum = distinct([*keys, grid.occasion[first]], len(subjects))[0]
    items = responses_of(observations.model.measurement)
    asked = [(item, at) for item in items for at in schema.asked[item]]
    sizes = np.array([len(schema.levels[item]) for item, _ in asked])
    size = math.prod(sizes.tolist()) * (int(stratum.max()) + 1)
    check_limit("cells in the table of patterns", size, _MEND)
    answers = np.full((len(subjects), len(asked)), -1)
    for column, (item, occasion) in zip(answers.T, asked, strict=True):
        cells = first + occasion - grid.occasion[first]
        inside = (cells >= first) & (cells < observations.stop[subjects])
        column[inside] = observations.responses[item][cells[inside]]
    found = []
    for rows in np.split(np.argsort(stratum), np.cumsum(np.bincount(stratum))[:-1]):
        used = (answers[rows] >= 0).any(axis=0)
        patterns, which = np.unique(answers[rows][:, used], axis=0, return_inverse=True)
        counts = np.bincount(which.ravel(), grid.weights[subjects[rows]])
        found.append((sizes[used], patterns, counts))
    return found


def _saturated(sizes: Ints, patterns: Ints, counts: Floats) -> float:
    """The highest log-likelihood of any distribution, with the gaps missing at random."""
    from scipy import optimize, sparse

    if (patterns >= 0).all():
        return float(counts @ np.log(counts / counts.sum()))
    spans = np.where(patterns < 0, sizes, 1).prod(axis=1)
    check_limit("cells in the table of patterns", spans.sum() // 20, _MEND)
    table, total = np.arange(sizes.prod()).reshape(sizes), counts.sum()
    cells = [table[tuple(y if y >= 0 else slice(None) for y in row)].ravel() for row in patterns]
    places = np.unique(np.concatenate(cells), return_inverse=True)[1]
    covers = sparse.csr_array((np.ones(len(places)), places, np.append(0, spans.cumsum())))
    expected = covers.T @ (counts / spans)
    for _ in range(30):
        expected *= covers.T @ (counts / (covers @ expected))

    def loss(roots: Floats) -> tuple[float, Floats]:
        """On the scale of the counts' roots it is about equally curved in all directions."""
        means = covers @ roots**2 + 1e-300
        slope = 2 * roots * (1 - covers.T @ (counts / means))
        return float(roots @ roots - total - counts @ np.log(means / counts)), slope

    start, options = np.sqrt(expected + 1e-6), {"ftol": 1e-11, "gtol": 1e-6}
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return float(counts @ np.log(counts / total) - best.fun)


def _freedom(sizes: Ints, patterns: Ints) -> int:
    """The saturated model's parameters: those of each set of responses that anybody gave."""
    varying = sizes > 1
    seen = np.zeros((2,) * varying.sum(), dtype=bool)
    seen[tuple((patterns[:, varying] >= 0).T.astype(int))] = True
    for axis in range(seen.ndim):
        seen = np.flip(np.logical_or.accumulate(np.flip(seen, axis), axis), axis)
    count = seen.astype(int)
    for size in sizes[varying]:
        count = count[0] + (size - 1) * count[1]
    return int(count) - 1


def _check_gaps(observations: Observations) -> None:
    """Simulated panels keep the gaps, which misleads if those nearly follow from the answers."""
    grid, items = observations.panel.grid, responses_of(observations.model.measurement)
    back = np.append(np.logical_or.reduce([observations.responses[x][1:] >= 0 for x in items]), 0)
    back[grid.offsets[1:] - 1] = 0
    due = observations.in_chain() & (grid.occasion < len(observations.panel.times) - 1)
    for item in items:
        codes = observations.responses[item]
        cells = np.flatnonzero(due & (codes >= 0))
        weights = grid.cell_weights()[cells]
        counts, stayed = (np.bincount(codes[cells], weights * x) for x in (1, back[cells]))
        shares = stayed[counts >= _ENOUGH] / counts[counts >= _ENOUGH]
        if len(shares) and shares.min() < shares.max() / 4:
            warn(
                f"the answer to {item!r} nearly decides who answers at the next wave, and the "
                "simulated panels keep the gaps whatever their answers, so this p-value is too high"
            )
            return


def _deviance(bound: BoundModel, observations: Observations, theta: Floats) -> Floats:
    highest = sum(_saturated(*table) for table in _tables(bound, observations))
    return np.array(max(2 * (highest - bound.loglik(theta)), 0.0))


def goodness_of_fit(
    fit: Fit,
    replicates: int = 199,
    seed: Seed = None,
    executor: Executor | None = None,
    *,
    starts: int = 1,
    progress: bool | None = None,
) -> HypothesisTest:
    """The likelihood-ratio statistic of a model against the table of whole response patterns.

    It needs categorical items, and covariates that are constant within subjects; each of their
    values gets a table. Missing responses are taken to be missing at random.

    Parameters
    ----------
    fit
        A result of `fit_ml`.
    replicates
        The simulated panels behind the p-value. With 0 it comes from the chi-squared distribution,
        which holds only for a well filled table.
    seed, executor, starts, progress
        As in `bootstrap`.
    """
    maximum = likelihood_maximum(fit, "goodness_of_fit needs a result of fit_ml")
    maximum.refuse_built("the goodness of fit", "test the first step, or one imputation's fit")
    bound, observations = maximum.bound, maximum.read()[1]
    refuse_design(observations.panel, "the goodness of fit", "compare models by lr_test or BIC")
    _check(bound, observations)
    tables = _tables(bound, observations)
    statistic = float(_deviance(bound, observations, maximum.theta))
    df = sum(_freedom(sizes, patterns) for sizes, patterns, _ in tables) - maximum.rank
    if df < 1:
        raise ModelError("the model is as large as the table of patterns, so no test is left")
    if whole_number("replicates", replicates, 0):
        _check_gaps(observations)
        null = measures(maximum, _deviance, replicates, seed, executor, starts, progress)
        return simulated_test(statistic, df, null)
    cells = sum(int(sizes.prod()) for sizes, _, _ in tables)
    if bound.n_subjects < _SPARSE * cells or not is_whole(observations.panel.grid.weights).all():
        warn(
            f"with {bound.n_subjects:,.10g} subjects in {cells:,} cells, or weights that are no "
            "counts, the chi-squared distribution does not hold; ask for replicates"
        )
    return chi_squared_test(statistic, df)
