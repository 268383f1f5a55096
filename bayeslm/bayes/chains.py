"""Runs NUTS chains by nutpie, on the kernel's C functions.

This module holds every use of nutpie's private parts. Group effects with several peaks go to
`bayeslm.pooling.jumping`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from bayeslm import compat
from bayeslm.arrays import Array, Floats
from bayeslm.bayes.coordinates import Coordinates, coordinates
from bayeslm.errors import ModelError
from bayeslm.hints import Executor
from bayeslm.kernel import callbacks
from bayeslm.likelihood.binding import BoundModel
from bayeslm.parallel import check_cancelled, progress_bar, run_tasks
from bayeslm.pooling.jumping import Jumps, steps
from bayeslm.pooling.laplace import point_at

#: nutpie's sampler statistics that are kept, by ArviZ's names.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}

_DIRECTIONS = 200


class Settings(NamedTuple):
    draws: int
    tune: int
    target_accept: float


class _Job(NamedTuple):
    bound: BoundModel
    coordinates: Coordinates
    settings: Settings
    tick: Callable[[int], object] | None
    jumps: Jumps


def _start(job: _Job, seed: int) -> Floats:
    """A draw from the normal approximation, drawn in if the true density there is far lower."""
    centre, root, _, tape, moved = job.coordinates
    rng, top = np.random.default_rng(seed), job.bound.density(centre, tape)
    # A mode on the edge of the model has directions that lead straight out of it.
    for _ in range(_DIRECTIONS):
        z = rng.standard_normal(len(centre))
        for _ in range(12):
            point = job.bound.density(centre + root @ z, tape)
            if point.usable and not point.value < top.value - 10 - 2 * len(z):
                return np.concatenate([z, 0.7 * rng.standard_normal(len(moved.facts))])
            z = z * 0.6
    raise ModelError(
        "no chain could start, since the posterior's mode is in a corner of what the model allows; "
        "relax fixed, equal or the design, or use firmer priors"
    )


def _compiled(target: callbacks.Target, first: Floats) -> object:
    """What ``nutpie.compile_pymc_model`` would return, with our functions in place of PyMC's."""
    from nutpie.compile_pymc import CompiledPyMCModel

    size, (density, keep) = len(first), callbacks.functions()
    fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    return CompiledPyMCModel(
        **fields
        | {
            "compiled_logp_func": density,
            "compiled_expand_func": keep,
            "initial_point_func": lambda _: first.copy(),
            "user_data": target.table,
            # The sampler keeps this object, and so the arrays that the table points to.
            "shared_data": {"target": target},
            "n_expanded": size,
            "shape_info": (["z"], [slice(0, size)], [(size,)]),
            "_n_dim": size,
        }
    )


def _jumping_chain(
    job: _Job, target: callbacks.Target, seed: int
) -> tuple[Floats, dict[str, Array]]:
    (draws, tune, accept), to_points = job.settings, job.coordinates.points
    rng, kept, stats = np.random.default_rng([seed, 1]), [], []
    endless = steps(target, job.jumps, to_points, _start(job, seed), tune, accept, rng)
    for drawn, own in islice(endless, tune + draws):
        check_cancelled()
        kept.append(drawn)
        stats.append(own)
        if job.tick:
            job.tick(1)
    columns = {name: np.array([own[name] for own in stats[tune:]]) for name in stats[0]}
    depth = np.ceil(np.log2(columns["n_steps"] + 1)).astype(int)
    return to_points(np.array(kept[tune:])), columns | {"tree_depth": depth}


def _chain(job: _Job, seed: int) -> tuple[Floats, dict[str, Array]]:
    centre, root, _, tape, moved = job.coordinates
    chunks = [block.chunk for block in job.bound.blocks]
    target = callbacks.Target(chunks, tape, centre, root, moved)
    if job.jumps.steps:
        return _jumping_chain(job, target, seed)
    running = compat.nutpie().sample(
        _compiled(target, _start(job, seed)),
        chains=1,
        cores=1,
        seed=seed,
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
        **job.settings._asdict(),
    )
    trace, counted = None, 0
    try:
        while trace is None:
            check_cancelled()
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.2)
            if job.tick:
                job.tick(-counted + (counted := target.draws))
    except BaseException:
        running.cancel()
        raise
    (draws,), (stats,) = trace.get_arrow_trace()

    def kept(batch: object, name: str) -> Array:
        return compat.arrow_column(batch, name)[-job.settings.draws :]

    return job.coordinates.points(kept(draws, "z")), {x: kept(stats, y) for x, y in _STATS.items()}


def run_chains(
    bound: BoundModel,
    mode: Floats,
    seeds: list[int],
    settings: Settings,
    executor: Executor | None,
    progress: bool | None,
) -> tuple[Floats, dict[str, Array]]:
    """Points with the axes (chain, draw, parameter), and the statistics."""
    shape, each = (len(seeds), settings.draws), settings.draws + settings.tune
    if not len(mode) + bound.structure.effects.size:
        return np.empty((*shape, 0)), {"diverging": np.zeros(shape, dtype=bool)}
    # Loaded once here, because threads that import or compile together can deadlock.
    compat.nutpie()
    callbacks.functions()
    with progress_bar(len(seeds) * each, "NUTS draws", progress) as bar:
        jumps = Jumps.find(bound.given, point_at(bound, mode))
        tick = bar.update if executor is None else None
        job = _Job(bound, coordinates(bound, mode), settings, tick, jumps)
        done = run_tasks(_chain, job, seeds, executor, lambda n: job.tick or bar.update(n * each))
    theta = np.array([theta for theta, _ in done])
    return theta, {name: np.array([stats[name] for _, stats in done]) for name in _STATS}
