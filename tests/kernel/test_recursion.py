from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp

from bayeslm.kernel.dense import forward_backward
from bayeslm.sequences import paths
from bayeslm.sequences.tree import distinct, grow


def log_forward(initial, transition, log_emission):
    with np.errstate(divide="ignore"):
        alpha = np.log(initial) + log_emission[0]
        for row in log_emission[1:]:
            alpha = logsumexp(alpha[:, None] + np.log(transition), axis=0) + row
    return logsumexp(alpha)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5, 6, 9])
@pytest.mark.parametrize("spread", [1, 150, 900], ids=["plain", "rescaled", "in_logs"])
def test_likelihood_and_counts_equal_the_sum_over_all_paths(k, spread):
    rng = np.random.default_rng(k)
    initial, transition = rng.dirichlet(np.ones(k), 2), rng.dirichlet(np.ones(k), (2, 3, k))
    if spread == 150:
        transition = np.maximum(transition**60, 1e-55)
    if spread == 900:
        transition = np.triu(transition)
    log_emission, weights = spread * rng.normal(size=(2, 4, k)), np.array([1.0, -2.5])
    loglik, d_initial, d_transition, counts = forward_backward(
        initial, transition, log_emission, weights
    )
    every = np.array(list(product(range(k), repeat=4)))
    for i in range(2):
        with np.errstate(divide="ignore"):
            logs = np.log(initial[i, every[:, 0]]) + log_emission[i, range(4), every].sum(1)
            logs += np.log(transition[i, range(3), every[:, :-1], every[:, 1:]]).sum(1)
        assert loglik[i] == pytest.approx(logsumexp(logs), rel=1e-12)
        shares = weights[i] * np.exp(logs - logsumexp(logs))
        states = np.tensordot(shares, np.eye(k)[every], 1)
        np.testing.assert_allclose(counts[i], states, atol=1e-10)
        np.testing.assert_allclose(d_initial[i] * initial[i], states[0], atol=1e-10)
        moves = np.bincount(every[:, 1] * k + every[:, 2], shares).reshape(k, k)
        np.testing.assert_allclose(d_transition[i, 1] * transition[i, 1], moves, atol=1e-10)


@pytest.mark.parametrize("transition", [[[0.9, 0.1], [0.2, 0.8]], [[1.0, 0.0], [0.0, 1.0]]])
def test_a_state_that_falls_far_behind_in_10000_occasions_can_come_back(transition):
    initial, transition = np.array([0.5, 0.5]), np.array(transition)
    log_emission = np.log([[0.9, 0.1]] * 4000 + [[0.1, 0.9]] * 6000)
    loglik, *_, counts = forward_backward(
        initial[None], transition[None, None], log_emission[None], np.ones(1)
    )
    assert loglik[0] == pytest.approx(log_forward(initial, transition, log_emission), rel=1e-10)
    np.testing.assert_allclose(counts.sum(-1), 1, atol=1e-7)


@pytest.mark.parametrize("shared", list(product([False, True], repeat=3)))
def test_many_subjects_in_blocks_equal_each_alone(shared):
    rng, n = np.random.default_rng(0), 25
    own_initial, own_matrix, moves = np.where(shared, 1, [n, n, 99])
    initial = rng.dirichlet(np.ones(3), own_initial)
    transition = rng.dirichlet(np.ones(3), (own_matrix, moves, 3))
    log_emission, weights = rng.normal(size=(n, 100, 3)), rng.normal(size=n)
    together = forward_backward(initial, transition, log_emission, weights)
    alone = [
        forward_backward(
            initial[[i % own_initial]],
            transition[[i % own_matrix]],
            log_emission[[i]],
            weights[[i]],
        )
        for i in range(n)
    ]
    for found, pieces in zip(together, zip(*alone, strict=True), strict=True):
        expected = np.concatenate(pieces) if len(found) == n else sum(pieces)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_an_impossible_subject_does_not_spoil_the_others():
    with np.errstate(divide="ignore"):
        log_emission = np.log([[[1.0, 0.0], [0.0, 1.0]], [[0.5, 0.2], [0.5, 0.2]]])
    found = forward_backward(
        np.array([[0.5, 0.5]]), np.eye(2)[None, None], log_emission, np.ones(2)
    )
    np.testing.assert_allclose(found[0], [-np.inf, np.log(0.145)])
    assert all(np.isfinite(derivative).all() for derivative in found[1:])


def test_sequences_share_the_nodes_of_a_common_beginning():
    emit = np.array([0, 1, 2, 0, 1, 0, 1, 3, 0, 1, 2])
    nodes, ends, *_ = grow(np.array([3, 2, 3, 3]), np.zeros(11, dtype=int), emit)
    assert len(nodes) == 4
    assert ends[0] == ends[3] != ends[2]
    assert nodes[ends[0], 0] == nodes[ends[2], 0] == ends[1]


def test_distinct_rows_of_many_wide_columns():
    table = np.random.default_rng(0).integers(0, 2, (40, 30))[np.arange(120) % 40] * 10**9
    number, example = distinct(table.T, 120)
    assert len(example) == len(np.unique(table, axis=0))
    np.testing.assert_array_equal(table[example][number], table)


def mixture(rng, n):
    first, moves = rng.normal(size=(n, 4, 3)), 1.5 * rng.normal(size=(n, 4, 3, 3, 3))
    every = np.array(list(product(range(3), repeat=4)))
    logs = first[:, :, every[:, 0]] + moves[:, :, range(3), every[:, :-1], every[:, 1:]].sum(-1)
    return first, moves, every, logsumexp(logs, axis=1)


def test_best_path_of_a_mixture_equals_brute_force():
    first, moves, every, scores = mixture(np.random.default_rng(0), 300)
    best, proven = paths.best_paths(first, moves)
    assert proven
    np.testing.assert_array_equal(best, every[scores.argmax(1)])


def test_sampled_paths_have_their_probabilities():
    rng = np.random.default_rng(1)
    first, moves, _, scores = mixture(rng, 1)
    drawn = paths.sample_paths(first.repeat(20_000, 0), moves.repeat(20_000, 0), rng)
    shares = np.bincount(drawn @ 3 ** np.arange(3, -1, -1), minlength=81) / 20_000
    np.testing.assert_allclose(shares, np.exp(scores[0] - logsumexp(scores[0])), atol=0.01)
