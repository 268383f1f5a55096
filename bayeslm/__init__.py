"""Latent Markov models for panel data: maximum likelihood, MAP and the full posterior."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that nobody waits for libraries that their work does not need.
_HOMES = {
    "analysis.bootstrapping": ["Bootstrap", "bootstrap", "bootstrap_lr_test"],
    "analysis.comparison": ["compare_estimates"],
    "analysis.hypotheses": ["HypothesisTest"],
    "analysis.ratio": ["lr_test"],
    "analysis.selection": ["Selection", "select"],
    "analysis.simulation": ["simulate"],
    "analysis.wald": ["wald_test"],
    "bayes.mode": ["fit_map"],
    "bayes.model": ["build"],
    "bayes.nuts": ["sample"],
    "bayes.op": ["forward_logp"],
    "data.panel": ["Panel"],
    "data.read": ["read_panel"],
    "errors": ["DataError", "FitWarning", "ModelError"],
    "ml.estimate": ["fit_ml"],
    "model.description": ["LatentMarkov"],
    "parts.categorical": ["Categorical"],
    "parts.clusters": ["Clusters"],
    "parts.gaussian": ["Gaussian"],
    "parts.initial": ["Initial"],
    "parts.marginal": ["Marginal"],
    "parts.missingness": ["Dropout", "Missingness"],
    "parts.nested": ["Nested"],
    "parts.poisson": ["Poisson"],
    "parts.ordinal": ["Ordinal", "Rasch"],
    "parts.priors": ["Prior"],
    "parts.transition": ["Transition"],
    "results.fit": ["Fit"],
    "results.posterior": ["Posterior"],
    "results.storage": ["load"],
}
_HOME = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME)

if TYPE_CHECKING:
    from bayeslm.analysis.bootstrapping import Bootstrap as Bootstrap
    from bayeslm.analysis.bootstrapping import bootstrap as bootstrap
    from bayeslm.analysis.bootstrapping import bootstrap_lr_test as bootstrap_lr_test
    from bayeslm.analysis.comparison import compare_estimates as compare_estimates
    from bayeslm.analysis.hypotheses import HypothesisTest as HypothesisTest
    from bayeslm.analysis.ratio import lr_test as lr_test
    from bayeslm.analysis.selection import Selection as Selection
    from bayeslm.analysis.selection import select as select
    from bayeslm.analysis.simulation import simulate as simulate
    from bayeslm.analysis.wald import wald_test as wald_test
    from bayeslm.bayes.mode import fit_map as fit_map
    from bayeslm.bayes.model import build as build
    from bayeslm.bayes.nuts import sample as sample
    from bayeslm.bayes.op import forward_logp as forward_logp
    from bayeslm.data.panel import Panel as Panel
    from bayeslm.data.read import read_panel as read_panel
    from bayeslm.errors import DataError as DataError
    from bayeslm.errors import FitWarning as FitWarning
    from bayeslm.errors import ModelError as ModelError
    from bayeslm.ml.estimate import fit_ml as fit_ml
    from bayeslm.model.description import LatentMarkov as LatentMarkov
    from bayeslm.parts.categorical import Categorical as Categorical
    from bayeslm.parts.clusters import Clusters as Clusters
    from bayeslm.parts.gaussian import Gaussian as Gaussian
    from bayeslm.parts.initial import Initial as Initial
    from bayeslm.parts.marginal import Marginal as Marginal
    from bayeslm.parts.missingness import Dropout as Dropout
    from bayeslm.parts.missingness import Missingness as Missingness
    from bayeslm.parts.nested import Nested as Nested
    from bayeslm.parts.ordinal import Ordinal as Ordinal
    from bayeslm.parts.ordinal import Rasch as Rasch
    from bayeslm.parts.poisson import Poisson as Poisson
    from bayeslm.parts.priors import Prior as Prior
    from bayeslm.parts.transition import Transition as Transition
    from bayeslm.results.fit import Fit as Fit
    from bayeslm.results.posterior import Posterior as Posterior
    from bayeslm.results.storage import load as load


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "datasets", "plots"]
