"""The extended Kalman filter on sampled records of the motor. Only the jrobust contender imports jrobust."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .trial import Task, Trial, repeated

DT, Q, R, P0, X0 = 0.01, 0.04, 0.06, 0.05, np.array([0.5, 0.1, 0.3, -0.2, 0.5])
K1, K2, K3, K4, K5 = -0.186, 0.176, 0.225, -0.234, -0.1081
C = np.array([[4.643, 0, -4.448, 0, 0], [0, 4.643, 0, -4.448, 0]])


class Job(NamedTuple):
    n_records: int
    steps: int


JOBS = {"256-records": Job(256, 1000), "one-record": Job(1, 20_000)}


def f(x: Any, library: Any = jnp) -> Any:
    a, b, c, d, speed = x
    slip = 1 - speed
    return library.array(
        [
            K1 * a + b + K2 * c + 1,
            K1 * b - a + K2 * d,
            K3 * a + K4 * c + slip * d,
            K3 * b - slip * c + K4 * d,
            K5 * (a * d - b * c),
        ]
    )


def advance(x: Any, library: Any = jnp) -> Any:
    """One sample by RK4, for the peers that work in discrete time."""
    k1 = f(x, library)
    k2 = f(x + DT / 2 * k1, library)
    k3 = f(x + DT / 2 * k2, library)
    return x + DT / 6 * (k1 + 2 * (k2 + k3) + f(x + DT * k3, library))


def over_records(task: Task, one: Callable[[Any], Any]) -> Trial:
    """`one` returns the filtered means and covariances. Both are computed, and the means compared."""
    job, ys = JOBS[task.case], jnp.asarray(task.data["ys"])
    run = jax.jit(one if job.n_records == 1 else jax.vmap(one))
    ys = ys[0] if job.n_records == 1 else ys
    means = lambda: np.asarray(jax.block_until_ready(run(ys))[0]).reshape(*job, 5)
    return repeated(means, job.steps, task.data["expected"])


def measurements(job: Job) -> np.ndarray:
    start = jnp.array([0.2, -0.6, -0.4, 0.1, 0.3])
    truth = jax.lax.scan(lambda x, _: (advance(x), x), start, length=job.steps)[1]
    return np.asarray(truth) @ C.T + np.random.default_rng(0).normal(0, 0.01, (*job, 2))


def kalman_filter() -> Any:
    import jrobust

    plant = jrobust.Plant(lambda t, x, u, p: f(x), lambda t, x, u, p: C @ x, 5)
    return jrobust.ExtendedKalmanFilter(plant, Q, R)


def ours(task: Task) -> Trial:
    import jrobust

    filter, ts = kalman_filter(), DT * np.arange(JOBS[task.case].steps)

    def one(ys: Any) -> Any:
        found = jrobust.estimate(filter, jrobust.Samples(ts, ys), x0=X0, P0=P0, throw=False)
        return found.x, found.P, found.result

    return over_records(task, one)


def cd_dynamax(task: Task) -> Trial:
    """With its default of one Dopri5 step for each sample, which is the fewest that it can take."""
    from types import SimpleNamespace as Group

    from cd_dynamax import EKFHyperParams, cdnlgssm_filter  # pyright: ignore

    constant = lambda value: Group(f=lambda *_, **__: jnp.asarray(value))
    params = Group(
        initial=Group(mean=constant(X0), cov=constant(P0 * np.eye(5))),
        dynamics=Group(
            drift=Group(f=lambda x, u=None, t=None: f(x)),
            diffusion_coefficient=constant(np.eye(5)),
            diffusion_cov=constant(Q * np.eye(5)),
            approx_order=1.0,
        ),
        emissions=Group(
            emission_function=Group(f=lambda x, u=None, t=None: C @ x), emission_cov=constant(R * np.eye(2))
        ),
    )
    # A step just longer than the spacing, so that rounding never adds a second one.
    settings, ts = (
        EKFHyperParams(diffeqsolve_settings={"dt0": 1.001 * DT}),
        DT * jnp.arange(JOBS[task.case].steps)[:, None],
    )

    def one(ys: Any) -> Any:
        found = cdnlgssm_filter(params, ys, ts, settings, warn=False)
        return found.filtered_means, found.filtered_covariances

    return over_records(task, one)


def dynamax(task: Task) -> Trial:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter  # pyright: ignore

    params = ParamsNLGSSM(X0, P0 * jnp.eye(5), advance, Q * DT * jnp.eye(5), lambda x: C @ x, R * jnp.eye(2))

    def one(ys: Any) -> Any:
        found = extended_kalman_filter(params, ys)
        return found.filtered_means, found.filtered_covariances

    return over_records(task, one)


def filterpy(task: Task) -> Trial:
    from filterpy.kalman import ExtendedKalmanFilter  # pyright: ignore

    class Motor(ExtendedKalmanFilter):
        def predict_x(self, u: Any = 0) -> None:
            a, b, c, d, speed = self.x
            rows = (
                [K1, 1, K2, 0, 0],
                [-1, K1, 0, K2, 0],
                [K3, 0, K4, 1 - speed, -d],
                [0, K3, speed - 1, K4, c],
            )
            step = DT * np.array([*rows, [K5 * d, -K5 * c, -K5 * b, K5 * a, 0]])
            self.F, self.x = np.eye(5) + step + step @ step / 2, advance(self.x, np)

    def run() -> np.ndarray:
        filter, means = Motor(5, 2), []
        filter.x, filter.P, filter.Q, filter.R = X0.copy(), P0 * np.eye(5), Q * DT * np.eye(5), R * np.eye(2)
        for y in task.data["ys"][0]:
            filter.update(y, lambda x: C, lambda x: C @ x)
            means.append(filter.x)
            filter.predict()
        return np.array(means)[None]

    return repeated(run, JOBS[task.case].steps, task.data["expected"])
