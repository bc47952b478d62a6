"""Discrete-time filters on records: the Kalman filter tracks a point in the plane, and the unscented one the motor."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import records
from .records import DT, JOBS, P0, R
from .trial import Task, Trial, repeated

F = np.eye(4) + DT * np.eye(4, k=2)
H = np.eye(4)[:2]
Q = records.Q * DT
# Those of our default sigma points.
ALPHA, BETA, KAPPA = 1.0, 2.0, 0.0
REFERENCE_RECORDS = 2


class Model:
    """That of a case such as `"kalman-one-record"`."""

    def __init__(self, case: str) -> None:
        family, _, job = case.partition("-")
        self.is_linear, self.job = family == "kalman", JOBS[job]
        self.C, self.x0 = (H, np.zeros(4)) if self.is_linear else (records.C, records.X0)
        self.P0, self.Q, self.R = P0 * np.eye(len(self.x0)), Q * np.eye(len(self.x0)), R * np.eye(2)

    def f(self, x: Any, library: Any = jnp) -> Any:
        return F @ x if self.is_linear else x + DT * records.f(x, library)

    def h(self, x: Any) -> Any:
        return self.C @ x


def for_discrete(case: str) -> dict[str, np.ndarray]:
    """A plain loop. With a linear `h`, only the prediction needs sigma points."""
    model = Model(case)
    ys, n, C = records.measurements(model.job), len(model.x0), model.C

    def means(record: np.ndarray) -> list[np.ndarray]:
        x, P, rows = model.x0, model.P0, []
        for y in record:
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + model.R)
            x, P = x + K @ (y - C @ x), P - K @ C @ P
            rows.append(x)
            offsets = np.linalg.cholesky(n * P).T
            points = model.f(np.vstack([x, x + offsets, x - offsets]).T, np).T
            x = points[1:].mean(0)
            P = np.cov(points[1:].T, bias=True) + BETA * np.outer(points[0] - x, points[0] - x) + model.Q
        return rows

    return {"ys": ys, "expected": np.array([means(record) for record in ys[:REFERENCE_RECORDS]])}


def over_records(task: Task, one: Callable[[Any], Any]) -> Trial:
    """`one` returns the filtered means and covariances. Both are computed, and the means compared."""
    job, ys = Model(task.case).job, jnp.asarray(task.data["ys"])
    run = jax.jit(one if job.n_records == 1 else jax.vmap(one))
    ys = ys[0] if job.n_records == 1 else ys
    means = lambda: np.asarray(jax.block_until_ready(run(ys))[0]).reshape(*job, -1)
    return repeated(means, job.steps, task.data["expected"])


def ours(task: Task) -> Trial:
    import jrobust

    model = Model(task.case)
    plant = jrobust.Plant(lambda t, x, u, p: model.f(x), lambda t, x, u, p: model.h(x), len(model.x0), dt=DT)
    family = jrobust.ExtendedKalmanFilter if model.is_linear else jrobust.UnscentedKalmanFilter
    filter, ts = family(plant, Q, R), DT * np.arange(model.job.steps)

    def one(ys: Any) -> Any:
        found = jrobust.estimate(filter, jrobust.Samples(ts, ys), x0=model.x0, P0=P0, throw=False)
        return found.x, found.P, found.result

    return over_records(task, one)


def dynamax(task: Task) -> Trial:
    from dynamax import linear_gaussian_ssm as linear  # pyright: ignore
    from dynamax import nonlinear_gaussian_ssm as nonlinear  # pyright: ignore

    model = Model(task.case)
    x0, P, W, V = map(jnp.asarray, (model.x0, model.P0, model.Q, model.R))
    if model.is_linear:
        params = linear.inference.make_lgssm_params(x0, P, jnp.asarray(F), W, jnp.asarray(H), V)
        run = lambda ys: linear.lgssm_filter(params, ys)
    else:
        params = nonlinear.ParamsNLGSSM(x0, P, model.f, W, model.h, V)
        run = lambda ys: nonlinear.unscented_kalman_filter(
            params, ys, nonlinear.UKFHyperParams(ALPHA, BETA, KAPPA)
        )

    def one(ys: Any) -> Any:
        found = run(ys)
        return found.filtered_means, found.filtered_covariances

    return over_records(task, one)


def filterpy(task: Task) -> Trial:
    """It runs records one after another, so it is timed on the first."""
    from filterpy import kalman  # pyright: ignore

    model = Model(task.case)
    n = len(model.x0)

    def run() -> np.ndarray:
        if model.is_linear:
            filter = kalman.KalmanFilter(n, 2)
            filter.F, filter.H = F, H
        else:
            points = kalman.MerweScaledSigmaPoints(n, ALPHA, BETA, KAPPA)
            filter = kalman.UnscentedKalmanFilter(n, 2, DT, model.h, lambda x, _: model.f(x, np), points)
            filter.sigmas_f = points.sigma_points(model.x0, model.P0)
        filter.x, filter.P, filter.Q, filter.R = model.x0.copy(), model.P0, model.Q, model.R
        means = []
        for y in task.data["ys"][0]:
            filter.update(y)
            means.append(filter.x)
            filter.predict()
        return np.array(means)[None]

    return repeated(run, model.job.steps, task.data["expected"])
