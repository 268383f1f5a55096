"""New panels from the parameters of a fit."""

import bayeslm as blm
from tests import simple


def test_a_longer_simulation_continues_the_fits_times():
    fit = simple.fit(simple.frame(times=range(5)), transition=blm.Transition(breaks=[2]))
    assert list(blm.simulate(fit.model, fit, n_subjects=2, n_times=7).times) == list(range(7))
