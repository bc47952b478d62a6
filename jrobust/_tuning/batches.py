"""Scores and their gradients for many pairs of a filter and a case, on all cores, devices and hosts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._engine.escalation import suited
from .._engine.integrator import Integrator
from .._lanes.primitive import call
from .._model.arguments import as_array, float_type
from .._results import RESULTS, code_of
from .._study.hosts import from_every_host, my_share
from .._study.one_draw import Score
from .._study.parallel import completed, default_chunk_size
from .knobs import AbstractFamily
from .objective import AbstractObjective

# Past this many parameters, reverse mode costs less.
MOST_IN_FORWARD_MODE = 4
_GRADIENT_CHUNK = 32


class Scores(NamedTuple):
    energy: Float[np.ndarray, "..."]
    code: Int[np.ndarray, "..."]
    t_fail: Float[np.ndarray, "..."]

    def ended_by(self, result: RESULTS) -> Bool[np.ndarray, "..."]:
        return self.code == int(code_of(result))

    @property
    def blamed(self) -> Bool[np.ndarray, "..."]:
        """The failures that another filter might avoid."""
        return (self.code != 0) & ~self.ended_by(RESULTS.plant_diverged)


def value_and_gradient(
    score: Callable[..., Score],
    variable: Any,
    fixed: Any,
    integrator: Integrator,
    *,
    reverse: bool,
    inline: bool,
) -> tuple[Score, Any]:
    """Of `score(variable, fixed, integrator)`, with a zero gradient if the run fails. A failure is not diagnosed.

    With `inline`, the value and the derivatives share one pass through the loops.
    """

    def both(_: bool, variable: Any, fixed: Any, integrator: Integrator) -> tuple[Any, Score]:
        def energy(variable: Any) -> tuple[Array, Score]:
            result = score(variable, fixed, integrator)
            return result.error_energy, result

        return (jax.grad if reverse else jax.jacfwd)(energy, has_aux=True)(variable)

    integrator = dataclasses.replace(integrator, diagnoses=False)
    if inline:
        laid_out = dataclasses.replace(integrator, reverse=reverse)
        gradient, result = call(both, variable, fixed, laid_out, layout=integrator.layout)
    else:
        gradient, result = both(False, variable, fixed, integrator)
    return result, jax.tree.map(
        lambda part: jnp.where(result.result == RESULTS.successful, part, 0), gradient
    )


def _score(theta: Array, fixed: Any, integrator: Integrator) -> Score:
    family, objective, prepared = fixed
    return objective.score(*family.member(theta), prepared, integrator)


@eqx.filter_jit
def _score_chunk(
    family: AbstractFamily, objective: AbstractObjective, integrator: Integrator, lanes: Any
) -> Any:
    return jax.vmap(
        lambda theta, case: _score(theta, (family, objective, objective.prepare(case)), integrator)
    )(*lanes)


@eqx.filter_jit
def _gradient_chunk(
    family: AbstractFamily, objective: AbstractObjective, integrator: Integrator, lanes: Any
) -> Any:
    def one(theta: Array, case: Any) -> tuple[Score, Array]:
        fixed = family, objective, objective.prepare(case)
        inline = family.filter.is_single_pass
        return value_and_gradient(
            _score, theta, fixed, integrator, reverse=len(theta) > MOST_IN_FORWARD_MODE, inline=inline
        )

    return jax.vmap(one)(*lanes)


def in_chunks(work: Callable[[Any], Any], lanes: Any, size: int) -> Any:
    """`work` on slices of `size` along the first axis of NumPy arrays, with the results joined.

    A study shares `completed` with this, but keeps each chunk's result as it comes, for its checkpoint.
    """
    count = len(jax.tree.leaves(lanes)[0])
    index = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    # With more hosts than chunks, the idle ones repeat the last so that every host has a result to offer.
    hosts = jax.process_count()
    tasks = [min(i, len(index) - 1) for i in range(-(-len(index) // hosts) * hosts)]
    mine = my_share(tasks)
    done = dict(completed(lambda i: work(jax.tree.map(lambda a: a[index[i]], lanes)), mine))
    gathered = from_every_host(jax.tree.map(lambda *parts: np.stack(parts), *(done[i] for i in mine)))
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(len(tasks) * size, *a.shape[3:])[:count], gathered)


def as_scores(score: Score) -> Scores:
    return Scores(np.asarray(score.error_energy), np.asarray(code_of(score.result)), np.asarray(score.t_fail))


@dataclasses.dataclass
class Evaluator:
    """Scores members of a family on the cases of an objective."""

    family: AbstractFamily
    objective: AbstractObjective
    integrator: Integrator

    def scores(self, thetas: Any, cases: Any) -> Scores:
        """Every θ on every case: arrays of shape `(*thetas.shape[:-1], cases)`."""
        thetas, n_cases = np.asarray(thetas, float_type()), len(jax.tree.leaves(cases)[0])
        flat = thetas.reshape(-1, thetas.shape[-1])
        lanes = np.repeat(flat, n_cases, 0), jax.tree.map(lambda a: np.concatenate([a] * len(flat)), cases)
        size = 1 if len(lanes[0]) == 1 else default_chunk_size(self.family.filter.plant.n_states, 128)
        work = lambda lanes: _score_chunk(self.family, self.objective, self.integrator, lanes)
        return Scores(
            *(a.reshape(*thetas.shape[:-1], n_cases) for a in as_scores(in_chunks(work, lanes, size)))
        )

    def gradients(self, theta: Any, cases: Any) -> tuple[Scores, Float[np.ndarray, "cases parameters"]]:
        n_cases = len(jax.tree.leaves(cases)[0])
        lanes = np.tile(np.asarray(theta, float_type()), (n_cases, 1)), cases
        work = lambda lanes: _gradient_chunk(self.family, self.objective, self.integrator, lanes)
        score, gradients = in_chunks(work, lanes, 1 if n_cases == 1 else _GRADIENT_CHUNK)
        return as_scores(score), gradients

    def budgeted(self, steps_per_interval: float) -> "Evaluator":
        budget = as_array(3000 + steps_per_interval * self.objective.n_intervals, "budget")
        return dataclasses.replace(self, integrator=dataclasses.replace(self.integrator, budget=budget))

    def suited_to(self, theta: Any, cases: Any) -> "Evaluator":
        """With the implicit method at hand, if this member needs it."""
        crawls = lambda n: self.budgeted(n).scores(theta, cases).ended_by(RESULTS.max_steps_reached).any()
        return dataclasses.replace(self, integrator=suited(self.integrator, crawls))

    def search(self, thetas: Any, cases: Any) -> Scores:
        """As `scores`, but candidates that need far more steps than the others are given up."""
        for steps_per_interval in (30, 300):
            scores = self.budgeted(steps_per_interval).scores(thetas, cases)
            if not scores.blamed.any(-1).all() or not scores.ended_by(RESULTS.max_steps_reached).any():
                return scores
        return self.unlimited().scores(thetas, cases)

    def unlimited(self) -> "Evaluator":
        """A budget too large to reach, which shares its compiled program with the budgeted searches."""
        return self.budgeted(self.integrator.max_steps)
