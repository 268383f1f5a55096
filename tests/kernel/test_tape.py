import numpy as np
import pytest
from scipy import stats

from bayeslm.kernel import trace


def record(function, size):
    recorder = trace.Recorder()
    return recorder.tape(function(recorder.inputs(size)))


def test_exp_and_log_are_exact_to_rounding_over_their_whole_range():
    x = np.concatenate([np.linspace(-700, 700, 5001), np.random.default_rng(0).normal(size=5000)])
    np.testing.assert_allclose(record(trace.exp, 1)(x[:, None])[:, 0], np.exp(x), rtol=5e-16)
    y = np.exp(x)
    np.testing.assert_allclose(record(trace.log, 1)(y[:, None])[:, 0], np.log(y), rtol=5e-16)


def test_exp_and_log_at_the_edges():
    x = np.array([[-np.inf], [-800.0], [0.0], [np.nan]])
    np.testing.assert_array_equal(record(trace.exp, 1)(x)[:, 0], [0, 0, 1, np.nan])
    y = np.array([[0.0], [-1.0], [np.inf], [np.nan], [1.0]])
    np.testing.assert_array_equal(
        record(trace.log, 1)(y)[:, 0], [-np.inf, np.nan, np.inf, np.nan, 0]
    )


def test_normal_mass_keeps_its_digits_in_both_tails():
    found = record(lambda x: [trace.normal_mass(*x)], 2)(np.array([[21.0, 20.0], [-20.0, -21.0]]))
    np.testing.assert_allclose(found[:, 0], stats.norm.sf(20) - stats.norm.sf(21), rtol=1e-10)


def everything(x):
    a, b, c = x
    return np.array(
        [
            trace.sqrt(a * a + 1) / (2 - trace.exp(-b * b)),
            trace.log(trace.maximum(a, b) + 5) - c,
            trace.require(trace.normal_mass(a + 4, a * c), 9 - c) * a,
            3.0,
            b,
        ]
    )


@pytest.mark.parametrize("rows", [1, 3, 130])
def test_a_tape_equals_numpy_and_its_jacobian_equals_finite_differences(rows):
    tape, x = record(everything, 3), np.random.default_rng(0).uniform(-1, 1, (rows, 3))
    np.testing.assert_allclose(tape(x), [everything(row) for row in x], rtol=1e-13)
    steps = [(tape(x + step) - tape(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(tape.jacobian(x), np.stack(steps, axis=-1), atol=1e-8)


def test_a_settled_value_has_the_implicit_derivative_and_is_nan_without_a_root():
    tape = record(lambda x: trace.settle(1, lambda y: y - 1 + x * trace.exp(-y), x), 1)
    x = np.array([[0.5], [3.0], [0.0]])
    np.testing.assert_allclose(tape(x)[:, 0], [np.log(0.5), np.log(3), np.nan])
    np.testing.assert_allclose(tape.jacobian(x)[:2, 0, 0], [2, 1 / 3])
