"""Equations that no single entry settles. Each is solved for one entry, on the tape itself.

Most are linear, and take one exact step. The others take a fixed number of Newton's, so that the
tape needs no branch and its derivative is that of the solution.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from bayeslm.arrays import Array, Floats
from bayeslm.constraints.labels import Cell
from bayeslm.constraints.statements import Equation
from bayeslm.constraints.symbols import Symbols, entries_of, gather, traced
from bayeslm.errors import ModelError
from bayeslm.kernel.trace import Recorder, Tape, exp, largest, maximum, require, run
from bayeslm.parameters import Gap, Parameter, Positive, Real, Simplex
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Values

_STEPS, _LONGEST, _NUDGE = 16, 2.0, 1e-6
#: An equation holds if it does to this.
HOLDS = 1e-7


class Residuals:
    """How far some equations are from holding, for numbers or for traced values."""

    def __init__(self, symbols: Symbols, equations: Sequence[Equation]) -> None:
        self.words, self.entries = [x.words for x in equations], symbols.entries
        residuals = [equation.residual() for equation in equations]
        self.tape = symbols.recorder.tape(residuals)
        used = symbols.recorder.needed(residuals)
        #: The parameters that they involve.
        self.names = {entry[0] for index, entry in symbols.entry.items() if index in used}

    def inputs(self, values: Values) -> list[Scalar]:
        return [values[x].flat[at] if x in self.names else 0.0 for x, at in self.entries]

    def __call__(self, values: Values) -> list[Scalar]:
        return run(self.tape, self.inputs(values))

    def conflict(self, misses: Floats) -> ModelError:
        sizes = np.nan_to_num(np.abs(misses), nan=np.inf)
        worst = [self.words[at] for at in np.argsort(-sizes)[:3] if sizes[at] >= 0.1 * sizes.max()]
        return ModelError(
            f"no values of the model meet {' and '.join(worst)} together with its own order and "
            "the rest of fixed and equal; drop or change some"
        )


def nearest(parameters: Sequence[Parameter], residuals: Residuals) -> Values:
    """Values near the usual start at which the equations hold, by Gauss and Newton's method."""
    own, recorder = [p for p in parameters if p.name in residuals.names], Recorder()
    tape = recorder.tape(residuals({p.name: p.constrain(recorder.inputs(p.size))[0] for p in own}))
    theta = np.concatenate([np.empty(0), *(p.unconstrain(p.start) for p in own)])
    # A start can be a special point, as where all correlations are zero.
    theta = theta + 0.01 * np.random.default_rng(0).standard_normal(len(theta))
    for _ in range(400):
        misses, slopes = tape(theta), tape.jacobian(theta)
        if not np.isfinite(slopes.sum() + misses.sum()) or np.abs(misses).max() < 1e-12:
            break
        lengths = np.linalg.norm(slopes, axis=1) + 1e-9 * np.abs(misses) + 1e-15
        step = np.linalg.lstsq(slopes / lengths[:, None], misses / lengths, rcond=1e-10)[0]
        if np.abs(step).max() < 1e-13:
            break
        theta = theta - step / max(np.abs(step).max(), 1.0)
    if not np.abs(tape(theta)).max() < HOLDS:
        raise residuals.conflict(tape(theta))
    pieces = np.split(theta, np.cumsum([p.size for p in own])[:-1])
    found = {p.name: p.constrain(x)[0] for p, x in zip(own, pieces, strict=True)}
    return {p.name: p.start for p in parameters} | found


def _units(p: Parameter, value: Floats) -> Floats:
    """What counts as a step of one in each entry. For a probability it is a step in its log."""
    if isinstance(p, Simplex):
        return value
    return np.broadcast_to(p.unit if isinstance(p, Real | Positive) else 1.0, value.shape)


def _as_shares(parameters: Sequence[Parameter], values: Values) -> Values:
    for p in (p for p in parameters if isinstance(p, Simplex)):
        for at in p.vectors():
            values[p.name].flat[at] = values[p.name].flat[at] / values[p.name].flat[at].sum()
    return values


def unknowns(
    parameters: Sequence[Parameter],
    misses: Callable[[Values], list[Scalar]],
    sizes: Floats,
    shown: Collection[str],
) -> dict[int, Cell]:
    """The entry to solve each equation for; none where the earlier equations imply it.

    ``sizes`` are the equations' usual slopes. An entry that users see, in an array that is
    ``shown``, keeps its prior if another will do. So does a gap, which could turn negative.
    """
    recorder, entries = Recorder(), entries_of(parameters)
    tape = recorder.tape(misses(_as_shares(parameters, traced(recorder, parameters))))
    starts = {p.name: p.start for p in parameters}
    slopes = tape.jacobian(np.array(gather(starts, entries), dtype=float))
    slopes = slopes * gather({p.name: _units(p, p.start) for p in parameters}, entries)
    liking = {
        p.name: (1e-3 * (0.1 + p.start) if isinstance(p, Gap) else np.ones(p.start.shape))
        * (1e-9 if p.name in shown else 1.0)
        for p in parameters
    }
    weights, chosen = np.array(gather(liking, entries)), {}
    for at, row in enumerate(slopes):
        usable = np.abs(row) > 1e-7 * sizes[at]
        if usable.any():
            best = int((np.abs(row) * weights * usable).argmax())
            slopes[at + 1 :] -= np.outer(slopes[at + 1 :, best] / row[best], row)
            chosen[at] = entries[best]
    return chosen


def usual_slopes(parameters: Sequence[Parameter], residuals: Residuals, values: Values) -> Floats:
    """The largest of each equation, at ``values``."""
    units = residuals.inputs({p.name: _units(p, values[p.name]) for p in parameters})
    slopes = residuals.tape.jacobian(np.array(residuals.inputs(values), dtype=float))
    return np.abs(slopes * units).max(axis=1, initial=0.0)


class Solver:
    """Fills in the ``chosen`` entries of the ``whole`` parameters, from those ``left``."""

    def __init__(
        self,
        whole: Sequence[Parameter],
        left: Sequence[Parameter],
        chosen: dict[int, Cell],
        misses: Callable[[Values], list[Scalar]],
    ) -> None:
        from scipy.sparse.csgraph import connected_components

        self.whole, self.left = {p.name: p for p in whole}, {p.name: p for p in left}
        self.entries, self.unknowns, recorder = entries_of(left), list(chosen.values()), Recorder()
        values, z = traced(recorder, left), recorder.inputs(len(chosen))
        every = misses(self._with(values, z))
        residuals, indices = [every[at] for at in chosen], list(map(recorder.index, z))
        needs = [recorder.needed([residual]) for residual in residuals]
        count, which = connected_components(np.array([[at in x for at in indices] for x in needs]))
        sets = [np.flatnonzero(which == n) for n in range(count)]
        #: Equations that share unknowns: their positions, and the tape of their residuals.
        self.systems = [(own, recorder.tape(residuals[at] for at in own)) for own in sets]

    def _with(self, values: Values, z: Array) -> Values:
        """Each unknown is its start where z is zero."""
        values = {name: array.copy() for name, array in values.items()}
        for (name, at), step in zip(self.unknowns, z, strict=True):
            p = self.whole[name]
            start = float(p.start.flat[at])
            if isinstance(p, Simplex):
                row = np.unravel_index(at, p.start.shape)[:-1]
                rest = float(p.start[row] @ self.left[name].free[row])
                values[name].flat[at] = exp(step) * (start / rest)
            else:
                values[name].flat[at] = step * float(_units(p, p.start).flat[at]) + start
        return _as_shares([self.whole[x] for x in dict(self.unknowns)], values)

    def _constant_slopes(self, own: Array, tape: Tape) -> Floats | None:
        rng, n = np.random.default_rng(0), len(self.unknowns)
        left = self.left.values()
        start, units = (
            np.array(gather({p.name: of(p) for p in left}, self.entries), dtype=float)
            for of in (lambda p: p.start, lambda p: _units(p, p.start))
        )
        probes = np.hstack(
            [start + units * rng.uniform(0, 0.2, (4, len(start))), rng.uniform(0, 0.2, (4, n))]
        )
        slopes = tape.jacobian(probes)[..., len(start) + own]
        same = np.abs(slopes - slopes[0]).max(axis=(0, 2)) <= 1e-11 * np.abs(slopes[0]).max(axis=1)
        return slopes[0] if same.all() else None

    def __call__(self, values: Values) -> Values:
        known, z = gather(values, self.entries), np.zeros(len(self.unknowns), dtype=object)
        for own, tape in self.systems:

            def misses(x: Array, own: Array = own, tape: Tape = tape) -> Array:
                every = np.full(len(z), 0.0, dtype=object)
                every[own] = x
                return np.array(run(tape, [*known, *every]), dtype=object)

            if (slopes := self._constant_slopes(own, tape)) is None:
                z[own] = _newton(misses, len(own))
            else:
                inverse = np.linalg.inv(slopes)
                inverse[np.abs(inverse) < 1e-14 * np.abs(inverse).max(axis=1, keepdims=True)] = 0.0
                z[own] = -inverse @ misses(np.zeros(len(own)))
        return self._with(values, z)


def _newton(misses: Callable[[Array], Array], size: int) -> Array:
    """NaN unless it gets there. The equations are in an order that needs no pivoting."""
    z = np.full(size, 0.0, dtype=object)
    for _ in range(_STEPS):
        here = misses(z)
        rows = np.column_stack(
            [*((misses(z + x) - here) / _NUDGE for x in _NUDGE * np.eye(size)), here]
        )
        for i in range(size):
            rows[i] = rows[i] / rows[i, i]
            for j in (j for j in range(size) if j != i):
                rows[j] = rows[j] - rows[i] * rows[j, i]
        step = rows[:, -1]
        z = z - step * (_LONGEST / maximum(largest([*step, *-step]), _LONGEST))
    left = misses(z)
    checked: Array = require(z, 1e-9 - largest([*left, *-left]))
    return checked
