"""`fit_map`: an optimiser on the PyMC model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from bayeslm import compat
from bayeslm.arrays import Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError
from bayeslm.hints import Params, Seed
from bayeslm.likelihood import starts
from bayeslm.likelihood.binding import BoundModel, Objective, Point, bind
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.starts import off_boundary
from bayeslm.ml import climb, search
from bayeslm.ml.em import Run
from bayeslm.ml.fit import as_fit, estimating
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.parallel import progress_bar, whole_number
from bayeslm.pooling.laplace import Laplace, integrable
from bayeslm.results.fit import Fit

#: How many of EM's modes are followed up under the priors.
_MODES = 5
#: And so many in all, if they are close to the best.
MOST_MODES = 16


def pymc_objective(bound: BoundModel, flat: bool, jacobian: bool = False) -> Objective:
    """The built model's log density and gradient, as a function of theta."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    from bayeslm.bayes.model import UNCOMPILED, add_model
    from bayeslm.bayes.variables import sources, unconstrained_map

    structure, variables = bound.structure, sources(bound.structure.parameters)
    # Without cxx, since inner graphs would still go to the C compiler.
    with pytensor.config.change_flags(cxx="", floatX="float64"):
        model = pm.Model(model=None)
        add_model(model, bound, {}, derived=False)
        inputs = [model.rvs_to_values[model[compat.allowed_name(x.name)]] for x in variables]
        logp = model.potentiallogp if flat else model.logp(jacobian=jacobian)
        slopes: Any = pytensor.grad(logp, inputs)
        gradient = pt.concatenate([x.ravel() for x in slopes])
        function = pytensor.function(inputs, [logp, gradient], mode=UNCOMPILED)

    origin, matrix = unconstrained_map(structure, variables)
    transposed = matrix.T
    sizes = [
        sum(len(at) - (p.support == "probabilities") for p, at in x.vectors) for x in variables
    ]
    shapes = [(*source.shape[:-1], -1) if source.shape else () for source in variables]

    def objective(theta: Floats) -> Point:
        pieces = np.split(origin + matrix @ theta, np.cumsum(sizes)[:-1])
        try:
            value, slope = function(
                *(x.reshape(shape) for x, shape in zip(pieces, shapes, strict=True))
            )
        except ValueError:  # PyMC's own check of a value's domain
            value, slope = -np.inf, np.zeros(len(origin))
        return Point(theta, float(value), transposed @ slope, np.empty(0))

    return objective


def _climb(
    objective: Objective,
    bound: BoundModel,
    theta: Floats,
    trace: list[float],
    limit: int,
    ridge: float,
) -> Point:
    point = starts.enter(objective, bound.structure, theta)
    trace.append(point.value)
    tolerance = max(search.TOLERANCE, 1e-13 * abs(point.value))
    # Far from a mode the metric soon goes out of date.
    for steps in (4, 8, 16):
        inverse, stop = climb.metric(bound, point, ridge), min(limit, len(trace) + steps)
        point = climb.bfgs(objective, point, inverse, tolerance, trace, stop)[0]
    return climb.climb(objective, bound, point, tolerance, trace, limit, ridge)


def maximise(
    objective_of: Callable[[BoundModel], Objective],
    bound: BoundModel,
    theta: Floats,
    max_iterations: int,
    prior: bool,
) -> Run:
    """A quasi-Newton climb, in the metric of the complete-data information."""
    structure, ridge, trace, limit = bound.structure, 0.1 * prior, list[float](), max_iterations + 1
    try:
        with np.errstate(all="ignore"):
            if isinstance(bound, Laplace):
                point = climb.climb_integrated(
                    objective_of, bound, theta, search.TOLERANCE, trace, limit, ridge
                )
            else:
                point = _climb(objective_of(bound), bound, theta, trace, limit, ridge)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        return Run(theta, failure=str(error))
    return Run(
        point.theta, trace, len(trace) < limit, None if prior else structure.degenerate(point.theta)
    )


def inside(bound: BoundModel, theta: Floats) -> Floats:
    """A point near ``theta`` that is off every boundary, and where no slope has run away."""
    structure = bound.structure
    theta = structure.theta(structure.values(theta), 1e-3)
    return np.clip(theta, -10, 10)


class Leads(NamedTuple):
    """EM's highest modes, labelled in order so that priors meet the states that they are for."""

    points: list[Floats]
    #: How many starts reached each, and how many there were in all.
    counts: list[int]
    total: int

    def reached(self, runs: list[Run]) -> tuple[int, int]:
        """Given first a run from each point: how many starts lead to the best, out of how many."""
        best = max(run.value for run in runs) - search.SAME_MODE
        led = sum(n for n, run in zip(self.counts, runs, strict=False) if run.value > best)
        return max(led, 1), self.total


def from_em(runner: search.Runner, count: int | None, seed: Seed, brief: bool = False) -> Leads:
    bound, runs = runner.bound, search.explore(runner, count, seed, brief=brief)
    modes = search.distinct_modes(bound, runs)
    # Under the priors, a wide mode that many starts reach can outrank higher, narrow ones.
    close = sum(x.run.value > modes[0].run.value - search.CLOSE for x in modes[:MOST_MODES])
    modes = (
        modes[: (n := max(close, _MODES))] + sorted(modes[n:], key=lambda mode: -mode.starts)[:1]
    )
    if not modes:
        # The priors can hold what the likelihood cannot, such as a collapsing variance.
        size = min(len(runs), _MODES)
        return Leads(search.starting_points(bound.structure, size, seed), [1] * size, size)
    labeller = Labeller(bound, effects=bound.given is not bound)
    points = [labeller.canonical(mode.run.theta) for mode in modes]
    return Leads(points, [mode.starts for mode in modes], len(runs))


def fit_map(
    model: LatentMarkov,
    panel: Panel,
    flat: bool = False,
    start: Params | Literal["random"] | None = None,
    seed: Seed = None,
    *,
    starts: int | None = None,
    max_iterations: int = search.MAX_ITERATIONS,
    progress: bool | None = None,
) -> Fit:
    """The posterior mode, found by a quasi-Newton climb on the PyMC model of `build`.

    Like ``pm.find_MAP``, it maximises the density of the parameters on their own scale. Group
    effects are integrated out first, as in `fit_ml`.

    Parameters
    ----------
    model, panel
        What to fit, and to what.
    flat
        Drop the priors, which makes this maximum likelihood by another road.
    start
        By default the climb starts near each of the best modes that EM finds. A result's
        ``params`` starts it there, and ``"random"`` at random points, using nothing from EM.
    seed
        Fixes the random starts.
    starts
        How many random starts: of EM, or with ``start="random"`` of the climb itself.
    max_iterations, progress
        As in `fit_ml`.
    """
    if not isinstance(flat, bool | np.bool_):
        raise ModelError(f"flat must be True or False, not {flat!r}")
    if isinstance(start, str) and start != "random":
        raise ModelError(f'start must be "random" or a result\'s params, not {start!r}')
    whole_number("max_iterations", max_iterations, 1)
    with estimating(progress):
        bound = integrable(bind(model, panel), panel, "fit_map", "use sample")
        structure = bound.structure
        if isinstance(start, str):
            count = (
                search.default_starts(structure)
                if starts is None
                else whole_number("starts", starts, 1)
            )
            points = search.starting_points(structure, count + 1, seed)[1:]
        elif start is None:
            leads = from_em(search.Runner(bound, progress=progress), starts, seed)
            points = [(off_boundary if flat else inside)(bound, theta) for theta in leads.points]
        else:
            points = [off_boundary(bound, structure.read(start, start=True))]
        built = pymc_objective(bound, flat) if structure.size and not structure.effects else None

        def objective_of(own: BoundModel) -> Objective:
            return built or (own.likelihood if flat else partial(own.posterior, jacobian=False))

        run = partial(maximise, objective_of, bound, max_iterations=max_iterations, prior=not flat)
        with progress_bar(len(points), "MAP starts", progress) as bar:
            runs = []
            for theta in points:
                runs.append(run(theta))
                bar.update()
        reached = leads.reached(runs) if start is None else None
        return as_fit(bound, panel, runs, "map", not flat, reached)
