"""The error's frequency response, and the choice of γ and ε."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from linear_cases import matrices, paper_plant, rich_plant
from numpy.testing import assert_allclose

import jrobust
from jrobust import RESULTS, EstimationError, RobustHInfFilter, RobustHInfSmoother, error_response
from jrobust._linear.design import steady_least_gamma

pytestmark = pytest.mark.usefixtures("quick_compilation")

AT = {"omegas": [1.0], "deltas": [0, -1, 1]}
# From a separate NumPy and SciPy program for the steady-state equations of docs/equations.md, which shares no code
# with jrobust: γ, ε, the smoother's peaks, the filter's, and y to ẑ at 1 rad/s.
TABLE = [
    (np.inf, None, [4.2356, 10.2509, 13.3514], [21.5974, 18.1122, 25.8587], -2.222222 - 3.333333j),
    (20, None, [4.2590, 10.3016, 13.3292], [16.9885, 12.5045, 23.0000], -2.255802 - 3.343347j),
    (30, 0.35, [4.3437, 11.7836, 12.6883], [16.1187, 14.4679, 20.5635], -2.103404 - 3.414618j),
    (30, 0.3, [4.6116, 9.2371, 13.8006], [16.2290, 13.1872, 22.1285], -2.105230 - 3.101392j),
    (100, 0.1, [22.3639, 19.1166, 26.3340], [29.1218, 27.9716, 30.5277], -0.299630 - 0.785408j),
]


@pytest.mark.slow
@pytest.mark.parametrize("gamma, epsilon, smoothed, filtered, transfer", TABLE)
def test_reference_table(gamma, epsilon, smoothed, filtered, transfer):
    response = error_response(RobustHInfSmoother(paper_plant(), gamma, epsilon), **AT)
    assert_allclose(response.peak, smoothed, rtol=0, atol=1e-4)
    assert_allclose(response.transfer, [[[transfer]]], rtol=0, atol=1e-6)
    assert response.worst == response.peak.max()
    forward = error_response(RobustHInfFilter(paper_plant(), gamma, epsilon), **AT)
    assert_allclose(forward.peak, filtered, rtol=0, atol=1e-4)


def test_response_is_the_plant_less_the_estimate():
    response = error_response(RobustHInfSmoother(paper_plant(), 30, 0.35), **AT)
    A, B, C, D, L, *_ = matrices(paper_plant())
    for k, delta in enumerate(AT["deltas"]):
        to_x = np.linalg.solve(1j * np.eye(3) - A - np.diag([0, 0.2 * delta, 0]), B)
        expected = L @ to_x - np.array(response.transfer[0]) @ (C @ to_x + D)
        assert_allclose(response.response[k, 0], expected, rtol=1e-9)
        assert_allclose(response.gain[k, 0], np.linalg.norm(expected, 2), rtol=1e-9)


def test_state_space_filter_in_other_coordinates_has_the_kalman_response():
    plant = paper_plant()
    A, B, C, D, L, *_ = matrices(plant)
    P = scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, D @ D.T, s=B @ D.T)
    K = (P @ C.T + B @ D.T) @ np.linalg.inv(D @ D.T)
    kalman = jrobust.StateSpaceFilter(plant, A - K @ C, 4 * K, L / 4)
    assert_allclose(error_response(kalman, **AT).peak, TABLE[0][3], atol=1e-4)
    assert np.isinf(error_response(jrobust.StateSpaceFilter(plant, -A, K, L), **AT).peak).all()


def test_an_unstable_mode_counts_only_if_it_reaches_the_error():
    drifting = error_response(RobustHInfFilter(paper_plant(A=np.diag([0, -2, -3])), np.inf), **AT)
    nearly = error_response(RobustHInfFilter(paper_plant(A=np.diag([-1e-6, -2, -3])), np.inf), **AT)
    assert_allclose(drifting.peak, nearly.peak, rtol=1e-4)
    unstable = error_response(RobustHInfFilter(paper_plant(A=np.diag([-1, 2, -3])), np.inf), **AT)
    assert np.isfinite(unstable.peak).tolist() == [True, False, False]


def test_h2_smoother_is_wieners_even_with_a_mode_that_y_does_not_see():
    plant = paper_plant(C=[[-1, 2, 0]])
    A, B, C, D, L, *_ = matrices(plant)
    to_x = np.linalg.solve(1j * np.eye(3) - A, B)
    wiener = L @ to_x @ np.linalg.pinv(C @ to_x + D)
    assert_allclose(error_response(RobustHInfSmoother(plant, np.inf), **AT).transfer[0], wiener, rtol=1e-9)
    with pytest.raises(EstimationError, match="No finite gamma works"):
        steady_least_gamma(plant)


@pytest.mark.parametrize(
    "epsilon, least, limiting",
    [
        (None, 12.2324, "backward"),
        (0.1, 48.9526, "backward"),
        (0.3, 18.6377, "forward"),
        (0.35, 19.9462, "forward"),
    ],
)
def test_least_gamma(epsilon, least, limiting):
    gamma = steady_least_gamma(paper_plant(), epsilon)
    assert gamma == pytest.approx(least, abs=1e-4)
    RobustHInfSmoother(paper_plant(), gamma, epsilon, steady=True)
    with pytest.raises(EstimationError, match=f"{limiting} filter's.*least gamma.* is {least}") as caught:
        RobustHInfSmoother(paper_plant(), gamma * (1 - 1e-6), epsilon, steady=True)
    assert (caught.value.result == RESULTS.backward_riccati_failed) == (limiting == "backward")


def test_filter_attains_its_least_gamma():
    gamma = steady_least_gamma(paper_plant(), smoother=False)
    peak = error_response(RobustHInfFilter(paper_plant(), 1.001 * gamma), **AT).peak[0]
    assert gamma <= peak <= 1.001 * gamma
    with pytest.raises(EstimationError, match="forward filter's"):
        RobustHInfFilter(paper_plant(), 0.999 * gamma, steady=True)


def test_advice_on_epsilon_can_be_followed():
    with pytest.raises(EstimationError, match="the one for X") as caught:
        RobustHInfSmoother(paper_plant(), 30, 1.0, steady=True)
    message = str(caught.value)
    number_after = lambda words: float(message.split(words)[1].split()[0].rstrip(".,"))
    # The gain of N (sI − A)⁻¹ [ε B, E1] peaks at s = 0.
    assert number_after("must be below") == pytest.approx(np.sqrt(99) / 25, rel=1e-5)
    RobustHInfSmoother(paper_plant(), number_after("gamma above"), number_after("epsilon ="), steady=True)


@pytest.mark.parametrize(
    "plant, epsilon, words",
    [
        (paper_plant(size=2.5), 0.1, "destabilise"),
        (paper_plant(A=np.diag([-1, 2, -3])), 0.1, "A is not stable"),
        (paper_plant(A=np.diag([-1, -2, 3]), C=[[-1, 2, 0]]), None, "y must see every mode"),
    ],
)
def test_hopeless_plants_are_explained(plant, epsilon, words):
    with pytest.raises(EstimationError, match=words):
        steady_least_gamma(plant, epsilon)


@pytest.mark.parametrize("gamma", [None, 30, 18.6])
def test_best_epsilon(gamma):
    plant = paper_plant()
    best = jrobust.best_epsilon(plant, gamma, deltas=AT["deltas"])
    worst = lambda epsilon: error_response(RobustHInfSmoother(plant, best.gamma, epsilon), **AT).worst
    assert best.gain == pytest.approx(worst(best.epsilon))
    assert gamma in (None, best.gamma)
    if gamma != 18.6:  # There, only a sliver of ε is feasible.
        assert best.gain <= 12.6
        assert best.gain < min(worst(0.998 * best.epsilon), worst(1.002 * best.epsilon))


def test_best_epsilon_names_a_gamma_that_would_work():
    with pytest.raises(EstimationError, match="any gamma above 18.5"):
        jrobust.best_epsilon(paper_plant(), 15)


@pytest.mark.slow
def test_independent_uncertainties_need_their_own_design():
    # With Δ1 = Δ2 the two errors cancel in the innovation, and with Δ1 = −Δ2 they add.
    uncertainty = jrobust.NormBounded([[1.0]], E1=[[0.5]], E2=[[0.5]])
    plant = jrobust.LinearPlant([[-1]], [[1, 0]], [[1]], [[0, 0.05]], [[1]], uncertainty=uncertainty)
    for shared in (True, False):
        gamma = 1.01 * steady_least_gamma(plant, 0.6, smoother=False, shared=shared)
        design = RobustHInfFilter(plant, gamma, 0.6, shared=shared)
        angles = np.linspace(0, 2 * np.pi, 11)
        circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, :, None]
        own, independent = error_response(design), error_response(design, deltas=circle)
        assert own.gain.max() <= own.worst * (1 + 1e-9) <= gamma
        assert (independent.worst <= gamma) != shared
    with pytest.warns(UserWarning, match="one Δ feeds both"):
        assert RobustHInfFilter(plant, 10, 0.6).shared


def test_bad_arguments_are_named():
    A, B, C, _, L, *_ = matrices(rich_plant())
    for D in (np.zeros((2, 3)), [[1, 2, 3], [2, 4, 6]]):
        with pytest.raises(ValueError, match="D D' is singular"):
            RobustHInfSmoother(jrobust.LinearPlant(A, B, C, D, L), 5)
    with pytest.raises(TypeError, match="LinearPlant"):
        RobustHInfFilter(jrobust.problems.fm().plant, 5)
    with pytest.raises(ValueError, match="matrix times x"):
        RobustHInfFilter(rich_plant(N=lambda t, x, u, p: jnp.sin(x[:1])), 5, 1, shared=True)
    with pytest.raises(ValueError, match="varies with t"):
        RobustHInfFilter(rich_plant(N=lambda t, x, u, p: t * x[:1]), 5, 1, shared=True, steady=True)
    with pytest.raises(ValueError, match="`deltas` must have shape"):
        error_response(RobustHInfFilter(rich_plant(), 5), deltas=[0, 1])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda epsilon: steady_least_gamma(paper_plant(), epsilon))(0.3)
