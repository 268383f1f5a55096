"""Parameters, their priors, and the renumbering of their axes."""

from bayeslm.parameters.base import BOUNDARY, TOO_MANY, Parameter
from bayeslm.parameters.positive import Gap, Positive
from bayeslm.parameters.real import Ordered, Real
from bayeslm.parameters.simplex import Simplex, one_pseudo_observation, softmax
from bayeslm.parameters.slopes import Deviation, Slopes

__all__ = [
    "BOUNDARY",
    "TOO_MANY",
    "Deviation",
    "Gap",
    "Ordered",
    "Parameter",
    "Positive",
    "Real",
    "Simplex",
    "Slopes",
    "one_pseudo_observation",
    "softmax",
]
