"""Spread independent chunks of work over threads and devices."""

import contextlib
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._lanes.library import interrupt
from .cores import usable_cores

T = TypeVar("T")
Task = TypeVar("Task")


def n_workers(threads: int | None) -> int:
    devices = jax.local_devices()
    if threads is not None:
        return threads
    return max(usable_cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)


def default_chunk_size(n_states: int, n_draws: int) -> int:
    """A chunk that is brief enough to share among the cores, or one that fills an accelerator."""
    if jax.default_backend() != "cpu":
        largest = 2**22 // n_states**2
    else:
        largest = 256 if n_states <= 8 else 64 if n_states <= 16 else 16
    # Powers of two, so that a similar number of draws does not recompile.
    return max(1, min(largest, max(32, 1 << (n_draws - 1).bit_length())))


@contextlib.contextmanager
def _stopping_on_interrupt(running: Collection[Future[Any]]) -> Iterator[None]:
    """The pool waits for its running chunks, which Ctrl-C does not reach. One that is compiling starts later."""
    try:
        yield
    except KeyboardInterrupt:
        interrupt()
        while wait(list(running), timeout=0.1).not_done:
            interrupt()
        raise


def completed(
    work: Callable[[Task], T],
    tasks: Sequence[Task],
    threads: int | None = None,
    program: Callable[[Task], Hashable] = lambda task: None,
) -> Iterator[tuple[Task, T]]:
    """Yield each task with its result in NumPy, as they finish. Tasks take the local devices in turn.

    If a `program` has yet to be compiled, only one of its tasks runs until that has finished.
    """
    devices, workers, x64 = jax.local_devices(), n_workers(threads), jax.config.read("jax_enable_x64")

    def run(position: int) -> T:
        # JAX's context managers are local to a thread, so the precision has to be carried over.
        with jax.enable_x64(x64), jax.default_device(devices[position % len(devices)]):
            return jax.tree.map(
                lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, work(tasks[position])
            )

    def run_if_compiled(position: int) -> T | None:
        with contextlib.suppress(RuntimeError), jax.no_tracing(True):
            return run(position)

    waiting: dict[Hashable, list[int]] = {}
    for position in reversed(range(len(tasks))):
        waiting.setdefault(program(tasks[position]), []).append(position)
    ready = [positions.pop() for positions in waiting.values()]
    running: dict[Any, int] = {}
    uncompiled: set[Hashable] = set()
    with ThreadPoolExecutor(workers) as pool, _stopping_on_interrupt(running):
        while ready or running:
            while ready and len(running) < workers:
                position = ready.pop()
                running[pool.submit(run, position)] = position
            for name, positions in waiting.items():
                while positions and name not in uncompiled and len(running) < workers:
                    position = positions.pop()
                    running[pool.submit(run_if_compiled, position)] = position
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                position = running.pop(future)
                name = program(tasks[position])
                if (result := future.result()) is None:
                    uncompiled.add(name)
                    waiting.get(name, ready).append(position)
                else:
                    ready[:0] = waiting.pop(name, [])
                    yield tasks[position], result
