"""Join the other tasks of a SLURM or MPI job."""

import os
import re
from collections.abc import Mapping
from typing import Any

import jax

# Hosts that import from one shared folder can start minutes apart.
_SECONDS_TO_WAIT = 3600
# The names of the number of tasks and of this one's rank, in the job and on its node.
_MPI_VARIABLES = (
    (
        "OMPI_COMM_WORLD_SIZE",
        "OMPI_COMM_WORLD_RANK",
        "OMPI_COMM_WORLD_LOCAL_SIZE",
        "OMPI_COMM_WORLD_LOCAL_RANK",
    ),
    ("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
)


def join_cluster() -> None:
    try:
        jax.distributed.initialize(
            initialization_timeout=_SECONDS_TO_WAIT,
            shutdown_timeout_seconds=_SECONDS_TO_WAIT,
            **_layout(os.environ),
        )
    except ValueError as error:
        raise ValueError(
            f"--distributed found no cluster ({error}) Start the command with `srun`, or with `mpirun` and "
            "JAX_COORDINATOR_ADDRESS set to the first node's host:port."
        ) from error
    # The hosts must list their devices within minutes of each other, so that comes before the model is loaded.
    jax.devices()


def _layout(environment: Mapping[str, str]) -> dict[str, Any]:
    """What JAX does not work out for itself, as arguments of `initialize`."""
    layout: dict[str, Any] = {}
    if names := next((names for names in _MPI_VARIABLES if set(names) <= environment.keys()), None):
        count, rank, neighbours, local_rank = (int(environment[name]) for name in names)
        layout = {"num_processes": count, "process_id": rank}
    elif "SLURM_LOCALID" in environment:
        neighbours, local_rank = _tasks_on_slurm_node(environment), int(environment["SLURM_LOCALID"])
    else:
        return layout
    if "JAX_LOCAL_DEVICE_IDS" not in environment:
        layout["local_device_ids"] = _own_devices(environment, neighbours, local_rank)
    return layout


def _tasks_on_slurm_node(environment: Mapping[str, str]) -> int:
    """SLURM writes the counts 2, 2, 2, 1 as `2(x3),1`."""
    text = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE", "")
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    counts = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    node = int(environment.get("SLURM_NODEID", 0))
    if node < len(counts):
        return counts[node]
    nodes = environment.get("SLURM_STEP_NUM_NODES") or environment.get("SLURM_NNODES", 1)
    return -(-int(environment.get("SLURM_NTASKS", 1)) // int(nodes))


def _own_devices(environment: Mapping[str, str], neighbours: int, local_rank: int) -> list[int]:
    """The tasks on a node divide its GPUs, of which JAX would give each only one. An empty list means all."""
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    count = len(visible.split(",")) if visible else int(environment.get("SLURM_GPUS_ON_NODE", 0))
    sees_only_its_own = visible and environment.get("SLURM_GPUS_PER_TASK") == str(count)
    if neighbours == 1 or sees_only_its_own:
        return list(range(count))
    return list(range(local_rank, count, neighbours)) or [local_rank % count if count else local_rank]
