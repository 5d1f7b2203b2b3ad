"""Joining the other processes of a job that spans several hosts."""

import logging
import os
import re
from collections.abc import Mapping

import jax

from ssvep_jax.errors import InputError

_log = logging.getLogger(__name__)


def join(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Starts distributed JAX. Whatever is None is taken from SLURM or from the TPU pod."""
    try:
        jax.distributed.initialize(
            coordinator,
            num_processes,
            process_id,
            slurm_gpus(os.environ),
            coordinator_bind_address=coordinator,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other hosts ({error}). "
            "Start the command with srun, or give --coordinator, --num_processes and --process_id."
        ) from error
    _log.info(
        "Process %d of %d uses %d of the job's %d %s devices.",
        jax.process_index(),
        jax.process_count(),
        jax.local_device_count(),
        jax.device_count(),
        jax.default_backend().upper(),
    )


def slurm_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's share of the GPUs that it can see, or None to leave the choice to JAX.

    JAX gives each task the one GPU with its own number. With fewer tasks than GPUs the rest would idle, and
    with GPUs bound to tasks, every task but the first would ask for one that it cannot see.
    """
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES") or ""
    on_node = int(environment.get("SLURM_GPUS_ON_NODE") or 0)
    visible = len(listed.split(",")) if listed not in ("", "NoDevFiles") else on_node
    if "SLURM_LOCALID" not in environment or "JAX_LOCAL_DEVICE_IDS" in environment or not visible:
        return None
    tasks, task = _tasks_on_node(environment), int(environment["SLURM_LOCALID"])
    if visible == 1 or visible * tasks <= on_node:  # bound, as by --gpus-per-task
        return list(range(visible))
    if visible % tasks:
        raise InputError(
            f"The {tasks} tasks on this node cannot share its {visible} GPUs evenly. "
            "Ask SLURM for --ntasks-per-node=1, which uses them all."
        )
    share = visible // tasks
    return list(range(task * share, (task + 1) * share))


def _tasks_on_node(environment: Mapping[str, str]) -> int:
    """SLURM writes the counts of all nodes in short: `2(x3),1` is three nodes with two and one with one."""
    listed = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    if not listed:
        nodes = environment.get("SLURM_STEP_NUM_NODES") or environment.get("SLURM_NNODES") or 1
        return -(-int(environment.get("SLURM_NTASKS", 1)) // int(nodes))
    counts = [
        int(count)
        for count, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
        for _ in range(int(nodes or 1))
    ]
    return counts[int(environment.get("SLURM_NODEID", 0))]
