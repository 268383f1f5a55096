"""Draws from a posterior, with their diagnostics and their groups for ArviZ."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.arrays import Array, Floats, Ints
from bayeslm.data.panel import Panel
from bayeslm.decoding.decoder import states_given_gaps
from bayeslm.errors import ModelError
from bayeslm.estimates import evidence
from bayeslm.estimates.base import Estimate
from bayeslm.estimates.derived import Limits, Quantities
from bayeslm.estimates.evidence import Evidence
from bayeslm.estimates.pointwise import left_out, pointwise
from bayeslm.estimates.reported import listing
from bayeslm.estimates.standard_errors import check_level, limits
from bayeslm.hints import ErrorKind
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.symmetry import Symmetry
from bayeslm.model.structure import Structure
from bayeslm.parallel import one_blas_thread
from bayeslm.pooling.laplace import integrable
from bayeslm.simulation import predictive
from bayeslm.simulation.generator import refuse_design
from bayeslm.simulation.replicates import Replicator

if TYPE_CHECKING:
    import xarray as xr

_HIGHEST_R_HAT = 1.01
_LOWEST_ESS, _USELESS_ESS = 400, 20
_ROUGH_EVIDENCE = 0.3
#: Draws behind the interval of a quantity that takes a pass over the data.
_INTERVAL_DRAWS = 500


def one_mode(draws: int, loglik: float = np.nan) -> pd.DataFrame:
    return pd.DataFrame([{"share": 1.0, "se": 0.0, "loglik": loglik, "draws": draws}])


class Draws(Estimate):
    """``theta`` holds points, as (chain, draw, parameter). Each of ``stats`` is (chain, draw)."""

    #: If the draws are from a user's PyMC model, whose priors are unknown: its other variables.
    own: xr.Dataset | None = None

    def __init__(
        self,
        structure: Structure,
        panel: Panel | None,
        n_subjects: float,
        theta: Floats,
        stats: dict[str, Array],
        warnings: list[str],
        known: Mapping[str, object],
    ) -> None:
        super().__init__(structure, panel, "posterior", n_subjects, warnings, known)
        self.theta, self.stats = theta, stats

    @property
    def flat(self) -> Floats:
        """With the axes (draw, parameter), chain after chain."""
        return self.theta.reshape(self.theta.shape[0] * self.theta.shape[1], -1)

    def thetas(self, most: int) -> Floats:
        flat = self.flat
        if "mode" in self.stats:
            flat = flat[np.argsort(self.stats["mode"].ravel(), kind="stable")]
        return flat[np.linspace(0, len(flat) - 1, min(most, len(flat))).astype(int)]

    @cached_property
    def modes(self) -> pd.DataFrame:
        """Unless the sampler says more, all the draws count as one."""
        return one_mode(len(self.flat))

    @cached_property
    def divergences(self) -> int:
        """With several modes, they include those among the draws that were thinned away."""
        return int(self.stats["diverging"].sum())

    @property
    def sampled_prior(self) -> Floats:
        """Each draw's log prior density, before it was renumbered."""
        stored = self.stats.get("sampled_prior")
        return evidence.log_prior(self.bound, self.flat) if stored is None else stored.ravel()

    @cached_property
    def integral(self) -> Evidence:
        """The evidence under the priors as they are stated, which may not integrate to one."""
        if not self.structure.size:
            return Evidence(self.bound.loglik(self.flat[0]), 0.0)
        integrate = evidence.Integrator(self.bound, np.random.default_rng(0))
        return integrate(self.flat, self.sampled_prior)

    @cached_property
    def log_evidence(self) -> Evidence:
        self._check_priors("pm.sample_smc")
        self.refuse_built("the evidence", "sample the whole model on one panel")
        refuse_design(self.fitted_panel(), "the evidence", "compare fits by BIC")
        if self.structure.effects:
            self._check_effects()
        if self.worst["ess_bulk"] < _USELESS_ESS:
            raise ModelError(
                f"the chains have not explored the posterior (ESS {self.worst['ess_bulk']:.0f}), "
                "so they cannot give its evidence; raise draws, or use firmer priors"
            )
        with one_blas_thread():
            found = evidence.normalised(self.bound, self.integral, np.random.default_rng(0))
        if not found.se < _ROUGH_EVIDENCE:
            self.warn(f"the log evidence has a Monte Carlo error of {found.se:.2g}; raise draws")
        return found

    @cached_property
    def draws(self) -> Floats:
        """With the axes (chain, draw, cell)."""
        return self.report(self.flat).reshape(*self.theta.shape[:2], -1)

    @cached_property
    def values(self) -> Floats:
        return self.draws.mean(axis=(0, 1))

    @property
    def sd(self) -> Floats:
        draws = self.draws.reshape(-1, self.draws.shape[-1])
        return np.where(self.cells.fixed, 0.0, draws.std(axis=0, ddof=min(1, len(draws) - 1)))

    @cached_property
    def diagnostics(self) -> dict[str, Floats]:
        """R-hat and the effective sample sizes of each cell."""
        varying, found = ~self.cells.fixed, {}
        for name, values in compat.diagnostics(self.draws[..., varying]).items():
            found[name] = np.full(len(varying), np.nan)
            found[name][varying] = values
        return found

    @property
    def worst(self) -> dict[str, float]:
        found = {name: pd.Series(values) for name, values in self.diagnostics.items()}
        worst = {name: float(x.max() if name == "r_hat" else x.min()) for name, x in found.items()}
        return worst | {"divergences": self.divergences}

    def review(self) -> None:
        """Warn of poor convergence."""
        labels, found, worst = self.cells.labels(), self.diagnostics, self.worst
        if worst["r_hat"] > _HIGHEST_R_HAT:
            self.warn(
                f"the chains disagree: R-hat is up to {worst['r_hat']:.3f}, for "
                f"{listing(labels[found['r_hat'] > _HIGHEST_R_HAT], 3)}; raise draws, or use "
                "fewer states"
            )
        if not worst["ess_bulk"] >= _LOWEST_ESS and self.structure.size:
            low = ~(found["ess_bulk"] >= _LOWEST_ESS) & ~self.cells.fixed
            self.warn(
                f"the effective sample size (ESS) is as low as {worst['ess_bulk']:.0f}, for "
                f"{listing(labels[low], 3)}; raise draws until it is {_LOWEST_ESS}"
            )
        if worst["divergences"]:
            self.warn(
                f"there were divergences, in {worst['divergences']} of the draws, so the posterior "
                "may be biased; raise target_accept, or use firmer priors or fewer states"
            )

    def lead(self, draws: Ints | None = None) -> dict[str, Ints]:
        chains, length, _ = self.theta.shape
        return {"chain": np.arange(chains), "draw": np.arange(length) if draws is None else draws}

    def groups(self, data: bool) -> dict[str, xr.Dataset]:
        import xarray as xr

        stats = {name: (("chain", "draw"), values) for name, values in self.stats.items()}
        groups = {
            "posterior": self.cells.dataset(self.draws.copy(), **self.lead()),
            "sample_stats": xr.Dataset(stats, coords=self.lead()),
        }
        for name, variable in () if self.own is None else self.own.data_vars.items():
            posterior = groups["posterior"]
            shared = [dim for dim in variable.coords if dim in posterior.coords]
            groups["posterior"] = posterior.assign({name: variable.drop_vars(shared)})
        if data and self.panel is not None:
            groups["observed_data"] = predictive.observed_data(self.structure, self.read()[1])
        return groups

    def replicates(
        self, posterior: bool, prior: bool, rng: np.random.Generator, draws: int
    ) -> dict[str, xr.Dataset]:
        replicator = Replicator(*self.read(), same_gaps=True)
        states = states_given_gaps(replicator)
        groups, (chains, length, _) = {}, self.theta.shape
        if posterior:
            kept = np.arange(0, length, max(1, chains * length // draws))
            groups["posterior_predictive"] = predictive.replicated_data(
                replicator, states, self.theta[:, kept], rng, self.lead(kept)
            )
        if prior:
            self._check_priors("pm.sample_prior_predictive")
            thetas = np.array([predictive.prior_draw(self.bound, rng) for _ in range(draws)])
            lead = {"chain": np.arange(1), "draw": np.arange(draws)}
            groups["prior"] = self.cells.dataset(self.report(thetas)[None], **lead)
            groups["prior_predictive"] = predictive.replicated_data(
                replicator, states, thetas[None], rng, lead
            )
        return groups

    def _check_priors(self, instead: str) -> None:
        if self.own is not None:
            raise ModelError(
                f"the priors of these draws are in your PyMC model; use {instead} on it"
            )

    def _check_effects(self) -> None:
        integrable(self.bound, self.fitted_panel(), "the evidence", "compare the models by LOO")
        sizes = {Symmetry(Labeller(self.bound, effects=x)).size for x in (True, False)}
        if len(sizes) > 1:
            raise ModelError(
                "these group effects are against the lowest state or class, which ties the model "
                "to an order that the evidence cannot count; compare the models by LOO"
            )

    def log_prior(self) -> xr.Dataset:
        """The log prior density of each parameter's values."""
        import xarray as xr

        self._check_priors("pm.stats.compute_log_prior")
        densities = np.moveaxis(self.structure.log_priors(self.theta), -1, 0)
        data = {
            x: (("chain", "draw"), y) for x, y in zip(self.structure.priors, densities, strict=True)
        }
        return xr.Dataset(data, coords=self.lead())

    def log_likelihood(self, column: str | None = None) -> xr.Dataset:
        import xarray as xr

        self.refuse_built("LOO", "sample the whole model on one panel")
        bound, panel = self.bound.given, self.fitted_panel()
        values, axis, ids = pointwise(bound, panel, self.flat, column)
        coords = {**self.lead(), axis: np.arange(len(ids)), "id": (axis, np.asarray(ids))}
        data = ("chain", "draw", axis), values.reshape(*self.theta.shape[:2], -1)
        about = {"left_out": left_out(bound, panel, column)}
        return xr.Dataset({"responses": data}, coords, about)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        lower, upper = limits(self.draws.reshape(-1, self.draws.shape[-1]), check_level(level))
        return self.cells.table(
            mean=self.values, sd=self.sd, lower=lower, upper=upper, **self.diagnostics
        )

    def check_errors(self, errors: ErrorKind) -> None:
        if errors != "observed":
            raise ModelError("a posterior's intervals come from its draws; drop errors")

    def intervals(
        self, quantities: Quantities, level: float, probability: bool | Limits, errors: ErrorKind
    ) -> pd.DataFrame:
        self.check_errors(errors)
        labels, function = quantities
        values = function(self.thetas(_INTERVAL_DRAWS))
        lower, upper = limits(values, check_level(level))
        return labels.assign(estimate=values.mean(axis=0), lower=lower, upper=upper)

    def shown(self) -> pd.DataFrame:
        return self.summary().round({"ess_bulk": 0, "ess_tail": 0})

    def headline(self) -> list[str]:
        worst, (chains, draws, _) = self.worst, self.theta.shape
        return [
            f"{'Pseudo-posterior' if self.surveyed else 'Posterior'}: {self.size()}",
            *self.about_origin(),
            *["its spread is corrected to the survey design"]
            * (self.surveyed and self.own is None),
            f"{chains} chains of {draws} draws; R-hat at most {worst['r_hat']:.3f}, "
            f"bulk ESS at least {worst['ess_bulk']:.0f}, divergences {worst['divergences']}",
            *self._about_modes(),
        ]

    def _about_modes(self) -> list[str]:
        held = self.modes[self.modes["draws"] > 0]
        shares = ", ".join(f"{share:.1%}" for share in held["share"])
        return [
            f"{len(held)} modes hold {shares} of it; R-hat is within each, and means are over all"
        ] * (len(held) > 1)
