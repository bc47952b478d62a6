"""A second-order plant with quadratic terms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._filters.extended_kalman import ExtendedKalmanFilter
from .._filters.robust_sdre import RobustSDREFilter
from .._filters.sdre import SDREFilter
from .._model.abstract_plant import Input, Output, State, Time
from .._model.plant import Plant
from .._model.uncertainty import NormBounded
from .._study.distributions import Ball, Uniform
from .._study.disturbances import Held, WhiteNoise
from .._study.scenario import Scenario
from ._problem import Problem


def _f(t: Time, x: State, u: Input, params: Any) -> State:
    x1, x2 = x
    return jnp.array([x1**2 - 2 * x1 * x2 - x2, x1 * x2 + x2 * jnp.sin(x2) + x1])


def _h(t: Time, x: State, u: Input, params: Any) -> Output:
    return x[:1]


def _sdc(t: Time, x: State, u: Input, params: Any) -> tuple[Array, Array]:
    x1, x2 = x
    # The paper's (44) prints −1 in the second row, which does not match its plant (41).
    return jnp.array([[x1 - 2 * x2, -1], [1, x1 + jnp.sin(x2)]]), jnp.array([[1.0, 0.0]])


def second_order() -> Problem:
    """Example 1 of Beikzadeh and Taghirad, with a tenth of its uncertainty, for which a filter exists.

    Δ is constant, anywhere in the unit ball. The disturbance is weak because the plant itself escapes when
    it is pushed far from the origin.
    """
    plant = Plant(_f, _h, 2, G=[[1.0], [1.0]], uncertainty=NormBounded(np.eye(2), 0.1 * np.eye(2)), sdc=_sdc)
    scenario = Scenario(
        plant,
        t1=20.0,
        dt=0.02,
        x0=[-0.5, 0.5],
        x0_hat=[0.5, -0.5],
        P0=10.0,
        w=WhiteNoise(1e-5),
        v=Held(Uniform(-0.1, 0.1), 0.1),
        delta=Ball(),
    )
    filters = {
        "robust": RobustSDREFilter(plant, Q=1.0, R=0.1, gamma=5.0, mu=5.0),
        "sdre": SDREFilter(plant, Q=1.0, R=0.1),
        "kalman": ExtendedKalmanFilter(plant, Q=1.0, R=0.1),
    }
    return Problem(plant, scenario, filters)
