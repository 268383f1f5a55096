"""The compiled kernel does not depend on who compiled it first, and a wrong one is refused."""

import os
import subprocess
import sys

import pytest

from bayeslm.kernel import likelihood, selftest

#: The kernel is first reached from a function compiled as PyTensor compiles its own.
THROUGH_FASTMATH = """
import numba, numpy as np
from bayeslm.kernel.tape import run
from bayeslm.kernel.trace import Recorder, exp

recorder = Recorder()
tape, x, y = recorder.tape(exp(recorder.inputs(1))), np.linspace(-9, 9, 50), np.empty(50)
caller = numba.njit(lambda *arguments: run(*arguments), fastmath={"reassoc", "contract", "nsz"})
caller(tape.code, tape.constants, 50, x, y, False)
np.testing.assert_allclose(y, np.exp(x), rtol=1e-14)
"""


@pytest.mark.slow
def test_a_callers_fastmath_is_not_inherited_on_a_processor_without_fma(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", THROUGH_FASTMATH], env=os.environ | plain, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


def test_the_kernel_gives_the_known_answers_and_a_slightly_wrong_one_is_refused(monkeypatch):
    selftest.check_likelihood.__wrapped__()
    selftest.check_dense.__wrapped__()
    selftest.check_lanes.__wrapped__()
    right = likelihood.evaluate
    monkeypatch.setattr(likelihood, "evaluate", lambda *x: right(*x) * (1 + 1e-8))
    with pytest.raises(RuntimeError, match="delete its cache"):
        selftest.check_likelihood.__wrapped__()
