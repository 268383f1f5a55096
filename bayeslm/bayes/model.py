"""`build`: the model as plain PyMC."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from bayeslm.arrays import Floats, Ints
from bayeslm.bayes import fused
from bayeslm.compat import allowed_name
from bayeslm.data.panel import Panel
from bayeslm.likelihood.binding import BoundModel, bind
from bayeslm.likelihood.report import over_nodes
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.model.structure import Structure
from bayeslm.parameters import Gap, Ordered, Parameter, Positive, Real, Simplex
from bayeslm.parts.base import Values, Variable

#: PyMC slows down with hundreds of variables, so more than this many of one kind are stacked.
_MOST_ALIKE = 24


class Source(NamedTuple):
    """One PyMC variable, and for each of its vectors: the parameter and the flat positions."""

    name: str
    dims: tuple[str, ...] | None
    shape: tuple[int, ...]
    vectors: list[tuple[Parameter, Ints]]


def sources(structure: Structure) -> list[Source]:
    """The PyMC variables. Only free numbers are random, so a structural zero is never sampled."""
    found = []
    for p in structure.parameters:
        vectors = [(p, at) for at in p.vectors()]
        if vectors and p.free.all():
            found.append(Source(p.name, p.dims, p.start.shape, vectors))
        elif isinstance(p, Simplex):
            for _, at in vectors:
                row = np.unravel_index(at[0], p.start.shape)[:-1]
                label = "_".join(str(n + 1) for n in row)
                found.append(Source(f"{p.name}_row_{label}", None, at.shape, [(p, at)]))
        elif vectors:
            found.append(Source(f"{p.name}_free", None, vectors[0][1].shape, vectors))
    alike = defaultdict(list)
    for source in found:
        first = source.vectors[0][0]
        alike[type(first), first.prior.distribution, source.shape].append(source)
    result = [source for group in alike.values() if len(group) <= _MOST_ALIKE for source in group]
    for group in (group for group in alike.values() if len(group) > _MOST_ALIKE):
        vectors = [vector for source in group for vector in source.vectors]
        result.append(
            Source(f"{group[0].name}_stacked", None, (len(group), *group[0].shape), vectors)
        )
    return result


def _dims(dims: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(map(allowed_name, dims))


def _random_variable(source: Source) -> Any:
    first = source.vectors[0][0]

    def gather(arrays: list[Floats]) -> Floats:
        pieces = (array.flat[at] for array, (_, at) in zip(arrays, source.vectors, strict=True))
        return np.concatenate(list(pieces)).reshape(source.shape)

    arguments = {
        {"Dirichlet": {"alpha": "a"}}.get(first.prior.distribution, {}).get(name, name): gather(
            [p.arguments()[name] for p, _ in source.vectors]
        )
        for name in first.prior.arguments
    }
    if isinstance(first, Ordered):
        arguments["transform"] = pm.distributions.transforms.ordered
    elif isinstance(first, Gap):
        arguments["default_transform"] = pm.distributions.transforms.log_exp_m1
    start = gather([p.start for p, _ in source.vectors])
    return getattr(pm, first.prior.distribution)(
        allowed_name(source.name),
        **arguments,
        dims=source.dims and _dims(source.dims),
        shape=source.shape,
        initval=start,
    )


def unconstrained_map(structure: Structure, variables: list[Source]) -> tuple[Floats, Any]:
    """PyMC's unconstrained values, joined, are ``origin + matrix @ theta``; returns those two."""
    position = {}
    for p in structure.parameters:
        first = structure.slices[p.name].start
        for at in p.vectors():
            position[p.name, at[0]] = np.arange(first, first + len(at) - isinstance(p, Simplex))
            first += len(position[p.name, at[0]])
    origins, blocks, columns = [], [], []
    for p, at in (vector for source in variables for vector in source.vectors):
        columns.append(position[p.name, at[0]])
        size = len(columns[-1])
        origin, block = (
            np.full(size, math.log(p.unit) if isinstance(p, Positive) else 0.0),
            np.eye(size),
        )
        if isinstance(p, Simplex):
            # PyMC centres the log-probabilities and drops the last.
            block = np.eye(size, k=-1) - 1 / (size + 1)
        elif isinstance(p, Real):
            origin, unit = p.scale(at)
            block = unit[:, None] * p.mix(block)
        origins.append(origin)
        blocks.append(sparse.coo_array(block))
    return np.concatenate(origins), sparse.block_diag(blocks, format="csc")[
        :, np.argsort(np.concatenate(columns))
    ]


def _derived(structure: Structure, values: Values) -> dict[str, Variable]:
    """What is reported without a pass over the covariates."""
    found: dict[str, Variable] = {}
    for index, table in enumerate(structure.tables):
        if not table.terms and not structure.functions[index].tape.iterates:
            rows = [table.profile(base, np.empty(0)) for base in table.coefficients(values)[0]]
            summaries = table.summaries(
                over_nodes(structure, index, np.array(rows, dtype=object)[None])
            )
            found |= {name: Variable(dims, array[0]) for name, (dims, array) in summaries.items()}
    return found | structure.reported(values)


def pymc_model(bound: BoundModel, derived: bool = True) -> Any:
    structure = bound.structure
    variables = sources(structure)
    recorder, values = structure.from_values(
        [vector for source in variables for vector in source.vectors]
    )
    coords = {allowed_name(dim): list(labels) for dim, labels in structure.coords.items()}
    with pm.Model(coords=coords) as model:
        x = (
            pt.concatenate([_random_variable(source).ravel() for source in variables])
            if variables
            else pt.zeros(0)
        )
        tape = recorder.tape([*structure.coefficients_of(values), 0.0])
        pm.Potential(
            "loglik", fused.log_likelihood(x, tape, [block.chunk for block in bound.blocks])
        )
        shown = _derived(structure, values) if derived else {}
        shown = {
            allowed_name(name): Variable(_dims(v.dims), np.asarray(v.values))
            for name, v in shown.items()
            if allowed_name(name) not in model.named_vars
        }
        if shown:
            flat = fused.outputs(
                x, recorder.tape([cell for v in shown.values() for cell in v.values.flat])
            )
        first = 0
        for name, (dims, array) in shown.items():
            pm.Deterministic(name, flat[first : first + array.size].reshape(array.shape), dims=dims)
            first += array.size
    return model


def build(model: LatentMarkov, panel: Panel) -> Any:
    """The plain ``pymc.Model``, for ``pm.sample`` and for extending.

    Its random variables are the parameters that `LatentMarkov.priors_for` lists, and the
    likelihood is the potential ``loglik``. Whatever else is in ``params`` is a deterministic,
    except for probabilities averaged over covariates. Its initial point is the deterministic
    start of EM. Unlike `sample`, ``pm.sample`` does nothing to keep the states' labels in order.

    Examples
    --------
    >>> import pandas as pd, bayeslm as blm
    >>> frame = pd.DataFrame({"id": [1, 1, 2, 2], "time": [1, 2, 1, 2], "y": [0, 1, 1, 1]})
    >>> built = build(blm.LatentMarkov(2, blm.Categorical("y")), blm.Panel(frame, "id", "time"))
    >>> sorted(variable.name for variable in built.free_RVs)
    ['initial', 'response_y', 'transition']
    """
    return pymc_model(bind(model, panel))
