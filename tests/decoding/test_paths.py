"""Sampled paths against decoded probabilities."""

import numpy as np
import pytest

from tests import table


@pytest.mark.parametrize("name", ["tridiagonal", "multilevel"])
def test_sampled_paths_have_the_decoded_probabilities(name):
    post, small = table.posterior(name), table.panel(name, 6, seed=5)
    drawn = post.sample_paths(600, small, seed=0)
    shares = (drawn["state"] == 1).groupby([drawn["id"], drawn["time"]]).mean()
    np.testing.assert_allclose(shares, post.decode(small)["p_1"], atol=0.07)
