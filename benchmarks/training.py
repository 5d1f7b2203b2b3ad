"""Training, through the population trainer, against the same networks in PyTorch. A unit is one model's step.

PyTorch is tried in both memory layouts, and on a CPU both with all threads on one model and with one model
per core. The fastest of those is tried again under `torch.compile`.
"""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks import hardware
from benchmarks.harness import Case, OnEveryCore, SetUp
from ssvep_jax.launch.common import available_cores


class Work(NamedTuple):
    title: str
    model: str
    shape: tuple[int, ...]  # of one example
    classes: int
    batch: int
    batches: int  # in an epoch
    epochs: int
    members: int
    peer_steps: int
    must: float
    optimizer: str = "adam"
    dtype: str = "float32"


_STAGE_ONE = Work("Guney, stage one", "GuneyDNN", (3, 9, 100), 40, 100, 70, 1, 6, 20, 3)
WORKS = [
    _STAGE_ONE,
    Work("Guney, stage two", "GuneyDNN", (3, 9, 100), 40, 200, 1, 50, 4, 10, 3),
    _STAGE_ONE._replace(title="Guney's first stage in bfloat16", dtype="bfloat16", must=0),
    Work("Compact-CNN", "CompactCNN", (8, 256), 12, 64, 33, 1, 4, 3, 8),
    Work("FBCNN-2D", "FBCNN2D", (20, 45), 2, 16, 880, 2, 4, 300, 1.5, "sgd"),
    Work("FBCNN-3D", "FBCNN3D", (10, 45, 6), 2, 16, 440, 1, 4, 100, 1.5, "sgd"),
    Work("FBRNN", "FBRNN", (10, 125), 2, 16, 440, 1, 4, 100, 1.5),
    Work("Time-domain CNN", "TimeCNN", (9, 1250), 40, 64, 20, 1, 4, 8, 2.5),
    Work("Spectrum CNN", "SpectrumCNN", (9, 226), 40, 64, 50, 1, 4, 15, 2.5),
    Work("Conv-CA", "ConvCA", (9, 100), 40, 32, 6, 100, 4, 30, 1.5),
]


def examples(work: Work) -> tuple[np.ndarray, np.ndarray]:
    random, count = np.random.default_rng(0), work.batch * work.batches
    return random.standard_normal((count, *work.shape), np.float32), random.integers(work.classes, size=count)


def _members(work: Work) -> int:
    """Rounded up, so that no core idles."""
    return -(-work.members // available_cores()) * available_cores()


def _ours(work: Work) -> Callable[[], object]:
    import jax.numpy as jnp

    from ssvep_jax import models
    from ssvep_jax.training import Examples, Hyperparameters, Member, Network, Recipe, train_population

    x, labels = examples(work)
    network = Network(getattr(models, work.model)(num_classes=work.classes, dtype=jnp.dtype(work.dtype)))
    constants = {"shift": np.float32(0), "scale": np.float32(1)}
    constants |= {"templates": x[: work.classes]} if network.takes_templates else {}
    settings = Hyperparameters(1e-4, 1e-3, network.model.dropout)
    start = functools.cache(lambda: network.init(np.zeros(2, np.uint32), x[:1], constants))
    members = []
    for index in range(_members(work)):
        key = np.array([0, index], np.uint32)
        members.append(Member(str(index), str(index), key, settings, start, np.arange(len(x))))
    recipe, data = Recipe(work.epochs, work.batch, work.optimizer), Examples(x, labels.astype(np.int32))
    return lambda: [trained.losses for trained in train_population(network, recipe, data, members)]


def torch_model(name: str, shape: tuple[int, ...], classes: int) -> Any:
    own_file = {"GuneyDNN": ("guney", "TorchGuney"), "CompactCNN": ("compact_cnn", "TorchCompactCNN")}
    module, cls = own_file.get(name, ("networks", name))
    return getattr(importlib.import_module(f"benchmarks.torch_{module}"), cls)(shape, classes)


def _torch(
    work: Work, platform: str, channels_last: bool, threads: int, compiled: bool
) -> Callable[[], object]:
    import torch

    from benchmarks.torch_device import open_device, take_step, wait_for

    device = open_device(platform, threads)
    x, labels = (torch.from_numpy(array).to(device) for array in examples(work))
    model = torch_model(work.model, work.shape, work.classes).to(device)
    if channels_last:
        model = model.to(
            memory_format=torch.channels_last_3d if work.model == "FBCNN3D" else torch.channels_last
        )
    shared = {"lr": 1e-4, "weight_decay": 1e-3, "fused": platform != "tpu"}
    if work.optimizer == "sgd":
        optimizer = torch.optim.SGD(model.parameters(), momentum=0.9, **shared)
    else:
        optimizer = torch.optim.Adam(model.parameters(), **shared)
    forward = (
        torch.compile(model, backend="openxla" if platform == "tpu" else "inductor") if compiled else model
    )
    templates = [x[: work.classes]] if work.model == "ConvCA" else []

    def run() -> None:
        for batch in torch.randint(len(x), (work.peer_steps, work.batch)).to(device):
            with torch.autocast(device.type, torch.bfloat16, enabled=work.dtype == "bfloat16"):
                loss = torch.nn.functional.cross_entropy(forward(x[batch], *templates), labels[batch])
            take_step(optimizer, loss)
        wait_for(model)

    return run


def variants(work: Work, platform: str, compiled: bool = False) -> dict[str, SetUp]:
    found: dict[str, SetUp] = {}
    for channels_last in (False,) if work.model == "FBRNN" else (False, True):  # none in 1-D
        name = "PyTorch" + ", channels last" * channels_last
        set_up = functools.partial(_torch, work, platform, channels_last, compiled=compiled)
        if platform == "cpu":
            found[f"{name}, all threads"] = functools.partial(set_up, available_cores())
            found[f"{name}, a model per core"] = OnEveryCore(functools.partial(set_up, 1))
        else:
            found[f"{name}, on the {platform.upper()}"] = functools.partial(set_up, available_cores())
    return found


def cases() -> Iterator[Case]:
    platform = hardware.detect().platform
    for work in WORKS:
        yield Case(
            work.title,
            functools.partial(_ours, work),
            variants(work, platform) if importlib.util.find_spec("torch") else {},
            work.must,
            units=_members(work) * work.epochs * work.batches,
            peer_units=work.peer_steps,
            refine=lambda best, work=work: {
                f"{best}, compiled": variants(work, platform, compiled=True)[best]
            },
        )
