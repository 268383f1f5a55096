"""A model's parameters as PyMC's random variables, with their priors."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import floatX
from pytensor import config, shared
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import linalg, sparse

from bayeslm.arrays import Floats, Ints
from bayeslm.compat import allowed_name
from bayeslm.model.structure import Structure
from bayeslm.parameters import Gap, Ordered, Parameter, Positive, Real, Simplex
from bayeslm.parameters.priors import Distribution, Prior, draw_rising

# Drawing these is meant to happen in Python.
warnings.filterwarnings("ignore", r"Numba will use object mode to run (rising|responses)_rv")
#: PyMC jitters and first steps by about one, so a number whose unit is further from that than
#: this factor is sampled in its unit.
_FAR_FROM_ONE = 4
#: PyMC slows down with hundreds of variables, so more than this many of one kind are stacked.
_MOST_ALIKE = 24


class Source(NamedTuple):
    """One PyMC variable, and for each of its vectors: the parameter and the flat positions."""

    name: str
    dims: tuple[str, ...] | None
    shape: tuple[int, ...]
    vectors: list[tuple[Parameter, Ints]]


def _unstacked(parameters: Iterable[Parameter]) -> list[Source]:
    found = []
    for p in parameters:
        vectors = [(p, at) for at in p.vectors()]
        if vectors and p.free.all():
            found.append(Source(p.name, p.dims, p.start.shape, vectors))
        elif len(vectors) > 1 or (isinstance(p, Simplex) and p.start.ndim > 1):
            for _, at in vectors:
                row = np.unravel_index(at[0], p.start.shape)[:-1]
                label = "_".join(str(n + 1) for n in row)
                found.append(Source(f"{p.name}_row_{label}", None, at.shape, [(p, at)]))
        elif vectors:
            found.append(Source(f"{p.name}_free", None, vectors[0][1].shape, vectors))
    return found


def offsets_name(column: str) -> str:
    """That of a column's group effects in units of their deviations."""
    return allowed_name(f"{column}_offset")


def possible_names(parameters: Iterable[Parameter]) -> set[str]:
    """The names that `sources` can give, for these parameters or for some of them."""
    return {allowed_name(x.name + end) for x in _unstacked(parameters) for end in ("", "_stacked")}


def sources(parameters: Iterable[Parameter]) -> list[Source]:
    """The PyMC variables. Only free numbers are random, so a structural zero is never sampled."""
    alike = defaultdict(list)
    for source in _unstacked(parameters):
        first = source.vectors[0][0]
        alike[type(first), first.prior.distribution, source.shape].append(source)
    result = [source for group in alike.values() if len(group) <= _MOST_ALIKE for source in group]
    for group in (group for group in alike.values() if len(group) > _MOST_ALIKE):
        vectors = [vector for source in group for vector in source.vectors]
        result.append(
            Source(f"{group[0].name}_stacked", None, (len(group), *group[0].shape), vectors)
        )
    return result


def new_rng() -> Variable[Any, Any]:
    """A random variable's own generator, which PyMC seeds before each use."""
    generator: Variable[Any, Any] = shared(np.random.default_rng())
    return generator


class Started(RandomVariable):
    """A distribution whose samplers start at ``start``. PyMC's ``initval`` would bar ``pm.do``."""

    __props__ = (*RandomVariable.__props__, "start")  # type: ignore[assignment]

    def __init__(self, start: tuple[float, ...], **props: Any) -> None:
        super().__init__(**props)
        self.start = start


@_support_point.register(Started)
def _start_of(op: Started, variable: TensorVariable, *inputs: object) -> TensorVariable:
    return pt.constant(np.reshape(op.start, variable.type.shape), dtype=variable.dtype)


@cache
def _started(usual: type[RandomVariable]) -> type[Started]:
    return type(usual.__name__, (Started, usual), {"__module__": __name__})


class Rising(Started):
    """Independent numbers, given that they rise along the last axis."""

    __props__ = (*Started.__props__, "distribution", "names")  # type: ignore[assignment]

    def __init__(self, distribution: Distribution, names: tuple[str, ...], **props: Any) -> None:
        signature = ",".join(["(n)"] * len(names)) + "->(n)"
        usual: dict[str, Any] = {"name": "rising", "signature": signature, "dtype": config.floatX}
        super().__init__(**usual | props)
        self.distribution, self.names = distribution, names
        self._print_name = (f"Ordered{distribution}", f"\\operatorname{{Ordered{distribution}}}")

    def rng_fn(self, rng: np.random.Generator, *given: Any, **_: object) -> Floats:
        arrays, size = np.broadcast_arrays(*given[:-1]), given[-1]
        result = np.empty(arrays[0].shape if size is None else (*size, arrays[0].shape[-1]))
        for row in np.ndindex(result.shape[:-1]):
            own = {
                x: np.broadcast_to(y, result.shape)[row]
                for x, y in zip(self.names, arrays, strict=True)
            }
            result[row] = draw_rising(Prior(self.distribution, **own), rng, own)
        return result


@_logprob.register(Rising)
def _rising_logp(
    op: Rising, values: Any, rng: object, size: object, *given: Any, **_: object
) -> Any:
    each = getattr(pm, op.distribution).dist(**dict(zip(op.names, given, strict=True)))
    return pm.logp(each, values[0]).sum(axis=-1)


class Scaled(Transform):
    """The flattened value is ``origin + matrix @ sampled``. A vector stands for its diagonal."""

    name, ndim_supp = "scaled", 0

    def __init__(self, origin: Floats, matrix: Floats) -> None:
        self.origin, self.matrix = origin, matrix

    def _times(self, matrix: Floats, value: Any) -> Any:
        flat, constant = value.ravel(), pt.constant(matrix, dtype=value.dtype)
        return (constant * flat if matrix.ndim == 1 else constant @ flat).reshape(self.origin.shape)

    def forward(self, value: Any, *inputs: object) -> Any:
        inverse = 1 / self.matrix if self.matrix.ndim == 1 else np.linalg.inv(self.matrix)
        return self._times(inverse, value - self.origin.astype(value.dtype))

    def backward(self, value: Any, *inputs: object) -> Any:
        return self._times(self.matrix, value) + self.origin.astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: object) -> Any:
        diagonal = self.matrix if self.matrix.ndim == 1 else np.diagonal(self.matrix)
        return pt.constant(np.log(diagonal).reshape(self.origin.shape), dtype=value.dtype)


def _scaled(source: Source) -> Scaled | None:
    """The transform for coefficients whose own scale would mislead a sampler."""
    reals = [(p, *p.scale(at)) for p, at in source.vectors if isinstance(p, Real)]
    if not reals:
        return None
    origin, unit = (np.concatenate([each[at] for each in reals]) for at in (1, 2))
    if any(p.mixing is not None for p, _, _ in reals):
        blocks = (own[:, None] * p.mix(np.eye(len(own))) for p, _, own in reals)
        return Scaled(origin.reshape(source.shape), linalg.block_diag(*blocks))
    far = np.abs(np.log(unit)).max() > math.log(_FAR_FROM_ONE)
    return Scaled(origin.reshape(source.shape), unit) if far else None


def _axes(model: pm.Model, structure: Structure, source: Source) -> tuple[str, ...]:
    """The variable's axes. One that holds only some cells gets an axis that names them."""
    if source.dims is not None:
        return tuple(map(allowed_name, source.dims))
    stacked = len({p.name for p, _ in source.vectors}) > 1 or len(source.vectors) > 1
    labels = [
        ", ".join(
            str(structure.coords[dim][n])
            for dim, n in zip(p.dims, np.unravel_index(cell, p.start.shape), strict=True)
        )
        for p, at in source.vectors
        for cell in at
    ]
    name = allowed_name(source.name)
    if stacked:
        each = len(source.vectors) // source.shape[0]
        firsts = [f"{p.name}" for p, _ in source.vectors[::each]]
        model.add_coord(
            f"{name}_parameter", firsts if len(set(firsts)) == len(firsts) else range(len(firsts))
        )
        rest = [f"{name}_axis{at}" for at in range(1, len(source.shape))]
        for axis, size in zip(rest, source.shape[1:], strict=True):
            model.add_coord(axis, range(1, size + 1))
        return (f"{name}_parameter", *rest)
    model.add_coord(f"{name}_cell", labels)
    return (f"{name}_cell",)


def add_variable(model: pm.Model, structure: Structure, source: Source) -> TensorVariable:
    first = source.vectors[0][0]

    def gather(arrays: list[Floats]) -> Floats:
        pieces = (array.flat[at] for array, (_, at) in zip(arrays, source.vectors, strict=True))
        return np.concatenate(list(pieces)).reshape(source.shape)

    arguments = {
        x: gather([p.arguments()[x] for p, _ in source.vectors]) for x in first.prior.arguments
    }
    start = tuple(gather([p.start for p, _ in source.vectors]).ravel().tolist())
    kind, options = first.prior.distribution, {}
    if isinstance(first, Ordered):
        rising = Rising(kind, tuple(arguments), start=start)
        variable = rising.make_node(new_rng(), None, *map(floatX, arguments.values())).outputs[1]
        options = {"default_transform": pm.distributions.transforms.ordered}
    else:
        spelt = {"a": arguments["alpha"]} if kind == "Dirichlet" else arguments
        usual = getattr(pm, kind).dist(**spelt, shape=source.shape).owner
        op = _started(usual.op.__class__)(start, **usual.op._props_dict())
        variable = op.make_node(*usual.inputs).outputs[1]
        if isinstance(first, Gap):
            options = {"default_transform": pm.distributions.transforms.log_exp_m1}
        elif scaled := _scaled(source):
            options = {"default_transform": scaled}
    dims = _axes(model, structure, source)
    added: TensorVariable = model.register_rv(
        variable, allowed_name(source.name), dims=dims, **options
    )
    return added


def unconstrained_map(
    structure: Structure, variables: list[Source]
) -> tuple[Floats, sparse.csc_array]:
    """PyMC's unconstrained values, joined, are ``origin + matrix @ theta``; returns those two."""
    position = {}
    for p in structure.parameters:
        first = structure.slices[p.name].start
        for at in p.vectors():
            position[p.name, at[0]] = np.arange(first, first + len(at) - isinstance(p, Simplex))
            first += len(position[p.name, at[0]])
    origins, blocks, columns = [], [], []
    flagged = [(source.vectors, _scaled(source) is not None) for source in variables]
    for (p, at), scaled in ((vector, flag) for vectors, flag in flagged for vector in vectors):
        columns.append(position[p.name, at[0]])
        size = len(columns[-1])
        origin, block = (
            np.full(size, math.log(p.unit) if isinstance(p, Positive) else 0.0),
            np.eye(size),
        )
        if isinstance(p, Simplex):
            # PyMC centres the log-probabilities and drops the last.
            block = np.eye(size, k=-1) - 1 / (size + 1)
        elif isinstance(p, Real) and not scaled:
            origin, unit = p.scale(at)
            block = unit[:, None] * p.mix(block)
        origins.append(origin)
        blocks.append(sparse.coo_array(block))
    return np.concatenate(origins), sparse.block_diag(blocks, format="csc")[
        :, np.argsort(np.concatenate(columns))
    ]
