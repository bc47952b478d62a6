import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from polytopic_cases import box, error_variance, matrices, random_polytope, sampled_worst, segment, sheared

from jrobust._polytopic.cells import bisect
from jrobust._polytopic.certificate import certify_h2
from jrobust._polytopic.conditions import proven_variance, quadratic
from jrobust._polytopic.plants import stack_vertices
from jrobust._polytopic.systems import StrictlyProper


def printed_theorem(vertices, alpha):
    """Inequalities (6) to (8) of the paper, letter for letter."""
    I, O, nu, Y = np.eye(2), np.zeros((2, 2)), cp.Variable(), cp.Variable((2, 2))
    constraints = []
    for A, B, _, _, C in map(matrices, vertices):
        A, B = alpha * A, np.sqrt(alpha) * B
        P, W = cp.Variable((2, 2), symmetric=True), cp.Variable((1, 1))
        corner = P / 2 - (I - A.T) @ Y / 2 - Y.T @ (I - A) / 2
        rows = [[corner, Y.T @ B, Y.T @ (I + A) / 2], [B.T @ Y, -nu * I, O], [(I + A.T) @ Y / 2, O, -P / 2]]
        constraints += [cp.bmat(rows) << 0, cp.bmat([[P, C.T], [C, W]]) >> 0, cp.trace(W) <= 1]
    return cp.Problem(cp.Minimize(nu), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("alpha", [1.0, 4.0])
def test_one_cell_at_a_fixed_time_scale_is_the_printed_theorem(alpha):
    printed = printed_theorem(segment(2), alpha)
    assert certify_h2(segment(2), alpha=alpha, max_cells=1).upper_bound == pytest.approx(printed, rel=1e-4)
    assert certify_h2(segment(2), max_cells=1).upper_bound <= printed * (1 + 1e-4)


def test_subdivision_closes_in_on_a_worst_plant_inside():
    vertices = sheared(1.9)
    certificate = certify_h2(vertices, tolerance=0.01)
    assert certificate.worst_variance > 3 * max(error_variance(matrices(v)) for v in vertices)
    assert sampled_worst(vertices) <= certificate.upper_bound <= 1.01 * certificate.worst_variance
    assert error_variance(matrices(certificate.worst_plant)) == pytest.approx(certificate.worst_variance)
    assert certificate.n_cells > 1


def test_a_scipy_filter_of_another_order():
    vertices = random_polytope(3, 3, 4, 2, 1)
    filter = scipy.signal.StateSpace([[-2.0]], [[1.0, -0.5]], [[0.7]], [[0.0, 0.0]])
    certificate = certify_h2(vertices, filter, tolerance=0.01)
    assert sampled_worst(vertices, filter) <= certificate.upper_bound <= 1.01 * certificate.worst_variance


@pytest.mark.parametrize("P", [0.0, -1.0, 1.0, np.nan])
def test_no_lyapunov_matrix_passes_for_an_unstable_system(P):
    P, A, B = np.array([[P]]), np.array([[1.0]]), np.zeros((1, 1))
    assert proven_variance([quadratic(P @ A, P @ B, np.block)], [P], np.ones((1, 1, 1))) == np.inf


@pytest.mark.parametrize(
    "make, n_corners",
    [
        (lambda: box(1), 4),
        (lambda: random_polytope(0, 2, 4, 1, 1), 4),
        (lambda: [box(1)[0], *box(1)[1:3], box(0.8)[3]], None),
    ],
    ids=["box", "simplex", "kite"],
)
def test_cells_cover_the_polytope(make, n_corners):
    plants = stack_vertices(make())
    entries, cells = plants.entries(), [np.eye(4)]
    for _ in range(3):
        cells = [
            half
            for cell in cells
            for half in bisect(cell, entries, StrictlyProper(plants.A, plants.B, plants.L))
        ]
    assert n_corners is None or {len(cell) for cell in cells} == {n_corners}
    points = np.hstack([entries, np.ones((4, 1))])
    for weights in np.random.default_rng(0).dirichlet(np.ones(4), 200):
        distances = [scipy.optimize.nnls((cell @ points).T, weights @ points)[1] for cell in cells]
        assert min(distances) < 1e-9 < max(distances)
