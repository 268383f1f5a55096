"""All the reported numbers of a model as one flat list of labelled cells."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats
from bayeslm.likelihood.report import as_dataset, fixed_cells, report
from bayeslm.model.structure import Structure
from bayeslm.parts.base import Variable

if TYPE_CHECKING:
    import xarray as xr


class Cells:
    """Converts between reported arrays and one vector."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        found = report(structure, np.zeros(structure.size))
        self.layout = {name: (dims, values.shape) for name, (dims, values) in found.items()}
        self.sizes = [math.prod(shape) for _, shape in self.layout.values()]
        self.names = np.repeat(list(self.layout), self.sizes)
        self.probability = np.isin(self.names, list(structure.probability_names))
        #: Those that the tables give, as opposed to the parameters behind them.
        self.tables = ~np.isin(
            self.names, list(structure.free_parameters(np.zeros(structure.size)))
        )
        slots = structure.effects.slots
        self.effects = np.isin(self.names, [x.deviation.effect_name for x in slots])
        self.tables |= self.probability | np.isin(self.names, [x.deviation.name for x in slots])
        rates = (self.names == "rate") & (structure.timing is not None)
        #: The probabilities for one unit of time. However small, they are on no boundary for that.
        self.after_rates = (self.names == "transition") & rates.any()
        self.tables = (self.tables | rates) & ~self.effects & ~self.after_rates
        self._units = np.where(rates, structure.timing.pace if structure.timing else 1, 1)
        fixed = fixed_cells(structure)
        #: Set by the model: structural zeros, reference categories and the like.
        self.fixed = np.concatenate([fixed[name].ravel() for name in self.layout])
        held = structure.constraints
        #: Those of them that the user fixed, and those that nobody can reach.
        self.named, self.void = self._marks(held.named if held else {}), self._marks(structure.void)
        self.fixed |= self.named
        first = dict(zip(self.layout, np.cumsum([0, *self.sizes]).tolist(), strict=False))
        #: The sets of cells that are one parameter.
        self.twins = [[first[name] + at for name, at in x] for x in (held.twins if held else ())]
        positive = np.isin(
            self.names, [p.name for p in structure.parameters if p.support == "positive"]
        )
        correlation = np.char.startswith(self.names, "correlation")
        self.low = np.select([self.probability | positive, correlation], [0.0, -1.0], -np.inf)
        self.high = np.where(self.probability | correlation, 1.0, np.inf)
        stays = np.resize(np.eye(structure.model.states, dtype=bool), rates.sum())
        self.low[rates], self.high[rates] = np.where(stays, -np.inf, 0), np.where(stays, 0, np.inf)

    def _marks(self, masks: Mapping[str, Bools]) -> Bools:
        pairs = zip(self.layout, self.sizes, strict=True)
        return np.concatenate([np.resize(masks.get(name, False), size) for name, size in pairs])

    def flatten(self, found: Any) -> Array:
        """From reported arrays or a dataset, with any leading axes, to (..., cell)."""
        pieces = []
        for (name, (_, shape)), size in zip(self.layout.items(), self.sizes, strict=True):
            values = np.asarray(found[name].values)
            pieces.append(values.reshape(*values.shape[: values.ndim - len(shape)], size))
        return np.concatenate(pieces, axis=-1)

    def of_tables(self, flat: Floats) -> Floats:
        """The `tables` among the cells on the last axis, free of the unit of time."""
        return (flat * self._units)[..., self.tables]

    def variables(self, flat: Array) -> dict[str, Variable]:
        """The inverse of `flatten`."""
        pieces = np.split(flat, np.cumsum(self.sizes)[:-1], axis=-1)
        return {
            name: Variable(dims, piece.reshape((*flat.shape[:-1], *shape)))
            for (name, (dims, shape)), piece in zip(self.layout.items(), pieces, strict=True)
        }

    def dataset(self, flat: Array, **lead: Any) -> xr.Dataset:
        return as_dataset(self.structure, self.variables(flat), **lead)

    def varying(self, draws: xr.Dataset) -> xr.Dataset:
        """``draws`` without the cells that the model fixes; arrays that had any lose their axes."""
        result, labels = draws.copy(), self.labels()
        for name in dict.fromkeys(self.names[self.fixed].tolist()):
            free = ~self.fixed[self.names == name]
            values = draws[name].to_numpy()
            result = result.drop_vars(name)
            if free.any():
                cells = [label[len(name) + 1 : -1] for label in labels[self.names == name][free]]
                axis = f"{name}_cell"
                flat = values.reshape(*values.shape[:2], -1)[..., free]
                result = result.assign_coords({axis: cells})
                result[name] = ("chain", "draw", axis), flat
        used = {dim for variable in result.data_vars.values() for dim in variable.dims}
        return result.drop_vars(
            [dim for dim in result.coords if dim not in {*used, "chain", "draw"}]
        )

    def labels(self) -> pd.Index:
        """Such as ``transition[1, 2]``, as ArviZ writes them."""
        coords = self.structure.coords
        labels = [
            f"{name}[{', '.join(at)}]" if dims else name
            for name, (dims, _) in self.layout.items()
            for at in product(*(coords[dim].astype(str) for dim in dims))
        ]
        return pd.Index(labels, name="parameter")

    def table(self, **columns: Any) -> pd.DataFrame:
        """One row for each cell, except for coefficients that the model itself fixes.

        A cell that nobody can reach has no figures.
        """
        table = pd.DataFrame(columns, index=self.labels())
        table.loc[self.void, table.select_dtypes("float").columns] = np.nan
        return table[self.probability | ~self.fixed | self.named | self.void]

    def without_effects(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.drop(self.labels()[self.effects], errors="ignore")


def listing(labels: Any, most: int = 6) -> str:
    names = list(labels)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
