"""`as_posterior`: draws from a user's own PyMC model as a result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayeslm import compat
from bayeslm.arrays import Array, Floats
from bayeslm.bayes.model import UNCORRECTED, reordering
from bayeslm.bayes.nuts import labelled
from bayeslm.bayes.variables import offsets_name, possible_names
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError
from bayeslm.estimates.reported import Cells
from bayeslm.likelihood.binding import bind
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.report import report
from bayeslm.likelihood.starts import deterministic
from bayeslm.ml.fit import estimating
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.model.structure import Structure
from bayeslm.pooling.laplace import integrated
from bayeslm.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

#: The labels are those of the likeliest of this many draws.
_CANDIDATES = 200


def _posterior(idata: compat.InferenceData) -> xr.Dataset:
    try:
        draws = compat.group(idata, "posterior")
        return draws.transpose("chain", "draw", ...)
    except (KeyError, TypeError, IndexError, ValueError, AttributeError):
        raise ModelError(
            "idata must be what pm.sample returns, with a group posterior of chains and draws"
        ) from None


def _in_order(draws: xr.Dataset, structure: Structure, cells: Cells) -> xr.Dataset:
    """The draws with their axes and labels in the model's order, where they use its names."""
    for dim, labels in ((compat.allowed_name(dim), x) for dim, x in structure.coords.items()):
        if dim in draws.indexes and (order := reordering(draws.indexes[dim], labels)):
            draws = draws.isel({dim: order})
    axes = {compat.allowed_name(name): dims for name, (dims, _) in cells.layout.items()}
    for name, variable in draws.data_vars.items():
        wanted = (
            "chain",
            "draw",
            *map(compat.allowed_name, axes.get(str(name).split("::")[-1], ())),
        )
        if set(variable.dims) == set(wanted):
            draws = draws.assign({name: variable.transpose(*wanted)})
    return draws


def _names(draws: xr.Dataset, cells: Cells) -> dict[str, str]:
    """The variable that holds each array of ``params``. A named model puts its name in front."""
    found: dict[str, str] = {}
    for name, (dims, shape) in cells.layout.items():
        matches = [str(x) for x in draws if str(x).split("::")[-1] == compat.allowed_name(name)]
        if len(matches) > 1:
            raise ModelError(f"idata has {' and '.join(matches)}; keep one model's variables")
        if matches and draws[matches[0]].shape[2:] != shape:
            raise ModelError(
                f"idata has {name!r} in the shape {draws[matches[0]].shape[2:]}, and the model "
                f"needs the axes ({', '.join(dims)}) of sizes {shape}; pass the model and the "
                "panel that were given to build"
            )
        if matches:
            found[name] = matches[0]
    return found


def _thetas(structure: Structure, cells: Cells, draws: xr.Dataset, names: dict[str, str]) -> Floats:
    usual, fixed = report(structure, deterministic(structure)), cells.variables(cells.fixed)
    arrays = {name: draws[variable].to_numpy().astype(float) for name, variable in names.items()}
    for name in arrays.keys() - structure.probability_names:
        arrays[name] = np.where(fixed[name].values, usual[name].values, arrays[name])
    shape = (draws.sizes["chain"], draws.sizes["draw"])

    def point(own: dict[str, Floats]) -> Floats:
        if np.isnan(effects := structure.effects.joined(own)).any():
            raise ModelError("the group effects are missing")
        return np.concatenate([structure.read(own), effects])

    try:
        thetas = [point({x: y[at] for x, y in arrays.items()}) for at in np.ndindex(shape)]
    except ModelError as error:
        raise ModelError(
            f"the draws are not those of this model, or lack some of its variables: {error}"
        ) from None
    return np.reshape(thetas, (*shape, structure.size + structure.effects.size))


def _stats(idata: compat.InferenceData, shape: tuple[int, ...]) -> dict[str, Array]:
    stats: dict[str, Array] = {"diverging": np.zeros(shape, dtype=bool)}
    for name, x in compat.group(idata, "sample_stats").items() if "sample_stats" in idata else ():
        if x.dims == ("chain", "draw") and x.shape == shape and x.dtype.kind in "biuf":
            stats[str(name)] = x.to_numpy()
    return stats


def _own(structure: Structure, draws: xr.Dataset, names: dict[str, str]) -> xr.Dataset:
    """The user's variables: all but those that `build` made, and PyMC's transformed ones."""
    made = possible_names(structure.parameters) | {x.split("::")[-1] for x in names.values()}
    made |= set(map(offsets_name, structure.effects.levels))
    kept = [x for x in map(str, draws) if not (x.split("::")[-1] in made or x.endswith("__"))]
    return draws[kept].drop_vars(["chain", "draw"], errors="ignore").load()


def as_posterior(idata: compat.InferenceData, model: LatentMarkov, panel: Panel) -> Posterior:
    """A `Posterior` from the draws of a PyMC model that `build` made or added to.

    States and classes get the same labels in every draw, in the usual order. The user's own
    variables are kept in its ``idata`` as they were drawn.

    Parameters
    ----------
    idata
        From ``pm.sample``, ``pm.sample_smc``, an approximation's ``sample``, or the like.
    model, panel
        Those that `build` was given.
    """
    draws = _posterior(idata)
    with estimating(None):
        bound = integrated(bind(model, panel))
        structure, cells = bound.structure, Cells(bound.structure)
        draws = _in_order(draws, structure, cells)
        names = _names(draws, cells)
        theta = _thetas(structure, cells, draws, names)
        flat = theta.reshape(theta.shape[0] * theta.shape[1], -1)
        labeller = Labeller(bound, priors=True)
        reference = labeller.canonical(
            max(flat[:: -(-len(flat) // _CANDIDATES)], key=bound.given.loglik)
        )
        own = _own(structure, draws, names)
        result = labelled(labeller, panel, reference, theta, _stats(idata, theta.shape[:2]), own)
        if len(own.data_vars) and not np.allclose(result.theta, theta, atol=1e-6):
            result.warn(
                "states or classes were renumbered in some draws, but your own variables keep the "
                "sampler's numbering; read anything by state from the model's variables"
            )
        result.warn(*[UNCORRECTED] * result.surveyed)
        result.review()
        return Posterior(result)
