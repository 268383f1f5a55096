"""What a result in continuous time adds."""

from __future__ import annotations

import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.estimates.base import Estimate
from bayeslm.estimates.durations import Durations
from bayeslm.hints import Covariates, ErrorKind, Label, Over
from bayeslm.tables.ratios import ratios


class Timed:
    _estimate: Estimate

    def hazard_ratios(self, level: float = 0.95, errors: ErrorKind = "observed") -> pd.DataFrame:
        """What one more unit of each ``term`` multiplies a rate by, with limits and ``pvalue``.

        The rate is from ``state`` to ``outcome``. A posterior gives its median.
        """
        return ratios(self._estimate, "hazard", level, errors)

    def sojourn(
        self,
        covariates: Covariates | None = None,
        level: float = 0.95,
        *,
        errors: ErrorKind = "observed",
        effects: Over = "typical",
    ) -> pd.DataFrame:
        """The mean length of one stay in each ``state`` that can be left, with an interval.

        With breaks, it is what each period's rates would give if they lasted. The arguments are
        those of `probabilities_at`.
        """
        return Durations(self._estimate, covariates, level, errors, effects).sojourn()

    def time_in_states(
        self,
        horizon: ArrayLike,
        covariates: Covariates | None = None,
        level: float = 0.95,
        *,
        since: Label = None,
        errors: ErrorKind = "observed",
        effects: Over = "typical",
    ) -> pd.DataFrame:
        """The time that somebody in ``from_state`` can expect to spend in ``to_state``.

        It counts all stays within a span of time, or several: ``horizon``. The other arguments are
        those of `probabilities_at`.
        """
        durations = Durations(self._estimate, covariates, level, errors, effects, since)
        return durations.time_in_states(horizon)

    def survival(
        self,
        elapsed: ArrayLike,
        covariates: Covariates | None = None,
        level: float = 0.95,
        *,
        since: Label = None,
        errors: ErrorKind = "observed",
        effects: Over = "typical",
    ) -> pd.DataFrame:
        """The chance that somebody in ``from_state`` is in no exact state after a span of time.

        In a model without exact states, it is that of being in no absorbing one. The arguments are
        those of `probabilities_at`.
        """
        return Durations(self._estimate, covariates, level, errors, effects, since).survival(
            elapsed
        )
