"""Who starts the processes of a training: Lightning, srun or torchrun.

Lightning takes every task of a Slurm allocation for a process that runs, and compares few of the
numbers. So it may wait for processes that nobody starts, or train on a part of the data.
"""

import os
from dataclasses import dataclass

from lightning import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)

from trihybrid_torch.errors import InputError

# Lightning takes a Slurm job of these names for a shell, in which no task runs the command.
SHELL_JOB_NAMES = ("bash", "interactive")


@dataclass(frozen=True)
class Started:
    """The processes that run this command already: `per_node` on each of `nodes`."""

    starter: str
    per_node: int
    nodes: int


def cluster_plugins(devices: object, strategy: object) -> list[ClusterEnvironment]:
    """The Trainer's plugins for these settings. Sets variables, which `run_job` restores."""
    if TorchElasticEnvironment.detect() or "SLURM_NTASKS" not in os.environ:
        return []
    if started := _started_by_srun():
        # Lightning reads the allocation's numbers, and needs one that Slurm does not always set.
        os.environ["SLURM_NTASKS"] = str(started.per_node * started.nodes)
        os.environ["SLURM_NTASKS_PER_NODE"] = str(started.per_node)
        os.environ["SLURM_NNODES"] = str(started.nodes)
        return []
    if (devices, strategy, os.environ["SLURM_NTASKS"]) == (1, "auto", "1"):
        return []  # Nothing to start, and Lightning's support for requeueing stays.
    return [LightningEnvironment()]


def check_processes(trainer: Trainer) -> None:
    """Refuse a trainer whose devices and nodes are not those of the processes that will run."""
    devices, nodes = trainer.num_devices, trainer.num_nodes
    started = _started_by_torchrun() if TorchElasticEnvironment.detect() else _started_by_srun()
    if started and (devices, nodes) != (started.per_node, started.nodes):
        raise InputError(
            f"{started.starter} has started {started.per_node} process(es) on each of "
            f"{started.nodes} node(s), but trainer.devices is {devices} and trainer.num_nodes is "
            f"{nodes}. Give trainer.devices={started.per_node} +trainer.num_nodes={started.nodes}, "
            "or start one process for each device."
        )
    environment = getattr(trainer.strategy, "cluster_environment", None)
    is_alone = not started and isinstance(environment, LightningEnvironment)
    if nodes > 1 and is_alone and "MASTER_ADDR" not in os.environ:
        raise InputError(
            f"trainer.num_nodes is {nodes}, but nothing starts the command on the other nodes. "
            f"Put `srun --nodes={nodes} --ntasks-per-node={devices}` before it, or use torchrun."
        )


def _started_by_torchrun() -> Started:
    per_node, total = int(os.environ["LOCAL_WORLD_SIZE"]), int(os.environ["WORLD_SIZE"])
    return Started("torchrun", per_node, total // per_node)


def _started_by_srun() -> Started | None:
    """None for one process alone. A batch script is one, whatever its allocation holds."""
    is_first = os.environ.get("SLURM_PROCID", "0") == "0"
    if os.environ.get("SLURM_JOB_NAME") in SHELL_JOB_NAMES:
        if is_first:
            return None
        raise InputError(
            f"In a Slurm job named {os.environ['SLURM_JOB_NAME']}, the tasks cannot train "
            "together, and the first trains alone. Give srun another name, with --job-name."
        )
    in_step = any(name.startswith("SLURM_STEP") for name in os.environ)
    tasks = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    if tasks == 1 or (is_first and not in_step):
        return None
    nodes = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES")
    # Slurm writes equal numbers as 2(x3), and unequal ones as 2,1.
    if tasks % nodes or "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""):
        raise InputError(
            f"srun has spread {tasks} tasks unequally over {nodes} nodes. Training needs the same "
            "number on each: give --ntasks-per-node in place of --ntasks."
        )
    return Started("srun", tasks // nodes, nodes)


def _number(*variables: str) -> int:
    """The value of the first of these variables that is set, or 1."""
    return next((int(os.environ[name]) for name in variables if name in os.environ), 1)
