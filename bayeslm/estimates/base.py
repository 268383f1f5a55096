"""What a maximum and a set of posterior draws share."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.data.labels import match_levels
from bayeslm.data.panel import ROLES, SURVEY, Panel
from bayeslm.decoding.decoder import Decoder
from bayeslm.decoding.filtering import filtered, so_far
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.estimates import checks
from bayeslm.estimates.derived import Limits, Quantities
from bayeslm.estimates.reported import Cells
from bayeslm.hints import ErrorKind
from bayeslm.likelihood.binding import BoundModel, read_other
from bayeslm.likelihood.blocks import clustered
from bayeslm.likelihood.report import report
from bayeslm.model.encoding import with_encoding
from bayeslm.model.lookup import is_id
from bayeslm.model.observations import Observations
from bayeslm.model.structure import Structure
from bayeslm.pooling.laplace import Laplace, integrable, integrated
from bayeslm.pooling.unknown import completed

if TYPE_CHECKING:
    import xarray as xr

Method = Literal["ml", "map", "posterior"]
#: Posterior draws behind an average, and behind the search for the most probable path.
AVERAGED_DRAWS = 200
PATH_DRAWS = 50


def disorder(p: Floats) -> Floats:
    """The entropy of the probabilities on the last axis."""
    return np.asarray(-(p * np.log(np.maximum(p, 1e-300))).sum(axis=-1))


class Estimate:
    """A structure with values of theta, and the panel that they came from if that was kept.

    Figures are computed on first use. ``known`` supplies those that an estimator or a saved file
    already has, by their names here.
    """

    uses_priors: bool = True
    #: Its title, if it was built from other results and so is no plain maximum or posterior.
    origin: str | None = None

    def __init__(
        self,
        structure: Structure,
        panel: Panel | None,
        method: Method,
        n_subjects: float,
        warnings: list[str],
        known: Mapping[str, object],
    ) -> None:
        self.structure, self.model, self.panel = structure, structure.model, panel
        self.method: Method = method
        self.n_subjects = int(n_subjects) if float(n_subjects).is_integer() else n_subjects
        self.warnings = list(warnings)
        vars(self).update(known)

    def warn(self, *messages: str) -> None:
        for message in messages:
            self.warnings.append(message)
            warn(message)

    def thetas(self, most: int) -> Floats:
        """Up to ``most`` points that stand for the result, in rows."""
        raise NotImplementedError

    def spread(self, most: int) -> Floats:
        """`thetas`, with all the uncertainty of the group effects in them."""
        return self.thetas(most)

    def _among(self, structure: Structure, panel: Panel, most: int, afresh: bool) -> Floats:
        """`spread` for a panel, with NaN for the effects that its responses are to tell.

        Those are the effects of new groups, and of subjects: all if ``afresh``, and otherwise those
        who had no say in the fit.
        """
        theta, effects = np.split(self.spread(most), [structure.size], axis=1)
        effects = self.structure.effects.within(structure.effects, effects)
        for column, levels in structure.effects.levels.items():
            if is_id(panel, column):
                ids = panel.ids if afresh else panel.ids[panel.grid.weights == 0]
                structure.effects.of(column, effects)[:, match_levels(ids, levels.tolist())] = (
                    np.nan
                )
        points = np.hstack([theta, effects])
        return np.repeat(points, most // len(points), axis=0) if np.isnan(effects).any() else points

    def _is_other(self, panel: Panel) -> bool:
        return self.panel is None or panel.frame is not self.panel.frame

    def points(self, structure: Structure, observations: Observations, most: int) -> Floats:
        """What to average over for a panel."""
        panel = observations.panel
        afresh = self._is_other(panel) and not clustered(structure, observations)
        if not np.isnan(points := self._among(structure, panel, most, afresh)).any():
            return points
        return completed(BoundModel(structure, observations), panel, points)

    def filtered(self, decoder: Decoder, most: int) -> Floats:
        """The effects of subjects, and of new groups, are judged by the responses so far too."""
        structure, observations = decoder.structure, decoder.observations
        panel = observations.panel
        if not np.isnan(points := self._among(structure, panel, most, True)).any():
            return filtered(decoder, points)
        found, when = np.empty((len(decoder.cells), self.model.states)), panel.grid.occasion
        for occasion in np.unique(when[decoder.cells]):
            known = dataclasses.replace(observations, responses=so_far(observations, occasion))
            drawn, now = completed(BoundModel(structure, known), panel, points), when[decoder.cells]
            found[now == occasion] = filtered(decoder, drawn)[now == occasion]
        return found

    @cached_property
    def values(self) -> Floats:
        """The estimate of each cell."""
        raise NotImplementedError

    def intervals(
        self, quantities: Quantities, level: float, probability: bool | Limits, errors: ErrorKind
    ) -> pd.DataFrame:
        """The quantities' labels with the columns estimate, lower and upper."""
        raise NotImplementedError

    def headline(self) -> list[str]:
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    def shown(self) -> pd.DataFrame:
        """The summary as it is printed."""
        raise NotImplementedError

    @property
    def pooled(self) -> bool:
        return "imputations" in (self.origin or "")

    def refuse_built(self, what: str, mend: str) -> None:
        if self.origin:
            raise ModelError(
                f"{what} does not hold for a result of stepwise or pool, which no one likelihood "
                f"stands behind; {mend}"
            )

    def fitted_panel(self) -> Panel:
        if self.panel is None:
            raise DataError(
                "this result was saved without its data; give it the panel: load(path, panel)"
            )
        return self.panel

    def read(
        self, panel: Panel | None = None, weighted: bool = True
    ) -> tuple[Structure, Observations]:
        """The fitted panel or another, read with the fit's categories, scales and occasions."""
        if panel is None or panel is self.panel:
            # The fit has raised, and kept, whatever there is to say about its own panel.
            with noting(silent=True):
                return read_other(self.structure, self.fitted_panel(), weighted)
        return read_other(self.structure, panel, weighted)

    def responses(
        self, panel: Panel | None, weighted: bool = True
    ) -> tuple[Structure, Observations]:
        """`read`, for figures that depend on the panel's responses."""
        structure, observations = self.read(panel, weighted)
        if panel is not None and panel is not self.panel:
            for message in checks.unseen(structure, observations, self.loose()):
                warn(message)
        return structure, observations

    def loose(self) -> checks.Loose | None:
        """None if priors keep every probability above zero."""
        return None

    def decoder(self, panel: Panel | None) -> Decoder:
        structure, observations = self.responses(panel, weighted=False)
        return Decoder(structure, observations.to_last_row())

    @cached_property
    def bound(self) -> BoundModel:
        return integrated(BoundModel(*self.read()))

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.structure)

    @cached_property
    def roles(self) -> dict[str, str | None]:
        """The arguments of the fitted `Panel`."""
        return {role: getattr(self.fitted_panel(), role) for role in ROLES}

    @property
    def surveyed(self) -> bool:
        return any(self.roles[role] is not None for role in SURVEY)

    @cached_property
    def fingerprint(self) -> float:
        """The fitted panel's log-likelihood at the estimate, or at the first draw."""
        return float(self.bound.given.loglik(self.thetas(1)[0]))

    def report(self, thetas: Floats) -> Floats:
        """All the reported cells, as (row, cell)."""
        averaged = any(len(table.centre) for table in self.structure.tables)
        return self.cells.flatten(report(self.structure, thetas, self.bound if averaged else None))

    @cached_property
    def params(self) -> xr.Dataset:
        return with_encoding(self.cells.dataset(self.values.copy()), self.structure.schema)

    @cached_property
    def classified(self) -> tuple[Floats, Ints, Floats]:
        """Up to each subject's last response: the states' probabilities, occasion and weight."""
        decoder = Decoder(*self.read())
        p, grid = decoder.local(self.spread(AVERAGED_DRAWS)), decoder.observations.panel.grid
        return p, grid.occasion[decoder.cells], grid.weights[grid.subject_of(decoder.cells)]

    @cached_property
    def entropy(self) -> float:
        if self.model.states == 1:
            return 1.0
        p, _, weights = self.classified
        return float(1 - np.average(disorder(p), weights=weights) / np.log(self.model.states))

    def score(self, panel: Panel | None) -> float:
        structure, observations = self.responses(panel)
        if not len(observations.subjects):
            raise DataError("no subject in this panel has a response to score")
        bound, mend = BoundModel(structure, observations), "compare the models by LOO"
        bound = integrable(bound, observations.panel, "score", mend)
        thetas = self.thetas(AVERAGED_DRAWS * (1 if structure.effects else 5))
        each: Callable[[Floats], Floats] = bound.unit_loglik
        total = np.full(len(bound.unit_weights), -np.inf)
        if isinstance(bound, Laplace):
            middle, rng = thetas[len(thetas) // 2], np.random.default_rng(0)
            if self.method == "posterior":
                each = bound.truly(middle, rng, 1)
            elif self._is_other(observations.panel):
                # Whether the fit sums over lower peaks depends on a panel's size. A score must not.
                each = bound.truly(middle, rng, 8)
        for theta in thetas:
            total = np.logaddexp(total, each(theta))
        return float(bound.unit_weights @ (total - np.log(len(thetas))))

    def about_origin(self) -> list[str]:
        held = "; the uncertainty includes the first step's" * ("-step" in (self.origin or ""))
        return [f"{self.origin}{held}"] if self.origin else []

    def about_effects(self) -> list[str]:
        levels = self.structure.effects.levels
        groups = " and ".join(f"{len(x):,} groups of {column!r}" for column, x in levels.items())
        return [
            f"probabilities and means are a typical group's; summary() has the effects of {groups}"
        ] * bool(levels)

    def size(self) -> str:
        """The numbers of states, classes, subjects and parameters, in words."""
        model = self.model
        classes = f", {model.clusters.classes} classes" if model.clusters else ""
        states = f"{model.states} state{'s' * (model.states > 1)}"
        parameters = f"{self.structure.size} parameter{'s' * (self.structure.size != 1)}"
        return f"{states}{classes}, {self.n_subjects:,.10g} subjects, {parameters}"
