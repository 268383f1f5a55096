"""Refuses data that a model's zeros make impossible, whatever its parameters."""

from __future__ import annotations

import dataclasses

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.errors import DataError
from bayeslm.kernel import likelihood
from bayeslm.likelihood import blocks
from bayeslm.likelihood.blocks import Block
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure


def _impossible(structure: Structure, packed: list[Block], theta: Floats) -> tuple[Ints, Ints]:
    """The subjects that no class can explain, and those whose whole unit none can."""
    alone, together = [], []
    for block in packed:
        chunk = block.chunk
        scratch = chunk.inspect(theta, structure.likelihood_tape)
        each = chunk.piece(scratch, likelihood.SEQUENCE_LOGLIK).reshape(block.member.max() + 1, -1)
        alone.append(block.subjects[np.isneginf(each.max(axis=1))[block.member]])
        lost = ~(chunk.piece(scratch, likelihood.UNIT_LOGLIK) > -1e299) & ~np.isnan(each).any()
        together.append(block.subjects[lost[block.unit]])
    return np.concatenate(alone), np.concatenate(together)


def check_possible(structure: Structure, observations: Observations, packed: list[Block]) -> None:
    """Name the first subject that cannot have given its responses, and the time when it shows."""
    theta, panel = structure.theta(structure.generic_values()), observations.panel
    alone, together = _impossible(structure, packed, theta)
    if len(alone):
        subject, stop = alone.min(), observations.start.copy()
        low, high = observations.start[subject], observations.stop[subject]
        while high - low > 1:
            stop[subject] = middle = (low + high) // 2
            short = blocks.split(
                structure, dataclasses.replace(observations, stop=stop), False, True
            )
            low, high = (
                (low, middle) if len(_impossible(structure, short, theta)[0]) else (middle, high)
            )
        raise DataError(
            f"the responses of {panel.describe_cell(low)} are impossible in this model, given any "
            f"earlier ones ({len(alone):,} subject{'s' * (len(alone) > 1)} in all); correct the "
            "data, or free a zero in fixed, the pattern or Known"
        )
    if len(together):
        raise DataError(
            f"no one class can explain all the subjects in the cluster of subject "
            f"{panel.ids[together.min()]}; correct the data, or free a zero in fixed"
        )
