"""An outcome's regression on the true states, from the modal ones and their rates of error.

Each subject counts in every state, with the weights that the inverse of those rates gives its
modal state (Bolck, Croon and Hagenaars, 2004). Some of them are negative.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.errors import DataError
from bayeslm.steps.influence import Influence, Share
from bayeslm.steps.modal import Modal, error_rates

_STEP, _LARGEST_LOGIT, _DRAWS = 1e-5, 25.0, 400
#: A rule with so many times the variance of the one in use is a freak of the normal approximation.
_FREAK = 4.0


class Solved(NamedTuple):
    """The states' means and then the slopes, each with all the outcome's columns."""

    values: Floats
    #: What each subject adds to their error if the first step is known.
    share: Share
    #: How they change with the log counts behind the rates, as (1, true, modal, value).
    slopes: Floats


class Regression(NamedTuple):
    """``y`` has a column of numbers, or one of 0 and 1 for each category; ``x`` is centred."""

    y: Floats
    x: Floats
    #: The classified subjects that have the outcome, and the states that any of them is in.
    known: Bools
    seen: Bools
    #: Whether the covariates act on the logits against the first category.
    logistic: bool

    def _means(self, design: Floats, beta: Floats) -> tuple[Floats, Floats]:
        """As (subject, state, column), and their derivatives for the predictors."""
        eta = design @ beta
        if not self.logistic:
            return eta, np.broadcast_to(np.eye(beta.shape[1]), (*eta.shape, beta.shape[1]))
        odds = np.exp(np.concatenate([0 * eta[..., :1], eta], axis=-1).clip(-50, 50))
        p = odds / odds.sum(axis=-1, keepdims=True)
        return p, (p[..., None] * (np.eye(p.shape[-1]) - p[..., None, :]))[..., 1:]

    def solve(self, modal: Modal, theta: Floats) -> Solved:
        square, states = np.ix_(self.seen, self.seen), modal.assigned[self.known]
        values, terms, own = self._solve(
            modal.log_counts(theta)[0][square],
            self.seen.cumsum()[states] - 1,
            modal.weights[self.known],
        )
        slopes = np.zeros((1, len(self.seen), len(self.seen), len(values)))
        slopes[0][square] = own
        share = modal.share(theta, slopes)
        share.terms[modal.subjects[self.known]] += terms
        return Solved(values, share, slopes)

    def _solve(
        self, log_counts: Floats, states: Ints, counts: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The values, each subject's part in them at known rates, and their slopes."""
        (n, columns), k, first = self.y.shape, len(log_counts), int(self.logistic)
        design = np.concatenate([np.tile(np.eye(k), (n, 1, 1)), self.x[:, None].repeat(k, 1)], -1)
        weights = np.linalg.inv(error_rates(log_counts))[states] * counts[:, None]
        beta = np.zeros((design.shape[-1], columns - first))
        for _ in range(100 if self.logistic else 2):
            means, bends = self._means(design, beta)
            misses = (self.y[:, None] - means)[..., first:]
            scores = (design[..., None] * misses[:, :, None]).reshape(n, k, -1)
            paths = "nu,nup,nuq,nuab->paqb"
            bend = np.einsum(paths, weights, design, design, bends[:, :, first:], optimize=True)
            inverse = np.linalg.pinv(bend.reshape(beta.size, -1), 1e-13, hermitian=True)
            step = (inverse @ np.tensordot(weights, scores, 2)).reshape(beta.shape)
            beta += step / (max(1, np.abs(step).max() / 2) if self.logistic else 1)
            if self.logistic and not 1e-9 < np.abs(step).max() < np.inf:
                break
        if self.logistic and not (np.abs(step).max() < 1e-6 and abs(beta).max() < _LARGEST_LOGIT):
            raise DataError(
                "some category of the outcome has a corrected share of zero or less in a state, so "
                "its logits have no estimate; drop formula, or merge rare categories"
            )
        shares = counts / counts.sum()
        average = np.tensordot(shares, means, 1)
        by_beta = np.einsum("n,nup,nuab->pbua", shares, design, bends, optimize=True)
        own = np.eye(beta.size)[:, k * beta.shape[1] :]
        through = inverse @ np.hstack([by_beta.reshape(beta.size, -1), own])
        terms = np.einsum("nu,nup->np", weights, scores) @ through
        terms[:, : average.size] += shares[:, None] * (means - average).reshape(n, -1)
        totals = np.tensordot(np.eye(k)[states] * counts[:, None], scores, (0, 0))
        changes = [
            np.linalg.inv(error_rates(log_counts + x)) - np.linalg.inv(error_rates(log_counts - x))
            for x in _STEP * np.eye(k * k).reshape(-1, k, k)
        ]
        slopes = np.tensordot(changes, totals, 2) @ through / (2 * _STEP)
        return np.append(average, beta[k:]), terms, slopes.reshape(k, k, -1)


def _covariance(share: Share) -> Floats:
    return Influence.of(share).covariance(by_cluster=True)


def _between_rules(modal: Modal, regression: Regression, own: Solved) -> Floats:
    """What the choice of the rule adds to the covariance, beyond noise that is counted already.

    That is nothing if the outcome depends on the responses only through the state.
    """
    values, chances, usual = [], [], (own.share.terms**2).sum(axis=0)
    noise, mean = np.zeros((len(usual),) * 2), np.zeros_like(own.share.terms)
    for rival, chance in modal.rivals():
        present = np.bincount(rival.assigned[regression.known], minlength=len(regression.seen))
        try:
            same = np.array_equal(present > 0, regression.seen)
            other = regression.solve(rival, modal.theta) if same else None
        except (DataError, np.linalg.LinAlgError):
            continue
        if other and ((other.share.terms**2).sum(axis=0) <= _FREAK * usual + 1e-300).all():
            gap = other.share.terms - own.share.terms
            noise += chance * _covariance(own.share._replace(terms=gap))
            mean += chance * gap
            values.append(other.values)
            chances.append(chance)
    if len(values) < 2:
        return np.zeros((len(usual),) * 2)
    noise = noise / sum(chances) - _covariance(own.share._replace(terms=mean / sum(chances)))
    scale = np.sqrt(np.outer(usual, usual)) + 1e-300
    excess = np.cov(np.transpose(values), aweights=chances, bias=True) - noise
    heights, axes = np.linalg.eigh(excess / scale)
    return np.asarray((axes * np.maximum(heights, 0)) @ axes.T * scale)


def corrected(modal: Modal, regression: Regression) -> tuple[Floats, Floats]:
    """The regression's values, and their covariance."""
    own = regression.solve(modal, modal.theta)
    covariance = (Influence.of(own.share) + modal.inherited(own.slopes)).covariance(True)
    drawn = [regression.solve(modal, theta).values for theta in modal.first.thetas(_DRAWS)]
    covariance += np.cov(np.transpose(drawn), bias=True) + _between_rules(modal, regression, own)
    return np.mean(drawn, axis=0), covariance
