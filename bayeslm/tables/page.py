"""What a result prints: its arrays as small tables, each estimate beside its error."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from bayeslm.display import Section
from bayeslm.estimates.base import Estimate
from bayeslm.model.description import formula_notes
from bayeslm.tables import wide

_TITLES = {
    "cluster": ("Shares of the classes", "class "),
    "initial": ("First states", "state "),
    "rate": ("Rates", "to "),
    "transition": ("Transitions", "to "),
}


def _cell(value: float, se: float, note: str, probability: bool) -> str:
    if note == "fixed":
        return f"{value:.4g}" + " (fixed)" * (value not in (0, 1))
    if math.isnan(value):
        return note
    scale = se if se > 0 else 1 if probability else abs(value) or 1
    digits = max(3 if abs(value) < 100 else 1, -math.floor(math.log10(scale)))
    form = f".{digits}f" if digits < 7 else ".2e"
    return f"{value:{form}} ({note if math.isnan(se) else format(se, form)})"


def unit_of(estimate: Estimate) -> str:
    """That of its rates."""
    return (
        "year" if estimate.structure.schema.dial.in_years else f"unit of {estimate.roles['time']}"
    )


def about(estimate: Estimate) -> list[str]:
    """The lines above the tables. Those must be made first, since that can add a warning."""
    notes = (f"Warning: {text}" for text in estimate.warnings)
    return [*estimate.headline(), *estimate.about_effects(), *notes]


def sections(estimate: Estimate) -> list[Section]:
    cells, model, table = estimate.cells, estimate.model, wide.figures(estimate, 0.95)
    rows = zip(table["estimate"], table["se"], table["note"], cells.probability, strict=True)
    texts = pd.Series([_cell(*row) for row in rows])
    error = "deviation" if estimate.method == "posterior" else "standard error"
    formulas = {"initial": model.initial, "transition": model.transition, "cluster": model.clusters}

    found, varies = [], ~cells.fixed | cells.named
    for name, (words, prefix) in _TITLES.items():
        if varies[cells.names == name].any():
            part = formulas.get(name, model.transition)
            moves = part is model.transition and estimate.structure.timing is not None
            notes = formula_notes([part.formula if part else None], at_means=moves)
            if moves:
                unit = unit_of(estimate)
                words += f" per {unit}" if name == "rate" else f" in one {unit}"
            shown = wide.by_state(estimate, texts, name, prefix)
            found.append(Section(", ".join([words, *notes]), shown))
    if items := wide.modelled(estimate):
        words = ", ".join(["Responses", *formula_notes(x.formula for x in model.measurement)])
        found.append(Section(words, wide.responses(estimate, texts, items, "state ")))
    tabled = [*_TITLES, *(f"response_{x}" for t in estimate.structure.tables for x in t.items)]
    rest = ~np.isin(cells.names, tabled) & ~cells.effects & varies
    if rest.any():
        others = table[rest].rename(columns={"se": "sd"} if error == "deviation" else {})
        others = others.sort_index(
            key=lambda x: ~x.str.contains("_coef[", regex=False), kind="stable"
        )
        others = others if others["note"].any() else others.drop(columns="note")
        found.append(Section("Other parameters, with 95% intervals", others.reset_index()))
    example = cells.labels()[cells.names == "transition"][0]
    closing = f"Each {error} is in brackets. All the rows, such as {example}, are in summary()."
    return [*found, Section(closing, None)]
