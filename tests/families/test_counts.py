from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import optimize, special, stats

import bayeslm as blm
from bayeslm.families.negative_binomial import _log_rising
from tests import simple


@pytest.mark.parametrize("size", [1e-8, 0.03, 1.0, 7.5, 1e4, 1e12, 1e30])
def test_the_ratio_of_gamma_functions_keeps_its_digits(size):
    for count in (0, 1, 2, 17, 3000):
        with localcontext(prec=60):
            exact = float(sum((1 + Decimal(n) / Decimal(size)).ln() for n in range(count)))
        found = _log_rising(np.array([size]), np.array(float(count)))[0]
        assert found == pytest.approx(exact, rel=1e-13, abs=1e-14 * (1 + count))


@pytest.fixture(scope="module")
def frame():
    rng, frame = np.random.default_rng(1), simple.grid(500, [1, 2, 3])
    frame["years"] = rng.uniform(0.5, 4, len(frame))
    mean = frame["years"] * np.exp(0.02 * frame["age"]) * rng.gamma(2, 0.5, len(frame))
    return frame.assign(n=rng.poisson(mean) * (rng.random(len(frame)) > 0.2))


def one_state(family, frame):
    return blm.fit_ml(blm.LatentMarkov(1, family), simple.panel(frame))


def test_one_state_is_the_usual_regression(frame):
    def deviance(x):
        mean, size = frame["years"] * np.exp(x[0] + x[1] * (frame["age"] - 30) / 10), np.exp(-x[2])
        extra, own = special.expit(x[3]), stats.nbinom.pmf(frame["n"], size, size / (size + mean))
        return -np.log(extra * (frame["n"] == 0) + (1 - extra) * own).sum()

    best = optimize.minimize(deviance, np.zeros(4))
    family = blm.NegativeBinomial("n", "offset(log(years)) + age", zero_inflated=True)
    fit = one_state(family, frame)
    assert (fit.loglik, fit.n_params) == (pytest.approx(-best.fun, abs=1e-5), 4)
    found = [
        fit.params[f"response_n_{x}"].values.flat[-1]
        for x in ("intercept", "coef", "dispersion", "inflation")
    ]
    x = best.x
    np.testing.assert_allclose(
        found, [x[0] - 3 * x[1], x[1] / 10, np.exp(x[2]), special.expit(x[3])], atol=1e-3
    )
    assert fit.params["response_n"].item() == pytest.approx(frame["n"].mean(), rel=0.02)


def test_an_offset_alone_gives_the_rate_for_each_unit(frame):
    fit = one_state(blm.Poisson("n", "offset(log(years))"), frame)
    rate = fit.probabilities_at({"years": 1}, of="response_n")["estimate"].item()
    assert rate == pytest.approx(frame["n"].sum() / frame["years"].sum())
    assert fit.se["response_n_intercept"].item() == pytest.approx(
        frame["n"].sum() ** -0.5, rel=1e-4
    )
    constant = one_state(blm.Poisson("n", "offset(log(years))"), frame.assign(years=2.0))
    assert np.exp(constant.params["response_n_intercept"].item()) == pytest.approx(
        frame["n"].mean() / 2
    )


@pytest.mark.parametrize(
    "larger", [blm.NegativeBinomial("n"), blm.Poisson("n", zero_inflated=True)]
)
def test_poisson_is_on_the_boundary_of_both(larger, frame):
    frame = frame.assign(n=np.random.default_rng(2).binomial(12, 0.15, len(frame)))
    small, large = one_state(blm.Poisson("n"), frame), one_state(larger, frame)
    assert large.loglik == pytest.approx(small.loglik, abs=1e-5)
    assert "boundary" in large.summary()["note"].tolist()
    np.testing.assert_allclose(blm.lr_test(small, large).weights, [0.5, 0.5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: blm.Gaussian("g", formula="offset(x)"), "for the exposure of counts"),
        (lambda: blm.Transition(formula="offset(x)"), "for the exposure of counts"),
        (lambda: blm.Poisson("n", "z:offset(x)"), "a term of its own"),
        (lambda: blm.Poisson("n", "log(offset(x))"), "a term of its own"),
        (lambda: blm.Poisson("n", slopes="state"), "give a formula"),
        (lambda: blm.Poisson("n", "x", slopes="threshold"), "one of state, shared"),
    ],
)
def test_misplaced_options_are_refused(make, message):
    with pytest.raises(blm.ModelError, match=message):
        make()
