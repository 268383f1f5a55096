"""Several results side by side."""

import numpy as np

import bayeslm as blm
from tests import table


def test_compare_estimates_lines_results_up():
    fit, post = table.fit("tridiagonal"), table.posterior("tridiagonal")
    compared = blm.compare_estimates(fit, post, fit, other=table.fit("basic"), intervals=True)
    assert list(compared)[::3] == ["ml", "posterior", "ml_2", "other"]
    assert compared.loc["transition[2, 3]", "posterior"] == post.params["transition"].sel(
        from_state=2, to_state=3
    )
    assert np.isnan(compared.loc["ability[2]", "other"])
