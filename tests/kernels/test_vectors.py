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


@pytest.mark.parametrize(
    ("kind", "most", "exp_error", "log_error"),
    [(np.float64, 690, 1e-13, 1e-14), (np.float32, 49, 1e-6, 1e-6)],
)
def test_exp_and_log_match_numpy(kind, most, exp_error, log_error):
    x = np.concatenate([np.linspace(-most, most, 2001), np.linspace(-2, 2, 2001)]).astype(kind)
    exps, logs = np.empty_like(x), np.empty_like(x)
    exp_and_log(x, exps, logs)
    np.testing.assert_allclose(exps, np.exp(x, dtype=float), rtol=exp_error)
    np.testing.assert_allclose(logs, np.log(exps, dtype=float), rtol=log_error, atol=log_error / 10)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 instructions")
@pytest.mark.parametrize(
    ("kind", "shift", "divide"), [(np.float64, "psllq", "divpd"), (np.float32, "pslld", "divps")]
)
def test_loops_over_exp_and_log_use_vector_instructions(kind, shift, divide):
    arrays = np.ones((3, 4), kind)
    exp_and_log(*arrays)
    code = exp_and_log.inspect_asm(tuple(map(numba.typeof, arrays)))
    assert shift in code
    assert divide in code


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
