"""Which device the benchmarks run on. The main process never opens it, since a TPU serves one process."""

import concurrent.futures
import functools
import multiprocessing
from collections.abc import Callable, MutableMapping
from typing import NamedTuple, TypeVar

from ssvep_jax.launch.common import available_cores

Result = TypeVar("Result")


class Hardware(NamedTuple):
    platform: str  # "cpu", "gpu" or "tpu"
    description: str


def in_own_process(function: Callable[[], Result]) -> Result:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function).result()


def share_fairly(environment: MutableMapping[str, str]) -> None:
    """Gives us every core, as the `ssvep` command does, but one accelerator, which is all a peer uses."""
    environment.setdefault("JAX_NUM_CPU_DEVICES", str(available_cores()))
    for name in ("CUDA_VISIBLE_DEVICES", "TPU_VISIBLE_CHIPS"):
        environment[name] = environment.get(name, "0").split(",")[0]
    for name in ("TPU_PROCESS_BOUNDS", "TPU_CHIPS_PER_PROCESS_BOUNDS"):
        environment[name] = "1,1,1"


@functools.cache
def detect() -> Hardware:
    """The device that JAX chooses."""
    return in_own_process(_ask_jax)


def _ask_jax() -> Hardware:
    from importlib import metadata

    import jax

    device, parts = jax.devices()[0], [f"{available_cores()} CPU cores"]
    if device.platform != "cpu":
        parts.insert(0, f"{jax.device_count()} x {device.device_kind}")
    installed = {package.name: package.version for package in metadata.distributions()}
    parts += [f"{name} {installed[name]}" for name in ("jax", "torch", "torch_xla") if name in installed]
    return Hardware(device.platform, ", ".join(parts))
