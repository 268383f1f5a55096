"""`Posterior`: draws from NUTS, and the ways into ArviZ."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.estimates.draws import Draws
from bayeslm.estimates.evidence import Evidence
from bayeslm.estimates.standard_errors import check_level
from bayeslm.hints import Seed
from bayeslm.parallel import seeds, whole_number
from bayeslm.parameters.priors import Prior
from bayeslm.results.base import Result
from bayeslm.simulation.predictive import check
from bayeslm.simulation.replicates import Replicator


class Posterior(Result[Draws]):
    """Draws from the posterior, from `sample` or `as_posterior`."""

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst ``r_hat``, ``ess_bulk`` and ``ess_tail``, and the ``divergences``."""
        return self._estimate.worst

    @property
    def priors(self) -> dict[str, Prior]:
        """Each parameter's prior. It is empty after `as_posterior`, which cannot know them."""
        return super().priors if self._estimate.own is None else {}

    @property
    def modes(self) -> pd.DataFrame:
        """The distinct modes that were explored, largest first and numbered from 1.

        Each has its ``share`` of the posterior, that share's Monte Carlo error ``se``, the
        ``loglik`` at its top, and its number of ``draws``. With several, the statistic ``mode`` in
        `idata` says which one each draw is from.
        """
        table = self._estimate.modes
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="mode"))

    def log_evidence(self) -> Evidence:
        """The log marginal likelihood, over all labellings and modes, by bridge sampling.

        It depends on the priors far more than any estimate does.
        """
        return self._estimate.log_evidence

    @cached_property
    def idata(self) -> compat.InferenceData:
        """The groups ``posterior``, ``sample_stats`` and ``observed_data``, for ArviZ."""
        return compat.inference_data(self._estimate.groups(data=True))

    def to_arviz(
        self,
        log_likelihood: bool | str = False,
        predictive: bool = False,
        prior: bool = False,
        seed: Seed = None,
        draws: int = 400,
        *,
        log_prior: bool = False,
        varying: bool = False,
    ) -> compat.InferenceData:
        """A copy of `idata` with more groups, which are large and so made only on request.

        Parameters
        ----------
        log_likelihood
            One value for each subject, or each cluster in a multilevel model, for ``az.loo`` and
            ``az.compare``. A subject of weight 3 appears three times. The column of a group term
            gives one value for each of its groups. The attribute ``left_out`` says what LOO then
            leaves out.
        predictive
            ``posterior_predictive``: replicates of ``observed_data``.
        prior
            ``prior`` and ``prior_predictive``.
        seed
            For the replicates and the prior draws.
        draws
            About how many replicates, and how many prior draws, to make.
        log_prior
            Each parameter's log prior density. With ``log_likelihood``, ArviZ's ``psense`` then
            checks how much the results depend on the priors.
        varying
            Leave out what the model fixes, such as structural zeros and reference categories, so
            that plots show no constants. An array with such cells gets one axis, ``<name>_cell``.
        """
        groups, draws = self._estimate.groups(data=True), whole_number("draws", draws, 1)
        if log_likelihood:
            column = log_likelihood if isinstance(log_likelihood, str) else None
            groups["log_likelihood"] = self._estimate.log_likelihood(column)
        if log_prior:
            groups["log_prior"] = self._estimate.log_prior()
        if predictive or prior:
            groups |= self._estimate.replicates(
                predictive, prior, np.random.default_rng(seeds(seed, 1)), draws
            )
        if varying:
            groups |= {
                x: self._estimate.cells.varying(groups[x])
                for x in {"posterior", "prior"} & {*groups}
            }
        return compat.inference_data(groups)

    def predictive_check(
        self, draws: int = 200, level: float = 0.95, seed: Seed = None
    ) -> pd.DataFrame:
        """Observed response shares by wave, and wave-to-wave moves, beside their replicates.

        Returns
        -------
        pandas.DataFrame
            One row for each ``check`` (``share``, ``move``; for numeric items ``mean``, ``sd`` and
            ``autocorrelation``), ``item``, ``time``, ``from_level`` and ``level``, with the
            ``observed`` value, the replicates' ``mean``, ``lower`` and ``upper``, and the share of
            replicates above the observed value, ``p_above``.
        """
        thetas = self._estimate.thetas(whole_number("draws", draws, 1))
        rng = np.random.default_rng(seeds(seed, 1))
        return check(Replicator(*self._estimate.read()), thetas, check_level(level), rng)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, deviation, equal-tailed interval and convergence figures."""
        return self._estimate.summary(level)
