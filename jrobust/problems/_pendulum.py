"""A real double pendulum, seen through its upper arm alone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._filters.extended_kalman import ExtendedKalmanFilter
from .._filters.extended_robust import ExtendedRobustFilter
from .._model.abstract_plant import Input, Output, State, Time
from .._model.plant import Plant
from .._model.uncertainty import NormBounded
from .._study.distributions import Normal, Uniform
from .._study.disturbances import Held, WhiteNoise
from .._study.scenario import Scenario
from ._problem import Problem

_FITTED = {
    "m1": 0.0938440,
    "m2": 0.137596,
    "a1": 0.108565,
    "a2": 0.116779,
    "L1": 0.172719,
    "I1": 4.37529e-4,
    "I2": 1.26883e-3,
    "k1": 2.37143e-4,
    "k2": 1e-5,
    "g": 9.80858,
}


def _f(t: Time, x: State, u: Input, p: dict[str, Array]) -> State:
    theta1, theta2, omega1, omega2 = x
    m1, m2, a1, a2, L1, g = (p[name] for name in ("m1", "m2", "a1", "a2", "L1", "g"))
    c, d, friction = m2 * L1 * a2, theta1 - theta2, p["k2"] * (omega1 - omega2)
    inertia = jnp.array(
        [[p["I1"] + m1 * a1**2 + m2 * L1**2, c * jnp.cos(d)], [c * jnp.cos(d), p["I2"] + m2 * a2**2]]
    )
    torques = [
        -c * jnp.sin(d) * omega2**2 + (m1 * a1 + m2 * L1) * g * jnp.sin(theta1) - p["k1"] * omega1 - friction,
        c * jnp.sin(d) * omega1**2 + m2 * a2 * g * jnp.sin(theta2) + friction,
    ]
    return jnp.concatenate([x[2:], jnp.linalg.solve(inertia, jnp.array(torques))])


def _h(t: Time, x: State, u: Input, p: dict[str, Array]) -> Output:
    return x[:1]


def _gravity(t: Time, x: State, u: Input, p: dict[str, Array]) -> Array:
    return jnp.sin(x[:2])


def pendulum() -> Problem:
    """The rig and fitted parameters of Kaheman et al. (arXiv 2205.06231), sampled at 200 Hz.

    Angles are absolute, and π is hanging down. The disturbance acts on the two accelerations. The robust
    filter allows each an error of 5 rad/s² times the sines of the angles, about a tenth of gravity's
    effect. The scenario draws the lower arm's mass within 10%.
    """
    accelerations = np.eye(4)[:, 2:]
    plant = Plant(
        _f,
        _h,
        4,
        params=_FITTED,
        G=accelerations,
        uncertainty=NormBounded(_gravity, 5 * accelerations),
        state_names=("theta1", "theta2", "omega1", "omega2"),
        output_names=("theta1",),
    )
    scenario = Scenario(
        plant,
        t1=10.0,
        dt=0.005,
        sample_period=0.005,
        x0=Uniform([2.5, 3.4, -1, -1], [2.7, 3.6, 1, 1]),
        x0_hat=[2.6, np.pi, 0, 0],
        P0=[0.01, 0.25, 64, 64],
        w=WhiteNoise(0.01),
        v=Held(Normal(0, 1e-3)),
        params={"m2": Uniform(0.9 * _FITTED["m2"], 1.1 * _FITTED["m2"])},
    )
    filters = {
        "robust": ExtendedRobustFilter(plant, Q=1.0, R=1e-6, gamma=100.0, epsilon=1.0, bias=False),
        "kalman": ExtendedKalmanFilter(plant, Q=1.0, R=1e-6),
    }
    return Problem(plant, scenario, filters)
