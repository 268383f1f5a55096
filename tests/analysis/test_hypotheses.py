import dataclasses

import numpy as np
import pytest
from scipy import stats

import bayeslm as blm
from bayeslm import Categorical, Clusters, Initial, LatentMarkov, Ordinal, Transition
from bayeslm.analysis import chibar
from tests import table
from tests.table import ORDINAL, SHIFT, YV, quietly


def fit(source, states=2, measurement=YV, **parts):
    return quietly(
        blm.fit_ml,
        LatentMarkov(states, measurement, **parts),
        table.panel(source),
        starts=6,
        seed=0,
    )


def three(**parts):
    return fit("tridiagonal", 3, ORDINAL, **parts)


REGULAR = {
    "homogeneity": (lambda: (fit("breaks"), fit("breaks", transition=Transition(by_time=True))), 4),
    "first_order": (lambda: (fit("breaks"), fit("breaks", transition=Transition(order=2))), 4),
    "covariates": (lambda: (fit("breaks"), fit("breaks", initial=Initial(formula="x + z"))), 2),
    "ordinal": (lambda: (fit("breaks", 2, ORDINAL), fit("breaks")), 3),
    "stationary": (lambda: (three(initial=Initial("stationary")), three()), 2),
    "symmetric": (
        lambda: (three(transition=Transition("equal")), three(transition=Transition("symmetric"))),
        2,
    ),
    "independence": (lambda: (fit("breaks"), fit("breaks", 2, blm.Marginal(["y", "v"]))), 4),
    "covariance": (
        lambda: [
            fit("gaussian_by_state", 2, blm.Gaussian(["g", "h"], x))
            for x in ("diagonal", "by_state")
        ],
        2,
    ),
    "tridiagonal_order": (
        lambda: [three(transition=Transition("tridiagonal", order=n)) for n in (1, 2)],
        10,
    ),
}


@pytest.mark.parametrize("name", REGULAR)
def test_regular_hypotheses_are_chi_squared(name):
    (restricted, full), df = REGULAR[name][0](), REGULAR[name][1]
    test = blm.lr_test(restricted, full)
    assert (test.distribution, test.df) == ("chi-squared", df)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (full.loglik - restricted.loglik), df))


BOUNDARY = {
    "tridiagonal": (lambda: (three(transition=Transition("tridiagonal")), three()), 0, 2),
    "and_homogeneous": (
        lambda: (
            fit("breaks", transition=Transition("upper")),
            fit("breaks", transition=Transition(breaks=[2])),
        ),
        1,
        2,
    ),
    "identity": (lambda: (three(transition=Transition("identity")), three()), 0, 6),
    "monotone": (
        lambda: (fit("breaks", 2, Categorical(["y", "v"], monotone=True)), fit("breaks")),
        0,
        4,
    ),
    "inequality": (
        lambda: [
            fit("breaks", 2, [Ordinal("v"), Categorical("y", design=SHIFT, inequalities=k)])
            for k in ([[0, 0, -1]], None)
        ],
        0,
        1,
    ),
    "static_classes": (
        lambda: [fit("multilevel_dynamic", clusters=Clusters(2, dynamic=x)) for x in (False, True)],
        0,
        2,
    ),
}


@pytest.mark.parametrize("name", BOUNDARY)
def test_boundaries_and_inequalities_are_chi_bar_squared(name):
    make, free, bounded = BOUNDARY[name]
    test = blm.lr_test(*make())
    assert (test.distribution, test.df) == ("chi-bar-squared", free + bounded)
    assert (test.weights[:free] == 0).all()
    assert (test.weights[::2].sum(), test.weights.sum()) == pytest.approx((0.5, 1), abs=0.015)
    assert test.pvalue <= stats.chi2.sf(test.statistic, test.df) + 1e-3 or test.statistic < 1e-6


@pytest.mark.parametrize("size", [2, 3])
def test_exact_weights_equal_simulated_ones(monkeypatch, size):
    root = np.random.default_rng(size).normal(size=(size, size + 1))
    exact = chibar.orthant_weights(root @ root.T, None)
    monkeypatch.setattr(chibar, "EXACT_UP_TO", 0)
    np.testing.assert_allclose(
        chibar.orthant_weights(root @ root.T, np.random.default_rng(0)), exact, atol=0.012
    )


REFUSED = {
    "2 states against 3 is not a regular test": lambda: (fit("breaks"), fit("breaks", 3)),
    "1 classes against 2": lambda: (fit("breaks"), fit("breaks", clusters=Clusters(2))),
    "not on the same data": lambda: (
        fit("breaks"),
        fit("by_time", transition=Transition(by_time=True)),
    ),
    "cannot reproduce": lambda: (
        three(transition=Transition("upper")),
        three(transition=Transition("tridiagonal")),
    ),
    "not nested: the": lambda: (
        fit("breaks", initial=Initial(formula="x")),
        fit("breaks", transition=Transition(formula="x")),
    ),
    "are not nested": lambda: (
        fit("breaks"),
        fit(
            "breaks", 2, Categorical(["y", "v"], monotone=True), transition=Transition(by_time=True)
        ),
    ),
    "restricted fit first": lambda: (three(), three(transition=Transition("tridiagonal"))),
    "are the same": lambda: (fit("breaks"), fit("breaks")),
    "have no effect": lambda: [
        three(transition=Transition(x, formula="z")) for x in ("tridiagonal", "free")
    ],
    "bootstrap_lr_test": lambda: (
        fit("breaks"),
        fit("breaks", 2, Categorical(["y", "v"], random_intercept=True)),
    ),
    "two results of fit_ml": lambda: (fit("breaks"), table.posterior("breaks")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_no_such_test_is_refused(message):
    with pytest.raises((blm.ModelError, blm.DataError), match=message):
        blm.lr_test(*REFUSED[message]())


def test_wald_test_is_the_squared_z_and_close_to_the_likelihood_ratio():
    full = table.fit("chain_covariates")
    z = (full.params["initial_coef"] / full.se["initial_coef"]).sel(initial_term="z", state=2)
    assert blm.wald_test(full, "z", of="initial").statistic == pytest.approx(float(z**2))
    without = dataclasses.replace(
        full.model, initial=Initial(formula="z"), transition=Transition(formula="z", breaks=[2])
    )
    wald, ratio = (
        blm.wald_test(full, "x"),
        blm.lr_test(blm.fit_ml(without, full.panel, starts=1), full),
    )
    assert wald.df == ratio.df == 3
    assert wald.statistic == pytest.approx(ratio.statistic, rel=0.15)
    with pytest.raises(blm.ModelError, match="no term 'age'"):
        blm.wald_test(full, "age")


def test_wald_test_takes_all_the_columns_of_a_factor():
    full = fit("breaks", transition=Transition(formula="C(time) + z"))
    assert blm.wald_test(full, "time").df == blm.wald_test(full, "C(time)").df == 4
