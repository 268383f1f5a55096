"""The stated limits on a model's size. Each is checked before the memory is taken."""

from __future__ import annotations

from bayeslm.errors import ModelError

LIMITS = {
    "states": 50,
    "states of a second-order chain": 10,
    "classes": 50,
    "observed groups": 200,
    "effects of one group": 100,
    "class paths": 1024,
    "quadrature nodes": 201,
    "parameters": 10_000,
    "probabilities in one table": 200_000,
    "joint cells of Marginal": 256,
    "logits and log-odds ratios of Marginal": 40,
    "correlated items of Gaussian": 30,
    "categories of an outcome": 30,
    "cells in the table of patterns": 1_000_000,
}


def check_limit(what: str, size: float, mend: str) -> None:
    """Refuse a ``size`` above the limit called ``what``."""
    if size > LIMITS[what]:
        shown = f"{size:,}" if size < 1e15 else "more than 1e15"
        raise ModelError(f"the limit on {what} is {LIMITS[what]:,}, and this needs {shown}; {mend}")
