"""Each occasion's most probable state given its own responses, and how often that is wrong.

Responses from other occasions would make the errors depend on the other states, which is what the
corrections assume that they do not. For the same reason nothing is taken from the chain: the
states' shares at an occasion are those that fit its responses best.
"""

from __future__ import annotations

import copy

import numpy as np

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.errors import DataError, ModelError
from bayeslm.estimates.base import Estimate
from bayeslm.estimates.draws import Draws
from bayeslm.estimates.maximum import Maximum
from bayeslm.families.base import answered, explains_waves
from bayeslm.model.description import items_of
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.sequences.tree import distinct
from bayeslm.steps.influence import Influence, Share, influence_of

#: A count that keeps every share above zero, and so a smooth function of the data.
_SEED_COUNT = 1e-4
_TINY, _RIVALS = 1e-300, 200


def check_first(first: Estimate, mend: str) -> None:
    """Refuse a first step under which a state's responses differ between subjects."""
    if first.model.states == 1:
        raise ModelError("with one state there is nothing to classify; fit more states")
    if explains_waves(first.model.measurement):
        raise ModelError(f"modal states do not say why responses are missing; {mend}")
    for family in (family for family in first.model.measurement if not family.about_missing):
        if family.formula or family.by or getattr(family, "random_intercept", False):
            raise ModelError(
                f"the responses to {family.items[0]!r} depend on more than the state, so the "
                f"rates of misclassification differ between subjects; {mend}"
            )


def check_modes(first: Estimate) -> None:
    if isinstance(first, Draws) and (first.modes["draws"] > 0).sum() > 1:
        raise ModelError(
            "this posterior has several modes, in which the states mean different things; choose "
            "one by fixed values or firmer priors, or pass a result of fit_ml"
        )


def answered_cells(observations: Observations) -> Bools:
    items = items_of(observations.model)
    return np.logical_or.reduce([answered(observations.responses[item]) for item in items])


class Patterns:
    """The distinct responses at some cells, each of which is in one of the ``strata``."""

    def __init__(
        self, structure: Structure, observations: Observations, cells: Ints, strata: Ints
    ) -> None:
        self.structure, items = structure, items_of(structure.model)
        occasion = observations.panel.grid.occasion[cells]
        tables = {at: x for at, x in enumerate(structure.tables) if set(x.items) & set(items)}
        keys = [strata, *(table.period(occasion) for table in tables.values())]
        keys += [observations.responses[item][cells] for item in items]
        self.of_cell, example = distinct(keys, len(cells))
        self.strata, self._rows = strata[example], {}
        for index, table in tables.items():
            given = [observations.responses[item][cells[example]] for item in table.items]
            used = np.flatnonzero(np.logical_or.reduce([answered(y) for y in given]))
            period = table.period(occasion[example[used]])
            for cell in cells[example[used[period < 0]]][:1]:
                raise DataError(
                    f"the first step has no {table.name!r} probabilities for "
                    f"{observations.panel.describe_cell(cell)}; blank that response"
                )
            self._rows[index] = used, period, table.data([y[used] for y in given])

    def densities(self, theta: Floats) -> Floats:
        """As (pattern, state), each in proportion to its largest."""
        structure, k = self.structure, self.structure.model.states
        coefficients, logs = structure.likelihood_tape(theta), np.zeros((len(self.strata), k))
        for index, (used, period, data) in self._rows.items():
            function = structure.functions[index]
            inputs = np.hstack([function.split(coefficients)[0][period], data])
            logs[used] += function.tape(inputs)[:, :k]
        logs = np.nan_to_num(logs, nan=-1e300, neginf=-1e300)
        return np.exp(logs - logs.max(axis=1, keepdims=True))


class Modal:
    """The rule is that of the first step's estimate, and stays so at any other theta.

    Its rates of error are those of subjects with the gaps of the cells that are ``wanted``.
    """

    def __init__(
        self,
        first: Estimate,
        observations: Observations,
        cells: Ints,
        strata: Ints,
        wanted: Bools | None = None,
    ) -> None:
        from scipy.sparse import csr_array

        self.first, self.panel, self.cells = first, observations.panel, cells
        self.patterns = Patterns(first.structure, observations, cells, strata)
        self.subjects = self.panel.grid.subject_of(cells)
        self.weights = self.panel.grid.weights[self.subjects]
        self._counts = self.weights
        #: As (cell, item).
        self.answered = np.column_stack(
            [answered(observations.responses[x][cells]) for x in items_of(first.model)]
        )
        if wanted is not None:
            gaps = distinct(self.answered.T, len(cells))[0]
            kept = np.bincount(gaps, self.weights * wanted) / np.bincount(gaps, self.weights)
            self._counts = self.weights * kept[gaps]
        counts = np.bincount(self.patterns.of_cell, self._counts)
        #: Sums the patterns by stratum, each times its count.
        self._sums = csr_array((counts, (self.patterns.strata, np.arange(len(counts)))))
        self.theta, k = first.thetas(1000).mean(axis=0), first.model.states
        densities = self.patterns.densities(self.theta)
        self.shares = self._best_shares(densities, np.full((strata.max() + 1, k), 1 / k))
        self._chosen = np.eye(k)[(densities * self.shares[self.patterns.strata]).argmax(axis=1)]

    def states(self, patterns: Patterns) -> Ints:
        """The modal state at each of their cells."""
        joint = patterns.densities(self.theta) * self.shares[patterns.strata]
        return np.asarray(joint.argmax(axis=1)[patterns.of_cell])

    def _outer(self, a: Floats, b: Floats) -> Floats:
        """The counted sums of outer products, by stratum."""
        flat = self._sums @ (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)
        return np.reshape(flat, (-1, a.shape[1], b.shape[1]))

    def _posterior(self, densities: Floats, shares: Floats) -> Floats:
        joint = densities * shares[self.patterns.strata]
        return joint / joint.sum(axis=1, keepdims=True)

    def _bend(self, p: Floats) -> Floats:
        """The information of relative changes in the shares."""
        return self._outer(p, p) + _SEED_COUNT * np.eye(p.shape[1])

    def _best_shares(self, densities: Floats, shares: Floats) -> Floats:
        """By turns a step of EM and one of Newton's."""
        for _ in range(500):
            counts = self._sums @ self._posterior(densities, shares) + _SEED_COUNT
            total = counts.sum(axis=1, keepdims=True)
            p = self._posterior(densities, shares := counts / total)
            slope = self._sums @ p + _SEED_COUNT - total * shares
            step = np.linalg.solve(self._bend(p), slope[..., None])[..., 0]
            shares = shares * (1 + step / np.maximum(1, -step.min(1, keepdims=True) / 0.8))
            if np.abs(step).max() < 1e-8:
                break
        return shares

    def log_counts(self, theta: Floats) -> Floats:
        """The expected counts, with the axes (stratum, true state, modal state)."""
        densities = self.patterns.densities(theta)
        p = self._posterior(densities, self._best_shares(densities, self.shares))
        return np.log(self._outer(p, self._chosen) + _TINY)

    def excess_errors(self, kinds: Ints) -> tuple[Floats, Floats]:
        """For some ``kinds`` of cells, by how much each pair of a true and a modal state exceeds
        what the common rates give, in the modal state's standard deviations; and their sizes.
        """
        from scipy.sparse import csr_array

        p = self._posterior(self.patterns.densities(self.theta), self.shares)
        rates = error_rates(self.log_counts(self.theta))[self.patterns.strata]
        shares = (self._sums @ self._chosen).sum(axis=0) / self._counts.sum()
        excess = p[:, :, None] * (self._chosen[:, None] - rates)
        excess /= np.sqrt(shares * (1 - shares) + _SEED_COUNT)
        counts = csr_array((self._counts, (kinds, self.patterns.of_cell)))
        return counts @ excess.reshape(len(p), -1), counts.sum(axis=1)

    def rivals(self) -> list[tuple[Modal, float]]:
        """The rules that other samples could have led to, with their chances."""
        rules, each = [], np.eye(self._chosen.shape[1])
        for theta in _plausible(self.first):
            densities = self.patterns.densities(theta)
            rules.append(self._posterior(densities, self._best_shares(densities, self.shares)))
        distinct_rules, counts = np.unique(np.argmax(rules, -1), axis=0, return_counts=True)
        found = [copy.copy(self) for _ in counts]
        for other, rule in zip(found, distinct_rules, strict=True):
            vars(other)["_chosen"] = each[rule]
        return list(zip(found, counts / len(rules), strict=True))

    @property
    def assigned(self) -> Ints:
        """The modal state at each of its own cells."""
        return np.asarray(self._chosen.argmax(axis=1)[self.patterns.of_cell])

    def inherited(self, slopes: Floats) -> Influence:
        """What a maximum's own error adds to `share`. That of a posterior is in its draws."""
        if not isinstance(self.first, Maximum):
            return Influence((), np.zeros((slopes.shape[-1],) * 2))
        known = self.first.uncertainty
        along = known.slopes(lambda x: np.array([*map(self.log_counts, x)]), known.regular)
        return influence_of(self.first) @ np.tensordot(along, slopes, 3)

    def share(self, theta: Floats, slopes: Floats) -> Share:
        """In the error of estimates with these ``slopes``, as (stratum, true, modal, estimate).

        Those must depend on the error rates alone, and not on the counts' totals.
        """
        from scipy.sparse import csr_array

        densities, strata = self.patterns.densities(theta), self.patterns.strata
        shares = self._best_shares(densities, self.shares)
        p = self._posterior(densities, shares)
        each = slopes / np.exp(self.log_counts(theta))[..., None]
        modal, terms = self._chosen.argmax(axis=1), np.empty((len(p), slopes.shape[-1]))
        for stratum, state in np.ndindex(slopes.shape[:2]):
            own = (strata == stratum) & (modal == state)
            terms[own] = p[own] @ each[stratum, :, state]
        # A subject also moves the shares, and those move everybody's probabilities.
        by_share = np.linalg.solve(self._bend(p), slopes.sum(axis=2) - self._outer(p, terms))
        for stratum, effect in enumerate(by_share):
            terms[strata == stratum] += (p[strata == stratum] - shares[stratum]) @ effect
        places = self.subjects, self.patterns.of_cell
        summed = csr_array((self._counts, places), (len(self.panel.ids), len(p))) @ terms
        return Share(self.panel, summed)


def _plausible(first: Estimate) -> Floats:
    """Draws of theta. A maximum's are normal in the values, since a logit's tails are too long."""
    if not isinstance(first, Maximum):
        return first.thetas(_RIVALS)
    known, structure = first.covariance("observed"), first.structure
    heights, axes = np.linalg.eigh(known.covariance)
    noise = np.random.default_rng(0).standard_normal((_RIVALS, len(heights)))
    middle, found = structure.values(first.theta), []
    for step in 1e-4 * noise @ (known.regular @ (axes * np.sqrt(np.maximum(heights, 0)))).T:
        near = structure.values(first.theta + step)
        theta = structure.theta({x: y + (near[x] - y) / 1e-4 for x, y in middle.items()}, 1e-4)
        found += [theta] * bool(np.isfinite(structure.likelihood_tape(theta)).all())
    return np.array(found or [first.theta])


def error_rates(log_counts: Floats) -> Floats:
    """P(modal state | true state), on the last two axes."""
    counts = np.exp(log_counts - log_counts.max(axis=-1, keepdims=True))
    return counts / counts.sum(axis=-1, keepdims=True)


def matching(ours: Ints, theirs: Ints, k: int) -> Ints:
    """Their state for each of ours, from two classifications of the same cells; -1 is none."""
    from scipy.optimize import linear_sum_assignment

    both = (ours >= 0) & (theirs >= 0)
    counts = np.bincount(ours[both] * k + theirs[both], minlength=k * k).reshape(k, k)
    return np.asarray(linear_sum_assignment(counts + 0.5 * np.eye(k), maximize=True)[1])
