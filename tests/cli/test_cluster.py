"""What `--distributed` tells JAX, for the variables that launchers set. Nothing here opens a connection."""

import os

import jax
import pytest

from jrobust._cli.cluster import join_cluster

FOUR = {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}


def slurm(tasks, local=0, node=0):
    return {"SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_LOCALID": str(local), "SLURM_NODEID": str(node)}


@pytest.fixture
def told(monkeypatch):
    def join(environment):
        arguments = {}
        monkeypatch.setattr(os, "environ", environment)
        monkeypatch.setattr(jax.distributed, "initialize", lambda **given: arguments.update(given))
        join_cluster()
        return arguments

    jax.devices()
    return join


@pytest.mark.parametrize(
    ("environment", "devices"),
    [
        (slurm("1(x4)", node=2) | FOUR, [0, 1, 2, 3]),
        (slurm("1(x4)") | {"SLURM_GPUS_ON_NODE": "2"}, [0, 1]),
        (slurm("1(x4)"), []),
        ({"SLURM_LOCALID": "0", "SLURM_NTASKS": "3", "SLURM_STEP_NUM_NODES": "3"} | FOUR, [0, 1, 2, 3]),
        (slurm("2(x3),1", local=1, node=2) | FOUR, [1, 3]),
        (slurm("2(x3),1", node=3) | FOUR, [0, 1, 2, 3]),
        (slurm("4", local=3) | FOUR, [3]),
        (slurm("4", local=3) | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        (slurm("2", local=1) | FOUR | {"SLURM_GPUS_PER_TASK": "4"}, [0, 1, 2, 3]),
        (slurm("1") | FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
    ],
)
def test_the_tasks_on_a_node_use_all_its_devices(told, environment, devices):
    assert told(environment).get("local_device_ids") == devices


@pytest.mark.parametrize(
    "names",
    [
        [f"OMPI_COMM_WORLD_{name}" for name in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK")],
        ["PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"],
    ],
)
def test_mpi_gives_the_ranks_even_inside_a_slurm_job(told, names):
    found = told(dict(zip(names, "6521")) | slurm("1(x3)") | FOUR)
    assert (found["num_processes"], found["process_id"], found["local_device_ids"]) == (6, 5, [1, 3])


def test_without_a_cluster_the_message_says_how_to_start_one(monkeypatch):
    def refuse(**_):
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", refuse)
    with pytest.raises(ValueError, match="srun.*JAX_COORDINATOR_ADDRESS"):
        join_cluster()
