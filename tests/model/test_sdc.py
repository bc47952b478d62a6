import jax.numpy as jnp
import numpy as np
import pytest

import jrobust

PLANT = jrobust.problems.second_order().plant


def test_the_papers_sign_slip_is_caught():
    def printed(t, x, u, p):
        return [[x[0] - 2 * x[1], -1], [-1, x[0] + jnp.sin(x[1])]], [[1, 0]]

    with pytest.raises(ValueError, match="does not match `f`.*row 2"):
        PLANT.replace(sdc=printed)
    with pytest.raises(ValueError, match="does not match `h`"):
        PLANT.replace(sdc=lambda *point: (PLANT.sdc(*point)[0], [[1, 0.01]]))
    with pytest.raises(ValueError, match="does not match `f`"):
        PLANT.replace(sdc=jrobust.BlendedSDC(PLANT.sdc, printed, 1.0))


def test_the_automatic_form_is_the_mean_jacobian():
    a, b = x = jnp.array([0.7, -1.1])
    A, C = jrobust.AutomaticSDC(PLANT.f, PLANT.h)(0.0, x, jnp.zeros(0), None)
    np.testing.assert_allclose(A, [[a - b, -a - 1], [b / 2 + 1, a / 2 + np.sin(b)]], atol=1e-10)
    np.testing.assert_allclose(C, [[1, 0]], atol=1e-12)


@pytest.mark.parametrize("weight", [0.3, [[0.2, 1.0], [-1.0, 0.5]]])
def test_blends_reproduce_f_far_from_the_origin(weight):
    automatic, point = (
        jrobust.AutomaticSDC(PLANT.f, PLANT.h),
        (0.0, jnp.array([20.0, -45.0]), jnp.zeros(0), None),
    )
    A = PLANT.replace(sdc=jrobust.BlendedSDC(PLANT.sdc, automatic, weight)).sdc(*point)[0]
    np.testing.assert_allclose(A @ point[1], PLANT.f(*point), rtol=1e-9)
    M = np.eye(2) * weight if np.isscalar(weight) else np.array(weight)
    np.testing.assert_allclose(A, M @ PLANT.sdc(*point)[0] + (np.eye(2) - M) @ automatic(*point)[0])
