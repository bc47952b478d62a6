"""Demodulating a frequency-modulated signal."""

from typing import Any

import jax.numpy as jnp

from .._filters.extended_hinf import ExtendedHInfFilter
from .._filters.extended_kalman import ExtendedKalmanFilter
from .._filters.extended_robust import ExtendedRobustFilter
from .._model.abstract_plant import Input, Output, State, Time
from .._model.plant import Plant
from .._model.uncertainty import NormBounded
from .._study.distributions import Uniform
from .._study.disturbances import EnergyBudget, Held
from .._study.scenario import Scenario
from ._problem import Problem


def _f(t: Time, x: State, u: Input, params: Any) -> State:
    return jnp.array([-x[0], x[0]])


def _f_with_pole(t: Time, x: State, u: Input, params: Any) -> State:
    return jnp.array([params["pole"] * x[0], x[0]])


def _h(t: Time, x: State, u: Input, params: Any) -> Output:
    return 2**0.5 * jnp.sin(t + x[1:])


def fm() -> Problem:
    """The example of Seo et al.: recover a message and its phase when the message's pole is −1 ± 0.9.

    Δ is constant and uniform. `w` and `v` are uniform, held for 1 s and 0.1 s, and each spends half of the
    paper's budget `∫ 50 w² + 100 v² = 10`.

    `"survivor"` is `"robust"` tuned with `attack=True`, which also moved its model's pole. `"robust"` and
    `"kalman_tuned"` do well on random draws, but lose track under attack.
    """
    plant = Plant(
        _f,
        _h,
        2,
        G=[[1.0], [0.0]],
        uncertainty=NormBounded(N=[[1.0, 0.0]], E1=[[0.9], [0.0]]),
        state_names=("message", "phase"),
        output_names=("signal",),
    )
    scenario = Scenario(
        plant,
        t1=100.0,
        dt=0.05,
        x0=[0.0, 0.0],
        x0_hat=[0.0, 0.0],
        P0=1e-3,
        w=EnergyBudget(Held(Uniform(-1, 1), 1.0), 5, weight=50),
        v=EnergyBudget(Held(Uniform(-1, 1), 0.1), 5, weight=100),
        delta=Uniform(-1, 1),
    )
    # Tuning moved the model to Δ = 0.757, near the slow pole that does the harm, and scaled N by 0.186.
    cautious = plant.replace(
        f=_f_with_pole,
        params={"pole": -1 + 0.9 * 0.757},
        uncertainty=NormBounded(N=[[0.186, 0.0]], E1=[[0.9], [0.0]]),
    )
    filters = {
        "robust": ExtendedRobustFilter(plant, Q=0.02, R=0.01, gamma=1.06, epsilon=1.0),
        "hinf": ExtendedHInfFilter(plant, Q=0.02, R=0.01, gamma=1.0),
        "kalman": ExtendedKalmanFilter(plant, Q=0.02, R=0.01),
        "kalman_tuned": ExtendedKalmanFilter(plant, Q=1.6, R=0.01),
        "survivor": ExtendedRobustFilter(
            cautious, Q=0.000411, R=0.0323, gamma=19.7, epsilon=0.288, clip=0.773
        ),
    }
    return Problem(plant, scenario, filters)
