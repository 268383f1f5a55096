"""What is particular to the families of numbers."""

import numpy as np
import pytest

import bayeslm as blm
from bayeslm import LatentMarkov
from tests import table


def test_one_state_gives_the_sample_moments():
    frame = table.template(100).frame
    model = LatentMarkov(1, [blm.Gaussian(["g", "h"]), blm.Poisson("n")])
    params = blm.fit_ml(model, blm.Panel(frame, "id", "time")).params
    found = [
        params["response_g"][0],
        params["response_g_sd"],
        params["correlation"][0, 1],
        params["response_n"][0],
    ]
    expected = [
        frame["g"].mean(),
        frame["g"].std(ddof=0),
        frame["g"].corr(frame["h"]),
        frame["n"].mean(),
    ]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_collapsing_variance_is_named():
    frame = table.template(100).frame
    panel = blm.Panel(frame.assign(g=frame["g"].mask(frame["z"] == 1, 0.0)), "id", "time")
    model = LatentMarkov(2, blm.Gaussian("g", "by_state"))
    with pytest.raises(blm.ModelError, match="variance of 'g' collapsed"):
        blm.fit_ml(model, panel, starts=1)
