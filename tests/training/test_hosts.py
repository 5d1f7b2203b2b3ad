import pytest

from ssvep_jax.errors import InputError
from ssvep_jax.training import hosts

FOUR = {"SLURM_LOCALID": "0", "SLURM_GPUS_ON_NODE": "4", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "SLURM_NODEID": "1"}, [0, 1, 2, 3]),
        (FOUR | {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2"}, [0, 1, 2, 3]),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "3"}, [3]),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2", "SLURM_LOCALID": "1"}, [2, 3]),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "3", "CUDA_VISIBLE_DEVICES": "0"}, [0]),
        (
            FOUR | {"SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "2,3"},
            [0, 1],
        ),
        (FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
        ({"SLURM_LOCALID": "0", "CUDA_VISIBLE_DEVICES": "NoDevFiles"}, None),
        ({"CUDA_VISIBLE_DEVICES": "0,1"}, None),
    ],
)
def test_the_tasks_of_a_node_share_all_of_its_gpus(environment, expected):
    assert hosts.slurm_gpus(environment) == expected


def test_an_uneven_share_is_refused():
    with pytest.raises(InputError, match="--ntasks-per-node=1"):
        hosts.slurm_gpus(FOUR | {"SLURM_STEP_TASKS_PER_NODE": "3"})


def test_jax_is_told_the_share(monkeypatch):
    calls = []
    monkeypatch.setattr(hosts.jax.distributed, "initialize", lambda *arguments, **_: calls.append(arguments))
    monkeypatch.setattr(hosts.os, "environ", FOUR)
    hosts.join(None, None, None)
    assert calls == [(None, None, None, [0, 1, 2, 3])]
