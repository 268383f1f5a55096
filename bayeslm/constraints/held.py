"""All that ``fixed`` and ``equal`` do to a model, as the rest of the library sees it."""

from __future__ import annotations

import numpy as np

from bayeslm.arrays import Bools, Floats
from bayeslm.constraints.completion import Completion
from bayeslm.constraints.labels import marked
from bayeslm.constraints.reach import Reach
from bayeslm.constraints.statements import Statements
from bayeslm.constraints.symbols import Symbols
from bayeslm.errors import ModelError
from bayeslm.kernel.trace import is_traced
from bayeslm.parts.base import Context, Values, Variable

#: Given parameters may miss a constraint by this, as rounded ones and posterior means do.
_NEARLY = 0.02


class Constraints:
    """With ``prune``, parameters that no reachable cell depends on are left out too."""

    def __init__(self, stated: Statements, context: Context, prune: bool, changing: bool) -> None:
        symbols, self.complete = stated.symbols, Completion(stated)
        self.parameters, self.reach = self.complete.parameters, None
        if prune:
            free = Symbols(symbols.parts, self.parameters, symbols.node_weights, self.complete)
            self.reach = Reach(free, context, changing)
            self.parameters = self.reach.parameters
        pairs = zip(self.parameters, symbols.parameters.values(), strict=True)
        #: The parameters that are changed, or that others are computed from.
        self.names = self.complete.names | {new.name for new, old in pairs if new is not old}
        #: The sets of reported cells that are equal, and the cells that are fixed.
        self.twins, values = stated.cells.open(), stated.cells.value
        self.named: dict[str, Bools] = {
            name: marked(symbols.shown[name].values.shape, name, values)
            for name in dict(values.keys())
        }
        self._rounded = stated.rounded
        #: The arrays that are fixed in every cell.
        self.whole: dict[str, Floats] = {}
        for name in self.named:
            array = symbols.shown[name].values
            cells = [values.get((name, at), x) for at, x in enumerate(array.flat)]
            if not any(map(is_traced, cells)):
                self.whole[name] = np.reshape(cells, array.shape).astype(float)

    @property
    def void(self) -> dict[str, Bools]:
        """The reported cells that only hold placeholders."""
        return self.reach.void if self.reach else {}

    def generic(self) -> Values:
        """Values that meet the constraints, and have no other coincidence in them."""
        return self.complete(self.complete.generic(self.parameters))

    def exact(self, found: dict[str, Variable]) -> dict[str, Variable]:
        """Reported arrays with one leading axis, without rounding in the cells that are set."""
        names = {name for cells in [*self.twins, self._rounded] for name, _ in cells}
        flat = {
            name: found[name].values.reshape(len(found[name].values), -1).copy() for name in names
        }
        for (name, at), value in self._rounded.items():
            flat[name][:, at] = np.where(np.isnan(flat[name][:, at]), np.nan, value)
        for (first, source), *others in self.twins:
            for name, at in others:
                flat[name][:, at] = flat[first][:, source]
        return found | {
            name: Variable(found[name].dims, x.reshape(found[name].values.shape))
            for name, x in flat.items()
        }

    def check(self, values: Values) -> None:
        """Refuse a user's values that the constraints would change."""
        residuals = self.complete.residuals
        misses = np.abs(np.array(residuals(values))) if residuals.words else np.zeros(1)
        if (misses > _NEARLY).any():
            raise ModelError(
                "params does not fit the model, which has "
                f"{residuals.words[np.nanargmax(misses)]}; change params, or fixed or equal"
            )
