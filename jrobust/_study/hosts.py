"""Share work and results among the hosts of a cluster."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

T = TypeVar("T")

# A host that has died is noticed by its heartbeat, so a slow one can be given a week.
_PATIENCE_MS = 7 * 24 * 3600 * 1000
# What each host holds of the others' entries at a time.
_ENTRIES_AT_ONCE = 2**18
_MEETINGS = itertools.count()


def my_share(tasks: Sequence[T]) -> Sequence[T]:
    return tasks[jax.process_index() :: jax.process_count()]


def from_every_host(arrays: T) -> T:
    """Each host's NumPy arrays, stacked along a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda array: array[None], arrays)
    from jax.experimental.multihost_utils import process_allgather

    _wait_for_every_host()
    return jax.tree.map(np.asarray, process_allgather(arrays))


def entries_of_every_host(
    offered: Bool[np.ndarray, " n"], vectors: Sequence[np.ndarray]
) -> Iterator[tuple[Int[np.ndarray, " k"], list[np.ndarray]]]:
    """The positions that any host offers, and its entries of `vectors` there, in blocks of a bounded size."""
    mine = np.flatnonzero(offered)
    most = int(from_every_host(np.array(len(mine), np.int32)).max())
    # Powers of two, so that few sizes are compiled.
    size = 1 << min(most, _ENTRIES_AT_ONCE // jax.process_count()).bit_length()
    for start in range(0, most, size):
        part, places = mine[start : start + size], np.full(size, -1, np.int32)
        places[: len(part)] = part
        places, entries = from_every_host((places, [vector[places] for vector in vectors]))
        yield places[places >= 0], [entry[places >= 0] for entry in entries]


def _wait_for_every_host() -> None:
    """A collective gives up on a host that is 30 s late. JAX has no public barrier that is not one itself."""
    from jax._src.distributed import global_state

    if global_state.client is not None:
        global_state.client.wait_at_barrier(f"jrobust_{next(_MEETINGS)}", _PATIENCE_MS)
