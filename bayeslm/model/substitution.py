"""A model as a function of some arrays of ``params``, in place of the parameters behind them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import numpy as np

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.errors import ModelError, suggest
from bayeslm.kernel.trace import Recorder, Tape, maximum, require
from bayeslm.model.structure import Structure, summarised
from bayeslm.parameters import Ordered, Parameter
from bayeslm.parameters.scalar import Scalar
from bayeslm.parts.base import Given, Values, Variable

#: A constraint holds if it does to this, which single precision can reach.
_ROUNDING = 1e-5


def derived(structure: Structure, values: Values) -> dict[str, Variable]:
    """What is reported without a pass over the covariates."""
    found: dict[str, Variable] = {}
    for index, table in enumerate(structure.tables):
        if not table.terms and not structure.functions[index].tape.iterates:
            rows = [table.profile(base, np.empty(0)) for base in table.coefficients(values)[0]]
            own = summarised(structure, index, np.array(rows, dtype=object)[None])
            found |= {name: Variable(x.dims, x.values[0]) for name, x in own.items()}
    found |= structure.reported(values)
    return {name: Variable(dims, np.asarray(array)) for name, (dims, array) in found.items()}


def _read(structure: Structure, arrays: Mapping[str, Array], preferred: Collection[str]) -> Values:
    given = Given(arrays, structure.coords, preferred)
    return {name: x for part in structure.parts for name, x in part.read(given).items()}


def _traced(recorder: Recorder, shape: tuple[int, ...]) -> Array:
    return recorder.inputs(int(np.prod(shape))).reshape(shape)


def _owners(structure: Structure, names: Collection[str]) -> dict[str, list[Parameter]]:
    """For each array of ``params`` that a start is read from, the parameters that it stands for.

    A threshold's parameter needs the abilities too, but those stand for a parameter of their own.
    """
    recorder = Recorder()
    parameters = [p for part in structure.parts for p in part.parameters]
    values = {p.name: p.constrain(recorder.inputs(p.size))[0] for p in parameters}
    shown = {
        name: _traced(recorder, x.values.shape) for name, x in derived(structure, values).items()
    }
    read, owners = _read(structure, shown, names), dict[str, list[Parameter]]()
    inputs = {name: {recorder.index(x) for x in array.flat} for name, array in shown.items()}
    needs = {}
    for p in (p for p in parameters if p.size):
        used = recorder.needed(np.asarray(read[p.name])[p.free].flat)
        needs[p.name] = {name for name, own in inputs.items() if own & used}
    while left := [p for p in parameters if len(needs.get(p.name, set()) - {*owners}) == 1]:
        for p, (name,) in [(p, needs[p.name] - {*owners}) for p in left]:
            owners.setdefault(name, []).append(p)
    return owners


class Substitution:
    """The ``names`` of ``params`` are given by the user. ``fixed`` marks each array's set cells."""

    def __init__(
        self, structure: Structure, names: Iterable[str], fixed: Mapping[str, Bools]
    ) -> None:
        self.structure, self.names, self.fixed = structure, list(names), fixed
        owners = _owners(structure, self.names) if self.names else {}
        for name in self.names:
            if name not in owners:
                why = "follows from other parameters" if name in fixed else "is not in params"
                raise ModelError(
                    f"parameters names {name!r}, which {why}; it can take {', '.join(owners)}."
                    + suggest(name, owners)
                )
        self.replaced = [p for name in self.names for p in owners[name]]
        taken = {p.name for p in self.replaced}
        for name in self.names:
            if (
                structure.constraints
                and {p.name for p in owners[name]} & structure.constraints.names
            ):
                raise ModelError(
                    f"parameters replaces {name!r}, on which fixed, equal or shared slopes bear; "
                    "drop those, and build the constraint into your tensor"
                )
        #: Those that keep their own priors.
        self.kept = [p for p in structure.parameters if p.name not in taken]
        for name in taken & set(structure.model.priors or {}):
            raise ModelError(f"{name!r} has a prior, and parameters replaces it too; drop one")

    def trace(self, vectors: list[tuple[Parameter, Ints]]) -> TracedModel:
        """The model as a function of the kept parameters' ``vectors``, then the given arrays."""
        return TracedModel(self, vectors)


class TracedModel:
    """Tapes whose inputs are those of `Substitution.trace`."""

    def __init__(self, plan: Substitution, vectors: list[tuple[Parameter, Ints]]) -> None:
        self.plan, self.structure = plan, plan.structure
        self.recorder, self.values = plan.structure.from_values(vectors)
        self.given = {name: _traced(self.recorder, plan.fixed[name].shape) for name in plan.names}
        if plan.names:
            generic = dict(self.values)
            for p in plan.replaced:
                generic[p.name] = p.constrain(np.full(p.size, self._anything(), dtype=object))[0]
            arrays = {name: x.values for name, x in derived(self.structure, generic).items()}
            used = {
                name: np.where(self._ignored(name), arrays[name], x)
                for name, x in self.given.items()
            }
            read = _read(self.structure, arrays | used, plan.names)
            for p in plan.replaced:
                self.values[p.name] = np.where(p.free, read[p.name], p.start)

    def _anything(self) -> Scalar:
        """A traced value, for what must be traced and is never used."""
        found: Scalar = next(iter(self.given.values())).flat[0]
        return found

    def _ignored(self, name: str) -> Bools:
        """A coefficient that the model fixes keeps its value. A fixed probability must be met."""
        probabilities = self.structure.probability_names
        return self.plan.fixed[name] & (name not in probabilities)

    @cached_property
    def shown(self) -> dict[str, Variable]:
        return derived(self.structure, self.values)

    def misfits(self, name: str) -> list[Scalar]:
        """What is zero if the given array has the model's form."""
        given, used = self.given[name], ~self._ignored(name)
        found = list(np.asarray(self.shown[name].values - given)[used])
        if name in self.structure.probability_names:
            found += list(np.ravel(given.sum(axis=-1) - 1))
        return found

    def ignored(self, name: str) -> list[Scalar]:
        """What is zero if the unused cells of the given array hold the model's values."""
        return list(np.asarray(self.shown[name].values - self.given[name])[self._ignored(name)])

    def _guard(self) -> Scalar:
        """Zero where the given arrays are a valid model, and otherwise NaN."""
        margins = [_ROUNDING - maximum(x, -x) for name in self.given for x in self.misfits(name)]
        for p in self.plan.replaced:
            value = self.values[p.name]
            if isinstance(p, Ordered):
                margins += list(np.diff(value).flat)
            elif p.support != "real":
                margins += list(value[p.free])
        guard: Scalar = 0.0
        for margin in margins:
            guard = require(guard, margin)
        return guard

    @cached_property
    def coefficients(self) -> Tape:
        """To the kernel's coefficients and a zero."""
        first, *rest = self.structure.coefficients_of(self.values)
        return self.recorder.tape([first + self._guard(), *rest, 0.0])

    @cached_property
    def _flat_values(self) -> Tape:
        return self.recorder.tape(x for value in self.values.values() for x in np.ravel(value))

    def theta(self, x: Floats) -> Floats | None:
        """With any group effects that follow the inputs in x; None outside the model."""
        if not np.isfinite(self.coefficients(x)).all():
            return None
        parameters = self.structure.parameters
        pieces = np.split(self._flat_values(x), np.cumsum([p.start.size for p in parameters])[:-1])
        values = zip(parameters, pieces, strict=True)
        theta = self.structure.theta({p.name: own.reshape(p.start.shape) for p, own in values})
        return np.concatenate([theta, x[self.coefficients.n_inputs :]])
