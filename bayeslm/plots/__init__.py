"""Figures of results. Each function draws on one Matplotlib ``Axes`` and returns it.

Without ``ax`` a function makes a figure of a size that suits its content. Legends stand to the
right of the axes, so give a figure of your own ``layout="constrained"``. Sampler diagnostics are
ArviZ's: pass it ``posterior.idata``.
"""

from bayeslm.plots.checks import predictive_check
from bayeslm.plots.comparisons import estimates, selection
from bayeslm.plots.effects import covariate_effects
from bayeslm.plots.flows import alluvial
from bayeslm.plots.measurement import responses
from bayeslm.plots.membership import classes, paths, state_shares
from bayeslm.plots.pooling import groups
from bayeslm.plots.transitions import transition_diagram, transition_heatmap

__all__ = [
    "alluvial",
    "classes",
    "covariate_effects",
    "estimates",
    "groups",
    "paths",
    "predictive_check",
    "responses",
    "selection",
    "state_shares",
    "transition_diagram",
    "transition_heatmap",
]
