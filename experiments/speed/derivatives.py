"""What `tune` pays for the gradient of a draw, and `worst_case` for a step from one start."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrobust

from .references import Replay, constant_replay, energy_of_replay
from .studies import KEY, job_of
from .trial import Task, Trial, relative_error, repeated

DIFFERENCE_STEP = 1e-4
FEW_STEPS = 2
MANY_STEPS = 12


def gradient(task: Task, full_Q: bool) -> Trial:
    """In γ and Q, which is a scalar or a full matrix. `tune` does much else, so this calls the part inside it."""
    from jrobust._engine.integrator import make_integrator
    from jrobust._tuning.batches import Evaluator
    from jrobust._tuning.knobs import Knobs
    from jrobust._tuning.objective import make_objective

    job = job_of(task)
    plant = job.filter.plant
    Q = job.filter.Q * np.eye(plant.n_states) if full_Q else job.filter.Q
    filter = jrobust.ExtendedHInfFilter(plant, Q, job.filter.R, job.filter.gamma)
    knobs = Knobs(filter, job.scenario.P0, ("gamma", "Q"))
    objective = make_objective(filter, job.scenario, jax.random.key(KEY))
    evaluator = Evaluator(knobs, objective, make_integrator({}))
    theta, cases = np.zeros(knobs.size), objective.cases(0, job.n_draws)
    direction = np.random.default_rng(0).normal(size=knobs.size)

    # One slope in a random direction checks every entry, for two of SciPy's runs.
    shifted = lambda step: job._replace(filter=knobs.member(jnp.asarray(theta + step * direction))[0])
    first_draw = constant_replay(job, task.data, 0)
    above, below = (
        energy_of_replay(shifted(step))(first_draw) for step in (DIFFERENCE_STEP, -DIFFERENCE_STEP)
    )
    slope = np.array([(above - below) / (2 * DIFFERENCE_STEP)])
    return repeated(lambda: evaluator.gradients(theta, cases)[1] @ direction, job.steps, slope)


def attack(task: Task) -> Trial:
    """The difference between a long search and a short one, which leaves out the start and the replay."""
    job = job_of(task)

    def search(steps: int) -> tuple[Any, float]:
        began = time.perf_counter()
        found = jrobust.worst_case(
            job.filter, job.scenario, key=jax.random.key(KEY), steps=steps, progress=False
        )
        return found, time.perf_counter() - began

    def seconds() -> float:
        (short, short_seconds), (long, long_seconds) = search(FEW_STEPS), search(MANY_STEPS)
        return (long_seconds - short_seconds) / (long.history.size - short.history.size) / job.steps

    (short, _), (long, _) = search(FEW_STEPS), search(MANY_STEPS)
    if long.history.size <= short.history.size:
        raise RuntimeError(f"The search ended within {FEW_STEPS} steps, so there is none to time. {long}")
    expected = energy_of_replay(job)(Replay.of(long.simulation, job))
    error = relative_error(np.array([long.lower_bound]), np.array([expected]))
    return Trial(seconds, lambda: error, f"{long.history.shape[1]} × {job.steps:,} steps")
