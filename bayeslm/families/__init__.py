"""The measurement: how responses depend on the state. Importing a family lists it."""

from bayeslm.families import categorical, gaussian, marginal, missingness, ordinal, poisson

__all__ = ["categorical", "gaussian", "marginal", "missingness", "ordinal", "poisson"]
