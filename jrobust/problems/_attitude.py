"""Attitude from a gyroscope, an accelerometer and a magnetometer."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._filters.extended_kalman import ExtendedKalmanFilter
from .._filters.unscented import UnscentedKalmanFilter
from .._model.abstract_plant import Input, Output, State, Time
from .._model.arguments import as_shaped
from .._model.augment import AbstractDynamicsWithPrior, Prior
from .._model.plant import Plant
from .._model.quaternions import Quaternion, vector_product_matrix
from .._study.distributions import Normal, Uniform
from .._study.disturbances import Held, Sinusoid, WhiteNoise
from .._study.scenario import Scenario
from ._problem import Problem

Vector = Float[Array, " 3"]

_GRAVITY = np.array([0, 0, 9.81])
_GYRO_INTENSITY = 4e-7
_STATES = ("qw", "qx", "qy", "qz", "bias_x", "bias_y", "bias_z")
_SIGNALS: dict[str, Any] = {
    "n_inputs": 3,
    "input_names": [f"gyr_{axis}" for axis in "xyz"],
    "output_names": [f"{sensor}_{axis}" for sensor in ("acc", "mag") for axis in "xyz"],
    "quaternions": [_STATES[:4]],
}


def _in_body_frame(q: Quaternion, v: Vector) -> Vector:
    turned = 2 * jnp.cross(v, q[1:])
    return v + q[0] * turned + jnp.cross(turned, q[1:])


def _f(t: Time, x: State, u: Input, p: dict[str, Array]) -> State:
    return jnp.concatenate([vector_product_matrix(x[:4]) @ (u - x[4:7]) / 2, jnp.zeros(3)])


def _h(t: Time, x: State, u: Input, p: dict[str, Array]) -> Output:
    return jnp.concatenate([_in_body_frame(x[:4], jnp.asarray(_GRAVITY)), _in_body_frame(x[:4], p["field"])])


class _Moving(AbstractDynamicsWithPrior):
    """The velocity is that of a noisy oscillator, so it stays small and the acceleration averages out."""

    def __call__(self, t: Time, x: State, u: Input, p: dict[str, Array]) -> State:
        velocity, acceleration, distortion = x[7:10], x[10:13], x[13:]
        jerk = -(p["frequency"] ** 2) * velocity - 2 * p["frequency"] * acceleration
        return jnp.concatenate([_f(t, x, u, p), acceleration, jerk, -distortion / p["distortion_time"]])


def _h_moving(t: Time, x: State, u: Input, p: dict[str, Array]) -> Output:
    field = p["field"] + jnp.append(0, x[13:])
    return jnp.concatenate([_in_body_frame(x[:4], x[10:13] + _GRAVITY), _in_body_frame(x[:4], field)])


class _Motion(eqx.Module):
    """Q. The gyroscope's scale errs, so its noise grows with the rate."""

    gyro: ArrayLike
    gyro_scale: ArrayLike
    bias: ArrayLike
    jerk: ArrayLike
    distortion: ArrayLike

    def __call__(self, t: Time, x: State, u: Input) -> Float[Array, " 14"]:
        kinds = jnp.array([self.gyro + self.gyro_scale * (u @ u), self.bias, 0, self.jerk, self.distortion])
        return kinds[np.repeat(np.arange(5), [3, 3, 3, 3, 2])]


class _Trust(eqx.Module):
    """R. A field that is distorted northward or upward is likely so eastward too, where it looks like a turn."""

    acc: ArrayLike
    mag: ArrayLike
    per_distortion: ArrayLike

    def __call__(self, t: Time, x: State, u: Input) -> Float[Array, " 6"]:
        return jnp.repeat(jnp.array([self.acc, self.mag + self.per_distortion * (x[13:] @ x[13:])]), 3)


def attitude(field: Any = (0.0, 15.6, -40.8)) -> Problem:
    """An inertial measurement unit, in rad/s, m/s² and µT. `z` is the rotation vector of its attitude.

    The states are the quaternion from the body to east, north and up, and the gyroscope's bias. The filter
    `"moving"` is tuned on the BROAD data set of Laidig et al., with the gyroscope held backward. It has eight more
    states, which `x0` and `P0` may leave out: the velocity, the acceleration, and the distortion of the
    field to the north and upward.

    Args:
        field: The earth's magnetic field to the east, north and up. The default is that of the data set's lab.
    """
    params = {"field": as_shaped(field, "field", (3,))}
    plant = Plant(_f, _h, 7, params=params, L=np.eye(6)[:3], state_names=_STATES, **_SIGNALS)
    extra = [f"{kind}_{axis}" for kind in ("velocity", "acceleration") for axis in ("east", "north", "up")]
    moving = Plant(
        _Moving(Prior(guess=jnp.zeros(8), variance=jnp.ones(8))),
        _h_moving,
        15,
        params=params | {"frequency": 12.0, "distortion_time": 5.0},
        L=np.eye(14)[:3],
        state_names=(*_STATES, *extra, "distortion_north", "distortion_up"),
        **_SIGNALS,
    )
    Q = [_GYRO_INTENSITY] * 3 + [0] * 3
    R = [1] * 3 + [25] * 3
    spread = np.array([0, 0.03, 0.03, 0.03, 0.01, 0.01, 0.01])
    scenario = Scenario(
        plant,
        t1=10.0,
        dt=0.01,
        sample_period=0.01,
        x0=Uniform(np.eye(7)[0] - spread, np.eye(7)[0] + spread),
        x0_hat=np.eye(7)[0],
        P0=[4e-3] * 3 + [1e-4] * 3,
        u=Sinusoid(1.0, Uniform(0.5, 3)),
        w=WhiteNoise(Q),
        v=Held(Normal(0, np.sqrt(R))),
    )
    motion = _Motion(gyro=_GYRO_INTENSITY, gyro_scale=8e-7, bias=1e-10, jerk=3000.0, distortion=10.0)
    trust = _Trust(acc=1.0, mag=50.0, per_distortion=400.0)
    filters = {
        "kalman": ExtendedKalmanFilter(plant, Q, R),
        "unscented": UnscentedKalmanFilter(plant, Q, R),
        "moving": ExtendedKalmanFilter(moving, motion, trust),
    }
    return Problem(plant, scenario, filters)
