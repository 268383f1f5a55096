"""What `select` can choose by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.hints import Criterion
from bayeslm.results.base import estimate_of
from bayeslm.results.posterior import Posterior

#: Above this Pareto k, leaving a unit out changes the posterior too much to be approximated.
_UNRELIABLE = 0.7


class Rule(NamedTuple):
    """A criterion's column in the table, and its name in print."""

    column: str
    title: str
    #: Whether it is computed from a posterior. Those criteria are better when higher.
    bayesian: bool = False

    def best(self, table: pd.DataFrame) -> int:
        """The position of the best row."""
        return int((table[self.column] * (-1 if self.bayesian else 1)).argmin())


RULES: dict[Criterion, Rule] = {
    "bic": Rule("bic", "BIC"),
    "aic": Rule("aic", "AIC"),
    "sabic": Rule("sabic", "SABIC"),
    "evidence": Rule("log_evidence", "the evidence", True),
    "loo": Rule("elpd", "LOO", True),
}


def posterior_columns(criterion: Criterion, posterior: Posterior) -> dict[str, float]:
    """One candidate's value of a Bayesian criterion, and its error."""
    if criterion == "evidence":
        found = posterior.log_evidence()
        return {"log_evidence": found.estimate, "log_evidence_se": found.se}
    draws = estimate_of(posterior)
    groups = draws.groups(data=False) | {"log_likelihood": draws.log_likelihood()}
    elpd, se, shapes = (
        compat.loo(groups) if posterior.n_params else (draws.fingerprint, 0.0, np.zeros(1))
    )
    if count := int((shapes > _UNRELIABLE).sum()):
        unit = draws.bound.given.unit_name
        draws.warn(
            f"LOO is unreliable for {count} of the {len(shapes):,} {unit} that it leaves out "
            f'(Pareto k above {_UNRELIABLE}); use criterion="evidence"'
        )
    return {"elpd": elpd, "elpd_se": se}


def with_probabilities(table: pd.DataFrame) -> pd.DataFrame:
    """Each candidate's, if all were equally probable beforehand."""
    odds = np.exp(table["log_evidence"] - table["log_evidence"].max())
    return table.assign(probability=odds / odds.sum())
