"""What a `Fit` and a `Posterior` share."""

from __future__ import annotations

import os
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm import display
from bayeslm.arrays import Floats
from bayeslm.data.panel import Panel
from bayeslm.decoding import anytime, forecasts
from bayeslm.decoding.decoder import Decoder, probability_columns
from bayeslm.errors import ModelError
from bayeslm.estimates import base, derived
from bayeslm.estimates.base import Estimate, Method
from bayeslm.estimates.durations import Durations, lengths_of, timing_of
from bayeslm.estimates.settings import probabilities_at
from bayeslm.hints import Covariates, Decoding, ErrorKind, Frame, Group, Label, Moments, Over, Seed
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.parallel import seeds, whole_number
from bayeslm.parameters.priors import Prior
from bayeslm.results.tabled import Tabled
from bayeslm.results.timed import Timed
from bayeslm.tables import page
from bayeslm.tables.prevalence import observed_shares

if TYPE_CHECKING:
    import xarray as xr

Inner = TypeVar("Inner", bound=Estimate, covariant=True)


class Result(Tabled, Timed, Generic[Inner]):
    """A model with estimates.

    Attributes
    ----------
    model : LatentMarkov
    panel : Panel or None
        The fitted panel; None if the result was saved without its data.
    method : str
        ``"ml"``, ``"map"`` or ``"posterior"``.
    n_params : int
        The number of free parameters.
    n_subjects : float
        The total weight of the subjects with at least one response.
    warnings : list of str
        The doubts that were raised about this result.
    """

    _estimate: Inner

    def __init__(self, estimate: Inner) -> None:
        self._estimate = estimate
        self.model = cast(LatentMarkov, estimate.model)
        self.panel: Panel | None = estimate.panel
        self.method: Method = estimate.method
        self.n_params: int = estimate.structure.size
        self.n_subjects: float = estimate.n_subjects
        self.warnings: list[str] = estimate.warnings

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def params(self) -> xr.Dataset:
        """The estimates, labelled; for a posterior, the means."""
        return self._estimate.params

    @property
    def priors(self) -> dict[str, Prior]:
        """Each parameter's prior. Maximum likelihood uses none of them."""
        return self._estimate.structure.priors

    def _points(self, decoder: Decoder, most: int) -> Floats:
        return self._estimate.points(decoder.structure, decoder.observations, most)

    def decode(self, panel: Panel | None = None, method: Decoding = "viterbi") -> pd.DataFrame:
        """Each subject's state at each occasion, up to its last row.

        Parameters
        ----------
        panel
            The fitted panel by default, or new subjects.
        method
            ``"viterbi"``: the most probable whole path, with any classes summed out. ``"local"``:
            the most probable state at each occasion. ``"filter"``: the same, given only the
            responses up to that occasion.

        Returns
        -------
        pandas.DataFrame
            The panel's id and time, ``state``, and each state's probability given those
            responses, ``p_1`` to ``p_k``. A posterior averages over its draws.
        """
        if method not in get_args(Decoding):
            raise ModelError(f'method must be "viterbi", "local" or "filter", not {method!r}')
        decoder = self._estimate.decoder(panel)
        if method == "filter":
            local = self._estimate.filtered(decoder, base.AVERAGED_DRAWS)
        else:
            local = decoder.local(self._points(decoder, base.AVERAGED_DRAWS))
        state = local.argmax(1)
        if method == "viterbi":
            state = decoder.viterbi(self._points(decoder, base.PATH_DRAWS))
        return decoder.frame({"state": state + 1, **probability_columns(local)})

    def sample_paths(
        self, draws: int = 100, panel: Panel | None = None, seed: Seed = None
    ) -> pd.DataFrame:
        """Whole paths, drawn given the responses: columns id, time, ``draw`` and ``state``.

        A posterior uses another of its draws for each, so that they hold its uncertainty too.
        """
        decoder = self._estimate.decoder(panel)
        thetas = self._points(decoder, whole_number("draws", draws, 1))
        rng = np.random.default_rng(seeds(seed, 1))
        states = [decoder.sampled(thetas[draw % len(thetas)], rng) + 1 for draw in range(draws)]
        columns = {
            "draw": np.repeat(np.arange(draws), len(decoder.cells)),
            "state": np.concatenate(states),
        }
        return decoder.frame(columns, np.tile(decoder.cells, draws))

    def classify(self, panel: Panel | None = None) -> pd.DataFrame:
        """Each cluster's most probable ``class``, and its probabilities ``p_1`` to ``p_m``.

        Without a cluster column there is a row for each subject, and with changing classes one
        for each occasion.
        """
        if self.model.clusters is None:
            raise ModelError("the model has no classes; add clusters=Clusters(...), or use decode")
        decoder = self._estimate.decoder(panel)
        return decoder.class_frame(self._points(decoder, base.AVERAGED_DRAWS))

    def forecast(
        self,
        steps: int = 1,
        panel: Panel | None = None,
        future: Frame | None = None,
        seed: Seed = None,
        *,
        at: Moments | None = None,
    ) -> pd.DataFrame:
        """The states and responses of the ``steps`` occasions after each subject's last row.

        Parameters that vary by time keep their last values.

        Parameters
        ----------
        steps
            How many occasions to look ahead. Under `Rates` on visits, each is one unit of time.
        panel
            The fitted panel by default, or new subjects.
        future
            A frame with the id and time columns and the future values of the covariates that
            change within subjects. Constant covariates carry over by themselves. Under `Rates` on
            visits all do, until a row of ``future`` replaces them from its time on.
        seed
            For models in which a response is also a covariate, whose futures are simulated.
        at
            Under `Rates`, in place of ``steps``: a value of the time column, a list of them, or a
            frame with the id and time columns. A time between two visits is judged by all of them.

        Returns
        -------
        pandas.DataFrame
            Id, time, ``step``, the most probable ``state``, ``p_1`` to ``p_k``, and for each item
            the probabilities ``<item>_<level>``, or its mean. A name that is taken gets
            ``response_`` in front. Items that do not show an exact state are given survival.
        """
        structure, observations = self._estimate.responses(panel, weighted=False)
        rng = np.random.default_rng(seeds(seed, 1))
        steps = whole_number("steps", steps, 1)
        points = self._estimate.points(structure, observations, base.AVERAGED_DRAWS)
        if at is not None and timing_of(structure, "at") and steps != 1:
            raise ModelError("give either steps or at")
        if at is not None or (structure.timing and observations.panel.align == "visits"):
            return anytime.forecast_at(structure, observations, points, steps, at, future)
        return forecasts.forecast(structure, observations, points, steps, future, rng)

    def score(self, panel: Panel | None = None) -> float:
        """A panel's total log-likelihood.

        For a posterior, each subject's (or cluster's) likelihood is averaged over the draws first.
        Under a group term every group counts as new, and its effects are integrated out.
        """
        return self._estimate.score(panel)

    def state_shares(
        self,
        level: float = 0.95,
        panel: Panel | None = None,
        *,
        errors: ErrorKind = "observed",
        group: Group = None,
        elapsed: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The share that the model puts in each state at each time, with an interval.

        It is averaged over the covariates of the subjects whose rows reach that time. Under
        `Dropout` it is the share if nobody left: everybody counts up to the last time, with their
        last known covariates. Where lagged responses drive the transitions, it comes from 20,000
        simulated subjects. ``errors`` is as in `Fit.standard_errors`. A ``group`` of a column in
        ``by`` keeps to its subjects. Group effects are averaged over their normal distribution.

        Under `Rates`, it can be after some ``elapsed`` spans of time from each subject's first row,
        as it is by default on visits. Everybody then counts, with their last known covariates,
        and the column ``observed`` has the shares that the visits near that time show.
        """
        structure, observations = self._estimate.read(panel)
        middle = self._estimate.thetas(base.AVERAGED_DRAWS).mean(axis=0)
        spans = None
        if elapsed is not None and timing_of(structure, "elapsed"):
            spans = lengths_of("elapsed", elapsed, structure.schema.dial)
        elif structure.timing and observations.panel.align == "visits":
            spans = derived.follow_up(observations)
        shares = derived.state_shares(structure, observations, middle, group, spans)
        if spans is None:
            return self._estimate.intervals(shares, level, True, errors)
        table = self._estimate.intervals(shares, level, derived.Limits(0.0, 1.0), errors)
        if not len(observations.subjects):
            return table.assign(observed=np.nan)
        decoder = Decoder(structure, observations)
        seen = observed_shares(decoder, self._points(decoder, base.PATH_DRAWS), spans, group)
        return table.assign(observed=seen.ravel())

    def probabilities_at(
        self,
        covariates: Covariates | None = None,
        of: str = "transition",
        level: float = 0.95,
        *,
        errors: ErrorKind = "observed",
        effects: Over = "typical",
        elapsed: ArrayLike | None = None,
        since: Label = None,
    ) -> pd.DataFrame:
        """Transition (or other) probabilities at chosen covariate values, with intervals.

        Parameters
        ----------
        covariates
            A frame with one setting in each row, or a dictionary of values to cross, such as
            ``{"age": [30, 60], "sex": "f"}``. Covariates left out are held at their mean, and
            factors at their most common level. A lag is named as in the formula: ``"lag(y)"``.
            The column of a group term picks groups: ``{"school": [3, 7]}``.
        of
            ``"transition"``, ``"rate"``, ``"initial"``, ``"cluster"`` or ``"response_<item>"``.
        level
            The intervals' coverage.
        errors
            As in `Fit.standard_errors`.
        effects
            For the group terms whose groups are not picked: ``"typical"`` sets their effects to
            zero, and ``"population"`` averages over their normal distribution.
        elapsed
            Under `Rates`, the span of time that the transitions take, or several; by default 1.
        since
            With breaks, the time at which that span begins. Without it, each period's rates are
            taken to last.
        """
        timed = elapsed is not None or since is not None
        if timed and of != "transition":
            raise ModelError(f"elapsed and since are for transitions, not for {of!r}")
        if timed or of == "rate" or (of == "transition" and self._estimate.structure.timing):
            durations = Durations(self._estimate, covariates, level, errors, effects, since)
            return durations.rates() if of == "rate" else durations.probabilities(elapsed)
        observations = cache(lambda: self._estimate.read()[1])
        quantities, probability = probabilities_at(
            self._estimate.structure, of, covariates, observations, effects
        )
        return self._estimate.intervals(quantities, level, probability, errors)

    def save(
        self, path: str | os.PathLike[str], data: bool = True, overwrite: bool = False
    ) -> None:
        """Write one netCDF file, which `load` reads.

        Parameters
        ----------
        path
            The file. A failure on the way leaves any earlier one whole.
        data
            Keep the panel's columns that the model uses. Without them the file holds nothing
            about any one subject, so a model with effects by subject must keep them.
        overwrite
            Replace a file that is not a saved result. Earlier results are always replaced.
        """
        from bayeslm.storage import contents  # HDF5 is slow to import

        contents.save(self._estimate, Path(path).expanduser(), data, overwrite)

    def report(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write one HTML page with the model, the data's size, warnings, tables and plots.

        It needs no other file. ``overwrite`` is as in `save`, for a file that is not a report.
        """
        # The one call against the order of the folders: the plots in it take a result.
        import_module("bayeslm.reports.page").write(self, Path(path).expanduser(), overwrite)

    def _printed(self) -> tuple[list[str], list[display.Section]]:
        sections = page.sections(self._estimate)
        return page.about(self._estimate), sections

    def __repr__(self) -> str:
        return display.page_as_text(*self._printed())

    def _repr_html_(self) -> str:
        return display.page_as_html(*self._printed())


def estimate_of(result: Result[Inner]) -> Inner:
    """What lies behind a result, for the rest of the library."""
    return result._estimate


def checked_estimate(result: object, user: str) -> Estimate:
    """`estimate_of`, for what a function called ``user`` was given."""
    if not isinstance(result, Result):
        raise ModelError(
            f"{user} takes results of fit_ml, fit_map or sample, not {type(result).__name__}"
        )
    return estimate_of(result)
