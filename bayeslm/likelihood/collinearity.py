"""Refuses covariates that a table's own intercepts already stand for."""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import numpy as np

from bayeslm.errors import DataError
from bayeslm.formulas.columns import Moments, cholesky
from bayeslm.likelihood.blocks import Block
from bayeslm.model.structure import Structure


def check_covariates(structure: Structure, blocks: list[Block]) -> None:
    """A formula has full rank on the whole panel. It must keep it in each table, given its periods.

    Time does not where each occasion has an intercept, nor for an item that is asked only once.
    """
    for index, table in enumerate(structure.tables):
        _, periods, nodes = table.groups
        periods = periods if table.free_periods else 1
        if not table.terms or (periods == 1 and not table.items):
            continue
        terms, function = structure.schema.terms[table.terms], structure.functions[index]
        within = defaultdict[int, Moments](partial(Moments, len(terms.names)))
        for block in blocks:
            groups, columns = block.chunk.design(index, function)
            period, x = groups // nodes % periods, columns[:, : function.n_terms] / terms.sd
            for at in np.unique(period):
                within[at].add(x[period == at], block.usage[index][period == at])
        total = sum(moments.total for moments in within.values())
        tangle = cholesky(np.sum([x.products for x in within.values()], axis=0) / total)[1]
        if tangle:
            names = " and ".join(repr(terms.names[at]) for at in tangle)
            cause, mend = (
                (
                    f"the intercepts that {table.name!r} has for each period",
                    ", or drop by_time or breaks",
                )
                if periods > 1
                else (f"the intercepts where {table.items[0]!r} has responses", "")
            )
            raise DataError(
                f"covariate {names} cannot be told from {cause}; remove it from the formula{mend}"
            )
