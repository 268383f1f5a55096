"""What is particular to `Dropout`."""

import numpy as np

import bayeslm as blm
from bayeslm import Categorical, LatentMarkov


def test_ignoring_informative_dropout_is_biased_and_modelling_it_is_not():
    model = LatentMarkov(2, [Categorical("y"), blm.Dropout()])
    truth = {
        "initial": [0.6, 0.4],
        "transition": [[0.75, 0.25], [0.1, 0.9]],
        "response_y": [[0.85, 0.15], [0.2, 0.8]],
        "response_dropout": [[0.98, 0.02], [0.55, 0.45]],
    }
    panel = blm.simulate(model, truth, n_subjects=30_000, n_times=6, seed=0)
    aware, naive = (
        blm.fit_ml(x, panel, starts=1) for x in (model, LatentMarkov(2, Categorical("y")))
    )

    def worst(fit):
        return max(
            float(abs((fit.params[x] - np.array(truth[x])) / fit.se[x]).max())
            for x in ("initial", "transition")
        )

    assert worst(aware) < 3 and worst(naive) > 6
