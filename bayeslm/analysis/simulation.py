"""`simulate`: a panel from a model and its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.data.formula import Terms
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, noting
from bayeslm.kernel.tree import ranges
from bayeslm.model.description import LatentMarkov, check_model
from bayeslm.model.reading import Reading, check_panel, on_fitted_times, relaid
from bayeslm.model.structure import Structure
from bayeslm.parallel import seeds, whole_number
from bayeslm.parts.family import Family
from bayeslm.parts.missingness import Missingness
from bayeslm.parts.schema import Schema
from bayeslm.results.encoding import encoding_of
from bayeslm.results.forecasting import later_times
from bayeslm.results.generation import (
    Generator,
    copies,
    fed_back,
    items_of,
    labelled_responses,
    merged,
    whole_copies,
)


def simulate(
    model: LatentMarkov,
    params: Any,
    panel: Panel | None = None,
    *,
    n_subjects: int | None = None,
    n_times: int | None = None,
    seed: int | None = None,
) -> Panel:
    """Draw a panel of responses, with the hidden states in the column ``true_state``.

    Parameters
    ----------
    model
        The model to draw from.
    params
        A result's ``params``, or a dictionary with the same names and shapes. Only the free
        parameters are read: coefficients and intercepts where a part has covariates, abilities
        and thresholds for an ordinal family, and otherwise the probabilities. Categories that
        neither ``params`` nor the model labels are numbered from 0.
    panel
        The subjects, times, clusters and covariates to draw for. A subject of weight 3 is drawn
        three times. Every row gets responses, except that those which only supply lags keep
        their own. Gaps that the model explains, by `Missingness` or `Dropout`, are drawn afresh:
        the rows that the panel lacks there are added, with the subject's last covariates.
    n_subjects, n_times
        The size of a balanced panel, in place of ``panel`` for a model without covariates.
        ``n_times`` defaults to the occasions of the fit that made ``params``.
    seed
        Fixes the draw.

    Returns
    -------
    Panel
        With clusters, it has the column ``true_class`` too.

    Examples
    --------
    >>> import bayeslm as blm
    >>> model = blm.LatentMarkov(2, blm.Rasch("pass"), transition=blm.Transition("upper"))
    >>> params = {"initial": [0.8, 0.2], "transition": [[0.7, 0.3], [0, 1]],
    ...           "ability": [0, 3], "difficulty_pass": 1.5}
    >>> list(blm.simulate(model, params, n_subjects=10, n_times=3, seed=1).frame.columns)
    ['id', 'time', 'pass', 'true_state']
    """
    check_model(model)
    params = getattr(params, "params", params)
    if not isinstance(params, Mapping):
        raise ModelError("params must be a result's params, or a dictionary of arrays like it")
    known = encoding_of(params)
    template = _template(model, known, panel, n_subjects, n_times)
    informative = {type(family) for family in model.measurement if family.about_missing}
    if informative:
        template = _completed(template, model, Missingness in informative)
    subjects = whole_copies(template, np.arange(len(template.ids)))
    offsets = template.grid.offsets
    laid, cells = copies(template, model, subjects, offsets[subjects], offsets[subjects + 1])
    if np.array_equal(subjects, np.arange(len(template.ids))):
        laid.ids = template.ids
    start = np.minimum(laid.grid.offsets[:-1] + model._lag(), laid.grid.offsets[1:])
    rng = np.random.default_rng(seeds(seed, 1))
    structure = Structure(model, _schema(model, params, known, laid, start), len(laid.times))
    rows = template.grid.row[cells]
    # Nobody can be seen to leave after a wave that they missed.
    asked = {"dropout": rows >= 0} if informative else {}
    drawn = Generator(structure, laid, start, asked).draw(structure.read(params), rng)

    frame = template.frame.iloc[np.maximum(rows, 0)].reset_index(drop=True)
    frame = frame.drop(
        columns=[x for x in [template.weights, "true_state", "true_class"] if x in frame]
    )
    frame[template.id] = laid.ids[laid.grid.subject_of(np.arange(len(cells)))]
    ran, columns = drawn.state >= 0, {}
    for item in items_of(model):
        if model._lag() and item in frame:
            given = template.column(item, cells)
            columns[item] = merged(structure, item, drawn.responses[item], given, ran)
        else:
            columns[item] = labelled_responses(structure, item, drawn.responses[item])
    hidden = {"true_state": drawn.state} | ({"true_class": drawn.klass} if model.clusters else {})
    for name, values in hidden.items():
        columns[name] = pd.Series(values + 1).where(ran | ~drawn.present)
    frame = pd.DataFrame(dict(frame.items()) | columns)
    frame = frame[drawn.present & (rows >= 0)].reset_index(drop=True)
    keys = (template.id, template.time, None, template.cluster)
    # The template has raised whatever there is to say about these times.
    with noting(silent=True):
        return Panel(frame, *keys, align=template.align, fill=template.fill)


def _completed(panel: Panel, model: LatentMarkov, missed_waves: bool) -> Panel:
    """The panel with rows up to its last time, and perhaps for ``missed_waves`` too."""
    grid = panel.grid
    first = grid.occasion[grid.offsets[:-1]]
    lengths = len(panel.times) - first
    subject, occasion = np.repeat(np.arange(len(first)), lengths), ranges(first, lengths)
    cell, last = grid.offsets[subject] + occasion - first[subject], grid.offsets[subject + 1] - 1
    row = pd.Series(grid.row[np.minimum(cell, last)]).where(lambda x: x >= 0)
    added = (cell > last) | row.isna().to_numpy()
    kept = ~added | (cell > last) | missed_waves
    frame = panel.frame.iloc[row.groupby(subject).ffill().bfill().astype(int)].reset_index(
        drop=True
    )
    frame[panel.time] = pd.Series(panel.times[occasion]).astype(frame[panel.time].dtype)
    for item in (item for item in items_of(model) if item in frame):
        frame[item] = frame[item].mask(added)
    return relaid(
        panel, frame[kept].reset_index(drop=True), subject[kept], occasion[kept], panel.times
    )


def _template(
    model: LatentMarkov,
    known: Schema | None,
    panel: Panel | None,
    n_subjects: int | None,
    n_times: int | None,
) -> Panel:
    if panel is not None:
        if n_subjects is not None or n_times is not None:
            raise ModelError("give either panel, or n_subjects and n_times")
        parts = [model.transition, *model.measurement]
        timeless = not any(getattr(x, "by_time", False) or getattr(x, "breaks", ()) for x in parts)
        return on_fitted_times(panel, known.times, timeless) if known else check_panel(panel)
    if set(model._covariates()) - {"time"}:
        raise ModelError(
            f"the model needs {', '.join(model._covariates())}; give a panel that has them"
        )
    if n_subjects is None or (n_times is None and known is None):
        raise ModelError("give n_subjects and n_times, or a panel to draw for")
    if n_times is not None:
        whole_number("n_times", n_times, 1)
    if known is None:
        times = pd.RangeIndex(1, (n_times or 0) + 1)
    else:
        times = later_times(known.times, n_times or len(known.times))
    ids = np.arange(1, whole_number("n_subjects", n_subjects, 1) + 1)
    when = times if times.dtype.kind in "iufM" else pd.Categorical(times, times, ordered=True)
    return Panel(
        pd.DataFrame(
            {
                "id": ids.repeat(len(times)),
                "time": when.take(np.tile(np.arange(len(times)), len(ids))),
            }
        ),
        "id",
        "time",
    )


def _levels(family: Family, item: str, params: Any) -> pd.Index:
    labels = getattr(params, "indexes", {}).get(f"{item}_level")
    if labels is None and family._declared(item) is not None:
        labels = pd.Index(family._declared(item))
    if labels is not None:
        return labels
    if family.about_missing or f"difficulty_{item}" in params:
        return pd.RangeIndex(2)
    cuts = type(family).__name__ == "Marginal"
    for name, more in (
        (f"threshold_{item}", 1),
        (f"response_{item}_intercept", cuts),
        (f"response_{item}", 0),
    ):
        if name in params and np.ndim(params[name]):
            return pd.RangeIndex(np.shape(params[name])[-1] + more)
    raise ModelError(f"params does not show the categories of {item!r}; give its family levels")


def _schema(
    model: LatentMarkov, params: Any, known: Schema | None, panel: Panel, start: Any
) -> Schema:
    """Labels from ``params`` and the model; scales from the fit behind ``params`` or the panel."""
    levels = {
        name: _levels(family, name, params)
        for family in model.measurement
        if family.categorical
        for name in family._responses()
    }
    names = [name for family in model.measurement for name in family._responses()]
    margins = {
        x: [1 / len(levels[x])] * len(levels[x]) if x in levels else [1.0, 1.0, 0.0, 1.0]
        for x in names
    }
    times = (
        known.times
        if known and known.times[: len(panel.times)].equals(panel.times)
        else panel.times
    )
    # Nobody can be seen to leave after the last occasion.
    asked = {x: list(range(model._lag(), len(times) - (x == "dropout"))) for x in names}
    if known and times is known.times:
        asked |= known.asked
    # Lagged responses are yet to be drawn, so stand-ins tell the formula what they are like.
    stand_ins = {
        item: np.random.default_rng(0).choice(
            np.asarray(levels.get(item, np.arange(5.0))), len(panel.frame)
        )
        for item in fed_back(model)
    }
    stand_in = panel
    if stand_ins:
        with noting(silent=True):
            frame = panel.frame.assign(**stand_ins)
            stand_in = Panel(frame, panel.id, panel.time, align=panel.align)
    reading = Reading(
        model,
        stand_in,
        {x: np.zeros(len(panel.frame)) for x in names},
        start,
        panel.grid.offsets[1:],
    )
    terms = {}
    for key, text in model._formulas().items():
        same = known.terms.get(key) if known else None
        terms[key] = (
            same if same and same.text == text else Terms.learn(text, stand_in, reading.cells(key))
        )
    return Schema(times, model._lag(), levels, margins, asked, terms)
