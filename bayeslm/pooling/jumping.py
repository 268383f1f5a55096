"""A sampler for effects whose posterior has several peaks within one group.

A subject that never changes state may be low in a high state, or high in a low one. No trajectory
crosses between those, and nutpie allows no other move between its draws. So here each step of
Hamiltonian Monte Carlo is followed by Metropolis jumps between the peaks, in all groups at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.kernel.callbacks import Target, Transport
from bayeslm.likelihood.binding import BoundModel
from bayeslm.pooling.peak import Density

#: In coordinates that are about standard normal, the range of a trajectory's length.
_LENGTH, _MOST_STEPS = (1.0, 2.6), 256
_DIVERGENT = 1000.0


@dataclass(frozen=True)
class Jumps:
    """For each column: the steps from each group's highest peak to its others."""

    bound: BoundModel
    steps: dict[str, Floats]

    @classmethod
    def find(cls, bound: BoundModel, point: Floats) -> Jumps:
        steps, tape = {}, bound.structure.likelihood_tape
        for column in bound.structure.effects.levels:
            density = Density(bound, point, tape, [column])
            if density.apart and len(peaks := density.peaks().effects) > 1:
                steps[column] = peaks[1:] - peaks[0]
        return cls(bound, steps)

    def move(self, point: Floats, rng: np.random.Generator) -> Floats:
        """The effects after each step has been tried, forwards or backwards."""
        point, structure = point.copy(), self.bound.structure
        for column, steps in self.steps.items():
            density = Density(self.bound, point, structure.likelihood_tape, [column])
            effects, own = point[structure.size :], structure.effects.slices[column]
            z = density.standard(effects)
            heights = density.at(z, False).values
            for step in np.tile(steps, (2, 1)):
                signs = rng.choice([-1, 1], density.n_pieces)[density.of_effect]
                other = z + signs * density.standard(step)
                found = density.at(other, False).values
                taken = found - heights > -rng.exponential(size=len(found))
                z, heights = (
                    np.where(taken[density.of_effect], other, z),
                    np.where(taken, found, heights),
                )
            effects[own] = (density.sd * z)[own]
        return point[structure.size :]


def _unmoved(moved: Transport, bound: BoundModel) -> Callable[[Floats, Floats], Floats]:
    """From the tape's inputs and a change of the effects, to that of the sampler's coordinates."""
    effects, (_, q, usual) = bound.structure.effects, moved.facts.T
    pieces = np.split(moved.roots, np.cumsum([a * b * b for a, b in effects.shapes.values()])[:-1])
    inverses = {
        column: np.linalg.inv(piece.reshape(groups, width, width))
        for piece, (column, (groups, width)) in zip(pieces, effects.shapes.items(), strict=True)
    }

    def back(inputs: Floats, change: Floats) -> Floats:
        r = moved.moves(inputs)[len(inputs) + effects.owner]
        e = change * np.sqrt(1 - q + q * r * r) / np.maximum(usual * r, 1e-300)
        each = (np.einsum("gpq,gq->gp", x, effects.of(name, e)) for name, x in inverses.items())
        return np.concatenate([x.ravel() for x in each])

    return back


def trajectory(
    density: Callable[[Floats], tuple[float, Floats]],
    z: Floats,
    step: float,
    rng: np.random.Generator,
) -> tuple[Floats, dict[str, float]]:
    """One draw of Hamiltonian Monte Carlo from a log ``density`` with its gradient."""
    height, slope = density(z)
    momentum = rng.standard_normal(len(z))
    energy = float(momentum @ momentum) / 2 - height
    count, other, taken, error = math.ceil(rng.uniform(*_LENGTH) / step), z, 0, 0.0
    while taken < min(count, _MOST_STEPS) and error < _DIVERGENT:
        momentum = momentum + step / 2 * slope
        other = other + step * momentum
        found, slope = density(other)
        momentum = momentum + step / 2 * slope
        error, taken = float(momentum @ momentum) / 2 - found - energy, taken + 1
    chance = math.exp(min(-error, 0.0)) if error < _DIVERGENT else 0.0
    if rng.random() < chance:
        z, height, energy = other, found, energy + error
    stats = {"diverging": not error < _DIVERGENT, "energy": energy, "lp": height}
    return z, stats | {"n_steps": taken, "step_size": step, "acceptance_rate": chance}


def steps(
    target: Target,
    jumps: Jumps,
    to_point: Callable[[Floats], Floats],
    z: Floats,
    tune: int,
    accept: float,
    rng: np.random.Generator,
) -> Iterator[tuple[Floats, dict[str, float]]]:
    """Without end: what the ``target`` keeps of each draw, and its statistics."""
    size, back = jumps.bound.structure.size, _unmoved(target.transport, jumps.bound)
    log_step, settled, done = math.log(len(z) ** -0.25), [], 0
    while True:
        z, stats = trajectory(target.density, z, math.exp(log_step), rng)
        yield (kept := target.keep(z)), stats
        point = to_point(kept[None])[0]
        # Laplace's approximation is poor for such groups, so the posterior lies off its mode.
        jumps = Jumps.find(jumps.bound, point) if done == tune // 2 else jumps
        change = jumps.move(point, rng) - kept[size:]
        z = np.concatenate([z[:size], z[size:] + back(kept[:size], change)])
        if (done := done + 1) <= tune:
            log_step += 2 * (stats["acceptance_rate"] - accept) / (done + 10) ** 0.6
            settled.append(log_step)
            log_step = float(np.mean(settled[tune // 2 :])) if done == tune else log_step
