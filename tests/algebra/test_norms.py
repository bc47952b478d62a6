"""System norms. The systems have 4 or 30 states, because each new size is compiled."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from jrobust._algebra.norms import frequency_response, h2_norm, hinf_norm, peak_gain
from jrobust._algebra.riccati import solve_care
from jrobust._results import RESULTS, EstimationError

CHANNELS = {4: 1, 30: 3}

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_system(rng, n=4):
    m = CHANNELS[n]
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, m), (m, n), (m, m)])
    return A - (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n), B, C, D


def gain(A, B, C, D, omega):
    return np.linalg.norm(C @ np.linalg.solve(1j * omega * np.eye(len(A)) - A, B) + D, 2)


def local_peak(system, centre, width):
    loss = lambda s: -gain(*system, centre + s * width)
    return -scipy.optimize.minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-9}).fun


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 30])
def test_norms_match_python_control_in_any_units(rng, n):
    for _ in range(4):
        A, B, C, D = random_system(rng, n)
        h2 = control.norm(control.ss(A, B, C, 0 * D), 2)
        hinf = control.norm(control.ss(A, B, C, D), "inf", tol=1e-10)
        for decades in (0, 8):
            d, (rate, k) = (10 ** rng.uniform(-decades, decades, size) for size in (n, 2))
            scaled = rate * A * np.outer(d, 1 / d), rate * k * B * d[:, None], C / d
            assert h2_norm(*scaled).value / (k * rate**0.5) == pytest.approx(h2, rel=1e-9)
            norm = hinf_norm(*scaled, k * D)
            assert norm.value / k == pytest.approx(hinf, rel=1e-7)
            omega = min(float(norm.frequency) / rate, 1e30)
            assert gain(A, B, C, D, omega) == pytest.approx(float(norm.value) / k, rel=1e-10)


@pytest.mark.parametrize("n", [4, 30])
def test_peaks_that_a_grid_misses(rng, n):
    _, B, C, D = random_system(rng, n)
    U, omegas, damping = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-1, 1, n // 2), 1e-7
    A = U @ scipy.linalg.block_diag(*(w * np.array([[-damping, 1], [-1, -damping]]) for w in omegas)) @ U.T
    D = D / damping  # This moves each peak off its pole.
    expected = max(
        local_peak((A, B, C, D), w * (1 + side * 20 * damping), w * 21 * damping)
        for w in omegas
        for side in (-1, 1)
    )
    assert hinf_norm(A, B, C, D).value == pytest.approx(expected, rel=1e-6)
    assert max(gain(A, B, C, D, w) for w in np.geomspace(0.1, 10, 300)) < 0.99 * expected


def test_peaks_at_the_ends_of_the_axis_and_flat_responses():
    A, B = -np.diag([1.0, 2, 3, 4]), np.ones((4, 1))
    lag, lead = hinf_norm(A, B, B.T), hinf_norm(A, B, -B.T, [[3]])
    assert (lag.value, lag.frequency) == (pytest.approx(25 / 12), 0)
    assert (lead.value, lead.frequency) == (pytest.approx(3), np.inf)
    assert hinf_norm(A, B, [[-2, 0, 0, 0]], [[1]]).value == pytest.approx(1, rel=1e-12)  # All-pass.
    assert hinf_norm(A, 0 * B, B.T).value == 0 and h2_norm(A, 0 * B, B.T).value == 0
    assert hinf_norm(A, 0 * B, B.T, [[-2]]).value == 2
    assert h2_norm(A, B, B.T, [[1]]).value == np.inf


def test_a_response_that_vanishes_at_every_natural_guess():
    # s (s² + 1) / (s + 1)⁴ is zero at ω = 0, 1 and ∞, and peaks at 1/4.
    A, B = np.eye(4, k=1) - np.eye(4), np.eye(4)[:, 3:]
    assert hinf_norm(A, B, [[-2, 4, -3, 1]]).value == pytest.approx(0.25, rel=1e-11)


def test_peak_gain_allows_unstable_poles(rng):
    A, B, C, D = random_system(rng)
    assert peak_gain(-A, -B, C, D).value == pytest.approx(float(hinf_norm(A, B, C, D).value), rel=1e-10)
    two_sided = np.diag([1.0, -1, -2, -3]), np.ones((4, 1)), [[-1, 1, 0, 0]]  # 2 / (1 + ω²)
    assert peak_gain(*two_sided).value == pytest.approx(2, rel=1e-12)
    for norm in (h2_norm, hinf_norm):
        with pytest.raises(EstimationError, match="imaginary axis"):
            norm(*two_sided)


@pytest.mark.parametrize("norm", [h2_norm, hinf_norm, peak_gain])
@pytest.mark.parametrize("block", [[[0, 1], [-1, 0]], [[0, 0], [0, -1]], [[0, 1], [0, 0]]])
def test_poles_on_the_axis(rng, norm, block):
    _, B, C, _ = random_system(rng)
    for T in [np.eye(4), *rng.normal(size=(20, 4, 4))]:
        answer = norm(T @ scipy.linalg.block_diag(block, -1, -2) @ np.linalg.inv(T), B, C, throw=False)
        assert answer.result == RESULTS.unstable_system and answer.value == np.inf


def test_bad_arguments(rng):
    A, B, C, D = random_system(rng)
    for norm in (h2_norm, hinf_norm):
        assert norm(A, B * np.nan, C, throw=False).result == RESULTS.not_finite
        with pytest.raises(ValueError, match=r"C must have shape \(4, 4\)"):
            norm(A, B, C.T)
    with pytest.raises(ValueError, match="omegas must be real"):
        frequency_response(A, B, C, D, [1j])


def test_frequency_response(rng):
    A, B, C, D = rng.normal(size=(2, 2)), rng.normal(size=(2, 3)), rng.normal(size=(2, 2)), np.ones((2, 3))
    G = frequency_response(A, B, C, D, [0, 1, -30, np.inf])
    expected = [control.ss(A, B, C, D)(1j * omega) for omega in (0, 1, -30)] + [D]
    np.testing.assert_allclose(G, expected, rtol=1e-12)
    G = frequency_response(np.array([[0.0, 1], [-1, 0]]), B, C, D, [0, 1, -30, np.inf])
    assert np.isinf(G[1]).all() and np.isfinite(G[::2]).all()


@pytest.mark.slow
def test_derivatives_in_a_batch_with_failed_members(rng):
    norms = lambda A, B, C, D: h2_norm(A, B, C, throw=False).value + hinf_norm(A, B, C, D, throw=False).value

    @jax.jit
    @jax.vmap
    def both_modes(point):
        value, forward = jax.linearize(norms, *point)
        reverse = jax.linear_transpose(forward, *point)(1.0)
        return value, forward(*direction), sum((g * d).sum() for g, d in zip(reverse, direction))

    A, (B, C, D), direction = np.array([[-0.2, 1], [-2, -0.1]]), *(rng.normal(size=(k, 2, 2)) for k in (3, 4))
    good = np.array([A, B, C, D])
    flat = [(-A, B, C, D), (0 * A, B, C, D), (A, B * np.nan, C, D), (A, 0 * B, C, 0 * D)]
    batch = np.array([good + 1e-6 * direction, good - 1e-6 * direction, good, *flat])
    values, *modes = both_modes(tuple(batch.swapaxes(0, 1)))
    np.testing.assert_array_equal(values[3:], [np.inf, np.inf, np.inf, 0])
    for slopes in modes:
        np.testing.assert_allclose(slopes[2:], [(values[0] - values[1]) / 2e-6, 0, 0, 0, 0], rtol=1e-6)


def test_a_second_derivative_of_a_peak_is_refused(rng):
    A, B, C, D = random_system(rng)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(lambda k: hinf_norm(k * A, B, C, D, throw=False).value), 1.0)


@pytest.mark.slow
def test_everything_lowers_for_cuda_in_float32(rng):
    def everything(A, B, C, D):
        X = solve_care(A, B, C.T @ C, D.T @ D, throw=False).X
        norms = h2_norm(A, B, C, throw=False).value + hinf_norm(A, B, C, D, throw=False).value
        return X.sum() + norms + abs(frequency_response(A, B, C, D, [1.0])).sum()

    system = [M.astype(np.float32) for M in random_system(rng, 30)]
    exported = jax.export.export(jax.jit(jax.value_and_grad(everything)), platforms=["cuda"])(*system)
    assert all(output.dtype == np.float32 for output in exported.out_avals)
    assert not any(word in exported.mlir_module() for word in ("python_gpu_callback", "geev", "lapack_"))
