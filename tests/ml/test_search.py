"""The search leaves poor modes, and says when it may not have."""

import numpy as np
import pytest

import bayeslm as blm
from bayeslm.estimates.checks import rare_mode
from bayeslm.likelihood.binding import bind
from bayeslm.ml import search
from bayeslm.ml.em import run_em
from tests import simple

STICKY = np.eye(3) * 0.91 + 0.03
ROWS = np.array([[0.9, 0.1], [0.1, 0.9]])
CYCLE = np.roll(STICKY, 1, axis=1)
CLEAR = {"response_g": [0, 10, 20], "response_g_sd": 1}
#: Each case: a model, its truth, and the changes to that which start EM in a poor mode.
TRAPS = {
    "two states on one group": (
        blm.LatentMarkov(3, blm.Gaussian("g")),
        {"initial": [0.4, 0.3, 0.3], "transition": STICKY, **CLEAR, "response_g": [0, 50, 58]},
        {"response_g": [-1, 1, 54]},
    ),
    "a pattern in the wrong order": (
        blm.LatentMarkov(3, blm.Gaussian("g"), transition=blm.Transition("tridiagonal")),
        {"initial": [0.4, 0.3, 0.3], "transition": [[0.95, 0.05, 0], STICKY[1], [0, 0.05, 0.95]]}
        | CLEAR,
        {"response_g": [10, 0, 20]},
    ),
    "states crossed at the later waves": (
        blm.LatentMarkov(2, blm.Categorical(list("abcdef"), by_time=True)),
        {"initial": [0.5, 0.5], "transition": ROWS}
        | {f"response_{item}": [ROWS] * 6 for item in "abcdef"},
        {f"response_{item}": [ROWS] * 3 + [ROWS[::-1]] * 3 for item in "abcdef"},
    ),
    "two classes on one group": (
        blm.LatentMarkov(3, blm.Gaussian("g"), blm.Initial("uniform"), clusters=blm.Clusters(3)),
        {"cluster": [0.5, 0.25, 0.25], "transition": [STICKY, CYCLE, CYCLE.T], **CLEAR},
        {"transition": [STICKY, STICKY, (CYCLE + CYCLE.T) / 2]},
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_rearranging_leads_out_of_a_poor_mode(name):
    model, truth, trap = TRAPS[name]
    bound = bind(model, blm.simulate(model, truth, n_subjects=150, n_times=6, seed=1))
    best, poor = (run_em(bound, bound.structure.read(x), 500, 1e-8) for x in (truth, truth | trap))
    assert poor.converged and poor.value < best.value - 20
    rearranger = search._Rearranger(search.Runner(bound), np.random.default_rng(0), np.inf)
    led = rearranger.lead(poor, lambda _: None)
    assert led.value > best.value - 0.01
    assert led.passed[0] is poor


@pytest.mark.parametrize(
    ("reached", "starts", "warned"),
    [(1, 1, 0), (2, 2, 0), (1, 2, 1), (1, 8, 1), (2, 8, 1), (2, 400, 1), (3, 400, 0)],
)
def test_the_warning_follows_the_manual(reached, starts, warned):
    assert len(rare_mode(reached, starts)) == warned


def test_a_panels_warnings_stay_with_every_result():
    panel = simple.panel(simple.frame(60, times=(1, 2, 5)))
    with pytest.warns(blm.FitWarning, match="unevenly spaced"):
        results = [
            blm.fit_ml(simple.PLAIN, panel, 1),
            blm.fit_map(simple.PLAIN, panel, starts=1),
            blm.sample(simple.PLAIN, panel, 10, 1, tune=20, starts=1),
        ]
    assert all("unevenly spaced" in result.warnings[0] for result in results)
