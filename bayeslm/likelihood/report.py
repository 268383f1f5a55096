"""From theta to the quantities that users read."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslm import compat
from bayeslm.arrays import Bools, Floats
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.blocks import Block
from bayeslm.model.structure import Structure
from bayeslm.parallel import share_out
from bayeslm.parts.base import Variable

if TYPE_CHECKING:
    import xarray as xr

#: Rows times draws in one call, which bounds the memory.
_BATCH = 40_000


def report(
    structure: Structure,
    theta: Floats,
    bound: BoundModel | None = None,
    responses_only: bool = False,
) -> dict[str, Variable]:
    """Every reported array, for a vector ``theta`` or a matrix with one in each row.

    Probabilities are averaged over the covariates in ``bound``, or else taken at their means.
    ``responses_only`` spares the chain's tables that pass over the data.
    """
    thetas = np.atleast_2d(theta)
    coefficients = structure.likelihood_tape(thetas)
    found: dict[str, Variable] = {}
    for index, table in enumerate(structure.tables):
        groups = np.arange(structure.functions[index].n_groups)
        profile = structure.profile(
            index, coefficients, groups, np.zeros((len(groups), len(table.centre)))
        )
        if table.terms and bound is not None and (table.items or not responses_only):
            _average(bound, index, coefficients, profile)
        found |= table.summaries(over_nodes(structure, index, profile))
    found |= structure.free_parameters(thetas)
    if theta.ndim == 1:
        return {name: Variable(dims, values[0]) for name, (dims, values) in found.items()}
    return found


def over_nodes(structure: Structure, index: int, profile: Floats) -> Floats:
    """(draw, group, ...) as (draw, class, period, ...), averaged over any random intercept."""
    groups = structure.tables[index].groups
    profile = profile.reshape(len(profile), *groups, *profile.shape[2:])
    if groups[2] == 1:
        return profile[:, :, :, 0]
    return np.tensordot(profile, structure.node_weights, axes=(3, 0))


def _average(bound: BoundModel, index: int, coefficients: Floats, profile: Floats) -> None:
    """Replace each group's ``profile`` with its average over the observations in that group."""
    structure = bound.structure
    function = structure.functions[index]

    def one(block: Block) -> tuple[Floats, Floats]:
        sums, weights = np.zeros_like(profile), np.zeros(function.n_groups)
        groups, columns = block.chunk.design(index, function)
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            x, usage = columns[rows, : function.n_terms], block.usage[index][rows]
            weights[group] = usage.sum()
            step = max(1, _BATCH // len(rows))
            for first in range(0, len(coefficients), step):
                values = structure.profile(
                    index, coefficients[first : first + step], groups[rows], x
                )
                flat = usage @ values.reshape(*values.shape[:2], -1)
                sums[first : first + step, group] = flat.reshape(-1, *profile.shape[2:])
        return sums, weights

    sums, weights = (np.sum(x, axis=0) for x in zip(*share_out(one, bound.blocks), strict=True))
    used = weights > 0
    profile[:, used] = sums[:, used] / weights[used].reshape(-1, *[1] * (profile.ndim - 2))


def fixed_cells(structure: Structure) -> dict[str, Bools]:
    """Where each reported array is set by the model: structural zeros, references and the like."""
    start = structure.theta({p.name: p.start for p in structure.parameters})
    probes = start + 0.01 * np.random.default_rng(0).standard_normal((3, structure.size))
    return {
        name: np.ptp(values, axis=0) <= 1e-14 * np.abs(values[0])
        for name, (_, values) in report(structure, probes).items()
    }


def probability_names(structure: Structure, found: dict[str, Variable]) -> set[str]:
    """Which of the reported arrays hold probabilities."""
    names = {p.name for p in structure.parameters if p.support == "probabilities"}
    for table in structure.tables:
        if table.discrete:
            names |= {table.name, *(f"response_{item}" for item in table.items)}
    return names & set(found)


def as_dataset(structure: Structure, found: dict[str, Variable], **lead: Any) -> xr.Dataset:
    """Label some reported arrays; ``lead`` gives the coordinates of any leading axes."""
    import xarray as xr

    used = {dim for variable in found.values() for dim in variable.dims}
    coords = {dim: index.rename(None) for dim, index in structure.coords.items() if dim in used}
    data = {name: ((*lead, *dims), values) for name, (dims, values) in found.items()}
    labels = {dim: (dim, _plain(index)) for dim, index in coords.items()}
    return compat.writable(xr.Dataset(data, coords={**lead, **labels}))


def _plain(index: Any) -> Any:
    """Labels as a NumPy array, which every file format and ArviZ can hold."""
    array = np.asarray(index)
    if array.dtype == object and all(isinstance(label, str) for label in array):
        return array.astype(str)
    return array
