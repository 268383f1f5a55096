"""Each state's probability given the responses up to that occasion."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Floats
from bayeslm.decoding.decoder import Decoder
from bayeslm.families.base import leaving_indicators
from bayeslm.kernel import likelihood
from bayeslm.kernel.simd import padded
from bayeslm.likelihood.blocks import Block
from bayeslm.model.observations import Observations
from bayeslm.model.occasions import moved

#: Stands for the log of zero in sums, which must be undone again.
_NEVER = -1e9


def _log_sum(logs: Floats, axis: int | tuple[int, ...]) -> Floats:
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def _forward(initial: Floats, moves: Floats, log_emission: Floats) -> Floats:
    """The log of P(state, the responses before each occasion), as (..., time, state)."""
    predicted = np.empty_like(log_emission)
    predicted[..., 0, :] = np.log(initial)
    for t in range(1, predicted.shape[-2]):
        before = predicted[..., t - 1, :] + log_emission[..., t - 1, :]
        steps = np.log(np.maximum(moves[..., t - 1, :, :], 0))
        predicted[..., t, :] = _log_sum(before[..., None] + steps, -2)
    return predicted


def _in_block(decoder: Decoder, block: Block, theta: Floats, result: Floats) -> None:
    structure, chunk, k = decoder.structure, block.chunk, decoder.k
    found, grid = decoder.evaluate(block, theta), decoder.observations.panel.grid
    # Whether a subject leaves after an occasion is not yet known at it.
    leaving = leaving_indicators(structure.model.measurement)
    timely = [t.items[0] not in leaving for t in structure.tables if t.role == "response"]
    terms = chunk.piece(chunk.ints, likelihood.TERMS).reshape(-1, len(timely))[:, timely]
    known = found.cells.reshape(-1, padded(k))[terms // padded(k), :k].sum(axis=1)
    nodes = np.log(structure.node_weights)[:, None]
    pieces = []
    for batch in decoder.batches(block):
        initial, moves, log_emission = decoder.arrays(found, batch)
        predicted, shape = (
            _forward(initial, moves, log_emission),
            (len(initial), -1, *decoder.shape, k),
        )
        now, whole = (
            np.swapaxes(predicted + x, 1, 2).reshape(shape) + nodes
            for x in (known[batch.emit], log_emission)
        )
        sofar, after = (np.maximum(_log_sum(x, (-2, -1)), _NEVER) for x in (now, whole))
        shares = np.exp(now - sofar[..., None, None]).sum(axis=-2)
        each = (shares, np.diff(after, axis=1, prepend=0.0), sofar - after)
        pieces.append(
            [batch.cells.ravel(), *(x[batch.place].reshape(-1, *x.shape[2:]) for x in each)]
        )
    cells, shares, gains, unseen = map(np.concatenate, zip(*pieces, strict=True))
    subject, classes = grid.subject_of(cells), np.zeros((len(cells), decoder.shape[0]))
    if decoder.shape[0] > 1:
        order = np.argsort(block.subjects)
        unit = block.unit[order[np.searchsorted(block.subjects[order], subject)]]
        owner, copies = subject, np.ones((len(cells), 1))
        if decoder.bound.clustered:
            owner, copies = unit, grid.weights[subject][:, None]
        keys = [owner, grid.occasion[cells]]
        gained, ahead = (pd.DataFrame(x * copies).groupby(keys).sum() for x in (gains, unseen))
        totals = gained.groupby(level=0).cumsum() + ahead
        first = chunk.piece(chunk.ints, likelihood.UNIT_CLASSES)[unit]
        classes = np.log(found.cells[first[:, None] + np.arange(decoder.shape[0])])
        classes += totals.to_numpy()[totals.index.get_indexer(pd.MultiIndex.from_arrays(keys))]
    chances = np.exp(classes - _log_sum(classes, 1)[:, None])
    result[cells] += decoder.to_states(np.einsum("nc,ncu->nu", chances, shares))


def so_far(observations: Observations, occasion: int) -> dict[str, Array]:
    """The responses that are known at an ``occasion``."""
    when, leaving = (
        observations.panel.grid.occasion,
        leaving_indicators(observations.model.measurement),
    )
    known = {x: np.flatnonzero(when <= occasion - (x in leaving)) for x in observations.responses}
    return {x: moved(y[known[x]], known[x], len(y)) for x, y in observations.responses.items()}


def filtered(decoder: Decoder, thetas: Floats) -> Floats:
    """At each decoded cell, averaged over the rows of ``thetas``.

    A cluster's class is judged by all its subjects' responses up to that occasion.
    """
    result = np.zeros((len(decoder.observations.panel.grid.row), decoder.structure.model.states))
    with np.errstate(divide="ignore"):
        for theta in thetas:
            for block in decoder.bound.blocks:
                _in_block(decoder, block, theta, result)
    return result[decoder.cells] / len(thetas)
