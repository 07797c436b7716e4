"""Products and inverses in vector registers, against NumPy's."""

import numpy as np
import pytest

from standtable.kernels.compiling import kernel
from standtable.kernels.packed import invert_negated, solve
from standtable.kernels.registers import add_product, padded


@kernel
def product(a, x, out):
    add_product(a, x, out)


@kernel
def solved(matrices, x):
    log_determinant, out = invert_negated(matrices, len(x)), np.empty_like(x)
    solve(matrices, x, out)
    return log_determinant, out


def test_a_product_is_added_whatever_its_shape():
    random = np.random.default_rng(1)
    for rows, inner, columns in [(0, 3, 1), (3, 0, 1), *random.integers(1, (30, 300, 20), (20, 3))]:
        a = random.normal(size=(rows, inner))
        x, out = (padded(random.normal(size=(own, columns)), float) for own in (inner, rows))
        expected = out + a @ x
        product(a, x, out)
        np.testing.assert_allclose(out, expected, atol=1e-10)


@pytest.mark.parametrize("size", [2, 8, 26])
def test_each_column_is_inverted_as_its_own_matrix(size):
    random = np.random.default_rng(size)
    roots = random.normal(size=(8, size, size + 2)) * np.geomspace(1, 1000, size)[:, None]
    matrices, x = roots @ roots.swapaxes(1, 2), random.normal(size=(size, 8))
    log_determinant, found = solved(matrices[:, *np.tril_indices(size)].T.copy(), x)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrices)[1].sum())
    np.testing.assert_allclose(found.T, np.linalg.solve(matrices, x.T[..., None])[..., 0], 1e-7)
