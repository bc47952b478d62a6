"""A real two-wheeled robot that ranges to four radio anchors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._filters.extended_kalman import ExtendedKalmanFilter
from .._filters.extended_robust import ExtendedRobustFilter
from .._model.abstract_plant import Input, Output, State, Time
from .._model.plant import Plant
from .._model.uncertainty import NormBounded
from .._study.distributions import Normal, Uniform
from .._study.disturbances import Held
from .._study.scenario import Scenario
from ._problem import Problem

_ANCHORS = {"105": (-0.02, -0.01), "107": (-0.02, 2.365), "108": (2.385, 2.36), "109": (2.385, -0.005)}


def _f(t: Time, x: State, u: Input, p: dict[str, Array]) -> State:
    speed, heading = (u[0] + u[1]) / 2, x[2]
    return jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), (u[1] - u[0]) / p["base"]])


def _h(t: Time, x: State, u: Input, p: dict[str, Array]) -> Output:
    return jnp.array([jnp.sqrt((x[0] - a) ** 2 + (x[1] - b) ** 2) for a, b in _ANCHORS.values()]) + p["bias"]


def _turn_rate(t: Time, x: State, u: Input, p: dict[str, Array]) -> Array:
    return _f(t, x, u, p)[2:]


def _wheels(t: Time) -> Input:
    return jnp.array([0.1 - 0.02 * (1 + jnp.sin(t / 3)), 0.1 + 0.02 * (1 + jnp.sin(t / 3))])


def robot() -> Problem:
    """The robot of Pfeifer's Labyrinth data set (TU Chemnitz). `z` is its position.

    The robust filter allows the rate of turn an error of 20%. The scenario drives in loops, and draws the
    wheel base and a bias that is common to the ranges.
    """
    plant = Plant(
        _f,
        _h,
        3,
        n_inputs=2,
        params={"bias": 0.0, "base": 0.176},
        L=np.eye(3)[:2],
        uncertainty=NormBounded(_turn_rate, [[0.0], [0.0], [0.2]]),
        state_names=("x", "y", "heading"),
        input_names=("wheel_a", "wheel_b"),
        output_names=[f"range_{name}" for name in _ANCHORS],
        angle_states=["heading"],
    )
    scenario = Scenario(
        plant,
        t1=60.0,
        dt=0.125,
        sample_period=0.125,
        x0=Uniform([1.1, 0.6, -0.5], [1.3, 0.8, 0.5]),
        x0_hat=[1.2, 0.7, 0.0],
        P0=[0.01, 0.01, np.pi**2],
        u=_wheels,
        v=Held(Normal(0, 0.1)),
        params={"bias": Uniform(0, 0.15), "base": Uniform(0.15, 0.2)},
    )
    Q, R = [1e-4, 1e-4, 0.01], 0.01
    filters = {
        "robust": ExtendedRobustFilter(plant, Q, R, gamma=10.0, epsilon=0.5),
        "kalman": ExtendedKalmanFilter(plant, Q, R),
    }
    return Problem(plant, scenario, filters)
