import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
from polytopic_cases import box, example, random_polytope, segment, sheared

from jrobust._model.linear_plant import LinearPlant
from jrobust._model.uncertainty import NormBounded
from jrobust._polytopic.certificate import certify_h2
from jrobust._polytopic.design import robust_h2_filter
from jrobust._polytopic.errors import InfeasibleConditionError, SolverFailureError, UnstablePolytopeError

both = pytest.mark.parametrize("function", [robust_h2_filter, certify_h2])


def scalar(a=-1.0, d=1.0, **options):
    return LinearPlant([[a]], [[1, 0]], [[1]], [[0, d]], [[1]], **options)


@both
@pytest.mark.parametrize("pole", [1.0, 0.0])
def test_an_unstable_vertex_is_named(function, pole):
    with pytest.raises(UnstablePolytopeError, match="Vertex 1 is unstable"):
        function([scalar(), scalar(pole)])


@both
@pytest.mark.parametrize("k", [4.0, 2 + 1e-8])
def test_instability_inside_is_located(function, k):
    with pytest.raises(UnstablePolytopeError, match="unstable inside") as caught:
        function(sheared(k))
    A = np.tensordot(caught.value.weights, [vertex.A for vertex in sheared(k)], 1)
    assert np.linalg.eigvals(A).real.max() > 0


@both
@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: [scalar(), example(0, 0)], ValueError, r"A has shape \(2, 2\) at vertex 1"),
        (lambda: [], ValueError, "empty"),
        (scalar, TypeError, "Pass a list"),
        (lambda: [scalar(), np.eye(1)], TypeError, "Vertex 1"),
        (lambda: [scalar(Bu=[[1]])], ValueError, "known inputs"),
        (lambda: [scalar(uncertainty=NormBounded(N=[[1]], E1=[[1]]))], ValueError, "norm-bounded"),
        (lambda: [scalar()] * 257, ValueError, "limit is 256"),
    ],
)
def test_unusable_vertices_are_refused(function, make, error, message):
    with pytest.raises(error, match=message):
        function(make())


def test_a_design_too_large_for_the_memory_is_refused():
    with pytest.raises(ValueError, match="limit is 4 GB"):
        robust_h2_filter(random_polytope(0, 20, 16, 1, 1))


def test_a_noise_free_measurement_is_refused():
    with pytest.raises(ValueError, match="D D' is singular"):
        robust_h2_filter([scalar(d=0)])


@pytest.mark.parametrize("option", [{"method": "best"}, {"tolerance": 0}, {"max_cells": 0}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        robust_h2_filter([scalar()], **option)


@pytest.mark.parametrize(
    "system, message",
    [
        (([[1]], [[1]], [[1]], [[0]]), "filter is unstable"),
        (([[-1]], [[1]], [[1]], [[1]]), "variance is infinite"),
        (([[-1]], [[1, 1]], [[1]], [[0, 0]]), "shapes"),
    ],
)
def test_unusable_filters_are_refused(system, message):
    with pytest.raises(ValueError, match=message):
        certify_h2([scalar()], scipy.signal.StateSpace(*system))


def test_an_infeasible_certificate_is_not_called_unstable():
    with pytest.raises(InfeasibleConditionError, match="raise max_cells"):
        certify_h2(box(3), alpha=0.01, max_cells=1)


@pytest.mark.parametrize("fault", ["raises", "returns zeros"])
def test_a_faulty_solver_gives_an_error_and_no_number(monkeypatch, fault):
    def solve(problem, *args, **kwargs):
        if fault == "raises":
            raise cp.SolverError
        for variable in problem.variables():
            variable.value = np.full(variable.shape, 0.0 if variable.shape else -1.0)

    monkeypatch.setattr(cp.Problem, "solve", solve)
    with pytest.raises(SolverFailureError):
        robust_h2_filter(segment(1), method="lee-huang")
    with pytest.raises(SolverFailureError):
        certify_h2(segment(1), max_cells=2)


def test_a_bound_below_a_lyapunov_solution_is_caught(monkeypatch):
    monkeypatch.setattr("jrobust._polytopic.synthesis.proven_variance", lambda *_: 1.001)
    with pytest.raises(SolverFailureError, match="Lyapunov equation"):
        robust_h2_filter(segment(1), method="quadratic")
