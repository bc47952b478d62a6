"""What a user would write: the equations as matrices, under `vmap(diffeqsolve)`."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .equations import joint_rates, joint_start, signals_at
from .studies import Job, job_of
from .trial import Task, Trial, loosest_tolerance, repeated

RTOLS = np.logspace(-3, -11, 9)
ATOL_OVER_RTOL = 1e-2


class RK4(diffrax.AbstractERK):
    tableau: ClassVar = diffrax.ButcherTableau(
        c=np.array([1, 1, 2]) / 2,
        a_lower=(np.array([1]) / 2, np.array([0, 1]) / 2, np.array([0, 0, 2]) / 2),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


def _energies(job: Job, task: Task, solve: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """`solve(term, start, draw, *settings)` for every draw. The settings change without compiling."""

    def field(t: Any, state: Any, draw: Any) -> Any:
        params, delta = draw
        return joint_rates(job, t, state, params, signals_at(job.scenario, t) | {"delta": delta})

    @jax.jit
    def energies(x0: Any, draws: Any, *settings: Any) -> Any:
        one = lambda x0, draw: solve(diffrax.ODETerm(field), joint_start(job, x0), draw, *settings).ys.energy[
            0
        ]
        return jax.vmap(one)(x0, draws)

    first = lambda name: jnp.asarray(task.data[name][: job.n_draws])
    params = {name: first(f"param_{name}") for name in job.scenario.params or {}}
    x0, delta = first("x0"), first("delta")
    return lambda *settings: np.asarray(energies(x0, (params, delta), *settings))


def fixed(task: Task) -> Trial:
    """RK4 at `dt`."""
    job = job_of(task)

    def solve(term: Any, start: Any, draw: Any) -> diffrax.Solution:
        t1, dt = job.scenario.t1, job.scenario.dt
        return diffrax.diffeqsolve(term, RK4(), 0, t1, dt, start, draw, max_steps=job.steps + 2)

    return repeated(_energies(job, task, solve), job.steps, task.data["expected"])


def adaptive(task: Task) -> Trial:
    """Tsit5 with free steps. A tolerance too loose to finish gives infinity, and the search goes on."""
    job, expected = job_of(task), task.data["expected"]

    def solve(term: Any, start: Any, draw: Any, rtol: Any) -> diffrax.Solution:
        t1, dt = job.scenario.t1, job.scenario.dt
        control = diffrax.PIDController(rtol, ATOL_OVER_RTOL * rtol)
        return diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            t1,
            dt,
            start,
            draw,
            stepsize_controller=control,
            max_steps=2**14,
            throw=False,
        )

    energies = _energies(job, task, solve)
    rtol = loosest_tolerance(energies, RTOLS, task)
    return repeated(lambda: energies(rtol), job.steps, expected, f"`rtol={rtol:.0e}`")
