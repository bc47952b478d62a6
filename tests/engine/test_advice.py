"""A failure names its cause, and each remedy in its message makes the run succeed."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from textbook import linear_plant

import jrobust

KEY = jax.random.key(0)
NOTHING = jrobust.Samples([0, 3], [np.nan, np.nan])
DECAY, OSCILLATOR = linear_plant([[-1]], [[1]]), linear_plant([[0, 30], [-30, 0]], [[1, 0]])


def first(t, x, u, p):
    return x[:1]


def kalman(plant, record=NOTHING, *, x0, P0=1, R=1, **options):
    return jrobust.estimate(jrobust.ExtendedKalmanFilter(plant, 1, R), record, x0=x0, P0=P0, **options)


def follow(run, message, *remedies):
    with pytest.raises(jrobust.EstimationError, match=message):
        run()
    for remedy in remedies:
        assert run(**remedy).result == jrobust.RESULTS.successful


def test_a_jacobian_that_is_not_finite():
    def run(x0=0.0, rounding=0.0):
        f = lambda t, x, u, p: 1 - x * jnp.sqrt(x @ x + p)
        return kalman(jrobust.Plant(f, first, 1, params=rounding, state_names=["speed"]), x0=[x0])

    follow(
        run,
        r"Jacobian of f.*d f\[0\] / d speed.*speed = 0.*away from.*round off",
        {"x0": 1e-6},
        {"rounding": 1e-12},
    )


def test_range_and_bearing_at_the_origin():
    h = lambda t, x, u, p: jnp.array([jnp.sqrt(x @ x), jnp.arctan2(x[1], x[0])])
    stream = jrobust.Stream(jrobust.ExtendedKalmanFilter(jrobust.Plant(lambda t, x, u, p: -x, h, 2), 1, 1))
    run = lambda x0=0: stream.step(stream.init(0, [x0, 0], 1), 0, [1, 0])[0]
    follow(run, r"Jacobian of h is not finite: its entry \[0, 0\]", {"x0": 1e-3})


def test_a_true_state_that_leaves_the_models_domain():
    def run(bounds=None):
        plant = jrobust.Plant(lambda t, x, u, p: -1 - x**1.5, first, 1, bounds=bounds)
        scenario = jrobust.Scenario(plant, t1=2, dt=1, x0=[0.5], x0_hat=[1], P0=1)
        return jrobust.simulate(jrobust.ExtendedKalmanFilter(DECAY, 1, 1), scenario, key=KEY)

    follow(run, r"f\[0\], for x1, is nan at the true state.*`bounds`", {"bounds": {0: (0, None)}})


def test_an_escape():
    def run(gamma=0.5, P0=2):
        filter = jrobust.ExtendedHInfFilter(DECAY, 0.1, 1, gamma)
        return jrobust.estimate(filter, jrobust.Signal([0, 3], [0, 0]), x0=[0], P0=P0)

    follow(run, "Raise gamma.*lower P0", {"gamma": 2}, {"P0": 0.1})


def test_an_estimate_with_a_pole():
    plant = jrobust.Plant(lambda t, x, u, p: x**3 - x, first, 1)
    follow(lambda x0=2: kalman(plant, x0=[x0], P0=0), "Start it nearer", {"x0": 0.5})


def test_a_plant_with_a_pole():
    def run(t1=2, x0=1):
        scenario = jrobust.Scenario(plant, t1=t1, dt=t1 / 2, x0=[x0], x0_hat=[0], P0=1, sample_period=t1)
        return jrobust.simulate(jrobust.ExtendedKalmanFilter(DECAY, 1, 1), scenario, key=KEY)

    plant = jrobust.Plant(lambda t, x, u, p: x**2, first, 1)
    follow(run, "Shorten t1, or reduce the initial state", {"t1": 0.5}, {"x0": 0.1})


def test_too_many_steps():
    run = lambda **options: kalman(OSCILLATOR, x0=[1, 0], **{"max_steps": 300} | options)
    follow(run, "Raise `max_steps`, or loosen `rtol`", {"max_steps": 3000}, {"rtol": 1e-3})


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_chosen_solver_on_friction():
    plant = jrobust.Plant(lambda t, x, u, p: -jnp.sign(x), first, 1)
    run = lambda solver=diffrax.Bosh3(): kalman(plant, x0=[1], solver=solver, max_steps=500)  # noqa: B008
    follow(run, "If you passed a `solver`.*drop it", {"solver": None})


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_controller_that_reaches_dtmin():
    def run(dtmin=0.1):
        controller = dtmin and diffrax.PIDController(1e-7, 1e-9, dtmin=dtmin, force_dtmin=False)
        return kalman(OSCILLATOR, x0=[1, 0], stepsize_controller=controller)

    follow(run, "Lower `dtmin`, or drop", {"dtmin": 1e-9}, {"dtmin": None})


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_fixed_step_that_is_too_long():
    def run(dt0=0.5, solver=diffrax.Euler()):  # noqa: B008
        return kalman(DECAY, jrobust.Signal([0, 1], [0, 0]), x0=[1], R=0.01, solver=solver, dt0=dt0)

    follow(
        run,
        "default adaptive step controller, or a shorter step",
        {"dt0": 1e-3},
        {"dt0": None, "solver": None},
    )


def test_a_filter_of_ones_own_with_a_negative_W():
    class Own(jrobust.AbstractNonlinearFilter):
        W: jax.Array

        def __init__(self, W):
            super().__init__(DECAY, 1, 1)
            self.W = jnp.array([[W]])

        def terms(self, t, x, u, spacing):
            return self.jacobian_terms(t, x, u)._replace(W=self.W)

    follow(lambda W=-1.0: jrobust.estimate(Own(W), NOTHING, x0=[0], P0=1), "make its W positive", {"W": 1.0})


def test_a_negative_variance_is_found_beside_a_state_in_far_larger_units():
    class Own(jrobust.ExtendedKalmanFilter):
        def terms(self, t, x, u, spacing):
            return self.jacobian_terms(t, x, u)._replace(W=jnp.diag(jnp.array([1e24, -1e-24])))

    filter = Own(linear_plant(-np.eye(2), [[1, 0]]), 1, 1)
    found = jrobust.estimate(filter, NOTHING, x0=[0, 0], P0=[1e24, 1e-24], throw=False)
    assert found.result == jrobust.RESULTS.negative_variance


def test_an_update_of_ones_own_that_takes_too_much():
    class Own(jrobust.ExtendedKalmanFilter):
        def update(self, t, x, P, u, measurement):
            return x, P - self.R, super().update(t, x, P, u, measurement)[2]

    run = lambda R=2: jrobust.estimate(Own(DECAY, 1, R), jrobust.Samples([0], [1]), x0=[0], P0=1)
    follow(run, "`update` keep P so", {"R": 0.5})


@pytest.mark.slow
def test_a_stiff_filter_that_is_too_large_for_the_implicit_method():
    plant = jrobust.Plant(lambda t, x, u, p: -1e3 * x, first, 22)
    run = lambda max_steps=1000: kalman(plant, x0=np.ones(22), max_steps=max_steps)
    follow(run, "Raise `max_steps`.*Past 21 states", {"max_steps": 10_000})


def test_an_unscented_filter_on_friction():
    def run(friction=jnp.sign):
        plant = jrobust.Plant(lambda t, x, u, p: jnp.array([x[1], -friction(x[1])]), first, 2)
        filter = jrobust.UnscentedKalmanFilter(plant, [0, 1e-4], 1)
        return jrobust.estimate(filter, NOTHING, x0=[0, 1], P0=1e-4, max_steps=3000)

    follow(run, r"unscented filter, round off friction", {"friction": lambda v: jnp.tanh(v / 0.01)})


@pytest.mark.slow
def test_a_signal_whose_rows_are_too_far_apart_to_smooth():
    def run(rows=3, Q=0):
        filter = jrobust.ExtendedKalmanFilter(linear_plant([[0, 1], [1, 0]], [[1, 0]]), Q, 1)
        return jrobust.smooth(
            filter, jrobust.Signal(np.linspace(0, 100, rows), np.ones(rows)), x0=[0, 0], P0=1
        )

    follow(run, "closer rows, or give each unstable mode some Q", {"rows": 101}, {"Q": 1})


@pytest.mark.parametrize("solver", [diffrax.KenCarp4(), diffrax.SemiImplicitEuler(), diffrax.ShARK()])
def test_a_solver_for_another_kind_of_equation_is_refused(solver):
    with pytest.raises(ValueError, match="several terms.*Kvaerno5"):
        kalman(DECAY, x0=[0], solver=solver)
