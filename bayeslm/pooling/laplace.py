"""The likelihood with the group effects integrated out by Laplace's approximation."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.data.labels import show
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.kernel.trace import Tape
from bayeslm.likelihood.binding import BoundModel, Point
from bayeslm.pooling.integral import Integral, log_sum, terms
from bayeslm.pooling.peak import Density, Height, Shapes, unit_groups

#: In standard deviations of the effects, for the third derivatives.
_STEP = 2e-3
#: How near the peak is near enough.
_EXACT, _ROUGH = 1e-8, 1e-5
#: If the lower peaks add more than this to the log-likelihood, a sum takes over.
_OTHER_PEAKS = 1.0
#: In units of `Chunk.cost`: what Python adds to each pass.
_OVERHEAD = 200_000


class Laplace(BoundModel):
    """Its units are the groups, and it reads only the theta of a point.

    Each evaluation searches for every group's highest peak, which `near` does once for many.
    Unless the groups are ``apart``, it takes their curvatures as if they were. That is good enough
    to start a sampler, and for nothing else.
    """

    def __init__(self, given: BoundModel) -> None:
        vars(self).update(vars(given))
        self._given, self._weighted, effects = given, given, given.structure.effects
        #: Where the search for the peaks starts, once `near` has chosen them.
        self._start: Floats | None = None
        #: Whether some group had several to choose from.
        self.split = False
        self.columns = list(effects.levels)
        self.apart = len(self.columns) == 1 and unit_groups(given, self.columns[0]).min() >= 0
        groups = unit_groups(given, self.columns[0]) * self.apart
        #: The groups that have data, and the place among them of each of the kernel's units.
        self.present, self._of_unit = np.unique(groups, return_inverse=True)
        self.unit_weights = np.ones(len(self.present))
        self.clustered = len(self.present) < sum(len(block.subjects) for block in self.blocks)
        self.cost = (given.cost + _OVERHEAD) * (25 + 10 * sum(effects.widths.values()))

    @property
    def given(self) -> BoundModel:
        return self._given

    @property
    def unit_name(self) -> str:
        return f"groups of {self.columns[0]!r}" if self.clustered else "subjects"

    def subject_units(self) -> tuple[Ints, Ints]:
        subjects, units = self.given.subject_units()
        return subjects, self._of_unit[units]

    def reweighted(self, weights: Floats) -> Laplace:
        weighted = self.given.reweighted(self.given.unit_weights * weights[self._of_unit])
        return self._changed(type(self), unit_weights=weights, _weighted=weighted)

    def _changed(self, kind: type[Laplace], **changes: object) -> Laplace:
        other = kind.__new__(kind)
        vars(other).update(vars(self), **changes)
        return other

    def near(self, theta: Floats) -> Laplace:
        """Each group follows the peak that is its highest at ``theta``, unless others matter."""
        density = Density(self.given, theta, self.structure.likelihood_tape, self.columns)
        if not self.apart:
            return self._changed(Laplace, _start=density.peak(_ROUGH)[0].z)
        peaks = density.peaks()
        chosen = {"_start": density.standard(peaks.effects[0]), "split": len(peaks.effects) > 1}
        if peaks.others <= _OTHER_PEAKS:
            return self._changed(Laplace, **chosen)
        effort = 2 if max(self.structure.effects.widths.values()) == 1 else 1
        rng = np.random.default_rng(0)
        integral = Integral(self.given, self.columns[0], theta, rng, effort, peaks)
        return self._changed(Summed, nodes=integral.nodes(density), **chosen)

    def peak(self, x: Floats, tape: Tape | None = None) -> tuple[Density, Height, Shapes]:
        tape, start = tape or self.structure.likelihood_tape, self._start
        if start is None:
            return self.near(x).peak(x, tape)
        density = Density(self.given, x, tape, self.columns)
        return density, *density.peak(_EXACT if self.apart else _ROUGH, start)

    def point(self, theta: Floats) -> Floats:
        density, top, _ = self.peak(theta)
        return np.concatenate([density.x, density.sd * top.z])

    def _values(self, top: Height, shapes: Shapes) -> Floats:
        volumes = (x.log_volume if self.apart else x.log_volume.sum() for x in shapes.values())
        return np.asarray(top.values + sum(volumes))[self.present]

    def unit_loglik(self, theta: Floats) -> Floats:
        if self._start is None:
            return self.near(theta).unit_loglik(theta)
        return self._values(*self.peak(theta)[1:])

    def truly(
        self, typical: Floats, rng: np.random.Generator, effort: int = 2
    ) -> Callable[[Floats], Floats]:
        """`unit_loglik` near a ``typical`` theta, on random points and with no approximation."""
        integral = Integral(self.given, self.columns[0], typical, rng, effort)
        return lambda theta: integral.logliks(theta)[self.present]

    def rough_loglik(self, theta: Floats) -> float:
        """At whichever peaks are nearest to zero."""
        density = Density(self.given, theta, self.structure.likelihood_tape, self.columns)
        return float(self.unit_weights @ self._values(*density.peak(_ROUGH)))

    def loglik(self, theta: Floats) -> float:
        return float(self.unit_weights @ self.unit_loglik(theta))

    def _e_step(self, theta: Floats) -> Point:
        return self.density(theta, self.structure.likelihood_tape)

    def density(self, x: Floats, tape: Tape) -> Point:
        """The gradient of the log determinant is a second difference of the kernel's gradient."""
        if self._start is None:
            return self.near(x).density(x, tape)
        density, top, shapes = self.peak(x, tape)
        size, weighted = len(x), Density(self._weighted, x, tape, self.columns)

        def slopes(z: Floats) -> Floats:
            """For x, and then for each effect's deviation and each z."""
            own, effects = np.split(weighted.at(z).gradient, [size])
            return np.concatenate([own, effects * z, effects * density.sd])

        middle, bend = slopes(top.z), 0.0
        for column, shape in shapes.items():
            for axis in np.moveaxis(shape.probes, -1, 0):
                step = density.along(column, _STEP * axis)
                bend = bend + slopes(top.z + step) + slopes(top.z - step) - 2 * middle
        bend = np.asarray(bend) / (2 * _STEP**2)
        weights = np.ones(density.n_pieces)
        weights[self.present] = np.maximum(self.unit_weights, 1e-300)
        # The peak moves with x, and the curvature with the peak.
        drift = density.solve(top, shapes, bend[-len(top.z) :] / weights[density.of_effect])
        length = 1e-4 / max(np.abs(drift).max(), 1e-4)
        moved = (slopes(top.z + length * drift) - slopes(top.z - length * drift)) / (2 * length)
        value = (
            self.unit_weights @ self._values(top, shapes) if np.isfinite(top.total) else top.total
        )
        return self._with_prior(x, tape, float(value), middle + bend + moved)

    def _with_prior(self, x: Floats, tape: Tape, value: float, slopes: Floats) -> Point:
        """From a log-likelihood's ``slopes`` for x, and then for each effect's deviation."""
        effects = self.structure.effects
        by_sd = np.bincount(effects.owner, slopes[len(x) : len(x) + effects.size])
        pulled = tape.pull(
            x, np.concatenate([np.zeros(tape.n_outputs - len(by_sd) - 1), by_sd, [1]])
        )
        return Point(x, value + float(tape(x)[-1]), slopes[: len(x)] + pulled, np.empty(0))

    @cached_property
    def refusal(self) -> str:
        """Why the groups are not apart."""
        if len(self.columns) > 1:
            return f"the model has group terms for {' and '.join(map(repr, self.columns))}"
        return f"some {self.given.unit_name} are in several groups of {self.columns[0]!r}"


class Summed(Laplace):
    """What `Laplace.near` gives where groups have several peaks: a sum over fixed nodes.

    Laplace's approximation jumps wherever a peak appears or is overtaken. This is smooth, and true
    as long as theta stays near.
    """

    #: As `Integral.nodes` gives them.
    nodes: tuple[Floats, Floats]

    def unit_loglik(self, theta: Floats) -> Floats:
        density = Density(self.given, theta, self.structure.likelihood_tape, self.columns)
        return log_sum(terms(density, *self.nodes))[self.present]

    def density(self, x: Floats, tape: Tape) -> Point:
        density = Density(self.given, x, tape, self.columns)
        each = terms(density, *self.nodes)
        totals, slopes = log_sum(each), np.zeros(len(x) + len(density.sd))
        for z, shares in zip(self.nodes[0], np.nan_to_num(np.exp(each - totals)), strict=True):
            weighted = self.given.reweighted(self._weighted.unit_weights * shares[density.of_unit])
            gradient = weighted.evaluate(np.concatenate([x, density.sd * z]), tape, True)[1]
            slopes += gradient * np.concatenate([np.ones(len(x)), z])
        return self._with_prior(x, tape, float(self.unit_weights @ totals[self.present]), slopes)


def integrated(bound: BoundModel) -> BoundModel:
    """The model with any group effects integrated out."""
    return Laplace(bound) if bound.structure.effects else bound


def point_at(bound: BoundModel, theta: Floats) -> Floats:
    """Theta, followed by any most probable group effects."""
    return bound.point(theta) if isinstance(bound, Laplace) else theta


def is_rough(bound: BoundModel) -> bool:
    return isinstance(bound, Laplace) and not bound.apart


def integrable(bound: BoundModel, panel: Panel, what: str, mend: str) -> BoundModel:
    """`integrated`, or a refusal of ``what`` if the groups are not independent."""
    found = bound if isinstance(bound, Laplace) else integrated(bound)
    if not isinstance(found, Laplace) or found.apart:
        return found
    text = f"{what} integrates the effects of independent groups out, but {found.refusal}"
    if len(found.columns) > 1:
        raise ModelError(f"{text}; {mend}")
    subjects, units = found.given.subject_units()
    first = subjects[unit_groups(found.given, found.columns[0])[units] < 0][0]
    whose = "that of " * found.given.clustered
    raise DataError(f"{text}, first {whose}subject {show(panel.ids[first])}; {mend}")
