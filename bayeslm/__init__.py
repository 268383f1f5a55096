"""Latent Markov models for panel data: maximum likelihood, MAP and the full posterior."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that nobody waits for libraries that their work does not need.
_HOMES = {
    "analysis.bootstrapping": ["Bootstrap", "bootstrap", "bootstrap_lr_test"],
    "analysis.comparison": ["compare_estimates"],
    "analysis.hypotheses": ["HypothesisTest", "lr_test", "wald_test"],
    "analysis.selection": ["Selection", "select"],
    "analysis.simulation": ["simulate"],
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
    "parts.initial": ["Initial"],
    "parts.marginal": ["Marginal"],
    "parts.missingness": ["Dropout", "Missingness"],
    "parts.nested": ["Nested"],
    "parts.numeric": ["Gaussian", "Poisson"],
    "parts.ordinal": ["Ordinal", "Rasch"],
    "parts.priors": ["Prior"],
    "parts.transition": ["Transition"],
    "results.fit": ["Fit"],
    "results.posterior": ["Posterior"],
    "results.storage": ["load"],
}
_HOME = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME)  # noqa: PLE0605

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "datasets", "plots"]
