"""What is particular to `Transition`."""

import numpy as np
import pandas as pd

import bayeslm as blm
from bayeslm import Categorical, LatentMarkov, Transition
from tests.table import quietly


def test_the_linear_link_reaches_a_matrix_in_which_nobody_stays():
    frame = pd.DataFrame({"id": np.arange(40).repeat(4), "time": np.tile(range(4), 40)})
    frame["y"] = (frame["id"] + frame["time"]) % 2
    model = LatentMarkov(
        2, Categorical("y"), transition=Transition(link="linear", design=[[1], [1]])
    )
    fit = quietly(blm.fit_ml, model, blm.Panel(frame, "id", "time"), seed=0)
    np.testing.assert_allclose(fit.params["transition"], [[0, 1], [1, 0]], atol=1e-6)
