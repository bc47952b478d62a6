import jax
import numpy as np
import pytest
from polytopic_cases import box, example, matrices

from jrobust._polytopic.intervals import interval_vertices


@pytest.mark.parametrize("intervals", [{"a": (-1, 1), "b": (-1, 1)}, [(-1, 1), (-1, 1)]])
def test_the_vertices_are_the_corners(intervals):
    vertices = interval_vertices(example, intervals)
    np.testing.assert_equal(list(map(matrices, vertices)), list(map(matrices, box(1))))


def test_a_fixed_parameter_adds_no_vertices():
    assert len(interval_vertices(example, {"b": (2, 2), "a": (0, 1)})) == 2


@pytest.mark.parametrize("x64", [True, False])
def test_products_pass_and_curved_entries_are_named(x64):
    intervals = {"a": (1, 1.1), "b": (0.5, 3)}
    with jax.enable_x64(x64):
        assert len(interval_vertices(lambda a, b: example(a * b, a + b), intervals)) == 4
        with pytest.raises(ValueError, match=r"not multi-affine.*A\[0, 1\]"):
            interval_vertices(lambda a, b: example(a**2, b), intervals)
        with pytest.raises(ValueError, match=r"not multi-affine.*C\[0, 0\]"):
            interval_vertices(lambda a, b: example(a, 1 / b), intervals)


def test_a_curve_through_the_midpoint_is_caught():
    with pytest.raises(ValueError, match="not multi-affine"):
        interval_vertices(lambda a: example(a**3, a), [(-1, 1)])


@pytest.mark.parametrize("interval", [(1, 0), (0, np.inf), (0, 1, 2), 1.0])
def test_a_bad_interval_is_named(interval):
    with pytest.raises(ValueError, match="Interval 'b'"):
        interval_vertices(example, {"a": (0, 1), "b": interval})


def test_too_many_intervals_are_refused_before_any_plant_is_built():
    with pytest.raises(ValueError, match="limit is 256"):
        interval_vertices(lambda *_: pytest.fail("built a plant"), [(0, 1)] * 40)
