import numba
import numpy as np
import pytest

from tests.precoding.reference import normal
from trihybrid_torch.kernels import linalg


@numba.njit
def products(a, b, out):
    linalg.multiply(a, b, out)
    linalg.add_product(2.0, a, b, out)
    return linalg.product_adjoint(out, b)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.complex64, 1e-3), (np.complex128, 1e-11)])
def test_rows_of_every_length_are_right_and_their_neighbours_untouched(dtype, error):
    for columns in range(1, 50):
        a = normal(0, 3, 4).astype(dtype)
        b, out = np.full((4, columns + 2), np.nan, dtype), np.full((3, columns + 2), 7, dtype)
        b[:, 1:-1] = normal(1, 4, columns)
        gram = products(a, b[:, 1:-1], out[:, 1:-1])
        np.testing.assert_allclose(out[:, 1:-1], 3 * a @ b[:, 1:-1], atol=error)
        np.testing.assert_allclose(gram, out[:, 1:-1] @ b[:, 1:-1].conj().T, atol=error)
        assert (out[:, [0, -1]] == 7).all()
