"""Marginal likelihoods of categorical models under Dirichlet priors, without the library."""

from collections import Counter
from itertools import product

import numpy as np
from scipy.special import gammaln, logsumexp


def _alphas(k, levels, alpha):
    shapes = {"initial": (1, k), "transition": (k, k), "response": (k, levels)}
    return [np.broadcast_to(alpha.get(x, 1 + 1 / shape[1]), shape) for x, shape in shapes.items()]


def _counts(paths, responses, k, levels):
    """Of first states, moves and responses, for paths with the axes (..., subject, time)."""
    states = np.eye(k, dtype=int)[paths]
    return [
        states[..., 0, :].sum(-2)[..., None, :],
        np.einsum("...itu,...itv->...uv", states[..., :-1, :], states[..., 1:, :]),
        np.einsum("...itu,ity->...uy", states, np.eye(levels, dtype=int)[responses]),
    ]


def summed_over_paths(responses, k, levels, **alpha):
    """The log evidence. A cell whose alpha is zero is a structural zero."""
    alphas, totals = _alphas(k, levels, alpha), None
    for own in responses:
        paths = np.array(list(product(range(k), repeat=len(own))))[:, None]
        each = np.hstack([x.reshape(len(paths), -1) for x in _counts(paths, own[None], k, levels)])
        joined = Counter()
        for before, ways in (totals or {(0,) * each.shape[1]: 1}).items():
            for after in (each + before).tolist():
                joined[tuple(after)] += ways
        totals = joined
    logs = np.log(np.array(list(totals.values()), dtype=float))
    pieces = np.split(np.array(list(totals)), np.cumsum([x.size for x in alphas])[:-1], axis=1)
    for counts, a in zip(pieces, alphas, strict=True):
        n = counts.reshape(-1, *a.shape)
        cells = np.where(
            a > 0, gammaln(a + n + (a == 0)) - gammaln(a + (a == 0)), np.where(n, -np.inf, 0)
        )
        logs += cells.sum((1, 2)) + (gammaln(a.sum(1)) - gammaln(a.sum(1) + n.sum(2))).sum(1)
    return logsumexp(logs)


def tempered(patterns, weights, k, levels, seed, particles=4000, steps=400):
    """Response probabilities by sequential Monte Carlo from the prior, and the log evidence."""
    rng, alphas = np.random.default_rng(seed), _alphas(k, levels, {})
    # Each row is some gamma variables over their sum, and they move on the log scale.
    shape = np.concatenate([a.ravel() for a in alphas])

    def tables(x):
        pieces = np.split(np.exp(x), np.cumsum([a.size for a in alphas])[:-1], axis=1)
        rows = [piece.reshape(-1, *a.shape) for piece, a in zip(pieces, alphas, strict=True)]
        return [own / own.sum(-1, keepdims=True) for own in rows]

    def loglik(x):
        initial, moves, response = tables(x)
        emit = np.swapaxes(response, 1, 2)
        forward = initial * emit[:, patterns[:, 0]]
        for column in patterns.T[1:]:
            forward = forward @ moves * emit[:, column]
        return np.log(forward.sum(-1)) @ weights

    x, evidence = np.log(rng.gamma(shape, size=(particles, len(shape)))), 0.0
    height = loglik(x)
    heats = np.linspace(0, 1, steps + 1) ** 3
    for heat, rise in zip(heats[1:], np.diff(heats), strict=True):
        evidence += (total := logsumexp(rise * height)) - np.log(particles)
        points = (rng.random() + np.arange(particles)) / particles
        kept = np.minimum(
            np.searchsorted(np.cumsum(np.exp(rise * height - total)), points), particles - 1
        )
        x, height = x[kept], height[kept]
        for _ in range(8):
            new = x + rng.normal(size=x.shape) * (rng.random(x.shape) < 0.25) * rng.choice(
                [0.2, 0.7]
            )
            found = loglik(new)
            gain = heat * (found - height) + ((new - x) * shape - np.exp(new) + np.exp(x)).sum(1)
            taken = np.log(rng.random(particles)) < gain
            x[taken], height[taken] = new[taken], found[taken]
    return tables(x)[2], evidence
