"""The responses as an observed PyMC variable, with a log density and random draws."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import floatX
from pytensor import config
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from bayeslm.arrays import Array, Floats, Ints
from bayeslm.bayes import fused
from bayeslm.bayes.variables import new_rng
from bayeslm.chains.base import traits
from bayeslm.errors import DataError, ModelError
from bayeslm.families.base import leaving_indicators
from bayeslm.likelihood.binding import BoundModel, read_other
from bayeslm.model.observations import Observations
from bayeslm.model.substitution import TracedModel
from bayeslm.simulation.generator import Drawn, whole_copies
from bayeslm.simulation.predictive import shown_responses
from bayeslm.simulation.replicates import Replicator


class Responses:
    """A panel's responses as one array (subject, time, item), with NaN where there is none.

    Under cluster classes it is (cluster, member, time, item). A subject of weight 3 is in it three
    times.
    """

    def __init__(self, bound: BoundModel, observations: Observations, traced: TracedModel) -> None:
        if traits(observations.model.transition).exact:
            raise ModelError(
                "with exact states the times are responses too, which no array of one shape can "
                "hold; drop observed=True"
            )
        whole_copies(observations.panel, observations.subjects, "drop observed=True")
        self.bound, self.traced, self.panel = bound, traced, observations.panel
        self.replicator = Replicator(bound.structure, observations)
        self.items, grid = list(self.replicator.observed), self.replicator.panel.grid
        subjects, units = bound.subject_units()
        own = units[np.searchsorted(subjects, self.replicator.subjects)]
        #: For each copy of a subject: its row, and in a cluster its place there.
        self.places: tuple[Ints, ...] = (np.arange(len(own)),)
        self.coords: dict[str, Array | list[str]] = {"subject": np.arange(len(own))}
        if bound.clustered:
            assert grid.cluster is not None and grid.cluster_ids is not None
            clusters, row = np.unique(grid.cluster, return_inverse=True)
            order, member = np.argsort(row, kind="stable"), np.empty_like(row)
            member[order] = np.arange(len(row)) - np.searchsorted(row[order], row[order])
            self.places = (row, member)
            self.coords = {
                "cluster_id": grid.cluster_ids[clusters],
                "member": np.arange(member.max() + 1),
            }
        elif len(own) == len(subjects):
            self.coords = {"subject": self.panel.ids[subjects]}
        self.coords |= {"occasion": self.panel.times, "item": self.items}
        self.shape = tuple(len(labels) for labels in self.coords.values())
        self.units = np.zeros(self.shape[0], dtype=int)
        self.units[self.places[0]] = own
        copy = grid.subject_of(np.arange(len(grid.row)))
        self.cells = (*(place[copy] for place in self.places), grid.occasion)

    def _array(self, responses: dict[str, Floats]) -> Floats:
        array = np.full(self.shape, np.nan)
        for at, item in enumerate(self.items):
            given = ~np.isnan(responses[item]) & self.replicator.modelled
            values = shown_responses(self.bound.structure, item, responses[item][given])
            array[(*(index[given] for index in self.cells), at)] = values
        return array

    @cached_property
    def observed(self) -> Floats:
        return self._array(self.replicator.observed)

    def draw(self, x: Floats, rng: np.random.Generator) -> Floats:
        """All NaN if the parameters are outside the model."""
        theta = self.traced.theta(x)
        if theta is None:
            return np.full(self.shape, np.nan)
        return self._array(self.replicator.generator.draw(theta, rng).responses)

    def _codes(self, item: str, values: Floats) -> Floats:
        levels = self.bound.structure.schema.levels.get(item)
        if levels is None:
            return values
        shown = shown_responses(self.bound.structure, item, np.arange(len(levels), dtype=float))
        codes = np.abs(values[:, None] - shown).argmin(axis=1)
        # Under single precision the values are rounded.
        if len(odd := values[np.abs(values - shown[codes]) > 1e-7 * np.abs(values)]):
            raise DataError(
                f"responses has {odd[0]} for {item!r}, whose codes are {shown.tolist()}"
            )
        return np.where(np.isnan(values), np.nan, codes)

    def _rebound(self, array: Floats) -> tuple[BoundModel, Ints]:
        """The model on other responses, and each row's unit; or -1 if it has no response."""
        structure, grid = self.bound.structure, self.replicator.panel.grid
        responses = {x: self._codes(x, array[(*self.cells, at)]) for at, x in enumerate(self.items)}
        left = np.zeros(len(grid.row), dtype=bool)
        for name in leaving_indicators(structure.model.measurement):
            left |= responses[name] == 1
        before = np.cumsum(left) - left
        present = before == np.repeat(before[grid.offsets[:-1]], np.diff(grid.offsets))
        drawn = Drawn(grid.row, grid.row, responses, present, np.zeros(len(present)))
        panel = self.replicator.as_panel(drawn)
        bound, rows = BoundModel(*read_other(structure, panel)), np.full(self.shape[0], -1)
        subjects, units = bound.subject_units()
        rows[self.places[0][subjects]] = units
        return bound, rows

    def logp(self, value: TensorVariable, x: TensorVariable) -> TensorVariable:
        if not isinstance(value, Constant) or value.data.shape != self.shape:
            raise ModelError(
                f"the density of responses needs a constant array of the shape {self.shape}; for "
                "another panel, call build again"
            )
        bound, rows = self.bound, self.units
        if not np.array_equal(value.data, self.observed.astype(value.dtype), equal_nan=True):
            bound, rows = self._rebound(value.data.astype(float))
        chunks = [block.chunk for block in bound.blocks]
        each = fused.unit_log_likelihoods(x, self.traced.coefficients, chunks)
        found: TensorVariable = (pt.concatenate([each, [0.0]]) if (rows < 0).any() else each)[rows]
        return found


class ResponsesRV(RandomVariable):
    __props__ = (*RandomVariable.__props__, "responses")  # type: ignore[assignment]
    _print_name = ("LatentMarkov", "\\operatorname{LatentMarkov}")

    def __init__(self, responses: Responses, **props: Any) -> None:
        signature = f"(n)->({','.join(map(str, responses.shape))})"
        usual: dict[str, Any] = {
            "name": "responses",
            "signature": signature,
            "dtype": config.floatX,
        }
        super().__init__(**usual | props)
        self.responses = responses

    def rng_fn(self, rng: np.random.Generator, *given: Any, **_: object) -> Floats:
        x, size = given
        x = np.broadcast_to(x, (*(x.shape[:-1] if size is None else size), x.shape[-1]))
        drawn = [self.responses.draw(x[at], rng) for at in np.ndindex(x.shape[:-1])]
        return np.reshape(drawn, (*x.shape[:-1], *self.responses.shape))


@_logprob.register(ResponsesRV)
def _logp(op: ResponsesRV, values: Any, rng: object, size: object, x: Any, **_: object) -> Any:
    return op.responses.logp(values[0], x)


def add_responses(model: pm.Model, responses: Responses, x: TensorVariable) -> None:
    # A tensor, since PyMC would take the NaNs of an array for values to impute.
    data = pt.constant(floatX(responses.observed))
    variable = ResponsesRV(responses).make_node(new_rng(), None, x).outputs[1]
    model.register_rv(variable, "responses", observed=data, dims=tuple(responses.coords))
