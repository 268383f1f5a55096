"""One run of EM, accelerated by SQUAREM and finished by a quasi-Newton climb.

No accepted step lowers the likelihood. The M-step normalises expected counts where that is the
maximum. For the other parameters it takes one Fisher scoring step, shortened until it is a gain.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.likelihood.binding import BoundModel, Point
from bayeslm.likelihood.information import complete_information, damped_inverse
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.starts import deterministic, enter
from bayeslm.ml import climb
from bayeslm.parallel import check_cancelled
from bayeslm.pooling.laplace import Laplace

#: Beyond this many parameters a dense quasi-Newton matrix costs more than it saves.
_MOST_FOR_CLIMB = 800
#: EM picks the basin of attraction. It hands over after this many cycles, or at this relative gain.
_EM_CYCLES = 24
_EM_GAIN = 1e-5
#: Under group terms EM can only lead the way, for typical groups.
_LEADING_STEPS = 12
_RESCORE_AT = frozenset([0, 1, 3, 7, 15])


@dataclass
class Run:
    """Where one start ended. ``trace`` holds the objective after each accepted step."""

    theta: Floats
    trace: list[float] = field(default_factory=list)
    converged: bool = False
    failure: str | None = None
    #: The lower modes that it reached first, and left by a rearrangement.
    passed: list[Run] = field(default_factory=list)
    #: The slightly lower modes at which the constraints fall on other states.
    renumbered: list[Run] = field(default_factory=list)

    @property
    def value(self) -> float:
        return self.trace[-1] if self.failure is None else -np.inf


class Maximiser:
    """The M-step for one bound model."""

    def __init__(self, bound: BoundModel) -> None:
        self.bound = bound
        structure = bound.structure
        lengths = np.array([len(at) for p in structure.closed for at in p.vectors()], dtype=int)
        self.row_start = np.cumsum(lengths) - lengths
        self.cell = np.delete(np.arange(lengths.sum()), self.row_start)
        self.row = np.repeat(np.arange(len(lengths)), lengths - 1)
        is_closed = np.zeros(structure.size, dtype=bool)
        for parameter in structure.closed:
            is_closed[structure.slices[parameter.name]] = True
        self.closed, self.scored = np.flatnonzero(is_closed), np.flatnonzero(~is_closed)
        self.information = self.basis = self.inverse = np.empty((0, 0))

    def rescore(self, point: Point) -> None:
        """Recompute the information of the parameters that have no closed form."""
        if len(self.scored):
            self.information = complete_information(self.bound, point.theta, self.scored)
            self.basis = self.bound.structure.directions(point.theta)[0][
                np.ix_(self.scored, self.scored)
            ]

    def target(self, point: Point) -> Floats:
        theta = point.theta.copy()
        if len(self.closed):
            # A row that nobody reaches has no counts, and keeps its values.
            totals = np.add.reduceat(point.counts, self.row_start)[self.row]
            first = point.counts[self.row_start][self.row]
            tiny = 1e-18 * totals + 1e-300
            ratio = np.log((point.counts[self.cell] + tiny) / (first + tiny))
            theta[self.closed] = np.where(totals > 1e-200, ratio, theta[self.closed])
        if len(self.scored):
            gradient = point.gradient[self.scored]
            theta[self.scored] += damped_inverse(self.information, gradient, self.basis) @ gradient
        return theta

    def step(self, point: Point) -> Point:
        """One iteration; ``point`` itself if rounding leaves nothing to gain."""
        theta = self.target(point)
        for _ in range(10 if len(self.scored) else 1):
            trial = self.bound.likelihood(theta)
            if trial.usable and trial.value >= point.value:
                return trial
            theta[self.scored] += 0.6 * (point.theta - theta)[self.scored]
        return point

    def weights(self, point: Point) -> Floats:
        """How much each entry of theta matters; those drifting to a boundary hardly do."""
        weights = np.empty(len(point.theta))
        first = point.counts[self.row_start][self.row]
        weights[self.closed] = np.minimum(point.counts[self.cell], first)
        weights[self.scored] = np.diagonal(self.information)
        return weights


def _squarem(
    maximiser: Maximiser, point: Point, longest: float, trace: list[float], limit: int
) -> tuple[Point, float]:
    """One cycle (Varadhan and Roland, 2008); returns the next bound on the extrapolation."""
    first = maximiser.step(point)
    trace.append(first.value)
    if len(trace) >= limit:
        return first, longest
    target = maximiser.target(first)
    move = first.theta - point.theta
    bend = target - first.theta - move
    weights = maximiser.weights(first)
    ratio = float(np.sqrt((weights @ move**2 + 1e-300) / (abs(weights @ bend**2) + 1e-300)))
    length = max(1.0, min(longest, ratio))
    leap = point.theta + 2 * length * move + length**2 * bend
    trial = maximiser.bound.likelihood(target + np.clip(leap - target, -2, 2))
    best = maximiser.step(trial) if trial.usable else first
    if best.value > first.value:
        longest = longest * 4 if length == longest else longest
    else:
        best, longest = maximiser.step(first), max(1.0, length / 4)
    trace.append(best.value)
    return best, longest


def _accelerated_em(
    maximiser: Maximiser, point: Point, gain: float, trace: list[float], limit: int
) -> Point:
    longest, cycle, calm = 1.0, 0, 0
    while len(trace) < limit and calm < 2:
        check_cancelled()
        if cycle in _RESCORE_AT or cycle % 25 == 24:
            maximiser.rescore(point)
        before = point.value
        point, longest = _squarem(maximiser, point, longest, trace, limit)
        calm, cycle = calm + 1 if point.value - before < gain else 0, cycle + 1
    return point


def _climb_pooled(
    bound: Laplace, theta: Floats, tolerance: float, trace: list[float], limit: int
) -> Point:
    """The likelihood with the effects integrated out has no M-step, and is climbed directly."""
    structure, typical, likelihood = bound.structure, bound.given, attrgetter("likelihood")
    first = enter(typical.likelihood, structure, theta)
    led = _accelerated_em(Maximiser(typical), first, 0.0, [], _LEADING_STEPS).theta
    theta = max(first.theta, led, key=bound.rough_loglik)
    point = climb.climb_integrated(likelihood, bound, theta, tolerance, trace, limit)
    # Effects against a reference state would make each choice of it another model. It is to be
    # the lowest state, whichever fits best.
    same, rising = (Labeller(bound, effects=x).canonical(point.theta) for x in (True, False))
    if np.allclose(same, rising):
        return point
    for span in (structure.slices[x.deviation.name] for x in structure.effects.slots):
        rising[span] = np.maximum(rising[span], deterministic(structure)[span])
    trace.clear()
    return climb.climb_integrated(likelihood, bound, rising, tolerance, trace, limit)


def run_em(bound: BoundModel, theta: Floats, max_iterations: int, tolerance: float) -> Run:
    """Climb from ``theta``. A start that fails is reported in the result, not raised."""
    structure = bound.structure

    try:
        with np.errstate(all="ignore"):
            point = enter(bound.given.likelihood, structure, theta)
            trace, limit = [point.value], max_iterations + 1
            tolerance = max(tolerance, 1e-13 * abs(point.value))
            maximiser = Maximiser(bound)
            if isinstance(bound, Laplace):
                point = _climb_pooled(bound, point.theta, tolerance, trace := [], limit)
            elif structure.size <= _MOST_FOR_CLIMB:
                gain = _EM_GAIN * abs(point.value)
                point = _accelerated_em(maximiser, point, gain, trace, min(limit, 2 * _EM_CYCLES))
                point = climb.climb(bound.likelihood, bound, point, tolerance, trace, limit)
            else:
                freed: Point | None = point
                while freed is not None and len(trace) < limit:
                    point = _accelerated_em(maximiser, freed, tolerance, trace, limit)
                    freed = climb.leave_boundary(bound.likelihood, structure, point, tolerance)
            failure = structure.degenerate(point.theta)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        return Run(theta, failure=str(error))
    return Run(point.theta, trace, len(trace) < limit, failure)
