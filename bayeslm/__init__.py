"""Latent Markov models for panel data: maximum likelihood, MAP and the full posterior."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Names load on first use, so that nobody waits for libraries that their work does not need.
_HOMES = {
    "analysis.bootstrapping": ["Bootstrap", "bootstrap", "bootstrap_lr_test"],
    "analysis.comparison": ["compare_estimates"],
    "analysis.dependence": ["residuals"],
    "analysis.patterns": ["goodness_of_fit"],
    "analysis.hypotheses": ["HypothesisTest"],
    "analysis.ratio": ["lr_test"],
    "analysis.selection": ["Selection", "select"],
    "simulation.simulate": ["simulate"],
    "analysis.wald": ["wald_test"],
    "bayes.foreign": ["as_posterior"],
    "bayes.mode": ["fit_map"],
    "bayes.model": ["build"],
    "bayes.nuts": ["sample"],
    "bayes.op": ["forward_logp"],
    "data.panel": ["Panel"],
    "estimates.evidence": ["Evidence"],
    "files.read": ["read_panel"],
    "errors": ["DataError", "FitWarning", "ModelError"],
    "ml.fit": ["fit_ml"],
    "model.latent_markov": ["LatentMarkov"],
    "families.categorical": ["Categorical"],
    "chains.clusters": ["Clusters"],
    "families.gaussian": ["Gaussian"],
    "chains.initial": ["Initial"],
    "families.known": ["Known"],
    "families.negative_binomial": ["NegativeBinomial"],
    "families.marginal": ["Marginal"],
    "families.missingness": ["Dropout", "Missingness"],
    "chains.nested": ["Nested"],
    "families.poisson": ["Poisson"],
    "families.ordinal": ["Ordinal", "Rasch"],
    "parameters.priors": ["Prior"],
    "chains.rates": ["Rates"],
    "chains.transition": ["Transition"],
    "results.fit": ["Fit"],
    "results.posterior": ["Posterior"],
    "results.loading": ["load"],
    "steps.imputations": ["pool"],
    "steps.outcomes": ["Distal", "distal"],
    "steps.stepwise": ["stepwise"],
}
_HOME = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME)

if TYPE_CHECKING:
    from bayeslm import datasets as datasets
    from bayeslm import plots as plots
    from bayeslm.analysis.bootstrapping import Bootstrap as Bootstrap
    from bayeslm.analysis.bootstrapping import bootstrap as bootstrap
    from bayeslm.analysis.bootstrapping import bootstrap_lr_test as bootstrap_lr_test
    from bayeslm.analysis.comparison import compare_estimates as compare_estimates
    from bayeslm.analysis.dependence import residuals as residuals
    from bayeslm.analysis.hypotheses import HypothesisTest as HypothesisTest
    from bayeslm.analysis.patterns import goodness_of_fit as goodness_of_fit
    from bayeslm.analysis.ratio import lr_test as lr_test
    from bayeslm.analysis.selection import Selection as Selection
    from bayeslm.analysis.selection import select as select
    from bayeslm.analysis.wald import wald_test as wald_test
    from bayeslm.bayes.foreign import as_posterior as as_posterior
    from bayeslm.bayes.mode import fit_map as fit_map
    from bayeslm.bayes.model import build as build
    from bayeslm.bayes.nuts import sample as sample
    from bayeslm.bayes.op import forward_logp as forward_logp
    from bayeslm.chains.clusters import Clusters as Clusters
    from bayeslm.chains.initial import Initial as Initial
    from bayeslm.chains.nested import Nested as Nested
    from bayeslm.chains.rates import Rates as Rates
    from bayeslm.chains.transition import Transition as Transition
    from bayeslm.data.panel import Panel as Panel
    from bayeslm.errors import DataError as DataError
    from bayeslm.errors import FitWarning as FitWarning
    from bayeslm.errors import ModelError as ModelError
    from bayeslm.estimates.evidence import Evidence as Evidence
    from bayeslm.families.categorical import Categorical as Categorical
    from bayeslm.families.gaussian import Gaussian as Gaussian
    from bayeslm.families.known import Known as Known
    from bayeslm.families.marginal import Marginal as Marginal
    from bayeslm.families.missingness import Dropout as Dropout
    from bayeslm.families.missingness import Missingness as Missingness
    from bayeslm.families.negative_binomial import NegativeBinomial as NegativeBinomial
    from bayeslm.families.ordinal import Ordinal as Ordinal
    from bayeslm.families.ordinal import Rasch as Rasch
    from bayeslm.families.poisson import Poisson as Poisson
    from bayeslm.files.read import read_panel as read_panel
    from bayeslm.ml.fit import fit_ml as fit_ml
    from bayeslm.model.latent_markov import LatentMarkov as LatentMarkov
    from bayeslm.parameters.priors import Prior as Prior
    from bayeslm.results.fit import Fit as Fit
    from bayeslm.results.loading import load as load
    from bayeslm.results.posterior import Posterior as Posterior
    from bayeslm.simulation.simulate import simulate as simulate
    from bayeslm.steps.imputations import pool as pool
    from bayeslm.steps.outcomes import Distal as Distal
    from bayeslm.steps.outcomes import distal as distal
    from bayeslm.steps.stepwise import stepwise as stepwise


def _load(name: str) -> object:
    if name in ("datasets", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


# A type checker that saw this would accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "datasets", "plots"]
