"""Flux and speed of an induction motor, from its stator currents."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._filters.extended_kalman import ExtendedKalmanFilter
from .._filters.robust_sdre import RobustSDREFilter
from .._filters.sdre import SDREFilter
from .._model.abstract_plant import Input, Output, State, Time
from .._model.plant import Plant
from .._model.uncertainty import NormBounded
from .._study.distributions import Along
from .._study.scenario import Scenario
from ._problem import Problem

_CONSTANTS = {
    "k1": -0.186,
    "k2": 0.176,
    "k3": 0.225,
    "k4": -0.234,
    "k5": -0.1081,
    "k6": -0.018,
    "k7": 4.643,
    "k8": -4.448,
}


def _f(t: Time, x: State, u: Input, p: dict[str, Array]) -> State:
    (x1, x2, x3, x4, speed), (frequency, voltage, load) = x, u
    slip = frequency - speed
    return jnp.array(
        [
            p["k1"] * x1 + frequency * x2 + p["k2"] * x3 + voltage,
            -frequency * x1 + p["k1"] * x2 + p["k2"] * x4,
            p["k3"] * x1 + p["k4"] * x3 + slip * x4,
            p["k3"] * x2 - slip * x3 + p["k4"] * x4,
            p["k5"] * (x1 * x4 - x2 * x3) + p["k6"] * load,
        ]
    )


def _h(t: Time, x: State, u: Input, p: dict[str, Array]) -> Output:
    return p["k7"] * x[:2] + p["k8"] * x[2:4]


def _rotor_losses(t: Time, x: State, u: Input, p: dict[str, Array]) -> Array:
    """The terms that are proportional to the rotor's resistance."""
    return p["k3"] * x[:2] + p["k4"] * x[2:4]


def _sdc(t: Time, x: State, u: Input, p: dict[str, Array]) -> tuple[Array, Array]:
    A = [
        [p["k1"], 0, p["k2"], 0, 0],
        [0, p["k1"], 0, p["k2"], 0],
        [p["k3"], 0, p["k4"], -x[4], 0],
        [0, p["k3"], 0, p["k4"], x[2]],
        [p["k5"] * x[3], -p["k5"] * x[2], 0, 0, 0],
    ]
    return jnp.array(A), jnp.array([[p["k7"], 0, p["k8"], 0, 0], [0, p["k7"], 0, p["k8"], 0]])


def motor() -> Problem:
    """Example 2 of Beikzadeh and Taghirad, with the rotor's resistance wrong by up to 20%."""
    plant = Plant(
        _f,
        _h,
        5,
        n_inputs=3,
        params=_CONSTANTS,
        uncertainty=NormBounded(_rotor_losses, 0.2 * np.eye(5)[:, 2:4]),
        sdc=_sdc,
        state_names=("stator_flux_1", "stator_flux_2", "rotor_flux_1", "rotor_flux_2", "speed"),
        input_names=("frequency", "voltage", "load"),
        output_names=("current_1", "current_2"),
    )
    scenario = Scenario(
        plant,
        t1=100.0,
        dt=0.02,
        x0=[0.2, -0.6, -0.4, 0.1, 0.3],
        x0_hat=[0.5, 0.1, 0.3, -0.2, 4.0],
        P0=1.0,
        u=[1.0, 1.0, 0.0],
        delta=Along(np.eye(2)),
    )
    filters = {
        "robust": RobustSDREFilter(plant, Q=0.04, R=0.06, gamma=100.0, mu=1.0),
        "sdre": SDREFilter(plant, Q=0.04, R=0.06),
        "kalman": ExtendedKalmanFilter(plant, Q=0.04, R=0.06),
    }
    return Problem(plant, scenario, filters)
