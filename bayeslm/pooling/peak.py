"""The most probable group effects at one theta, and the curvature there.

Effects are in units of their deviations, z, so that their prior is standard normal even where a
deviation is zero. Groups are independent, so one pass with the same effect nudged in every group
gives a column of every group's Hessian.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.kernel.trace import Tape
from bayeslm.likelihood.binding import BoundModel

_NUDGE, _LONGEST_STEP = 1e-4, 3.0
_MOST_STEPS, _HALVINGS = 60, 12
#: A peak that is flatter than the prior, whose curvature is 1, is about to split in two. Its
#: curvature then says nothing of its width, and a climb would seek out such flat tops for their
#: volume. So the curvature that counts levels off between these two.
_FLAT = (0.4, 0.8)
_LEAST_CURVATURE = 0.05
#: Further peaks are sought from opposite starts at these distances from zero.
_RADII = (0.6, 1.2, 1.9, 2.7, 3.7, 5.5)
#: So many count, if their log mass is this near the highest.
_MOST_PEAKS, _NEGLIGIBLE = 3, 12.0


class Height(NamedTuple):
    """The density at some z. ``slope`` is for z, and ``gradient`` the likelihood's for a point."""

    z: Floats
    values: Floats
    slope: Floats
    gradient: Floats
    #: The whole log-likelihood.
    total: float


class Shape(NamedTuple):
    """One column's curvatures as (group, axis), along ``axes`` of (group, place, axis)."""

    heights: Floats
    axes: Floats

    @property
    def _rise(self) -> Floats:
        return np.clip((self.heights - _FLAT[0]) / (_FLAT[1] - _FLAT[0]), 0, 1)

    @property
    def counted(self) -> Floats:
        level = (sum(_FLAT) + (_FLAT[1] - _FLAT[0]) * self._rise**2) / 2
        return np.where(self.heights > _FLAT[1], self.heights, level)

    @property
    def roots(self) -> Floats:
        """In columns, steps of one standard deviation."""
        return self.axes / np.sqrt(self.counted)[:, None, :]

    @property
    def symmetric_root(self) -> Floats:
        """It changes smoothly with theta, where the axes alone may turn over."""
        return self.roots @ np.swapaxes(self.axes, 1, 2)

    @property
    def probes(self) -> Floats:
        """Steps along which the curvatures' changes add up to that of the log determinant."""
        return self.roots * np.sqrt(self._rise)[:, None, :]

    @property
    def log_volume(self) -> Floats:
        return -0.5 * np.log(self.counted).sum(axis=1)

    def log_density(self, steps: Floats) -> Floats:
        """Of its normal, without the constant, at ``steps`` of (point, group, place)."""
        turned = np.einsum("gpa,kgp->kga", self.axes, steps)
        return -0.5 * (turned**2 * self.counted).sum(axis=-1) - self.log_volume


Shapes = dict[str, Shape]


class Peaks(NamedTuple):
    #: In rows, with the highest first. A group that has fewer repeats that one.
    effects: Floats
    #: What all but the highest add to the log-likelihood.
    others: float


def unit_groups(bound: BoundModel, column: str) -> Ints:
    """Each unit's group, or -1 if it is in several."""
    return np.concatenate([block.pools[column] for block in bound.blocks])


class Density:
    """That of the effects of some ``columns``, given the inputs ``x`` of a ``tape``.

    The effects of any other columns follow x. The density falls into pieces: one for each group if
    those are independent, and otherwise a single one.
    """

    def __init__(self, bound: BoundModel, x: Floats, tape: Tape, columns: Sequence[str]) -> None:
        self.bound, self.tape, self.columns = bound, tape, columns
        effects = self.effects = bound.structure.effects
        self.x, self.free = x[: tape.n_inputs], np.zeros(effects.size)
        for column in columns:
            self.free[effects.slices[column]] = 1.0
        self.sd = bound.structure.deviations(tape(x)) * self.free
        self.held = np.where(self.free, 0.0, x[tape.n_inputs :]) if not self.free.all() else 0.0
        self.of_unit, self.of_effect = unit_groups(bound, columns[0]), np.zeros(effects.size, int)
        self.apart = len(columns) == 1 and self.of_unit.min() >= 0
        self.n_pieces = effects.shapes[columns[0]][0] if self.apart else 1
        if self.apart:
            effects.of(columns[0], self.of_effect)[:] = np.arange(self.n_pieces)[:, None]
        else:
            self.of_unit = 0 * self.of_unit

    def at(self, z: Floats, pull: bool = True) -> Height:
        """Leaves out the constant of z's prior."""
        point = np.concatenate([self.x, self.sd * z + self.held])
        total, gradient, units = self.bound.evaluate(point, self.tape, pull)
        own = np.bincount(self.of_unit, units * self.bound.unit_weights, self.n_pieces)
        values = own - np.bincount(self.of_effect, z * z, self.n_pieces) / 2
        slope = self.sd * gradient[len(self.x) :] - z if pull else gradient
        return Height(z, values, slope, gradient, total)

    def standard(self, effects: Floats) -> Floats:
        return np.divide(effects, self.sd, out=np.zeros(len(effects)), where=self.sd > 0)

    def along(self, column: str, steps: Floats) -> Floats:
        """A vector of effects that has these ``steps`` in one column, and zeros elsewhere."""
        found = np.zeros(self.effects.size)
        self.effects.of(column, found)[:] = steps
        return found

    def shapes(self, here: Height, central: bool = False) -> Shapes:
        found = {}
        for column in self.columns:
            changes = []
            for unit in np.eye(self.effects.widths[column]):
                step = self.along(column, _NUDGE * unit)
                below = self.at(here.z - step) if central else here
                change = (below.slope - self.at(here.z + step).slope) / (_NUDGE * (1 + central))
                changes.append(self.effects.of(column, change))
            matrix = np.nan_to_num(np.stack(changes, axis=-1), posinf=0.0, neginf=0.0)
            heights, axes = np.linalg.eigh((matrix + np.swapaxes(matrix, 1, 2)) / 2)
            found[column] = Shape(np.maximum(heights, _LEAST_CURVATURE), axes)
        return found

    def _by_blocks(self, shapes: Shapes, vector: Floats) -> Floats:
        found = np.zeros(len(vector))
        for column, (heights, axes) in shapes.items():
            turned = np.einsum("gpa,gp->ga", axes, self.effects.of(column, vector)) / heights
            self.effects.of(column, found)[:] = np.einsum("gpa,ga->gp", axes, turned)
        return found

    def solve(self, here: Height, shapes: Shapes, vector: Floats) -> Floats:
        """The inverse curvature times a ``vector``; by conjugate gradients where groups overlap."""
        if self.apart:
            return self._by_blocks(shapes, vector)
        from scipy.sparse.linalg import LinearOperator, cg

        def curved(direction: Floats) -> Floats:
            size = _NUDGE / (np.abs(direction).max() + 1e-300)
            return (here.slope - self.at(here.z + size * direction).slope) / size

        matrix, guess = (
            LinearOperator((len(vector),) * 2, product, dtype=float)
            for product in (curved, lambda x: self._by_blocks(shapes, x))
        )
        found = cg(matrix, vector, rtol=1e-3, maxiter=40, M=guess)[0]
        return np.asarray(found) if found @ vector > 0 else self._by_blocks(shapes, vector)

    def _step(self, here: Height, step: Floats) -> Height:
        """Each piece goes as much of its ``step`` as is no loss."""
        lengths = np.zeros(self.n_pieces)
        np.maximum.at(lengths, self.of_effect, np.abs(step))
        share = _LONGEST_STEP / np.maximum(lengths, _LONGEST_STEP)
        for left in range(_HALVINGS, -1, -1):
            there = self.at(here.z + share[self.of_effect] * step)
            lost = ~(there.values >= here.values - 1e-11 * (1 + np.abs(here.values)))
            if not lost.any():
                break
            share[lost] *= 0.4 * (left > 1)
        return there

    def peak(
        self, tolerance: float, start: Floats | float = 0.0, central: bool = True
    ) -> tuple[Height, Shapes]:
        """By Newton's method. ``central`` differences give the last curvatures more digits."""
        here = self.at(np.zeros(self.effects.size) + start)
        shapes, last = self.shapes(here), np.inf
        for _ in range(_MOST_STEPS if np.isfinite(here.total) else 0):
            step = self.solve(here, shapes, here.slope)
            if (size := np.abs(step).max()) > 0.05 * last and size > tolerance:
                shapes = self.shapes(here)
                step = self.solve(here, shapes, here.slope)
            there, last = self._step(here, step), np.abs(step).max()
            here, moved = there, np.abs(there.z - here.z).max()
            if not moved > tolerance:
                break
        return here, self.shapes(here, central)

    def peaks(self) -> Peaks:
        """The groups must be apart."""
        (column,), groups = self.columns, np.arange(self.n_pieces)
        aims = np.random.default_rng(0).standard_normal((len(_RADII), *self.effects.shapes[column]))
        aims *= aims.shape[-1] ** 0.25 / np.linalg.norm(aims, axis=-1, keepdims=True)
        half = np.array([self.along(column, x * y) for x, y in zip(_RADII, aims, strict=True)])
        found = [self.peak(1e-2, start, central=False) for start in (0.0, *half, *-half)]
        z = np.array([self.effects.of(column, top.z) for top, _ in found])
        heights = np.nan_to_num([top.values for top, _ in found], nan=-np.inf)
        masses = heights + [shapes[column].log_volume for _, shapes in found]
        first, rest = heights.argmax(axis=0), np.zeros(len(groups))
        masses, kept = (
            np.nan_to_num(masses - masses[first, groups], nan=-np.inf),
            [z[first, groups]],
        )
        while len(kept) < _MOST_PEAKS:
            masses[np.abs(z - kept[-1]).max(axis=-1) < 0.1] = -np.inf
            if not (more := masses.max(axis=0) > -_NEGLIGIBLE).any():
                break
            kept.append(np.where(more[:, None], z[masses.argmax(axis=0), groups], kept[0]))
            rest += np.exp(masses.max(axis=0))
        effects = np.array([self.sd * self.along(column, x) for x in kept])
        return Peaks(effects, float(np.log1p(rest).sum()))
