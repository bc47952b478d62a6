import functools

import jax
import numpy as np
import pytest
import scipy.linalg
from polytopic_cases import assert_sound, box, example, matrices, random_polytope, segment

from jrobust._model.linear_plant import LinearPlant
from jrobust._polytopic.design import robust_h2_filter
from jrobust._polytopic.errors import InfeasibleConditionError

SETS = {"box 1": (box, 1), "segment 1": (segment, 1), "box 3": (box, 3), "segment 3": (segment, 3)}


@functools.cache
def designed(name, method):
    make, radius = SETS[name]
    design = robust_h2_filter(make(radius), method=method, tolerance=0.012)
    assert_sound(design, make(radius))
    return design


@pytest.mark.parametrize(
    "name, method, expected",
    [
        ("box 1", "quadratic", 5.7281),
        ("segment 1", "quadratic", 4.8188),
        ("box 1", "lee-huang", 2.1874),
        ("segment 1", "lee-huang", 2.1863),
        ("box 3", "lee-huang", 17.936),
        ("segment 3", "lee-huang", 17.857),
    ],
)
def test_bounds_match_an_independent_implementation(name, method, expected):
    """That was a separate CVXPY program for the same inequalities, solved by Clarabel."""
    assert designed(name, method).upper_bound == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, scaled, lower, gap",
    [
        ("box 1", 2.1874, 2.1144, 0.02),
        ("segment 1", 2.1863, 2.1144, 0.02),
        ("box 3", 16.239, 15.664, 0.02),
        ("segment 3", 14.653, 12.719, 0.06),
    ],
)
def test_scaling_and_refinement_close_the_gap(name, scaled, lower, gap):
    assert designed(name, "scaled").upper_bound <= 1.001 * scaled
    refined = designed(name, "refined")
    assert refined.lower_bound >= 0.999 * lower
    assert refined.upper_bound <= min((1 + gap) * refined.lower_bound, designed(name, "scaled").upper_bound)


@pytest.mark.parametrize("method", ["quadratic", "lee-huang", "refined"])
def test_one_vertex_gives_the_kalman_filter(method):
    A, B, C, D, _ = matrices(example(0, 0))
    gain = scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, D @ D.T) @ C.T
    design = robust_h2_filter([example(0, 0)], method=method)
    assert [design.lower_bound, design.upper_bound] == pytest.approx([0.026622] * 2, rel=1e-4)
    np.testing.assert_allclose(design.filter.B, gain, rtol=1e-2)


@pytest.mark.parametrize("shape", [(1, 2, 1, 1), (2, 5, 1, 1), (3, 3, 2, 2), (4, 2, 1, 3)])
def test_random_polytopes_respect_both_bounds(shape):
    vertices = random_polytope(sum(shape), *shape)
    for method in ("quadratic", "lee-huang"):
        assert_sound(robust_h2_filter(vertices, method=method), vertices)


@pytest.mark.slow
def test_refinement_with_several_outputs_and_every_matrix_uncertain():
    vertices = random_polytope(0, 3, 3, 2, 2)
    design = robust_h2_filter(vertices, tolerance=0.01)
    assert_sound(design, vertices)
    assert design.upper_bound < robust_h2_filter(vertices, method="lee-huang").upper_bound


def test_refinement_succeeds_where_the_inequalities_are_infeasible(monkeypatch):
    monkeypatch.setattr("jrobust._polytopic.time_scale.is_infeasible", lambda A, alpha: True)
    design = robust_h2_filter(segment(1))
    assert_sound(design, segment(1))
    assert design.gap < 0.02


@pytest.mark.parametrize(
    "method, name, rate",
    [("quadratic", "segment 1", 1e3), ("scaled", "segment 3", 1e-3), ("refined", "segment 3", 1e3)],
)
def test_units_do_not_decide_the_outcome(method, name, rate):
    T, inverse = np.diag([1e-4, 1e3]), np.diag([1e4, 1e-3])
    vertices = [
        LinearPlant(
            rate * T @ A @ inverse,
            rate**0.5 * T @ B,
            1e5 * C @ inverse,
            1e5 * D / rate**0.5,
            L @ inverse / 100,
        )
        for A, B, C, D, L in map(matrices, segment(SETS[name][1]))
    ]
    design, expected = robust_h2_filter(vertices, method=method, tolerance=0.012), designed(name, method)
    assert 1e4 * design.upper_bound == pytest.approx(expected.upper_bound, rel=1e-3)
    assert 1e4 * design.lower_bound == pytest.approx(expected.lower_bound, rel=1e-3)


@pytest.mark.parametrize("method", ["lee-huang", "refined"])
def test_without_x64_the_bound_holds_for_the_float32_filter(method):
    with jax.enable_x64(False):
        vertices = segment(3)
        design = robust_h2_filter(vertices, method=method, tolerance=0.012)
        assert not jax.config.jax_enable_x64
    assert design.filter.A.dtype == np.float32
    assert_sound(design, vertices)
    assert design.upper_bound == pytest.approx(designed("segment 3", method).upper_bound, rel=1e-3)


@pytest.mark.parametrize(
    "vertices",
    [
        [LinearPlant([[-a, 1], [0, -2]], [[1, 0], [0, 0]], [[1, 1]], [[0, 0.1]], [[1, 1]]) for a in (1, 2)],
        [LinearPlant([[-a, 0], [1, -2]], [[1, 0], [1, 0]], [[1, 0]], [[0, 0.1]], [[1, 0]]) for a in (1, 2)],
        [LinearPlant([[-1]], [[1, 0]], [[1]], [[0, d]], [[1]]) for d in (-1, 1)],
        [LinearPlant([[0, 1], [-k, -1]], [[0, 0], [1, 0]], [[1, 0]], [[0, 1e-5]], [[0, 1]]) for k in (1, 2)],
    ],
    ids=["uncontrollable", "unobservable", "noise-free centre", "precise sensor"],
)
def test_degenerate_plants(vertices):
    assert_sound(robust_h2_filter(vertices, method="lee-huang"), vertices)


def test_the_wide_sets_have_no_common_lyapunov_matrix():
    with pytest.raises(InfeasibleConditionError, match="No single Lyapunov matrix"):
        robust_h2_filter(box(3), method="quadratic")


def test_the_summary_rounds_the_gap_up():
    design = designed("segment 3", "refined")
    percent = float(str(design).split("within ")[1].split("% of the best possible")[0])
    assert 100 * design.gap <= percent < 100 * design.gap + 0.01
    assert type(design.upper_bound) is type(design.lower_bound) is float
