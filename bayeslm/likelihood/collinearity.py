"""Refuses covariates that a table's own intercepts already stand for."""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import numpy as np

from bayeslm.data.labels import show
from bayeslm.errors import DataError
from bayeslm.formulas.columns import Moments, cholesky
from bayeslm.likelihood.blocks import Block
from bayeslm.model.structure import Structure
from bayeslm.parts.base import Table


def check_covariates(structure: Structure, blocks: list[Block]) -> None:
    """A formula has full rank on the whole panel. It must keep it in each table, given its periods.

    Time does not where each occasion has an intercept, nor for an item that is asked only once.
    """
    for index, table in enumerate(structure.tables):
        periods = table.n_periods if table.free_periods else 1
        if not len(table.centre) or (periods == 1 and not table.items and table.by is None):
            continue
        terms = structure.schema.terms[table.terms or ""].estimated
        function = structure.functions[index]
        size = len(terms.names)
        within = defaultdict[tuple[int, int], Moments](partial(Moments, size))
        for block in blocks:
            groups, columns = block.chunk.design(index, function)
            strata = table.strata_of(groups)
            for stratum in np.unique(strata):
                (group, period), own = divmod(stratum, table.n_periods), strata == stratum
                x = columns[own, group * len(table.centre) :][:, :size] / terms.sd
                within[group, period % periods].add(x, block.usage[index][own])
        for group in sorted({group for group, _ in within}):
            found = [moments for (own, _), moments in within.items() if own == group]
            total = sum(moments.total for moments in found)
            if tangle := cholesky(np.sum([x.products for x in found], axis=0) / total)[1]:
                names = " and ".join(repr(terms.names[at]) for at in tangle)
                cause, mend = _cause(structure, table, periods, group)
                raise DataError(
                    f"covariate {names} cannot be told from {cause}; remove it from the "
                    f"formula{mend}"
                )


def _cause(structure: Structure, table: Table, periods: int, group: int) -> tuple[str, str]:
    where = ""
    if table.by is not None:
        where = f" in the group {show(structure.schema.groups[table.by][group])} of {table.by!r}"
    if periods > 1:
        cause = f"the intercepts that {table.name!r} has for each period{where}"
        return cause, ", or drop by_time or breaks"
    if where:
        return f"the intercepts that {table.name!r} has{where}", ", or drop by"
    return f"the intercepts where {table.items[0]!r} has responses", ""
