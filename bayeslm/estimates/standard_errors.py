"""Standard errors from the curvature at a maximum, apart from boundaries and flat directions."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.data.design import Design
from bayeslm.data.grid import Grid, is_whole
from bayeslm.errors import DataError, ModelError, warn
from bayeslm.likelihood.binding import BoundModel, Objective
from bayeslm.likelihood.information import curvature, unit_scores
from bayeslm.model.structure import Structure
from bayeslm.parameters import BOUNDARY

#: Curvature below this, for parameters of order one, is a standard error above 20: no information.
_FLAT = 2e-3
#: A quantity depends on some directions if they hold this share of its gradient.
_INVOLVED = 0.02
_STEP = 1e-4
#: The share of the information from which the prior, and not large samples, governs an error.
_PRIOR_MATTERS = 0.05
_FEW_CLUSTERS = 30


class Errors(NamedTuple):
    """A quantity's standard errors, which are NaN on a boundary and where it is not identified."""

    se: Floats
    boundary: Bools
    unidentified: Bools


class Imputed(NamedTuple):
    """How many imputations there were, and their part of a covariance."""

    panels: int
    between: Floats

    @classmethod
    def of(cls, estimates: Floats) -> Imputed:
        """From a row for each imputation."""
        gaps, count = estimates - estimates.mean(axis=0), len(estimates)
        return cls(count, gaps.T @ gaps * ((1 + 1 / count) / (count - 1)))

    def degrees(self, slopes: Floats, se: Floats) -> Floats:
        """Rubin's, for quantities with these ``slopes`` in columns and these whole errors."""
        part = (slopes * (self.between @ slopes)).sum(axis=0)
        share = np.divide(part, se**2, out=np.zeros_like(part), where=se > 0)
        return (self.panels - 1) / np.clip(np.nan_to_num(share), 1e-5, 1) ** 2


class SamplingUnits(NamedTuple):
    """What was sampled independently: for each subject, its unit in the kernel, weight and draw."""

    unit: Ints
    weight: Floats
    draw: Ints
    #: With one, ``draw`` holds the subjects' positions in the panel.
    design: Design | None = None

    @property
    def size(self) -> int:
        """The number of draws; under a design, its degrees of freedom plus one."""
        return int(self.draw.max() if self.design is None else self.design.degrees(self.draw)) + 1

    def variance(self, scores: Floats) -> Floats:
        """That of the sum of the kernel's units' ``scores``."""
        terms = scores[self.unit] * self.weight[:, None]
        if self.design is not None:
            return self.design.variance(self.draw, terms)
        totals = np.zeros((self.size, scores.shape[1]))
        np.add.at(totals, self.draw, terms)
        return totals.T @ totals

    def resampled(self, rng: np.random.Generator, n_units: int) -> Floats:
        """The weights of the kernel's units in one bootstrap sample."""
        if self.design is not None:
            counts = self.design.resampled(rng)
        else:
            counts = np.bincount(rng.integers(self.size, size=self.size), minlength=self.size) * 1.0
        return np.bincount(self.unit, self.weight * counts[self.draw], n_units)


def sampling_units(bound: BoundModel, grid: Grid, by_cluster: bool) -> SamplingUnits | None:
    """None where each copy of each of the kernel's units is a draw of its own.

    A weight that is not whole cannot be a count of copies, so such a subject is one draw.
    """
    subjects, units = bound.subject_units()
    weights = grid.weights[subjects]
    if grid.design is not None:
        # Binding rescaled the weights.
        weights = weights * (bound.n_subjects / weights.sum())
        return SamplingUnits(units, weights, subjects, grid.design)
    if by_cluster and grid.cluster is not None:
        draws = np.unique(grid.cluster[subjects], return_inverse=True)[1]
        if not bound.clustered:
            return SamplingUnits(units, weights, draws)
        # Groups that lie inside larger clusters are drawn with them.
        pairs = np.unique(np.column_stack([units, draws]), axis=0)
        if len(pairs) == len(bound.unit_weights) > draws.max() + 1:
            return SamplingUnits(pairs[:, 0], np.ones(len(pairs)), pairs[:, 1])
        if len(pairs) > max(len(bound.unit_weights), int(draws.max()) + 1):
            raise DataError(
                f"the panel's clusters cut across the {bound.unit_name}, so neither are "
                'independent; use errors="observed", or a panel without the cluster column'
            )
    if bound.clustered:
        return None
    return (
        None if is_whole(weights).all() else SamplingUnits(units, weights, np.arange(len(subjects)))
    )


def check_units(bound: BoundModel, grid: Grid, units: SamplingUnits | None) -> int:
    """The number of independent units behind sandwich errors, which must be several."""
    count = round(bound.unit_weights.sum()) if units is None else units.size
    name = bound.unit_name if grid.cluster is None else "clusters"
    if grid.design is not None and len(grid.design.stratum) < 2:
        raise DataError("the design has one sampling unit, which gives no errors; check psu")
    if count < 2:
        raise DataError(f'sandwich errors need many {name}, not one; use errors="observed"')
    if count < _FEW_CLUSTERS:
        basis = f"{count - 1} degrees of freedom" if grid.design else f"{count} {name}"
        warn(f"sandwich errors from only {basis} are rough, and tend to be too small")
    return count


@dataclass(frozen=True)
class Uncertainty:
    """Directions of theta, in columns: identified ones, flat ones, and those onto a boundary."""

    theta: Floats
    regular: Floats
    flat: Floats
    edge: Floats
    #: The covariance of the coordinates along ``regular``.
    covariance: Floats

    def slopes(self, function: Callable[[Floats], Floats], directions: Floats) -> Floats:
        """Derivatives, as (direction, ...), of a function of a matrix with a theta in each row."""
        values = function(
            np.vstack(
                [self.theta, self.theta + _STEP * directions.T, self.theta - _STEP * directions.T]
            )
        )
        above, below = np.split(values[1:], 2)
        return np.nan_to_num(
            (above - below) / (2 * _STEP), nan=np.nan, posinf=np.nan, neginf=np.nan
        )

    def errors(self, function: Callable[[Floats], Floats], probability: Bools | bool) -> Errors:
        """The delta method for a ``function`` that returns (row, quantity)."""
        value = function(self.theta[None])[0]
        slopes = self.slopes(function, np.hstack([self.regular, self.flat, self.edge]))
        regular, flat, edge = np.split(
            slopes, np.cumsum([self.regular.shape[1], self.flat.shape[1]])
        )
        size = np.linalg.norm(np.nan_to_num(slopes), axis=0)
        room = np.minimum(value, 1 - value)
        pull = np.linalg.norm(np.nan_to_num(edge), axis=0)
        boundary = np.where(
            probability, (room < BOUNDARY) | (pull > 0.5 * room), pull > _INVOLVED * size
        )
        unidentified = (
            np.linalg.norm(np.nan_to_num(flat), axis=0) > _INVOLVED * size + 1e-11 * abs(value)
        ) & ~boundary
        se = np.sqrt(np.maximum((regular * (self.covariance @ regular)).sum(axis=0), 0))
        return Errors(np.where(boundary | unidentified, np.nan, se), boundary, unidentified)

    def sandwich(
        self, bound: BoundModel, draws: SamplingUnits | None, penalised: bool
    ) -> Uncertainty:
        """With the covariance that holds even if the model is wrong.

        A prior counts as information of its own. Without it, the errors would shrink to nothing
        just where the data say least.
        """
        scores = unit_scores(bound, self.theta, self.regular)
        if draws is None:
            meat = scores.T @ (scores * bound.unit_weights[:, None])
        else:
            meat = draws.variance(scores)
        if penalised:
            meat = self._with_prior(meat, curvature(bound.likelihood, self.theta, self.regular))
        return dataclasses.replace(self, covariance=self.covariance @ meat @ self.covariance)

    def _with_prior(self, meat: Floats, likelihood: Floats) -> Floats:
        """Add the prior's information. Where its share is real, the errors cannot shrink."""
        root = np.linalg.cholesky(self.covariance)
        shares, axes = np.linalg.eigh(np.eye(len(root)) - root.T @ likelihood @ root)
        axes, held = root @ axes, np.ix_(shares > _PRIOR_MATTERS, shares > _PRIOR_MATTERS)
        # Along these axes the observed information is the identity.
        meat = axes.T @ meat @ axes + np.diag(np.maximum(shares, 0))
        heights, turn = np.linalg.eigh(meat[held])
        meat[held] = (turn * np.maximum(heights, 1)) @ turn.T
        back = np.linalg.inv(axes)
        return back.T @ meat @ back


def at_maximum(
    objective: Objective,
    structure: Structure,
    theta: Floats,
    tables: Callable[[Floats], Floats],
    among: Bools | slice = slice(None),
) -> Uncertainty:
    """``tables`` gives the model's probabilities and means for rows of theta.

    The maximum is ``among`` the entries of some whole parameters.
    """
    basis, room = structure.directions(theta)
    basis, room = basis[:, among], room[among]
    inside = room >= BOUNDARY
    information = curvature(objective, theta, basis[:, inside])
    slope = objective(theta).gradient @ basis[:, inside]
    # The climb approaches some boundaries slowly. There the slope stays as large as the curvature.
    fading = (room[inside] < 1e-3) & (-slope > 0.25 * np.diagonal(information))
    inside[np.flatnonzero(inside)[fading]] = False
    # On this scale a small probability has as much information as a large one.
    scale = 1 / np.sqrt(np.minimum(room[inside], 1))
    heights, axes = np.linalg.eigh(information[np.ix_(~fading, ~fading)] * np.outer(scale, scale))
    axes = scale[:, None] * axes
    regular = heights > max(_FLAT, min(3 * np.abs(slope[~fading]).max(initial=0.0), 0.5))
    lengths = np.linalg.norm(axes, axis=0)
    axes = basis[:, inside] @ (axes / lengths)
    covariance = np.diag(lengths[regular] ** 2 / heights[regular])
    found = Uncertainty(
        theta, axes[:, regular], np.linalg.qr(axes[:, ~regular])[0], basis[:, ~inside], covariance
    )
    if regular.all():
        return found
    # A flat direction that moves no probability leads to a boundary at infinity.
    effects = np.nan_to_num(found.slopes(tables, found.flat))
    sizes, mixes = np.linalg.eigh(effects @ effects.T)
    flat, moving = found.flat @ mixes, sizes > 1e-8
    return dataclasses.replace(
        found, flat=flat[:, moving], edge=np.hstack([found.edge, flat[:, ~moving]])
    )


def without(basis: Floats, lost: Floats) -> tuple[Floats, Floats]:
    """Split an orthonormal ``basis`` into the span of the columns of ``lost``, and the rest."""
    lengths = np.linalg.norm(lost, axis=0)
    inside = basis.T @ (lost[:, lengths > 1e-6] / lengths[lengths > 1e-6])
    sizes, axes = np.linalg.eigh(inside @ inside.T)
    return basis @ axes[:, sizes > _INVOLVED], basis @ axes[:, sizes <= _INVOLVED]


def design_effect(usual: Floats, robust: Floats) -> float:
    """The mean factor between two covariances."""
    return float(np.mean(np.diagonal(np.linalg.solve(usual, robust)))) if len(usual) else 1.0


def check_level(level: float) -> float:
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def limits(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """The equal-tailed interval of each column."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return lower, upper


def interval(
    value: Floats,
    se: Floats,
    level: float,
    low: Floats | float,
    high: Floats | float,
    degrees: Floats | float = np.inf,
) -> tuple[Floats, Floats]:
    """Wald limits on the logit or log scale of a quantity between ``low`` and ``high``."""
    reach = NormalDist().inv_cdf(0.5 + check_level(level) / 2) * se
    if np.isfinite(degrees).any():
        from scipy.special import stdtrit

        reach = stdtrit(degrees, 0.5 + level / 2) * se
    limits = []
    with np.errstate(all="ignore"):
        above, below = value - low, high - value
        for step in (-reach, reach):
            odds = above / below * np.exp(step * (1 / above + 1 / below))
            between = high - (high - low) / (1 + odds)
            positive = low + above * np.exp(step / above)
            negative = high - below * np.exp(-step / below)
            limit = np.where(
                np.isfinite(high),
                np.where(np.isfinite(low), between, negative),
                np.where(np.isfinite(low), positive, value + step),
            )
            # Next to an end those scales would stretch the interval over the whole range.
            limits.append(
                np.where(se == 0, value, np.clip(limit, value - 2 * reach, value + 2 * reach))
            )
    return limits[0], limits[1]
