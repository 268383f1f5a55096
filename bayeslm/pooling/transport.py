"""Shapes the sampler's coordinates for the group effects, from their conditional posterior."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.kernel.callbacks import Transport
from bayeslm.kernel.trace import Recorder
from bayeslm.likelihood.binding import BoundModel
from bayeslm.parameters.scalar import Scalar
from bayeslm.pooling.laplace import Laplace

_STEP = 1e-5


def transport(
    bound: BoundModel, mode: Floats, recorder: Recorder, theta: Sequence[Scalar]
) -> Transport:
    """The one around a ``mode``, for the ``recorder``'s inputs, from which ``theta`` is traced."""
    if not isinstance(bound, Laplace):
        nothing = np.empty(0)
        return Transport(nothing, nothing, nothing, np.empty(0, dtype=int), recorder.tape([]))
    effects, tape = (
        bound.structure.effects,
        bound.structure.likelihood_tape,
    )
    density, top, shapes = bound.peak(mode)
    point, slopes = np.concatenate([mode, density.sd * top.z]), np.empty((effects.size, len(mode)))
    for at in range(len(mode)):
        moved = point + _STEP * (np.arange(len(point)) == at)
        change = (bound.given.evaluate(moved, tape, True)[1] - top.gradient)[len(mode) :] / _STEP
        slopes[:, at] = density.solve(top, shapes, density.sd * change)
    roots = [shape.symmetric_root for shape in shapes.values()]
    variances = np.concatenate([(root**2).sum(axis=-1).ravel() for root in roots])
    widths = np.concatenate([np.full(a * b, b) for a, b in effects.shapes.values()])
    within = np.concatenate([np.arange(a * b) % b for a, b in effects.shapes.values()])
    usual, traced = (
        np.asarray(x)[-1 - sum(effects.widths.values()) : -1]
        for x in (tape(mode), recorder.replay(tape, theta))
    )
    ratios = [x / y if y else 1.0 for x, y in zip(traced, usual.tolist(), strict=True)]
    return Transport(
        np.column_stack([top.z, np.clip(1 - variances, 0, 1 - 1e-9), density.sd]),
        slopes,
        np.concatenate([root.ravel() for root in roots]),
        np.column_stack([np.arange(effects.size) - within, widths, effects.owner]),
        recorder.tape([*(x - y for x, y in zip(theta, mode.tolist(), strict=True)), *ratios]),
    )
