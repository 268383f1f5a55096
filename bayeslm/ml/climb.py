"""Quasi-Newton ascent. It accepts no step that lowers the objective."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.likelihood.binding import BoundModel, Objective, Point
from bayeslm.likelihood.information import complete_information, curvature, damped_inverse
from bayeslm.likelihood.starts import enter
from bayeslm.model.structure import Structure
from bayeslm.parallel import check_cancelled
from bayeslm.pooling.laplace import Laplace

_LONGEST_STEP = 4.0
_NEAR_BOUNDARY = 1e-4
#: An expected count below this is not worth lowering.
_ON_BOUNDARY = 1e-9
_CRAWL, _HELD_BACK = 40, 6
#: Steps before the peaks of group effects are chosen again, if some group has several.
_ON_ONE_PEAK, _MOST_ROUNDS = 20, 15
_ROUGH, _NO_GAIN, _STALLED = 1e-3, 1e-2, 0.05


def _search(objective: Objective, point: Point, direction: Floats, slope: float) -> Point | None:
    """A higher point along ``direction``, far enough for the slope to have fallen if possible."""
    longest = _LONGEST_STEP / np.abs(direction).max()
    step, best = min(1.0, longest), None
    for _ in range(25):
        trial = objective(point.theta + step * direction)
        gain = trial.value - point.value
        if (
            trial.usable
            and gain >= 1e-4 * step * slope
            and (best is None or trial.value > best.value)
        ):
            if trial.gradient @ direction < 0.9 * slope or step >= longest:
                return trial
            step, best = min(4 * step, longest), trial
        elif best is not None:
            return best
        else:
            longest = step = step * (
                max(0.1, min(0.5, 0.5 / (1 - gain / (step * slope)))) if gain < 0 else 0.3
            )
            if step * slope < 1e-15 * abs(point.value):
                break
    return best


def bfgs(
    objective: Objective,
    point: Point,
    inverse: Floats,
    tolerance: float,
    trace: list[float],
    limit: int,
) -> tuple[Point, bool]:
    """Climb, adding each step's value to ``trace`` until that has ``limit`` entries.

    Also says whether it stopped because the gain fell below ``tolerance``, rather than because
    ``inverse`` had gone stale.
    """
    inverse, calm, held_back, first = inverse.copy(), 0, 0, len(trace)
    while len(trace) < limit and calm < 2:
        check_cancelled()
        direction = inverse @ point.gradient
        slope = float(point.gradient @ direction)
        found = _search(objective, point, direction, slope) if slope > 0 else None
        if found is None:
            break
        move, change = found.theta - point.theta, point.gradient - found.gradient
        bend = float(move @ change)
        if bend > 1e-3 * float(move @ point.gradient):
            pulled = inverse @ change
            half = np.outer(
                move, (0.5 + 0.5 * (change @ pulled) / bend) / bend * move - pulled / bend
            )
            inverse += half
            inverse += half.T
        calm = calm + 1 if max(found.value - point.value, slope / 2) < tolerance else 0
        point = found
        trace.append(point.value)
        # A parameter that has run off no longer matters, but its long steps shorten everyone's.
        held_back += np.abs(direction).max() > 2 * _LONGEST_STEP
        crawling = len(trace) - first > _CRAWL and point.value - trace[-_CRAWL] < 1e3 * tolerance
        if held_back > _HELD_BACK or crawling:
            return point, False
    return point, True


def leave_boundary(
    objective: Objective, structure: Structure, point: Point, tolerance: float
) -> Point | None:
    """A higher point, if a parameter rests on a boundary from which the objective rises.

    The gradient for theta vanishes there, so that a climb would mistake it for a maximum.
    """
    base, near = point.theta.copy(), []
    for parameter in structure.parameters:
        span = structure.slices[parameter.name]
        basis, room = parameter.directions(base[span])
        if room.min(initial=1.0) < 1e-14:
            base[span] = parameter.unconstrain(parameter.constrain(base[span])[0], 1e-14)
            basis, room = parameter.directions(base[span])
        near += [(span, basis[:, j].copy(), room[j]) for j in np.flatnonzero(room < _NEAR_BOUNDARY)]

    def lifted(chosen: list[tuple[slice, Floats, float]], level: float) -> Point:
        theta = base.copy()
        for span, direction, room in chosen:
            theta[span] += direction * max(0.0, math.log(level / max(room, 1e-16)))
        return objective(theta)

    if near:
        gradient = lifted(near, 1e-8).gradient
        near = [entry for entry in near if gradient[entry[0]] @ entry[1] > 0]
    for level in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6) if near else ():
        trial = lifted(near, level)
        if trial.usable and trial.value > point.value + 10 * tolerance:
            return trial
    return None


def metric(bound: BoundModel, point: Point, ridge: float = 0.0) -> Floats:
    """A first inverse Hessian, from the complete-data information, that leaves boundaries be."""
    basis, room = bound.structure.directions(point.theta)
    information = complete_information(bound, point.theta) + ridge * np.eye(len(basis))
    return damped_inverse(
        information, point.gradient, basis[:, room > _ON_BOUNDARY / bound.n_subjects]
    )


def climb(
    objective: Objective,
    bound: BoundModel,
    point: Point,
    tolerance: float,
    trace: list[float],
    limit: int,
    ridge: float = 0.0,
) -> Point:
    """`bfgs` from a fresh `metric`, until neither that nor `leave_boundary` gains anything."""
    while len(trace) < limit and len(point.theta):
        before = point.value
        point, settled = bfgs(
            objective, point, metric(bound, point, ridge), tolerance, trace, limit
        )
        freed = leave_boundary(objective, bound.structure, point, tolerance)
        if freed is not None:
            point = freed
            trace.append(point.value)
        elif point.value - before < (100 if settled else 1000) * tolerance:
            break
    return point


def _with_true_curvature(
    objective: Objective, point: Point, tolerance: float, trace: list[float], limit: int
) -> Point:
    """Finishes a climb that stalled. Where groups differ far more than their members do, the
    `metric` of known effects is wrong by orders of magnitude.
    """
    while np.abs(point.gradient).max(initial=0.0) > _STALLED and len(trace) < limit:
        bend, before = curvature(objective, point.theta, np.eye(len(point.theta))), point.value
        scale = 1 / np.sqrt(np.abs(np.diagonal(bend)) + np.abs(point.gradient) / 2 + 1e-9)
        heights, axes = np.linalg.eigh(bend * np.outer(scale, scale))
        axes = scale[:, None] * axes / np.sqrt(np.maximum(np.abs(heights), 0.01))
        point = bfgs(objective, point, axes @ axes.T, tolerance, trace, limit)[0]
        if point.value < before + 100 * tolerance:
            break
    return point


def climb_integrated(
    objective_of: Callable[[BoundModel], Objective],
    bound: Laplace,
    theta: Floats,
    tolerance: float,
    trace: list[float],
    limit: int,
    ridge: float = 0.0,
) -> Point:
    """`climb` on the integral as it is near theta, which is made anew until theta stays."""
    local, last = bound, np.inf
    for left in range(_MOST_ROUNDS, -1, -1):
        local = local.near(theta)
        found = enter(objective := objective_of(local), bound.structure, theta)
        trace.extend([found.value] * (not trace or found.value > trace[-1]))
        stop = min(limit, len(trace) + _ON_ONE_PEAK) if local.split else limit
        if not left or len(trace) >= limit or abs(found.value - last) < _NO_GAIN:
            break
        # A peak can vanish on the way, and a fine climb would dwell on that cliff. Where groups
        # overlap, the gradient is only near that of the value.
        rough = max(tolerance, _ROUGH * (local.split or not local.apart))
        point = climb(objective, local, found, rough, trace, stop, ridge)
        if rough == tolerance:
            point = _with_true_curvature(objective, point, tolerance, trace, stop)
        cut_short = len(trace) >= stop and point.value > found.value + _NO_GAIN
        theta, last = point.theta, np.inf if cut_short else point.value
    if local.split:
        found = bfgs(objective, found, metric(local, found, ridge), tolerance, trace, stop)[0]
    trace[-1] = found.value
    return found
