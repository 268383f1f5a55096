import warnings
from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayeslm as blm
from bayeslm import compat

PYTHON = pytensor.compile.mode.Mode(linker="py", optimizer="merge")
SHAPES = {
    "shared": ((3,), (3, 3)),
    "by_time": ((3,), (3, 3, 3)),
    "by_subject": ((2, 3), (2, 1, 3, 3)),
    "by_subject_and_time": ((2, 3), (2, 3, 3, 3)),
}


def arrays(shapes):
    rng = np.random.default_rng(0)
    initial, transition = (rng.dirichlet(np.ones(3), shape[:-1]) for shape in shapes)
    transition[..., 0, 2] = initial[..., 2] = 0
    log_emission = rng.normal(size=(2, 4, 3))
    log_emission[0, 1] = 0  # a missing response
    return initial, transition, log_emission


def brute_force(initial, transition, log_emission):
    initial, transition = (
        np.broadcast_to(initial, (2, 3)),
        np.broadcast_to(transition, (2, 3, 3, 3)),
    )
    every = np.array(list(product(range(3), repeat=4)))
    chance = initial[:, every[:, 0]] * transition[:, range(3), every[:, :-1], every[:, 1:]].prod(-1)
    return np.log((chance * np.exp(log_emission[:, range(4), every].sum(-1))).sum(-1))


def compiled(values, mode):
    inputs = [pt.tensor(dtype="float64", shape=(None,) * x.ndim) for x in values]
    logp = blm.forward_logp(*inputs)
    weights = np.array([1.0, -2.0])[: len(values[2])]
    return pytensor.function(inputs, [logp, *pytensor.grad(logp @ weights, inputs)], mode=mode)


@pytest.mark.parametrize("shapes", SHAPES.values(), ids=SHAPES)
def test_value_equals_all_paths_and_gradient_equals_finite_differences(shapes):
    values = arrays(shapes)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)
        logp, *gradients = compiled(values, PYTHON)(*values)
    np.testing.assert_allclose(logp, brute_force(*values))
    for array, gradient in zip(values, gradients, strict=True):
        for at in np.ndindex(array.shape):
            ends = []
            for step in (1e-6, -2e-6, 1e-6):
                array[at] += step
                ends.append(brute_force(*values) @ [1, -2])
            assert gradient[at] == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5, abs=1e-6)


def test_numba_backend_is_native_and_agrees():
    values = arrays(SHAPES["by_time"])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode.*")
        found = compiled(values, "NUMBA")(*values)
    for native, plain in zip(found, compiled(values, PYTHON)(*values), strict=True):
        np.testing.assert_allclose(native, plain)


def test_10000_occasions_stay_finite():
    initial, transition, _ = arrays(SHAPES["shared"])
    values = initial, transition, 5 * np.random.default_rng(0).normal(size=(1, 10_000, 3)) - 20
    found = compiled(values, PYTHON)(*values)
    assert all(np.isfinite(x).all() for x in found)
    assert found[3].sum() == pytest.approx(10_000)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (((2,), (3, 3), (5, 4, 3)), "number of states"),
        (((3,), (5, 3, 3), (5, 4, 3)), r"transition\[:, None\]"),
        (((4, 3), (3, 3), (5, 4, 3)), "each of 5 subjects"),
        (((3,), (3, 3), (4, 3)), r"\(subject, time, state\)"),
    ],
)
def test_wrong_shapes_are_named(shapes, message):
    with pytest.raises(blm.ModelError, match=message):
        blm.forward_logp(*map(np.ones, shapes))


def test_wrong_shapes_that_show_only_when_run_are_refused():
    values = arrays(SHAPES["by_time"])
    with pytest.raises(ValueError, match="T - 1 moves"):
        compiled(values, PYTHON)(values[0], values[1][:2], values[2])


@pytest.mark.slow
def test_nutpie_samples_a_users_own_model():
    model = blm.LatentMarkov(2, blm.Gaussian("y"))
    truth = {
        "initial": [0.5, 0.5],
        "transition": [[0.9, 0.1], [0.2, 0.8]],
        "response_y": [-1, 2],
        "response_y_sd": 1,
    }
    y = (
        blm.simulate(model, truth, n_subjects=200, n_times=5, seed=0)
        .frame["y"]
        .to_numpy()
        .reshape(200, 5, 1)
    )
    with pm.Model() as own:
        transition, mean = (
            pm.Dirichlet("transition", np.ones((2, 2))),
            pm.Normal("mean", [-2, 2], 1),
        )
        pm.Potential(
            "y", blm.forward_logp([0.5, 0.5], transition, pm.logp(pm.Normal.dist(mean), y))
        )
    nutpie = compat.nutpie()
    trace = nutpie.sample(
        nutpie.compile_pymc_model(own), draws=300, chains=2, seed=0, progress_bar=False
    )
    np.testing.assert_allclose(
        trace["posterior"]["mean"].mean(["chain", "draw"]), [-1, 2], atol=0.2
    )
