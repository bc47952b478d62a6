"""Run several filters over the same draws."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._engine.culprit import without_stops
from .._engine.escalation import bare, escalated, run_as_needed
from .._engine.filter import Estimator
from .._engine.integrator import Integrator, SolverOptions, absolute_tolerance, make_integrator
from .._lanes.primitive import call
from .._model.arguments import as_count, with_array_leaves
from .._results import is_under_transformation
from .._storage.atomic import PathLike
from .checkpoint import Checkpoint, Ledger
from .grid import Grid
from .hosts import my_share
from .one_draw import Score, score_draw, simulate_draw
from .parallel import completed, default_chunk_size
from .precision import check_study
from .progress import progress_bar
from .randomness import Randomness, as_key, randomness_from
from .scenario import Scenario
from .simulate import check_pairing
from .study import Draws, Study

MAX_DRAWS = 10**8
MAX_TRAJECTORY_BYTES = 2**33


def monte_carlo(
    filters: Mapping[str, Estimator],
    scenario: Scenario,
    *,
    n_draws: int,
    key: PRNGKeyArray,
    trajectories: bool = False,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    **options: Unpack[SolverOptions],
) -> Study:
    """Run every filter on the same `n_draws` draws of `scenario`, on all cores, devices and hosts.

    A failure marks its own draw and does not raise. Under `jit`, `vmap` or `grad` the study is one JAX
    program on one device, without progress or checkpoints.

    Args:
        filters: The filters or smoothers, by name.
        scenario: What is true and what is drawn.
        n_draws: At most 10⁸. Draw `i` depends only on `key` and `i`.
        key: A JAX random key.
        trajectories: Whether to keep every draw in full, up to 8 GiB, as one program on one device.
            Otherwise memory does not grow with the number of steps.
        checkpoint: A file that keeps finished draws. If it exists, the study resumes from it.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        chunk_size: The draws that run side by side. It changes results only by rounding, or within the
            tolerance if some draws are stiff.
        threads: The chunks that run at once. By default, one for each core or accelerator.
        **options: See `SolverOptions`.
    """
    if not isinstance(filters, Mapping) or not filters or not all(isinstance(name, str) for name in filters):
        raise TypeError("`filters` must be a dict from names to filters, such as {'robust': filter}.")
    check_pairing({f"filters['{name}']": filter for name, filter in filters.items()}, scenario)
    n_draws, key, integrator = as_count(n_draws, "n_draws"), as_key(key), make_integrator(options)
    if n_draws > MAX_DRAWS:
        raise ValueError(
            f"`n_draws` is {n_draws:,}, and the limit is {MAX_DRAWS:,}. Split it over several keys."
        )
    members, scenario = with_array_leaves((tuple(filters.values()), scenario))
    size = default_chunk_size(max(f.order for f in members), n_draws) if chunk_size is None else chunk_size
    job = _Job(
        members, scenario, scenario.grid(), key, integrator, as_count(size, "chunk_size"), trajectories
    )
    threads = None if threads is None else as_count(threads, "threads")

    if trajectories:
        _check_room(job, n_draws)

    under_transformation = is_under_transformation(job)
    if checkpoint is not None and (under_transformation or trajectories):
        raise ValueError("`checkpoint` works neither with `trajectories` nor under a JAX transformation.")
    if under_transformation or trajectories:
        study = Study(
            tuple(filters), tuple(_in_one_program(job, row, n_draws) for row in range(len(members))), key
        )
    else:
        study = _in_chunks(job, Ledger(tuple(filters), n_draws, key), checkpoint, progress, threads)
    study = dataclasses.replace(study, setup=(members, scenario, dict(options)))
    check_study(study)
    return study


class _Job(eqx.Module):
    filters: tuple[Estimator, ...]
    scenario: Scenario
    grid: Grid
    key: PRNGKeyArray
    integrator: Integrator
    chunk_size: int = eqx.field(static=True)
    trajectories: bool = eqx.field(static=True)

    def only(self, row: int) -> "_Job":
        """The job of one filter, which is compiled apart from the others."""
        return dataclasses.replace(self, filters=(self.filters[row],))

    def finer(self) -> "_Job":
        integrator = dataclasses.replace(
            self.integrator, rtol=self.integrator.rtol / 10, max_step=self.scenario.dt
        )
        return dataclasses.replace(self, integrator=integrator)


def _sources(key: PRNGKeyArray, start: Int[Array, ""], last: Int[Array, ""], size: int) -> Randomness:
    indices = jnp.minimum(start + jnp.arange(size, dtype=jnp.int32), last)
    return jax.vmap(lambda index: randomness_from(jax.random.fold_in(key, index)))(indices)


def _one_draw(job: _Job, random: Randomness) -> Any:
    run = simulate_draw if job.trajectories else score_draw
    return run(job.filters[0], job.scenario, job.scenario.draw_from(random), job.grid, job.integrator)


@eqx.filter_jit
def _chunk(job: _Job, sources: Randomness) -> Any:
    """Where it can, one native function makes the draw as well as running it, which leaves XLA nothing to compile."""
    one = functools.partial(_one_draw, job)
    if job.integrator.layout == "native" and job.filters[0].is_single_pass:
        one = functools.partial(call, lambda _, *both: _one_draw(*both), job, layout="native if possible")
    return eqx.filter_vmap(one)(sources)


_compiled_sources = jax.jit(_sources, static_argnums=3)


class _Chunks:
    """Runs the chunks of one filter. What one of them turns out to need is kept for the rest."""

    def __init__(self, job: _Job, n_draws: int) -> None:
        self._job, self._last = (
            dataclasses.replace(job, integrator=bare(job.integrator)),
            np.int32(n_draws - 1),
        )

    def __call__(self, start: int) -> Score:
        job = self._job
        sources = _compiled_sources(job.key, np.int32(start), self._last, job.chunk_size)
        while (integrator := escalated(job.integrator, (score := _chunk(job, sources)).result)) is not None:
            job = self._job = dataclasses.replace(job, integrator=integrator)
        return score


def _in_chunks(
    job: _Job, ledger: Ledger, path: PathLike | None, progress: bool | None, threads: int | None
) -> Study:
    (rows, n_draws), size = ledger.done.shape, job.chunk_size
    chunks = [_Chunks(job.only(row), n_draws) for row in range(rows)]
    work = lambda task: chunks[task[0]](task[1])
    checkpoint = None
    if path is not None:
        numbers = (
            job.filters,
            job.scenario,
            job.integrator.rtol,
            absolute_tolerance(job.integrator.atol),
            job.integrator.jump_ts,
            job.integrator.controller,
            job.integrator.max_step,
        )
        checkpoint = Checkpoint(path, ledger, numbers)

        def recompute(row: int, start: int, carefully: bool) -> Score:
            return jax.device_get(
                (_Chunks(job.only(row).finer(), n_draws) if carefully else chunks[row])(start)
            )

        checkpoint.resume(recompute)
        ledger.merge_hosts()

    every = ((row, start) for row in range(rows) for start in range(0, n_draws, size))
    tasks = my_share(
        [(row, start) for row, start in every if not ledger.done[row, start : start + size].all()]
    )
    count = lambda start: min(size, n_draws - start)
    total = sum(count(start) for _, start in tasks)
    # Filters that differ only in their numbers share a program, and no core should wait while it compiles.
    forms = [jax.tree.structure(filter) for filter in job.filters]
    programs = [forms.index(form) for form in forms]
    try:
        with progress_bar(progress, total=total, desc="Simulating", unit="run") as bar:
            for (row, start), score in completed(
                work, tasks, threads, program=lambda task: programs[task[0]]
            ):
                ledger.enter(row, start, score)
                bar.update(count(start))
                if checkpoint is not None:
                    checkpoint.save(force=False)
        ledger.merge_hosts()
    finally:
        if checkpoint is not None:
            checkpoint.save(force=True)
    return jax.tree.map(jax.device_put, ledger.study())


@eqx.filter_jit
def _all_chunks(job: _Job, n_draws: int) -> Any:
    starts = jnp.arange(0, n_draws, job.chunk_size, dtype=jnp.int32)
    others = []

    def arrays_of_chunk(start: Array) -> Any:
        sources = _sources(job.key, start, jnp.int32(n_draws - 1), job.chunk_size)
        arrays, static = eqx.partition(
            eqx.filter_vmap(functools.partial(_one_draw, job))(sources), eqx.is_array
        )
        others.append(static)
        return arrays

    flat = lambda a: a.reshape(len(starts) * job.chunk_size, *a.shape[2:])[:n_draws]
    return eqx.combine(jax.tree.map(flat, jax.lax.map(arrays_of_chunk, starts)), others[0])


def _in_one_program(job: _Job, row: int, n_draws: int) -> Draws:
    attempt = lambda integrator: _all_chunks(
        dataclasses.replace(job.only(row), integrator=integrator), n_draws
    )
    results = without_stops(run_as_needed(attempt, job.integrator, job))
    return Draws(
        results.error_energy, results.result, results.t_fail, None if isinstance(results, Score) else results
    )


def _check_room(job: _Job, n_draws: int) -> None:
    n = max(filter.order for filter in job.filters)
    needed = 8 * n_draws * len(job.filters) * len(job.grid.t1) * (n * n + 8 * n)
    if needed > MAX_TRAJECTORY_BYTES:
        raise ValueError(
            f"`trajectories` would take about {needed / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_TRAJECTORY_BYTES // 2**30}. Use fewer draws, or `study.replay` those of interest."
        )
