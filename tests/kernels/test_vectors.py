import inspect
import platform
import re

import numba
import numpy as np
import pytest

from standtable.kernels import vectors
from standtable.models.dynamic import recursion
from standtable.models.dynamic.process import tabulate


@numba.njit(error_model="numpy")
def exp_and_log(x, exps, logs):
    for i in range(len(x)):
        exps[i] = vectors.exp(x[i])
    for i in range(len(x)):
        logs[i] = vectors.log(exps[i])


def test_exp_and_log_match_numpy():
    x = np.concatenate([np.linspace(-690, 690, 2001), np.linspace(-2, 2, 2001)])
    exps, logs = np.empty_like(x), np.empty_like(x)
    exp_and_log(x, exps, logs)
    np.testing.assert_allclose(exps, np.exp(x), rtol=1e-13)
    np.testing.assert_allclose(logs, np.log(exps), rtol=1e-14, atol=1e-15)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 instructions")
def test_loops_over_exp_and_log_use_vector_instructions():
    exp_and_log(*np.ones((3, 4)))
    code = exp_and_log.inspect_asm(exp_and_log.signatures[0])
    assert re.search(r"psllq", code)
    assert re.search(r"divpd", code)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 instructions")
@pytest.mark.parametrize("name", ["colour_with_derivatives", "pull_back"])
def test_the_recursion_does_its_arithmetic_on_whole_registers(name):
    process = tabulate(np.arange(12.0).reshape(6, 2), np.arange(6), "exponential", (0.1, 1), 3)
    tables = {
        key: getattr(process, key).astype(np.float32) for key in ("weights", "log_sd", "series")
    }
    array, compiled = numba.float32[:, :, ::1], getattr(recursion, name)
    arrays = [array] * (len(inspect.signature(compiled.py_func).parameters) - 1)
    signature = numba.typeof(process._replace(**tables)), *arrays
    compiled.compile(signature)
    products = re.findall(r"(?:fmadd\d+|mul)(ps|ss)", compiled.inspect_asm(signature))
    assert products.count("ps") >= 24
    assert "ss" not in products
