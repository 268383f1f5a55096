"""The search for the best mode: many starts, and then rearrangements of their modes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.errors import ModelError
from bayeslm.hints import Executor, Seed
from bayeslm.likelihood import starts
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.labels import Labeller
from bayeslm.ml.em import Run, run_em
from bayeslm.ml.neighbours import crossed, neighbours, renumberings
from bayeslm.model.description import has_random_intercept, known_items
from bayeslm.model.structure import Structure
from bayeslm.parallel import progress_bar, run_tasks, seeds, whole_number

Tick = Callable[[int], object]
MAX_ITERATIONS = 5000
TOLERANCE = 1e-8
#: Two starts whose objectives are this close reached the same mode.
SAME_MODE = 0.01
#: A mode within this of the best can hold a part of the posterior.
CLOSE = 10.0
#: Below this cost an evaluation is mostly Python, and threads would only queue for the GIL.
THREADED_COST = 200_000
#: Where starts are dear, as on a panel of more blocks than this, all make a short run and the
#: best go on: three, or one in six.
_LARGE = 8
_SHORT_RUN, _CONTINUED, _SHARE_CONTINUED = 12, 3, 6
_USUAL_ITERATIONS = 150
#: The search ends once so many starts agree and so many modes were rearranged, or most agree.
_AGREEING, _REARRANGED = 5, 4
_FEWEST, _MOST_STARTS = 8, 400
#: In units of `Chunk.cost`: a few seconds' work, and what Python adds to each iteration.
_MOST_WORK, _OVERHEAD = 8e9, 400_000
#: A mode's neighbours run so many at a time, up to a limit, and only to a rough tolerance.
_BATCH, _MOST_NEIGHBOURS, _ROUGH = 4, 64, 1e-3


def default_starts(structure: Structure) -> int:
    """More states and classes make more local maxima."""
    k, classes = structure.model.states, structure.context.classes
    if k == 1:
        return 3 if has_random_intercept(structure.model) or structure.effects else 1
    if structure.effects:
        # Each start costs as much as dozens do without group terms.
        return min(4 * (k + classes - 1), 32)
    return min(10 * (k + classes - 1), 80)


def starting_points(
    structure: Structure, count: int, seed: Seed, first: Floats | None = None
) -> list[Floats]:
    """``first`` or the deterministic start, and then random ones."""
    first = starts.deterministic(structure) if first is None else first
    return [first, *_random(structure, seeds(seed, count - 1))]


def _random(structure: Structure, chosen: list[int], done: int = 0) -> list[Floats]:
    numbers = range(done, len(chosen))
    return [starts.random(structure, np.random.default_rng(chosen[n]), n) for n in numbers]


def _one(shared: tuple[BoundModel, int, float], theta: Floats) -> Run:
    bound, max_iterations, tolerance = shared
    return run_em(bound, theta, max_iterations, tolerance)


@dataclass
class Runner:
    """Runs EM on one bound model, and counts the work done."""

    bound: BoundModel
    executor: Executor | None = None
    progress: bool | None = False
    max_iterations: int = MAX_ITERATIONS
    tolerance: float = TOLERANCE
    work: float = 0.0

    def run(self, points: list[Floats], limit: int, tolerance: float, tick: Tick) -> list[Run]:
        bound = self.bound
        # The blocks of a large panel keep the cores busy without several runs at once.
        threads = bound.cost > THREADED_COST and (
            len(bound.blocks) <= _LARGE or limit <= _SHORT_RUN
        )
        runs = run_tasks(_one, (bound, limit, tolerance), points, self.executor, tick, threads)
        self.work += sum(len(run.trace) for run in runs) * (bound.cost + _OVERHEAD)
        return runs

    def finish(self, runs: list[Run], tick: Tick) -> list[Run]:
        """The ``runs``, carried on to convergence."""
        limit = max(self.max_iterations - max(len(run.trace) - 1 for run in runs), 0)
        rests = self.run([run.theta for run in runs], limit, self.tolerance, tick)
        for run, rest in zip(runs, rests, strict=True):
            rest.trace[:1] = run.trace
        return rests

    def dear(self, count: int) -> bool:
        """Whether so many full runs would take more than a few seconds."""
        return count * _USUAL_ITERATIONS * (self.bound.cost + _OVERHEAD) > _MOST_WORK

    def starts(self, points: list[Floats], screened: bool = False) -> list[Run]:
        """EM from each of ``points``; if ``screened``, to the end only from the most promising."""
        large = len(self.bound.blocks) > _LARGE
        kept = _CONTINUED if large else max(_CONTINUED, len(points) // _SHARE_CONTINUED)
        screened = (large or screened) and len(points) > kept and self.max_iterations > _SHORT_RUN
        with progress_bar(len(points) + kept * screened, "EM starts", self.progress) as bar:
            limit = _SHORT_RUN if screened else self.max_iterations
            runs = self.run(points, limit, self.tolerance, bar.update)
            if screened:
                best = sorted(range(len(runs)), key=lambda at: -runs[at].value)[:kept]
                rests = self.finish([runs[at] for at in best], bar.update)
                for at, rest in zip(best, rests, strict=True):
                    runs[at] = rest
        return runs


class _Rearranger:
    """Leads runs from their modes to higher neighbouring ones, within a ``budget`` of work."""

    def __init__(self, runner: Runner, rng: np.random.Generator, budget: float) -> None:
        self.runner, self.rng, self.budget = runner, rng, budget
        self.labeller = Labeller(runner.bound)
        #: The heights of the modes whose neighbours were tried, and the run to which each led.
        self.tried: list[tuple[float, Run | None]] = []
        self.roads = 0
        #: One point of each height that the runs have reached.
        self.others: list[Floats] = []

    @property
    def spent(self) -> bool:
        return self.runner.work > self.budget

    def knows(self, run: Run) -> bool:
        return any(abs(run.value - height) < SAME_MODE for height, _ in self.tried)

    def _higher(self, run: Run, tick: Tick) -> Run | None:
        runner = self.runner
        if runner.bound.structure.schema.groups:
            mixed = crossed(runner.bound, run.theta, self.others)
            if mixed is not run.theta:
                (best,) = runner.run([mixed], runner.max_iterations, runner.tolerance, tick)
                if best.value > run.value + SAME_MODE:
                    return best
        points = islice(neighbours(self.labeller, run.theta, self.rng), _MOST_NEIGHBOURS)
        rough = max(_ROUGH, runner.tolerance)
        while not self.spent and (batch := list(islice(points, _BATCH))):
            best = max(runner.run(batch, runner.max_iterations, rough, tick), key=lambda x: x.value)
            if best.converged and best.value > run.value + SAME_MODE:
                (best,) = runner.finish([best], tick)
                if not best.failure:
                    return best
        return None

    def lead(self, run: Run, tick: Tick) -> Run:
        """``run``, taken up through its neighbours until none is higher."""
        self.roads, passed = self.roads + 1, list(run.passed)
        while True:
            led = [to for height, to in self.tried if abs(run.value - height) < SAME_MODE]
            higher = led[0] if led else self._higher(run, tick)
            if not led:
                self.tried.append((run.value, higher))
            if higher is None or higher.value <= run.value:
                return dataclasses.replace(run, passed=passed)
            run, passed = higher, [*passed, run]

    def improve(self, runs: list[Run]) -> bool:
        """Lead on one run of each mode, best first. Says whether enough of them agree."""
        self.others = list({round(x.value, 1): x.theta for x in runs if not x.failure}.values())
        with progress_bar(None, "Rearranged modes", self.runner.progress) as bar:
            for at in sorted(range(len(runs)), key=lambda at: -runs[at].value):
                if self.spent or self._settled(runs):
                    break
                if runs[at].converged and not runs[at].failure and not self.knows(runs[at]):
                    runs[at] = self.lead(runs[at], bar.update)
        return agreeing(runs) >= min(_AGREEING, len(runs))

    def _settled(self, runs: list[Run]) -> bool:
        runs = [run for run in runs if run.converged] or runs
        count = agreeing(runs)
        enough = count > len(runs) / 2 or (count >= _AGREEING and self.roads >= _REARRANGED)
        return count == len(runs) or (self.roads > 0 and enough)


def agreeing(runs: list[Run]) -> int:
    best = max(run.value for run in runs)
    return sum(run.value > best - SAME_MODE for run in runs)


def explore(
    runner: Runner, count: int | None, seed: Seed, first: Floats | None = None, brief: bool = False
) -> list[Run]:
    """EM from ``count`` starts, led on through neighbouring modes where they disagree.

    By default, more starts are added while few agree and they are cheap. A ``brief`` search begins
    with a third as many.
    """
    structure = runner.bound.structure
    usual = default_starts(structure)
    size = min(usual, max(_FEWEST, usual // 3)) if brief else usual
    size = size if count is None else whole_number("starts", count, 1)
    *chosen, spare = seeds(seed, max(size, _MOST_STARTS))
    # One start that the user gave says which state is which.
    named = (structure.constraints or known_items(structure.model)) and (first is None or size > 1)
    first = starts.deterministic(structure) if first is None else first
    dear = runner.dear(size)
    runs = runner.starts([first, *_random(structure, chosen[: size - 1])], dear and count is None)
    budget = _MOST_WORK if count is None else min(_MOST_WORK * size / usual, 4 * runner.work)
    budget = 1.3 * runner.work if dear else max(budget, 1.3 * runner.work)
    rearranger = _Rearranger(runner, np.random.default_rng(spare), budget)
    grows = count is None and not dear and size > _AGREEING
    while (
        not rearranger.improve(runs) and grows and len(runs) < _MOST_STARTS and not rearranger.spent
    ):
        runs += runner.starts(_random(structure, chosen[: len(runs) + size - 1], len(runs) - 1))
    return _best_numbering(runner, rearranger.labeller, runs) if named else runs


def _best_numbering(runner: Runner, labeller: Labeller, runs: list[Run]) -> list[Run]:
    """Starts that all agree can still have given a constraint to the wrong state."""
    while (best := max(runs, key=lambda run: run.value)).converged and not best.failure:
        others = runner.starts(renumberings(labeller, best.theta), screened=True)
        thetas = [run.theta for run in others if not run.failure]
        if (mixed := crossed(runner.bound, best.theta, thetas)) is not best.theta:
            others += runner.starts([mixed])
        higher = max(others, key=lambda run: run.value, default=best)
        if not higher.value > best.value + SAME_MODE:
            best.renumbered = [x for x in others if x.converged and x.value > best.value - CLOSE]
            break
        runs = [
            dataclasses.replace(higher, passed=[*run.passed, run])
            if run.value > best.value - SAME_MODE
            else run
            for run in runs
        ]
    return runs


def best_run(runs: list[Run]) -> Run:
    best = max(runs, key=lambda run: run.value)
    if best.failure is not None:
        raise ModelError(f"{'every' if len(runs) > 1 else 'the'} start failed: {best.failure}")
    return best


class Mode(NamedTuple):
    """A mode's best run, and how many runs ended there."""

    run: Run
    starts: int


def distinct_modes(bound: BoundModel, runs: list[Run]) -> list[Mode]:
    """The modes that the runs reached or passed through, highest first.

    Modes of one height differ if they give the subjects different likelihoods, whatever the labels.
    """
    visits = [Mode(run, 1) for run in runs if not run.failure]
    visits += [Mode(other, 0) for run in runs for other in (*run.passed, *run.renumbered)]
    modes: list[Mode] = []
    seen: list[Floats] = []
    for run, count in sorted(visits, key=lambda visit: -visit.run.value):
        level = [at for at, x in enumerate(modes) if x.run.value - run.value < SAME_MODE]
        own = bound.unit_loglik(run.theta)[:100_000]
        same = next((at for at in level if np.abs(own - seen[at]).max() <= 0.1), None)
        if same is None:
            modes.append(Mode(run, count))
            seen.append(own)
        else:
            modes[same] = Mode(modes[same].run, modes[same].starts + count)
    return modes
