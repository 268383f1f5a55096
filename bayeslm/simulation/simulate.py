"""`simulate`: a panel from a model and its parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.chains.base import traits
from bayeslm.data.clock import at_clock
from bayeslm.data.items import encode_item
from bayeslm.data.panel import Panel, survey_of
from bayeslm.errors import ModelError, noting
from bayeslm.families.base import Family, explains_waves, leaving_indicators, responses_of
from bayeslm.formulas import Terms
from bayeslm.hints import Params, Seed
from bayeslm.likelihood.report import fixed_cells, report
from bayeslm.model.description import (
    check_model,
    covariates_of,
    formulas_of,
    groups_of,
    items_of,
    max_lag,
    measured_by_time,
    pools_of,
)
from bayeslm.model.encoding import encoding_of
from bayeslm.model.endings import shown_in, telling_items
from bayeslm.model.groups import learn_groups
from bayeslm.model.intervals import check_alignment, clock_of, row_before
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.model.lookup import check_weights, learn_pools
from bayeslm.model.moments import had_they_lived
from bayeslm.model.observations import Observations, check_panel, with_time
from bayeslm.model.occasions import later_times, like_fitted, to_last_time
from bayeslm.model.structure import Structure
from bayeslm.parallel import seeds, whole_number
from bayeslm.parts.base import Arrays, Given, arrays_in
from bayeslm.parts.schema import Schema
from bayeslm.simulation.generator import (
    Generator,
    copies,
    fed_back,
    labelled_responses,
    merged,
    whole_copies,
)


def simulate(
    model: LatentMarkov,
    params: Params,
    panel: Panel | None = None,
    *,
    n_subjects: int | None = None,
    n_times: int | None = None,
    seed: Seed = None,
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
        neither ``params`` nor the model labels are numbered from 0. Group effects are drawn
        afresh from their deviations, unless ``params`` is a dictionary that holds them.
    panel
        The subjects, times, clusters and covariates to draw for. A subject of weight 3 is drawn
        three times; under a survey design each is drawn once, and keeps its place in that.
        Every row gets responses, except that those which only supply lags keep
        their own. Gaps that the model explains, by `Missingness` or `Dropout`, are drawn afresh:
        the rows that the panel lacks there are added, with the subject's last covariates.
        Whoever enters an exact state of `Rates` gets a last row at that time. It lacks the items
        that do not show the state, if the model fixes all their values in it. Whoever has such a
        row in the panel is lent the later visits of a random subject who was followed for longer.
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
    params = arrays_in(params)
    known = encoding_of(params)
    template = _template(model, known, panel, n_subjects, n_times)
    if any(family.about_missing for family in model.measurement):
        known_cells, missed = template.grid.offsets[1:], explains_waves(model.measurement)
        template = to_last_time(template, model, known_cells, missed)
    for column in pools_of(model):
        check_weights(template, column)
    structure, laid, cells, start = _laid_out(model, params, known, template)
    if (longer := _past_deaths(structure, template)) is not None:
        structure, laid, cells, start = _laid_out(model, params, known, template := longer)
    rng = np.random.default_rng(seeds(seed, 1))
    if known and model.fixed:
        _check_reach(model, known, structure, len(laid.times))
    rows = template.grid.row[cells]
    # Nobody can be seen to leave after a wave that they missed.
    asked = dict.fromkeys(leaving_indicators(model.measurement), rows >= 0)
    generator = Generator(structure, laid, start, asked, last_words=_last_words(structure))
    generator.sources = row_before(replace(laid.grid, row=rows), np.arange(len(rows)))
    drawn = generator.draw(_point(structure, params, rng), rng)

    frame = template.frame.iloc[np.maximum(rows, 0)].reset_index(drop=True)
    frame = frame.drop(
        columns=[x for x in [template.weights, "true_state", "true_class"] if x in frame]
    )
    frame[template.id] = laid.ids[laid.grid.subject_of(np.arange(len(cells)))]
    ran, columns = drawn.state >= 0, {template.time: drawn.times(frame[template.time])}
    for item in items_of(model):
        if max_lag(model) and item in frame:
            given = template.column(item, cells)
            columns[item] = merged(structure, item, drawn.responses[item], given, ran)
        else:
            columns[item] = labelled_responses(structure, item, drawn.responses[item])
    hidden = {"true_state": drawn.state} | ({"true_class": drawn.klass} if model.clusters else {})
    for name, values in hidden.items():
        columns[name] = pd.Series(values + 1).where(ran | ~drawn.present)
    frame = pd.DataFrame(dict(frame.items()) | columns)
    return _like(template, frame[drawn.present & (rows >= 0)].reset_index(drop=True))


def _like(template: Panel, frame: pd.DataFrame, weights: str | None = None) -> Panel:
    keys = (template.id, template.time, weights, template.cluster)
    # The template has raised whatever there is to say about these times.
    with noting(silent=True):
        return Panel(frame, *keys, align=template.align, fill=template.fill, **survey_of(template))


def _laid_out(
    model: LatentMarkov, params: Arrays, known: Schema | None, template: Panel
) -> tuple[Structure, Panel, Ints, Ints]:
    """The model's structure, the `copies` to draw for, their cells, and where each chain starts."""
    subjects = np.arange(len(template.ids))
    subjects = subjects if template.grid.design else whole_copies(template, subjects)
    offsets = template.grid.offsets
    laid, cells = copies(template, model, subjects, offsets[subjects], offsets[subjects + 1])
    if np.array_equal(subjects, np.arange(len(template.ids))):
        laid.ids = template.ids
    start = np.minimum(laid.grid.offsets[:-1] + max_lag(model), laid.grid.offsets[1:])
    structure = Structure(model, _schema(model, params, known, laid, start), len(laid.times))
    return structure, laid, cells, start


def _past_deaths(structure: Structure, template: Panel) -> Panel | None:
    """The visits of `had_they_lived`, if the template's responses end some in an exact state."""
    if structure.timing is None or not structure.timing.exact.any():
        return None
    levels, offsets = structure.schema.levels, template.grid.offsets
    codes = {item: np.full(offsets[-1], -1) for item in levels}
    for item in (item for item in telling_items(structure) if item in template.frame):
        codes[item] = encode_item(template, item, list(levels[item]))
    observed = Observations(structure.model, template, codes, offsets[:-1], offsets[1:])
    dead, last = np.zeros(offsets[-1], dtype=bool), offsets[1:] - 1
    dead[last] = shown_in(structure, observed, structure.timing.exact)[last]
    if not dead.any():
        return None
    longer = had_they_lived(observed, dead)[0].panel
    frame = longer.frame.iloc[longer.grid.row].reset_index(drop=True)
    frame[template.time] = at_clock(frame[template.time], clock_of(longer))
    return _like(template, frame, template.weights)


def _last_words(structure: Structure) -> list[str]:
    if structure.timing is None or not (exact := structure.timing.exact).any():
        return []
    telling, fixed = telling_items(structure), fixed_cells(structure)
    dims = {name: x.dims for name, x in report(structure, np.zeros(structure.size)).items()}
    return [
        item
        for item, name in ((x, f"response_{x}") for x in items_of(structure.model))
        if item in telling or not fixed[name].compress(exact, dims[name].index("state")).all()
    ]


def _point(structure: Structure, params: Arrays, rng: np.random.Generator) -> Floats:
    effects, given = structure.effects, Given(params, structure.coords)
    point = structure.point(structure.read(params), rng.standard_normal(effects.size))
    arrays = effects.arrays(point[structure.size :]) if isinstance(params, dict) else {}
    own = effects.joined(
        {name: given(name, x.dims) for name, x in arrays.items() if name in params}
    )
    np.copyto(point[structure.size :], own, where=~np.isnan(own))
    return point


def _check_reach(model: LatentMarkov, known: Schema, structure: Structure, n_times: int) -> None:
    """A fit's ``params`` hold placeholders for what its own chains could not reach."""
    schema = structure.schema
    try:
        fitted = Structure(model, known)
    except (KeyError, ModelError):
        # They are another model's, then.
        return
    fitted.check_reach([schema.first, *schema.late_starts], n_times, schema.asked)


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
        check_alignment(model, check_panel(panel))
        timeless = not (traits(model.transition).dated or measured_by_time(model))
        same_kind = known and known.visits == (panel.align == "visits")
        return like_fitted(model, panel, known, timeless) if known and same_kind else panel
    if set(covariates_of(model)) - {"id", "time"}:
        raise ModelError(
            f"the model needs {', '.join(covariates_of(model))}; give a panel that has them"
        )
    if n_subjects is None or (n_times is None and known is None):
        raise ModelError("give n_subjects and n_times, or a panel to draw for")
    if n_times is not None:
        whole_number("n_times", n_times, 1)
    if known and known.visits and known.dial.kind == "dates":
        raise ModelError("these rates were fitted to dates; give a panel with the visits to draw")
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
        align="visits" if traits(model.transition).exact else "first",
    )


def _levels(model: LatentMarkov, family: Family, item: str, params: Arrays) -> pd.Index:
    labels = getattr(params, "indexes", {}).get(f"{item}_level")
    if labels is None and (declared := family._declared(item)) is not None:
        labels = pd.Index(declared)
    if labels is not None:
        return labels
    if (usual := family._usual_levels(item, model.states)) is not None:
        return pd.Index(usual)
    arrays = [*model.to_dict().get("fixed", {}).items(), *params.items()]
    shapes = {name: np.shape(x) for name, x in arrays}
    if count := family._levels_in(item, shapes):
        return pd.RangeIndex(count)
    raise ModelError(f"params does not show the categories of {item!r}; give its family levels")


def _schema(
    model: LatentMarkov, params: Arrays, known: Schema | None, panel: Panel, start: Ints
) -> Schema:
    """Labels from ``params`` and the model; scales from the fit behind ``params`` or the panel."""
    levels = {
        name: _levels(model, family, name, params)
        for family in model.measurement
        if family.categorical
        for name in responses_of([family])
    }
    names = responses_of(model.measurement)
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
    leaving = leaving_indicators(model.measurement)
    asked = {x: list(range(max_lag(model), len(times) - (x in leaving))) for x in names}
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
    observations = Observations(
        model,
        stand_in,
        {x: np.zeros(len(panel.frame)) for x in names},
        start,
        panel.grid.offsets[1:],
    )
    terms = {}
    for key, text in formulas_of(model).items():
        same = known.terms.get(key) if known else None
        terms[key] = (
            same
            if same and same.text == text
            else Terms.learn(text, stand_in, observations.sources(key))
        )
    groups = {
        x: known.groups[x]
        if known and x in known.groups
        else learn_groups(panel, x, observations.subjects)
        for x in groups_of(model)
    }
    late = tuple(at for at in observations.entries.tolist() if at != max_lag(model))
    if known and times is known.times:
        late = tuple(sorted({*late, *known.late_starts}))
    pools = {column: learn_pools(panel, column) for column in pools_of(model)}
    schema = Schema(times, max_lag(model), levels, margins, asked, terms, (), groups, late, pools)
    return with_time(schema, observations)
