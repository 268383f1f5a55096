import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslm as blm
from tests import simple

PATHS = [["well", "well", "ill"], ["well", "ill", "ill"], ["ill", "well", "well"], ["well"] * 3]
COPIES = [11, 7, 5, 20]
#: The counts of first states and of moves, for ill and then well.
FIRST, MOVES = np.array([5, 38]), np.array([[7, 5], [18, 56]])


def panel(paths=PATHS, copies=COPIES):
    rows = [(i, t, s, copies[i]) for i, path in enumerate(paths) for t, s in enumerate(path)]
    return blm.Panel(pd.DataFrame(rows, columns=["id", "time", "s", "n"]), "id", "time", "n")


def test_alone_it_gives_the_counted_shares_and_their_errors():
    fit = blm.fit_ml(blm.LatentMarkov(2, blm.Known("s")), panel(), seed=1)
    for name, counts in (("initial", FIRST), ("transition", MOVES)):
        totals = counts.sum(-1, keepdims=True)
        shares = counts / totals
        np.testing.assert_allclose(fit.params[name], shares, atol=1e-9)
        np.testing.assert_allclose(fit.se[name], np.sqrt(shares * (1 - shares) / totals), rtol=1e-5)
    assert (fit.n_params, fit.warnings, fit.entropy) == (3, [], 1)


def test_alone_its_posterior_is_dirichlet():
    model = blm.LatentMarkov(2, blm.Known("s", levels=["well", "ill"]))
    draws = blm.sample(model, panel(), seed=1).idata["posterior"]["transition"].values
    for state, counts in enumerate(MOVES[::-1, ::-1]):
        exact = stats.beta(*(counts + 1.5))
        assert stats.kstest(draws[:, ::4, state, 0].ravel(), exact.cdf).pvalue > 0.001


def test_a_censored_state_is_the_sum_over_its_set():
    model = blm.LatentMarkov(3, blm.Known("s", sets=[[99, [1, 2]]]))
    fit = blm.fit_ml(
        model, panel([[1, 2, 3], [2, 1, 1], [1, 99, 3], [2, 2, 99], [3, 3, 3]], [3] * 5)
    )
    scores = [np.exp(fit.score(panel([[2, code]], [1]))) for code in (99, 1, 2)]
    assert scores[0] == pytest.approx(scores[1] + scores[2])
    assert fit.decode().query("id == 3 and time == 2")["p_3"].item() == 0


def test_replicates_keep_the_censoring():
    frame = simple.frame().assign(s=lambda x: x["true_state"].where(x["time"] == 1, 9))
    fit = simple.fit(frame, [blm.Known("s", sets={9: [1, 2]}), simple.ITEMS])
    ratio = blm.bootstrap(fit, 60, seed=1).se["transition"] / fit.se["transition"]
    np.testing.assert_allclose(ratio, 1, atol=0.25)
    post = blm.sample(fit.model, fit.panel, seed=1)
    drawn = post.to_arviz(predictive=True, draws=4, seed=1)["posterior_predictive"]["s"].values
    assert ((drawn == 9) == (frame["s"] == 9).to_numpy()).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, blm.DataError, r"names 2 states \('ill', 'well'\), and the model has 3"),
        ({"levels": ["ill", "well"]}, blm.ModelError, "one code for each"),
        ({"levels": ["ill", "dead", "fine"]}, blm.DataError, "'well' for subject 0 at time 0"),
        ({"sets": [["ill", [2, 4]]]}, blm.ModelError, "numbers, from 1 to 3"),
        ({"sets": ["ill", [1, 2]]}, blm.ModelError, "pairs of a code and a list"),
        ({"sets": [["a", [1]]], "levels": ["a", "b", "c"]}, blm.ModelError, "both levels and sets"),
        ({"by": "n"}, blm.ModelError, "no parameter that could differ"),
    ],
)
def test_codes_that_do_not_say_which_state_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        blm.fit_ml(blm.LatentMarkov(3, blm.Known("s", **options)), panel())
