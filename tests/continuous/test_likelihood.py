"""The matrix exponential and its gradient, where they are hardest."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayeslm as blm
from bayeslm.kernel.exponential import exponential, integral
from bayeslm.likelihood.binding import bind
from tests.continuous import clinic
from tests.continuous.clinic import generator, visits
from tests.table import quietly

_RNG = np.random.default_rng(0)
HARD = {
    "ordinary": _RNG.uniform(0.1, 1, (3, 3)),
    "one repeated eigenvalue": 0.7 * np.eye(4, k=1),
    "nearly repeated": np.diag([0.7, 0.7 + 1e-9, 0.7 - 1e-7], k=1),
    "complex eigenvalues": np.roll(np.eye(3), 1, axis=1),
    "a million apart": np.array([[0, 1e3, 1e-3], [2e3, 0, 3e-3], [1e-3, 0, 0]]),
    "six states": _RNG.uniform(0.1, 1, (6, 6)) * np.triu(np.ones((6, 6)), -1),
}
GAPS = {
    "short": (1e-9, 1e-6),
    "usual": (0.1, 3),
    "long": (30, 300),
    "all": (1e-8, 300),
    "alike": (7, 7.01),
}


def _case(name, gaps, exact):
    rates, rng = HARD[name].copy(), np.random.default_rng(1)
    k, n = len(rates), 12
    emission = 0.6 * np.eye(k) + 0.4 / k
    y = rng.integers(k - exact, size=(n, 4))
    if exact:
        rates[-1], emission[-1], emission[:-1, -1], y[::2, -1] = 0, np.eye(k)[-1], 0, k - 1
    emission /= emission.sum(axis=1, keepdims=True)
    times = np.exp(rng.uniform(*np.log(GAPS[gaps]), (n, 4))).cumsum(axis=1) / (1 + 9 * exact)
    frame = pd.DataFrame({"id": np.arange(n).repeat(4), "time": times.ravel(), "y": y.ravel()})
    chain = blm.Rates(1 * (rates > 0), exact=[k] * exact)
    measurement = blm.Categorical("y", levels=list(range(k)))
    fixed = {"response_y": emission, "initial": np.full(k, 1 / k)}
    model = blm.LatentMarkov(k, measurement, transition=chain, fixed=fixed)
    return model, frame, fixed | {"rate": generator(rates)}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("name", HARD)
def test_likelihood_is_the_sum_over_paths_and_the_gradient_its_slope(name, gaps, exact):
    model, frame, truth = _case(name, gaps, exact)
    bound = quietly(bind, model, visits(frame))
    theta = bound.structure.read(truth)
    arrays = truth["initial"], truth["rate"], truth["response_y"]
    found = bound.likelihood(theta)
    assert found.value == pytest.approx(
        clinic.all_paths(frame, *arrays, model.transition.exact), abs=1e-8
    )
    nudges = 1e-5 * np.eye(len(theta))
    slopes = [(bound.loglik(theta + x) - bound.loglik(theta - x)) / 2e-5 for x in nudges]
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("t", [1e-12, 1e-3, 1, 40, 600])
def test_tiny_probabilities_keep_their_digits(t):
    """Equal rates up a ladder make the number of steps a Poisson count."""
    found = exponential(generator(np.eye(7, k=1)), t)[0, :-1]
    counts = [math.exp(-t) * t**n / math.factorial(n) for n in range(6)]
    np.testing.assert_allclose(found, counts, rtol=1e-11)


@pytest.mark.parametrize("name", HARD)
def test_the_integral_is_a_corner_of_a_larger_exponential(name):
    rates, k = generator(HARD[name]), len(HARD[name])
    for t in 0, 1e-6, 2, 500:
        corner = expm(t * np.block([[rates, np.eye(k)], [np.zeros((k, 2 * k))]]))[:k, k:]
        np.testing.assert_allclose(integral(rates, t), corner, rtol=1e-8, atol=1e-12 * t)


@pytest.mark.parametrize("align", ["first", "visits"])
def test_equal_gaps_give_the_discrete_model(align):
    rates = generator(np.array([[0, 0.2], [0.5, 0]]))
    items = blm.Categorical(["a", "b"])
    shared = {"initial": [0.6, 0.4], **{f"response_{x}": [[0.9, 0.1], [0.2, 0.8]] for x in "ab"}}
    steps, flows = (
        blm.LatentMarkov(2, items, transition=x) for x in (blm.Transition(), blm.Rates())
    )
    truth = shared | {"transition": expm(rates)}
    frame = blm.simulate(steps, truth, n_subjects=400, n_times=5, seed=1).frame
    # A missed wave is two steps for one model, and a gap of two for the other.
    frame = frame[(frame["time"] != 3) | (frame["id"] % 3 > 0)]
    waves, panel = blm.Panel(frame, "id", "time"), blm.Panel(frame, "id", "time", align=align)
    first, second = bind(steps, waves), bind(flows, panel)
    assert second.loglik(second.structure.read(shared | {"rate": rates})) == pytest.approx(
        first.loglik(first.structure.read(truth)), abs=1e-9
    )
    discrete, timed = blm.fit_ml(steps, waves, 2, seed=1), blm.fit_ml(flows, panel, 2, seed=1)
    assert timed.loglik == pytest.approx(discrete.loglik, abs=1e-6)
    for figures in "params", "se":
        found, expected = (getattr(x, figures)["transition"] for x in (timed, discrete))
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("estimator", [blm.fit_ml, blm.fit_map])
@pytest.mark.parametrize("unit", ["days", "seconds", "dates", "text", "durations"])
def test_the_unit_of_time_changes_only_the_scale(unit, estimator):
    frame = clinic.panel().frame
    since = pd.to_timedelta(frame["time"] * 365.25, unit="D").dt.round("s")
    frame = frame.assign(time=since / pd.Timedelta(days=365.25))
    times, scale = {
        "days": (frame["time"] * 365.25, 365.25),
        "seconds": (since.dt.total_seconds() + 1.7e9, 365.25 * 86400),
        "dates": (pd.Timestamp("1965-03-01") + since, 1),
        "text": ((pd.Timestamp("2020-03-01") + since).astype(str), 1),
        "durations": (since, 1),
    }[unit]
    years, other = (
        estimator(clinic.model(), visits(x), starts=1, seed=1)
        for x in (frame, frame.assign(time=times))
    )
    # The time of a death has a density, whose unit is the rates'.
    deaths = (frame["s"] == 3).sum()
    assert other.loglik + deaths * np.log(scale) == pytest.approx(years.loglik, abs=1e-4)
    for name, factor in ("rate", scale), ("rate_coef", 1):
        np.testing.assert_allclose(other.params[name] * factor, years.params[name], atol=1e-4)
        np.testing.assert_allclose(other.se[name] * factor, years.se[name], atol=1e-4)
    figures = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(other.sojourn()[figures] / scale, years.sojourn()[figures], 1e-3)


def test_values_are_fixed_in_the_panels_own_unit():
    frame = clinic.panel().frame
    days = visits(frame.assign(time=frame["time"] * 365))
    for formula, label, value in (None, "rate[1, 2]", 1e-3), ("x", "rate_intercept[1, 2]", -7):
        fit = blm.fit_ml(clinic.model(formula, {label: value}), days, starts=1)
        assert fit.summary().loc[label, "estimate"] == pytest.approx(value)
        assert fit.n_params == clinic.fit(formula=formula).n_params - 1


def test_one_exact_move_has_the_closed_form_of_an_exponential_survival_time():
    rng = np.random.default_rng(0)
    life, leaves = rng.exponential(4, 300), rng.uniform(1, 8, 300)
    ends = np.column_stack([0 * life, np.minimum(life, leaves)])
    states = np.column_stack([0 * life, life < leaves]) + 1
    frame = pd.DataFrame(
        {"id": np.arange(300).repeat(2), "time": ends.ravel(), "s": states.ravel()}
    )
    model = blm.LatentMarkov(
        2, blm.Known("s"), transition=blm.Rates(exact=[2]), fixed={"initial": [1, 0]}
    )
    found = blm.fit_ml(model, visits(frame), starts=1).summary().loc["rate[1, 2]"]
    deaths, exposure = (life < leaves).sum(), ends.sum()
    assert found["estimate"] == pytest.approx(deaths / exposure, rel=1e-6)
    assert found["se"] == pytest.approx(deaths**0.5 / exposure, rel=1e-4)


@pytest.mark.slow
def test_a_graph_finds_the_exponential_in_a_new_process():
    """Each of PyMC's spawned chains loads the compiled graph before any part of the kernel."""
    import pymc as pm

    with blm.build(clinic.model(None), clinic.panel()):
        data = pm.sample(
            50, tune=100, chains=2, cores=2, mp_ctx="spawn", nuts_sampler="pymc", random_seed=1
        )
    fit = clinic.fit(formula=None)
    mean = data.posterior["rate"].mean(["chain", "draw"]).values
    assert (np.abs(mean - fit.params["rate"].values) <= fit.se["rate"].values).all()
