"""`stepwise`: a chain and its covariates, with the states' meaning held at an earlier result's."""

from __future__ import annotations

import dataclasses
from typing import Literal, overload

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, noting
from bayeslm.estimates.draws import Draws
from bayeslm.estimates.maximum import Maximum
from bayeslm.estimates.reported import Cells
from bayeslm.estimates.standard_errors import (
    Uncertainty,
    at_maximum,
    check_units,
    design_effect,
    sampling_units,
    without,
)
from bayeslm.hints import Seed
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.information import curvature
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.report import report
from bayeslm.ml import search
from bayeslm.ml.em import Run
from bayeslm.ml.fit import estimating, search_of
from bayeslm.model.description import check_model
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.model.observations import check_panel
from bayeslm.parallel import whole_number
from bayeslm.parameters import BOUNDARY
from bayeslm.pooling.laplace import integrable
from bayeslm.results.base import checked_estimate
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.steps.carrying import carried
from bayeslm.steps.holding import Holding, on_items, on_modal_states
from bayeslm.steps.influence import Influence, scored
from bayeslm.steps.modal import check_modes

Steps = Literal["two-step", "three-step"]
_METHODS = {"two-step": on_items, "three-step": on_modal_states}


@overload
def stepwise(
    first: Fit,
    model: LatentMarkov,
    panel: Panel,
    method: Steps = ...,
    seed: Seed = ...,
    *,
    starts: int | None = ...,
    progress: bool | None = ...,
) -> Fit: ...
@overload
def stepwise(
    first: Posterior,
    model: LatentMarkov,
    panel: Panel,
    method: Steps = ...,
    seed: Seed = ...,
    *,
    starts: int | None = ...,
    progress: bool | None = ...,
) -> Posterior: ...
def stepwise(
    first: Fit | Posterior,
    model: LatentMarkov,
    panel: Panel,
    method: Steps = "two-step",
    seed: Seed = None,
    *,
    starts: int | None = None,
    progress: bool | None = None,
) -> Fit | Posterior:
    """Fit a model's chain and covariates, with the measurement held at an earlier result's.

    The covariates then cannot change what the states mean, and the states keep their numbers. The
    errors include the first step's uncertainty.

    Parameters
    ----------
    first
        The result that defines the states. From a `Posterior` the result is one too, with a draw of
        the chain for each of up to 1,000 of its draws.
    model
        The same states and measurement as the first's, with any chain and classes.
    panel
        The first's subjects, some of them, or others. Those with the same id are the same.
    method
        ``"two-step"`` fits the model to the items. ``"three-step"`` fits it to each occasion's most
        probable state, in the new item ``modal_state``, and holds that item's rates of error.
    seed, starts, progress
        As in `fit_ml`.
    """
    earlier = checked_estimate(first, "stepwise")
    if method not in _METHODS:
        raise ModelError(f'method must be "two-step" or "three-step", not {method!r}')
    check_model(model)
    check_modes(earlier)
    with estimating(progress):
        if isinstance(earlier, Maximum):
            check_identified(earlier)
        holding = _METHODS[method](earlier, model, check_panel(panel))
        structure, middle = holding.bound.structure, earlier.thetas(1000).mean(axis=0)
        bound = integrable(holding.at(middle), holding.panel, "stepwise", "keep one group term")
        usual = max(4, search.default_starts(structure) // 3)
        count = usual if starts is None else whole_number("starts", starts, 1)
        runner = search.Runner(bound, progress=progress)
        runs = runner.starts(search.starting_points(structure, count, seed))
        theta, labeller = search.best_run(runs).theta, Labeller(holding.bound)
        theta = labeller.apply(theta, *labeller.rising_classes(report(structure, theta, bound)))
        if isinstance(earlier, Draws):
            return Posterior(carried(earlier, holding, theta, method, seed, progress))
        assert isinstance(earlier, Maximum)
        return Fit(_maximum(earlier, holding, runs, theta, method))


def check_identified(first: Maximum) -> None:
    names = {f"response_{item}" for table in first.structure.tables for item in table.items}
    loose = first.errors.unidentified & np.isin(first.cells.names, list(names))
    for label in first.cells.labels()[loose][:1]:
        raise ModelError(
            f"the first step does not identify {label}, so its states have no settled meaning; "
            "use fewer states, more items or a constraint"
        )


def _with_first(
    first: Maximum, holding: Holding, bound: BoundModel, own: Uncertainty
) -> tuple[Uncertainty, Influence]:
    """The directions of both steps, and the error along the regular ones that the first makes."""
    held, theta, known = holding.held, own.theta, first.uncertainty
    basis, room = bound.structure.directions(theta)
    moved = np.zeros((len(held), known.edge.shape[1]))
    if moved.size:
        moved[held] = known.slopes(lambda x: np.array([*map(holding.values, x)]), known.edge).T
    lost = np.hstack([basis[:, held & (room < BOUNDARY)], np.nan_to_num(moved)])
    edge, regular = without(np.eye(len(held))[:, held], lost)
    both, size = np.hstack([own.regular, regular]), own.regular.shape[1]
    cross = curvature(bound.near(theta).likelihood, theta, both)[size:, :size]
    slopes = regular[held] @ np.hstack([-cross @ own.covariance, np.eye(regular.shape[1])])
    joined = dataclasses.replace(own, regular=both, edge=np.hstack([own.edge, edge]))
    return joined, holding.influence() @ slopes


def _maximum(
    first: Maximum, holding: Holding, runs: list[Run], theta: Floats, method: str
) -> Maximum:
    bound, panel = integrable(holding.bound, holding.panel, "stepwise", ""), holding.panel
    structure, cells = bound.structure, Cells(bound.structure)

    def tables(thetas: Floats) -> Floats:
        return cells.of_tables(cells.flatten(report(structure, thetas, bound)))

    own = at_maximum(bound.near(theta).likelihood, structure, theta, tables, ~holding.held)
    joined, carried_over = _with_first(first, holding, bound, own)
    second = scored(bound, panel, own)
    widened = np.eye(own.regular.shape[1], joined.regular.shape[1])
    # On the items, the second step's score is independent of the first step's error.
    plain = Influence((), own.covariance) if method == "two-step" else second
    usual, robust = (
        dataclasses.replace(joined, covariance=(x @ widened + carried_over).covariance(by_cluster))
        for x, by_cluster in ((plain, False), (second, True))
    )
    with noting(silent=True) as doubts:
        count = check_units(bound, panel.grid, sampling_units(bound, panel.grid, True))
    known = {
        "bound": bound,
        "cells": cells,
        "origin": method.capitalize(),
        "uncertainty": usual,
        "sandwich": robust,
        "n_clusters": count,
        "scaling": design_effect(own.covariance, second.covariance(True)),
        "rank": structure.size - own.flat.shape[1],
    }
    found = search_of(bound, runs, theta, False)
    fit = Maximum(structure, panel, "ml", bound.n_subjects, found, bound.notes, known)
    fit.warn(*(doubts if fit.surveyed else ()))
    fit.review((fit.n_best, len(runs)))
    return fit
