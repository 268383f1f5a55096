import warnings
from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp

import bayeslm as blm
from bayeslm import compat
from bayeslm.bayes.backends import KernelOp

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


@pytest.mark.parametrize(
    "mode", [PYTHON, pytest.param("JAX", marks=pytest.mark.slow)], ids=["kernel", "jax"]
)
@pytest.mark.parametrize("shapes", SHAPES.values(), ids=SHAPES)
def test_value_equals_all_paths_and_gradient_equals_finite_differences(shapes, mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    values = arrays(shapes)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)
        logp, *gradients = compiled(values, mode)(*values)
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


def plain_forward(initial, transition, log_emission):
    """The recursion in logs, for shared matrices."""
    with np.errstate(divide="ignore"):
        logs = np.log(initial) + log_emission[:, 0]
        moves = np.log(
            np.broadcast_to(transition, (log_emission.shape[1] - 1, *transition.shape[-2:]))
        )
    for move, emission in zip(moves, log_emission.swapaxes(0, 1)[1:], strict=True):
        logs = logsumexp(logs[:, :, None] + move, axis=1) + emission
    return logsumexp(logs, axis=1)


def many_subjects(case, k):
    rng = np.random.default_rng(k)
    initial = rng.dirichlet(np.ones(k), 13 if case == "by_subject" else ())
    transition = rng.dirichlet(np.ones(k), (13, k) if case == "by_time" else k)
    log_emission = rng.normal(size=(13, 14, k)) * (400 if case == "extreme" else 2)
    if case in ("zeros", "extreme"):
        transition = np.triu(transition) / np.triu(transition).sum(axis=1, keepdims=True)
    if case == "zeros":
        log_emission[3, 5, 0] = -np.inf
    return initial, transition, log_emission


@pytest.mark.parametrize("case", ["shared", "by_subject", "by_time", "zeros", "extreme"])
@pytest.mark.parametrize(
    ("mode", "k"),
    [(PYTHON, 2), (PYTHON, 5), (PYTHON, 7), pytest.param("JAX", 3, marks=pytest.mark.slow)],
)
def test_many_subjects_agree_with_the_recursion_in_logs(mode, case, k):
    if mode == "JAX":
        pytest.importorskip("jax")
    values, rng = many_subjects(case, k), np.random.default_rng(1)
    inputs, weights = [pt.tensor(shape=x.shape) for x in values], rng.normal(size=13)
    logp = blm.forward_logp(*inputs)
    outputs = [logp, *pytensor.grad(logp @ weights, inputs)]
    found, *gradients = pytensor.function(inputs, outputs, mode=mode)(*values)
    np.testing.assert_allclose(found, plain_forward(*values))
    for at, gradient in enumerate(gradients):
        along = rng.normal(size=values[at].shape) * (values[at] if at < 2 else 1)
        up, down = (
            plain_forward(*values[:at], values[at] + step * along, *values[at + 1 :]) @ weights
            for step in (1e-5, -1e-5)
        )
        assert (gradient * along).sum() == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-5)


def test_a_value_with_its_gradient_takes_one_pass_unless_the_weights_need_the_value():
    inputs = [pt.tensor(shape=x.shape) for x in many_subjects("shared", 2)]
    logp, mode = blm.forward_logp(*inputs), pytensor.compile.mode.Mode("py", "fast_run")
    for total, passes in ((logp.sum(), 1), ((logp**2).sum(), 2)):
        function = pytensor.function(inputs, [total, *pytensor.grad(total, inputs)], mode=mode)
        nodes = function.maker.fgraph.apply_nodes
        assert sum(isinstance(node.op, KernelOp) for node in nodes) == passes


def test_jax_differentiates_the_op_as_pymcs_samplers_ask_it_to():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    values = arrays(SHAPES["by_time"])
    inputs = [pt.tensor(shape=x.shape) for x in values]
    function = get_jaxified_graph(inputs, [blm.forward_logp(*inputs) @ np.array([1.0, -2.0])])
    found = jax.grad(lambda x: function(*x)[0])(values)
    for theirs, ours in zip(found, compiled(values, PYTHON)(*values)[1:], strict=True):
        np.testing.assert_allclose(theirs, ours)
