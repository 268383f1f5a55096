"""A latent Markov model as plain arrays, and its probabilities in any array library."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]
Values = dict[str, Array]


class Design(NamedTuple):
    """Standardised covariates that act on multinomial logits."""

    #: (row, term)
    x: Array
    #: (move, sequence): which row applies, where so many repeat that looking them up pays.
    index: Array | None
    #: (slope, cell): 1 where a slope enters a logit, so that reference cells get none.
    placement: Array


class Problem(NamedTuple):
    """Distinct sequences with their frequencies, and the priors.

    The unknowns are ``initial``, ``transition`` and ``response_<item>``, all probabilities at the
    mean covariates, and with covariates also ``initial_slopes`` and ``transition_slopes``.
    """

    #: By the name of its probabilities, each item's categories with the axes (time, sequence).
    responses: Values
    weights: Array
    designs: dict[str, Design]
    #: The concentrations of Dirichlet priors, and the scales of centred normal ones.
    dirichlet: Values
    normal: Values


class Chains(NamedTuple):
    """A peer's run."""

    #: Each unknown with the leading axes (chain, draw).
    draws: Values
    seconds: float
    compiling: float
    #: Gradients evaluated in all chains, warm-up included.
    steps: int
    #: At the points that the peer was given, without Jacobians.
    log_density: list[float]


def chain_probabilities(
    problem: Problem,
    values: Mapping[str, Any],
    log: Callable[..., Any],
    softmax: Callable[..., Any],
) -> tuple[Any, Any]:
    """Initial ([sequence,] state) and transition ([move, sequence,] from, to) probabilities."""
    if not problem.designs:
        return values["initial"], values["transition"]

    def rows(name: str) -> Any:
        x, index, placement = problem.designs[name]
        effect = x @ (values[f"{name}_slopes"] @ placement)
        shape = (len(x), *problem.dirichlet[name].shape)
        table = softmax(log(values[name]) + effect.reshape(shape), axis=-1)
        return table if index is None else table[index]

    states, sequences = len(problem.dirichlet["initial"]), len(problem.weights)
    moves = len(next(iter(problem.responses.values()))) - 1
    return rows("initial"), rows("transition").reshape((moves, sequences, states, states))


def emission(problem: Problem, values: Mapping[str, Any]) -> Any:
    """The probability of the responses, with the axes (time, sequence, state)."""
    product, *others = (values[name].T[y] for name, y in problem.responses.items())
    for other in others:
        product = product * other
    return product
