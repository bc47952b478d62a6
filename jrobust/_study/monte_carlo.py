"""Run several filters over the same draws."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import Integrator, SolverOptions, make_integrator
from .._model.arguments import as_count, with_array_leaves
from .._results import is_traced
from .._storage.atomic import PathLike
from .checkpoint import Checkpoint, Ledger
from .grid import Grid
from .one_draw import Score, score_draw, simulate_draw
from .parallel import chunk_jit, completed, default_chunk_size, my_share
from .progress import progress_bar
from .randomness import as_key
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
        chunk_size: The draws that run side by side. It changes results only by rounding.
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
    size = default_chunk_size(scenario.n_estimated, n_draws) if chunk_size is None else chunk_size
    job = _Job(
        members, scenario, scenario.grid(), key, integrator, as_count(size, "chunk_size"), trajectories
    )
    threads = None if threads is None else as_count(threads, "threads")

    if trajectories:
        _check_room(job, n_draws)

    # An operation gives a tracer under jit even when no argument is one, as when a function closes over it.
    under_transformation = is_traced(job, jax.lax.add(np.int32(0), np.int32(0)))
    if checkpoint is not None and (under_transformation or trajectories):
        raise ValueError("`checkpoint` works neither with `trajectories` nor under a JAX transformation.")
    if under_transformation or trajectories:
        study = Study(
            tuple(filters), tuple(_in_one_program(job, row, n_draws) for row in range(len(members))), key
        )
    else:
        study = _in_chunks(job, Ledger(tuple(filters), n_draws, key), checkpoint, progress, threads)
    return dataclasses.replace(study, setup=(members, scenario, dict(options)))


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


def _chunk(job: _Job, start: Int[Array, ""], last: Int[Array, ""]) -> Any:
    def one(index: Array) -> Any:
        draw = job.scenario.draw(jax.random.fold_in(job.key, index))
        run = simulate_draw if job.trajectories else score_draw
        return run(job.filters[0], job.scenario, draw, job.grid, job.integrator)

    return eqx.filter_vmap(one)(jnp.minimum(start + jnp.arange(job.chunk_size, dtype=jnp.int32), last))


_compiled_chunk = chunk_jit(_chunk)


def _in_chunks(
    job: _Job, ledger: Ledger, path: PathLike | None, progress: bool | None, threads: int | None
) -> Study:
    (rows, n_draws), size = ledger.done.shape, job.chunk_size
    jobs, last = [job.only(row) for row in range(rows)], np.array(n_draws - 1, np.int32)
    work = lambda task: _compiled_chunk(jobs[task[0]], np.array(task[1], np.int32), last)
    checkpoint = None
    if path is not None:
        numbers = (
            job.filters,
            job.scenario,
            job.integrator.rtol,
            job.integrator.atol,
            job.integrator.controller,
        )
        checkpoint = Checkpoint(path, ledger, numbers)
        checkpoint.resume(lambda row, start: jax.device_get(work((row, start))))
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
        arrays, static = eqx.partition(_chunk(job, start, jnp.int32(n_draws - 1)), eqx.is_array)
        others.append(static)
        return arrays

    flat = lambda a: a.reshape(len(starts) * job.chunk_size, *a.shape[2:])[:n_draws]
    return eqx.combine(jax.tree.map(flat, jax.lax.map(arrays_of_chunk, starts)), others[0])


def _in_one_program(job: _Job, row: int, n_draws: int) -> Draws:
    results = _all_chunks(job.only(row), n_draws)
    return Draws(
        results.error_energy, results.result, results.t_fail, None if isinstance(results, Score) else results
    )


def _check_room(job: _Job, n_draws: int) -> None:
    n = job.scenario.n_estimated
    needed = 8 * n_draws * len(job.filters) * len(job.grid.t1) * (n * n + 8 * n)
    if needed > MAX_TRAJECTORY_BYTES:
        raise ValueError(
            f"`trajectories` would take about {needed / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_TRAJECTORY_BYTES // 2**30}. Use fewer draws, or `study.replay` those of interest."
        )
