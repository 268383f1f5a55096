"""The error of an estimate as a sum over subjects, so that it can be followed through steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.data.design import Design
from bayeslm.data.grid import is_whole
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, noting
from bayeslm.estimates.maximum import Maximum
from bayeslm.estimates.standard_errors import Uncertainty
from bayeslm.likelihood.binding import BoundModel
from bayeslm.likelihood.information import unit_scores


class Share(NamedTuple):
    """What each subject of a panel adds, as (subject, estimate), with its weight in it."""

    panel: Panel
    terms: Floats
    #: The subjects' units, where a model makes some of them depend on each other.
    units: Ints | None = None


@dataclass(frozen=True)
class Influence:
    """The sum of some ``shares``, and of independent errors with the covariance ``rest``."""

    shares: tuple[Share, ...]
    rest: Floats

    @classmethod
    def of(cls, share: Share) -> Influence:
        return cls((share,), np.zeros((share.terms.shape[1],) * 2))

    def __matmul__(self, slopes: Floats) -> Influence:
        """That of other estimates, for ``slopes`` with the axes (this one, other)."""
        shares = tuple(x._replace(terms=x.terms @ slopes) for x in self.shares)
        return Influence(shares, slopes.T @ self.rest @ slopes)

    def __add__(self, other: Influence) -> Influence:
        return Influence(self.shares + other.shares, self.rest + other.rest)

    def covariance(self, by_cluster: bool) -> Floats:
        """Rows of two panels that have one id are one subject's."""
        if not self.shares:
            return self.rest
        panels, terms = [x.panel for x in self.shares], np.vstack([x.terms for x in self.shares])
        if any(panel.grid.design for panel in panels):
            return _design(panels).variance(np.arange(len(terms)), terms) + self.rest
        subject, draw = _draws(self.shares, by_cluster)
        weights = np.concatenate([panel.grid.weights for panel in panels])
        if draw.max() == subject.max() and is_whole(weights).all():
            # Each copy of a subject is a draw of its own.
            terms = terms / np.sqrt(np.maximum(weights, 1))[:, None]
        totals = np.zeros((draw.max() + 1, terms.shape[1]))
        np.add.at(totals, draw, terms)
        return totals.T @ totals + self.rest


def _codes(panels: list[Panel], columns: list[str | None]) -> Ints:
    """For all the subjects in turn, a number for their label in their panel's column; or -1."""
    labels = [
        np.full(len(x.ids), None) if name is None else x.column(name, x.grid.offsets[1:] - 1)
        for x, name in zip(panels, columns, strict=True)
    ]
    return np.asarray(pd.factorize(np.concatenate([np.asarray(x, object) for x in labels]))[0])


def _design(panels: list[Panel]) -> Design:
    if len({(x.grid.design is None, not x.strata, not (x.psu or x.cluster)) for x in panels}) > 1:
        raise DataError(
            "the two steps' panels differ in their survey designs; give both the same strata "
            "and psu, and the weight 0 to subjects that a step leaves out"
        )
    units = _codes(panels, [x.psu or x.cluster or x.id for x in panels])
    return Design.of(len(units), _codes(panels, [x.strata for x in panels]) + 1, units)


def _draws(shares: tuple[Share, ...], by_cluster: bool) -> tuple[Ints, Ints]:
    """Each row's subject, and its set of the rows that depend on each other."""
    from scipy.sparse import coo_array, csgraph

    panels = [share.panel for share in shares]
    subject = _codes(panels, [x.id for x in panels])
    links = [subject, _codes(panels, [x.cluster if by_cluster else None for x in panels])]
    for share in (share for share in shares if share.units is not None):
        each = (share.units if x is share else np.full(len(x.terms), -1) for x in shares)
        links.append(np.concatenate([np.asarray(x) for x in each]))
    firsts = len(subject) * np.arange(1, len(links) + 2)
    rows = [np.flatnonzero(link >= 0) for link in links]
    ends = [first + link[own] for first, link, own in zip(firsts, links, rows, strict=False)]
    edges = np.concatenate(rows), np.concatenate(ends)
    graph = coo_array((np.ones(len(edges[0])), edges), (firsts[-1],) * 2)
    found = csgraph.connected_components(graph, directed=False)[1][: len(subject)]
    return subject, np.unique(found, return_inverse=True)[1]


def scored(bound: BoundModel, panel: Panel, known: Uncertainty) -> Influence:
    """That of a maximum's coordinates along its regular directions."""
    each = unit_scores(bound.near(known.theta), known.theta, known.regular) @ known.covariance
    subjects, units = bound.subject_units()
    terms, together = np.zeros((len(panel.ids), each.shape[1])), np.full(len(panel.ids), -1)
    weights = panel.grid.weights[subjects]
    weights = weights * (bound.n_subjects / weights.sum())
    if bound.clustered:
        weights, together[subjects] = 1 / np.bincount(units)[units], units
    terms[subjects] = each[units] * weights[:, None]
    return Influence.of(Share(panel, terms, together if bound.clustered else None))


def influence_of(fit: Maximum) -> Influence:
    """`scored`, where a fit has scores that sum to zero; otherwise only its covariance."""
    if fit.panel is None:
        return Influence((), fit.covariance("observed").covariance)
    if fit.origin or fit.uses_priors:
        with noting(silent=True):
            return Influence((), fit.sandwich.covariance)
    return scored(fit.bound, fit.panel, fit.uncertainty)
