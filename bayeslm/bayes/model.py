"""`build`: the model as plain PyMC."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.tensor import TensorVariable

from bayeslm.arrays import Floats
from bayeslm.bayes import fused
from bayeslm.bayes.backends import teach_jax
from bayeslm.bayes.observed import Responses, add_responses
from bayeslm.bayes.op import Tensor, as_tensor
from bayeslm.bayes.variables import add_variable, offsets_name, sources
from bayeslm.compat import allowed_name
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError, noting, warn
from bayeslm.estimates.reported import Cells
from bayeslm.hints import Label
from bayeslm.likelihood.binding import BoundModel, bind, read_other
from bayeslm.likelihood.report import fixed_cells
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.model.substitution import Substitution, TracedModel

#: These graphs are tiny and the kernel does the work, so compiling would cost more than it saves.
UNCOMPILED = pytensor.compile.mode.Mode(linker="py", optimizer="merge")
UNCORRECTED = (
    "a PyMC model takes a survey's weights but not its design, so its posterior is usually too "
    "narrow; sample corrects that"
)


def reordering(theirs: Iterable[object], ours: Iterable[object]) -> list[int] | None:
    """Where each of our labels is among theirs, if those are the same labels in another order."""
    found, wanted = ([str(x) for x in pd.Index(list(each))] for each in (theirs, ours))
    if found == wanted or sorted(found) != sorted(wanted):
        return None
    place = {label: at for at, label in enumerate(found)}
    return [place[label] for label in wanted]


def _add_coords(model: pm.Model, coords: Mapping[str, Iterable[Label]]) -> None:
    """An axis that the user has declared keeps the user's labels, which stand for ours in order."""
    for dim, labels in ((allowed_name(dim), list(labels)) for dim, labels in coords.items()):
        if dim not in model.coords:
            model.add_coord(dim, labels)
        elif (length := int(model.dim_lengths[dim].eval(mode=UNCOMPILED))) != len(labels):
            raise ModelError(
                f"the PyMC model has an axis {dim!r} of length {length}, and this model needs that "
                f"name for one of length {len(labels)}; rename yours"
            )
        elif reordering(model.coords[dim] or (), labels):
            first = ", ".join(map(str, labels[:6])) + ", ..." * (len(labels) > 6)
            raise ModelError(
                f"the PyMC model has the labels of {dim!r} in another order than this model, "
                f"which would mislabel the results; put them in the order {first}"
            )


def _tensor(
    model: pm.Model, name: str, given: Tensor, dims: tuple[str, ...], shape: tuple[int, ...]
) -> TensorVariable:
    tensor, wanted = as_tensor(given), tuple(map(allowed_name, dims))
    known = zip(tensor.type.shape, shape, strict=False)
    if tensor.ndim != len(shape) or any(size not in (None, needed) for size, needed in known):
        raise ModelError(
            f"parameters gives {name!r} the shape {tensor.type.shape}; the model needs the axes "
            f"({', '.join(dims)}) of sizes {shape}"
        )
    named = tuple(model.named_vars_to_dims.get(tensor.name, ()))
    if named != wanted and set(named) == set(wanted):
        raise ModelError(
            f"parameters gives {name!r} the axes ({', '.join(named)}); transpose it to "
            f"({', '.join(dims)})"
        )
    checked: TensorVariable = pt.specify_shape(tensor, shape) if shape else tensor
    return checked


def _near_start(model: pm.Model, x: TensorVariable) -> list[Floats]:
    """x at points with no coincidence in them, ever nearer to the model's start."""
    with pytensor.config.change_flags(mode=UNCOMPILED, cxx=""):
        start, far = (
            make_initial_point_fn(model=model, jitter_rvs=jittered, return_transformed=True)(0)
            for jittered in (set(), set(model.free_RVs))
        )
        (graph,) = model.replace_rvs_by_values([x])
        function = pytensor.function(model.value_vars, graph, on_unused_input="ignore")
    ends = [(start[value.name], far[value.name]) for value in model.value_vars]
    return [
        np.asarray(function(*(np.asarray(a + share * (b - a), a.dtype) for a, b in ends)))
        for share in (1, 1e-3, 1e-6, 1e-9)
    ]


def _check_given(traced: TracedModel, points: list[Floats]) -> None:
    for name in traced.given:
        misfits = traced.recorder.tape(traced.misfits(name))
        # A slope for a covariate in large units can be jittered so far that probabilities vanish.
        x = next((x for x in points if np.isfinite(misfits(x)).all()), points[0])
        if (np.abs(misfits(x)) > 1e-4).any():
            raise ModelError(
                f"the tensor for {name!r} has values that the model does not allow: it must keep "
                "the model's zeros, equalities and order, and rows of probabilities must sum to 1"
            )
        if (np.abs(traced.recorder.tape(traced.ignored(name))(x)) > 1e-12).any():
            warn(
                f"the model fixes some cells of {name!r}, such as reference categories, so those "
                "cells of your tensor have no effect; multiply it by a mask to be rid of them"
            )


def _add_derived(
    model: pm.Model, traced: TracedModel, x: TensorVariable, own: Iterable[str]
) -> None:
    """What is in ``params`` as deterministics, except the variables that are ``own`` already."""
    shown = {name: x for name, x in traced.shown.items() if allowed_name(name) not in own}
    if not shown:
        return
    tape = traced.recorder.tape([cell for each in shown.values() for cell in each.values.flat])
    flat, first = pt.cast(fused.outputs(x, tape), pytensor.config.floatX), 0
    for name, (dims, array) in shown.items():
        if model.name_for(allowed_name(name)) in model.named_vars:
            raise ModelError(
                f"the PyMC model already has a variable {name!r}, and the results need that name; "
                "rename yours, or pass it in parameters"
            )
        piece = flat[first : first + array.size].reshape(array.shape)
        pm.Deterministic(allowed_name(name), piece, dims=tuple(map(allowed_name, dims)))
        first += array.size


def _with_effects(model: pm.Model, traced: TracedModel, x: TensorVariable) -> TensorVariable:
    """Add the group effects, and return x followed by them."""
    effects, standard = traced.structure.effects, []
    for column, width in effects.widths.items():
        name = offsets_name(column)
        _add_coords(model, {f"{name}_cell": range(1, width + 1)})
        standard.append(pm.Normal(name, dims=(allowed_name(column), f"{name}_cell")).ravel())
    deviations = fused.outputs(x, traced.recorder.tape(effects.deviations(traced.values)))
    drawn = deviations[effects.owner] * pt.concatenate(standard)
    # Counting from 1 leaves 0 for the cells that have no effect.
    padded = pt.cast(pt.concatenate([[0.0], drawn]), pytensor.config.floatX)
    for name, (dims, places) in effects.arrays(np.arange(1, effects.size + 1)).items():
        pm.Deterministic(allowed_name(name), padded[places], dims=tuple(map(allowed_name, dims)))
    point: TensorVariable = pt.concatenate([x, drawn])
    return point


def add_model(
    model: pm.Model,
    bound: BoundModel,
    given: Mapping[str, Tensor],
    observed: Panel | None = None,
    derived: bool = True,
) -> None:
    """Add the priors and the likelihood: as an ``observed`` panel's, or else as a potential."""
    structure = bound.structure
    plan = Substitution(structure, given, fixed_cells(structure) if given else {})
    layout = Cells(structure).layout if given else {}
    tensors = [_tensor(model, name, x, *layout[name]) for name, x in given.items()]
    variables = sources(plan.kept)
    traced = plan.trace([vector for source in variables for vector in source.vectors])
    own = {allowed_name(source.name) for source in variables}
    for name in (name for name in own if model.name_for(name) in model.named_vars):
        raise ModelError(
            f"the PyMC model already has a variable {name!r}; pass it in parameters, or rename it"
        )
    own |= {name for name, x in given.items() if model.named_vars.get(model.name_for(name)) is x}
    with model:
        _add_coords(model, structure.coords)
        pieces = [*(add_variable(model, structure, source) for source in variables), *tensors]
        x = pt.cast(
            pt.concatenate([x.ravel() for x in pieces]) if pieces else pt.zeros(0), "float64"
        )
        if given:
            _check_given(traced, _near_start(model.root, x))
        point = _with_effects(model, traced, x) if structure.effects else x
        if observed is None:
            chunks = [block.chunk for block in bound.blocks]
            pm.Potential("loglik", fused.log_likelihood(point, traced.coefficients, chunks))
        else:
            with noting(silent=True):
                responses = Responses(bound, read_other(structure, observed)[1], traced)
            _add_coords(model, responses.coords)
            add_responses(model, responses, point)
        if derived:
            _add_derived(model, traced, x, own)
    teach_jax()


def build(
    model: LatentMarkov,
    panel: Panel,
    *,
    parameters: Mapping[str, Tensor] | None = None,
    observed: bool = False,
) -> pm.Model:
    """The plain ``pymc.Model``, for ``pm.sample`` and for extending.

    Its random variables are the parameters that `LatentMarkov.priors_for` lists. Whatever else is
    in ``params`` is a deterministic, except for probabilities under a formula. Group effects are
    their deviations times the standard normal variable ``<column>_offset``. Its initial
    point is the deterministic start of EM. `as_posterior` turns its draws into a result, with the
    states' labels in order.

    Parameters
    ----------
    model, panel
        What to build, and on what.
    parameters
        Tensors in place of parameters and their priors, by their names and with their axes in
        ``params``. The model is then added to the PyMC model whose context is open.
    observed
        Make the responses the observed variable ``responses``, with one log density for each
        subject (or cluster) and with random draws. Otherwise they are the potential ``loglik``.

    Examples
    --------
    >>> import pandas as pd, bayeslm as blm
    >>> frame = pd.DataFrame({"id": [1, 1, 2, 2], "time": [1, 2, 1, 2], "y": [0, 1, 1, 1]})
    >>> built = build(blm.LatentMarkov(2, blm.Categorical("y")), blm.Panel(frame, "id", "time"))
    >>> sorted(variable.name for variable in built.free_RVs)
    ['initial', 'response_y', 'transition']
    """
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError('parameters must map names to tensors, as in {"transition": mine}')
    if not isinstance(observed, bool | np.bool_):
        raise ModelError(f"observed must be True or False, not {observed!r}")
    bound = bind(model, panel)
    if panel.grid.design:
        warn(UNCORRECTED)
    built = None if parameters is None else pm.Model.get_context(error_if_none=False)
    built = pm.Model() if built is None else built
    add_model(built, bound, parameters or {}, panel if observed else None)
    return built
