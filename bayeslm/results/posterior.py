"""`Posterior`: draws from NUTS, and the ways into ArviZ."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslm import stack
from bayeslm.arrays import Array, Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError
from bayeslm.model.structure import Structure
from bayeslm.parallel import seeds, whole_number
from bayeslm.results import implied, predictive
from bayeslm.results.base import Result, describe
from bayeslm.results.cells import listing
from bayeslm.results.generation import whole_copies
from bayeslm.results.replication import Replicator
from bayeslm.results.uncertainty import check_level

if TYPE_CHECKING:
    import xarray as xr

_HIGHEST_R_HAT = 1.01
_LOWEST_ESS = 400
#: Draws behind the interval of a quantity that takes a pass over the data.
_INTERVAL_DRAWS = 500


class Posterior(Result):
    """Draws from the posterior, from `sample`."""

    def __init__(
        self,
        structure: Structure,
        panel: Panel | None,
        n_subjects: float,
        theta: Floats,
        stats: dict[str, Array],
    ) -> None:
        """``theta`` has the axes (chain, draw, parameter), and each of ``stats`` (chain, draw)."""
        super().__init__(structure, panel, "posterior", n_subjects)
        self._theta, self._stats = theta, stats

    def _thetas(self, most: int) -> Floats:
        flat = self._theta.reshape(self._theta.shape[0] * self._theta.shape[1], -1)
        return flat[np.linspace(0, len(flat) - 1, min(most, len(flat))).astype(int)]

    @cached_property
    def _draws(self) -> Floats:
        """With the axes (chain, draw, cell)."""
        chains, draws, _ = self._theta.shape
        return self._report(self._thetas(chains * draws)).reshape(chains, draws, -1)

    @cached_property
    def _values(self) -> Floats:
        return self._draws.mean(axis=(0, 1))

    @cached_property
    def _diagnostics(self) -> dict[str, Floats]:
        varying, found = ~self._cells.fixed, {}
        for name, values in stack.diagnostics(self._draws[..., varying]).items():
            found[name] = np.full(len(varying), np.nan)
            found[name][varying] = values
        return found

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst ``r_hat``, ``ess_bulk`` and ``ess_tail``, and the ``divergences``."""
        found = {name: pd.Series(values) for name, values in self._diagnostics.items()}
        worst = {name: float(x.max() if name == "r_hat" else x.min()) for name, x in found.items()}
        return worst | {"divergences": int(self._stats["diverging"].sum())}

    def _review(self) -> None:
        labels, found, worst = self._cells.labels(), self._diagnostics, self.diagnostics
        if worst["r_hat"] > _HIGHEST_R_HAT:
            self._warn(
                f"the chains disagree: R-hat is up to {worst['r_hat']:.3f}, for "
                f"{listing(labels[found['r_hat'] > _HIGHEST_R_HAT], 3)}; raise draws, or use "
                "fewer states"
            )
        if not worst["ess_bulk"] >= _LOWEST_ESS and self.n_params:
            low = ~(found["ess_bulk"] >= _LOWEST_ESS) & ~self._cells.fixed
            self._warn(
                f"the effective sample size (ESS) is as low as {worst['ess_bulk']:.0f}, for "
                f"{listing(labels[low], 3)}; raise draws until it is {_LOWEST_ESS}"
            )
        if worst["divergences"]:
            self._warn(
                f"there were divergences, in {worst['divergences']} of the draws, so the "
                "posterior may be "
                "biased; raise target_accept, or use firmer priors or fewer states"
            )

    def _lead(self, draws: Any = None) -> dict[str, Any]:
        chains, length, _ = self._theta.shape
        return {"chain": np.arange(chains), "draw": np.arange(length) if draws is None else draws}

    def _groups(self, data: bool) -> dict[str, xr.Dataset]:
        import xarray as xr

        stats = {name: (("chain", "draw"), values) for name, values in self._stats.items()}
        groups = {
            "posterior": self._cells.dataset(self._draws.copy(), **self._lead()),
            "sample_stats": xr.Dataset(stats, coords=self._lead()),
        }
        if data and self.panel is not None:
            groups["observed_data"] = predictive.observed_data(self._structure, self._read(None)[1])
        return groups

    @cached_property
    def idata(self) -> Any:
        """The groups ``posterior``, ``sample_stats`` and ``observed_data``, for ArviZ."""
        return stack.inference_data(self._groups(data=True))

    def to_arviz(
        self,
        log_likelihood: bool = False,
        predictive: bool = False,
        prior: bool = False,
        seed: int | None = None,
        draws: int = 400,
        *,
        varying: bool = False,
    ) -> Any:
        """A copy of `idata` with more groups, which are large and so made only on request.

        Parameters
        ----------
        log_likelihood
            One value for each subject, or each cluster in a multilevel model, for ``az.loo`` and
            ``az.compare``. A subject of weight 3 appears three times.
        predictive
            ``posterior_predictive``: replicates of ``observed_data``.
        prior
            ``prior`` and ``prior_predictive``.
        seed
            For the replicates and the prior draws.
        draws
            About how many replicates, and how many prior draws, to make.
        varying
            Leave out what the model fixes, such as structural zeros and reference categories, so
            that plots show no constants. An array with such cells gets one axis, ``<name>_cell``.
        """
        groups, draws = self._groups(data=True), whole_number("draws", draws, 1)
        if log_likelihood:
            groups["log_likelihood"] = self._log_likelihood()
        if predictive or prior:
            groups |= self._replicates(
                predictive, prior, np.random.default_rng(seeds(seed, 1)), draws
            )
        if varying:
            groups |= {
                x: self._cells.varying(groups[x]) for x in {"posterior", "prior"} & {*groups}
            }
        return stack.inference_data(groups)

    def _replicates(
        self, posterior: bool, prior: bool, rng: np.random.Generator, draws: int
    ) -> dict[str, xr.Dataset]:
        structure, reading = self._read(None)
        groups, (chains, length, _) = {}, self._theta.shape
        if posterior:
            kept = np.arange(0, length, max(1, chains * length // draws))
            groups["posterior_predictive"] = predictive.replicated_data(
                structure, reading, self._theta[:, kept], rng, self._lead(kept)
            )
        if prior:
            thetas = np.array([predictive.prior_draw(self._bound, rng) for _ in range(draws)])
            lead = {"chain": [0], "draw": np.arange(draws)}
            groups["prior"] = self._cells.dataset(self._report(thetas)[None], **lead)
            groups["prior_predictive"] = predictive.replicated_data(
                structure, reading, thetas[None], rng, lead
            )
        return groups

    def _log_likelihood(self) -> xr.Dataset:
        import xarray as xr

        bound, panel = self._bound, self._fitted_panel()
        subjects, units = bound.subject_units()
        if bound.clustered:
            assert panel.grid.cluster is not None and panel.grid.cluster_ids is not None
            clusters, example = np.unique(panel.grid.cluster[subjects], return_index=True)
            name, units, ids = "cluster_id", units[example], panel.grid.cluster_ids[clusters]
        else:
            copied = np.searchsorted(subjects, whole_copies(panel, subjects))
            name, units, ids = "subject", units[copied], panel.ids[subjects[copied]]
        values = np.array(
            [[bound.unit_loglik(theta)[units] for theta in chain] for chain in self._theta]
        )
        coords = {**self._lead(), name: np.arange(len(ids)), "id": (name, np.asarray(ids))}
        return xr.Dataset({"responses": (("chain", "draw", name), values)}, coords=coords)

    def predictive_check(
        self, draws: int = 200, level: float = 0.95, seed: int | None = None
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
        thetas = self._thetas(whole_number("draws", draws, 1))
        rng = np.random.default_rng(seeds(seed, 1))
        return predictive.check(Replicator(*self._read(None)), thetas, check_level(level), rng)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, deviation, equal-tailed interval and convergence figures."""
        draws = self._draws.reshape(-1, self._draws.shape[-1])
        lower, upper = predictive.limits(draws, check_level(level))
        sd = np.where(self._cells.fixed, 0.0, draws.std(axis=0, ddof=min(1, len(draws) - 1)))
        return self._cells.table(
            mean=self._values, sd=sd, lower=lower, upper=upper, **self._diagnostics
        )

    def _estimates(
        self, quantities: implied.Quantities, level: float, probability: bool, errors: str
    ) -> pd.DataFrame:
        if errors != "observed":
            raise ModelError("a posterior's intervals come from its draws; drop errors")
        labels, function = quantities
        values = function(self._thetas(_INTERVAL_DRAWS))
        lower, upper = predictive.limits(values, check_level(level))
        return labels.assign(estimate=values.mean(axis=0), lower=lower, upper=upper)

    def _shown(self) -> pd.DataFrame:
        return self.summary().round({"ess_bulk": 0, "ess_tail": 0})

    def _headline(self) -> list[str]:
        worst = self.diagnostics
        return [
            f"Posterior: {describe(self.model, self.n_subjects, self.n_params)}",
            f"{self._theta.shape[0]} chains of {self._theta.shape[1]} draws; R-hat at most "
            f"{worst['r_hat']:.3f}, "
            f"bulk ESS at least {worst['ess_bulk']:.0f}, divergences {worst['divergences']}",
        ]
