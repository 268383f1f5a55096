"""The measurement: how responses depend on the state. Importing a family lists it."""

from bayeslm.families import (
    categorical,
    gaussian,
    known,
    marginal,
    missingness,
    negative_binomial,
    ordinal,
    poisson,
)

__all__ = [
    "categorical",
    "gaussian",
    "known",
    "marginal",
    "missingness",
    "negative_binomial",
    "ordinal",
    "poisson",
]
