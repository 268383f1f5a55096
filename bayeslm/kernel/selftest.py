"""Checks the compiled kernel against a known answer, once in each process.

The machine code comes from a cache that other processes wrote, so it is not taken on trust.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.kernel.chunk import Packer, RowFunction, Units
from bayeslm.kernel.exponential import exponential
from bayeslm.kernel.trace import Recorder, exp, log
from bayeslm.sequences.tree import grow

#: One subject's two occasions in a chain of two states.
_INITIAL = np.array([0.3, 0.7])
_TRANSITION = np.array([[0.9, 0.1], [0.25, 0.75]])
_EMISSION = np.array([[0.8, 0.013], [0.047, 0.6]])
_PATHS = (_INITIAL * _EMISSION[0])[:, None] * _TRANSITION * _EMISSION[1]
_LOGLIK = math.log(_PATHS.sum())
_STATES = np.array([_PATHS.sum(axis=1), _PATHS.sum(axis=0)]) / _PATHS.sum()


def _require(found: Floats | float, known: Floats | float) -> None:
    if not np.allclose(found, known, rtol=1e-11, atol=0):
        raise RuntimeError(
            "bayeslm's compiled kernel gives a wrong answer to a known problem, so no result can "
            "be trusted; delete its cache (the folder NUMBA_CACHE_DIR, or else __pycache__ in "
            "bayeslm/kernel) and start again, and report this if it persists"
        )


@cache
def check_likelihood() -> None:
    """The tapes, and the likelihood of a packed chunk with its gradient."""
    logs = np.log(np.concatenate([_INITIAL, _TRANSITION.ravel(), _EMISSION.ravel()]))
    recorder = Recorder()
    model = recorder.tape([*exp(recorder.inputs(len(logs))), 0.0])
    _require(model(logs)[:-1], np.exp(logs))

    packer, starts, first = Packer(2), [], 0
    for shape, is_response in (((2,), False), ((2, 2), False), ((2,), True), ((2,), True)):
        recorder, size = Recorder(), math.prod(shape)
        base = recorder.inputs(size)
        tape = recorder.tape(log(base) if is_response else base)
        function = RowFunction(tape, 1, size, 0, 0, first, shape)
        starts.append(packer.add_table(function, np.zeros(1, dtype=int), np.empty((1, 0))))
        first += size
    tree = grow(np.array([2]), np.array(starts[:2]), np.arange(2))
    units = Units(np.arange(2), np.zeros(1, dtype=int), np.ones(1), np.ones(1), 1, np.zeros(1))
    chunk, gradient = packer.finish(np.array(starts[2:])[:, None], tree, units), np.empty(len(logs))
    _require(chunk.evaluate(logs, model, 0.0, gradient), _LOGLIK)
    _require(gradient[-_STATES.size :], _STATES.ravel())


@cache
def check_exponential() -> None:
    """Two states have a closed form."""
    rates, settled = np.array([[-0.3, 0.3], [0.9, -0.9]]), np.array([0.75, 0.25])
    _require(exponential(rates, 2.5), settled + (np.eye(2) - settled) * math.exp(-3))


@cache
def check_dense() -> None:
    """The recursions on plain arrays."""
    from bayeslm.kernel.dense import forward_backward

    arrays = _INITIAL[None], _TRANSITION[None, None], np.log(_EMISSION)[None]
    loglik, _, _, states = forward_backward(*arrays, np.ones(1))
    _require(loglik, _LOGLIK)
    _require(states[0], _STATES)


@cache
def check_lanes() -> None:
    """The recursions across subjects."""
    from bayeslm.kernel.dense import across_subjects

    loglik, states = np.empty(1), np.empty(_STATES.size)
    given = _INITIAL, _TRANSITION.ravel(), np.log(_EMISSION).ravel(), np.ones(1)
    across_subjects(2, *given, loglik, np.zeros(2), np.empty(4), states)
    _require(loglik, _LOGLIK)
    _require(states, _STATES.ravel())
