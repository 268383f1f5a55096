"""From theta to the quantities that users read."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslm import compat
from bayeslm.arrays import Bools, Floats
from bayeslm.kernel.chunk import averaged
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.blocks import Block
from bayeslm.model.structure import Structure, summarised
from bayeslm.parallel import share_out
from bayeslm.parts.base import Variable

if TYPE_CHECKING:
    import xarray as xr

#: Draws in one task, and blocks whose sums are held at once.
_BATCH, _BLOCKS = 500, 8


def report(
    structure: Structure,
    theta: Floats,
    bound: BoundModel | None = None,
    responses_only: bool = False,
) -> dict[str, Variable]:
    """Every reported array, for a vector ``theta`` or a matrix with one in each row.

    Probabilities are averaged over the covariates in ``bound``, or else taken at their means.
    Rates, and what follows from them, are always at the means. All are those of a typical group.
    ``responses_only`` spares the chain's tables that pass over the data.
    """
    thetas = np.atleast_2d(theta)
    coefficients = structure.likelihood_tape(thetas)
    found: dict[str, Variable] = {}
    for index, table in enumerate(structure.tables):
        groups = np.arange(structure.functions[index].n_groups)
        profile = structure.profile(
            index, coefficients, groups, np.zeros((len(groups), structure.functions[index].n_terms))
        )
        varies = len(table.centre) and table.timing is None
        if varies and bound is not None and (table.items or not responses_only):
            _average(bound, index, coefficients, profile)
        found |= summarised(structure, index, profile)
    found |= structure.free_parameters(thetas)
    effects = thetas[:, structure.size :]
    found |= structure.effects.arrays(
        effects if effects.size else np.zeros((len(thetas), structure.effects.size))
    )
    if structure.constraints:
        found = structure.constraints.exact(found)
    if theta.ndim == 1:
        return {name: Variable(dims, values[0]) for name, (dims, values) in found.items()}
    return found


def _average(bound: BoundModel, index: int, coefficients: Floats, profile: Floats) -> None:
    """Replace each group's ``profile`` with its average over the observations in that group."""
    structure = bound.structure
    function, shown = structure.functions[index], structure.profile_function(index)
    # A panel of one block is shared out by draws instead.
    pieces = np.array_split(
        coefficients, 1 if len(bound.blocks) > 1 else -(-len(coefficients) // _BATCH)
    )
    sums, weights = np.zeros_like(profile), np.zeros(function.n_groups)

    def one(task: tuple[Block, Floats]) -> Floats:
        groups, columns = task[0].chunk.design(index, function)
        return averaged(
            shown, groups, columns[:, : function.n_terms], task[0].usage[index], task[1]
        )

    for blocks in (bound.blocks[at : at + _BLOCKS] for at in range(0, len(bound.blocks), _BLOCKS)):
        found = share_out(one, list(product(blocks, pieces)))
        sums += np.concatenate(found).reshape(len(blocks), *sums.shape).sum(axis=0)
        for block in blocks:
            groups = block.chunk.design(index, function)[0]
            weights += np.bincount(groups, block.usage[index], len(weights))
    used = weights > 0
    profile[:, used] = sums[:, used] / weights[used].reshape(-1, *[1] * (profile.ndim - 2))


def fixed_cells(structure: Structure) -> dict[str, Bools]:
    """Where each reported array is set by the model: structural zeros, references and the like."""
    start, held = structure.theta(structure.generic_values()), structure.constraints
    noise = np.random.default_rng(0).standard_normal((3, structure.size))
    for step in 0.01, 1e-4, 1e-6:
        found = report(structure, structure.point(start + step * noise, np.arange(3.0)[:, None]))
        if all(np.isfinite(x.values).all() for x in found.values()):
            break
    # What follows from solved equations is constant only to rounding.
    rounding = 1e-12 if held else 1e-14
    fixed = {name: np.ptp(x, axis=0) <= rounding * np.abs(x[0]) for name, (_, x) in found.items()}
    return {name: np.asarray(x | structure.void.get(name, False)) for name, x in fixed.items()}


def as_dataset(structure: Structure, found: dict[str, Variable], **lead: Any) -> xr.Dataset:
    """Label some reported arrays; ``lead`` gives the coordinates of any leading axes."""
    import xarray as xr

    used = {dim for variable in found.values() for dim in variable.dims}
    coords = {dim: index.rename(None) for dim, index in structure.coords.items() if dim in used}
    data = {name: ((*lead, *dims), values) for name, (dims, values) in found.items()}
    labels = {dim: (dim, plain_labels(index)) for dim, index in coords.items()}
    return compat.writable(xr.Dataset(data, coords={**lead, **labels}))


def plain_labels(index: Any) -> Any:
    """Labels as a NumPy array, which every file format and ArviZ can hold."""
    array = np.asarray(index)
    if array.dtype == object and all(isinstance(label, str) for label in array):
        return array.astype(str)
    return array
