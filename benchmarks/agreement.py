"""How far each network's logits on an accelerator lie from those on the CPU."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.training import WORKS, Work, examples

TOLERANCE = 1e-3  # of the largest logit, at full precision


class Agreement(NamedTuple):
    """The largest difference between two devices' logits, as a share of the largest logit."""

    network: str
    by_default: float
    at_full_precision: float

    @property
    def holds(self) -> bool:
        return self.at_full_precision <= TOLERANCE


def check(works: Sequence[Work] = WORKS) -> list[Agreement]:
    """Compares JAX's first device with its last CPU device. All use the same weights and inputs."""
    networks = {work.model: work for work in works if work.dtype == "float32"}
    return [_compare(work) for work in networks.values()]


def _compare(work: Work) -> Agreement:
    import jax

    from ssvep_jax import models

    model, (x, _) = getattr(models, work.model)(work.classes), examples(work._replace(batches=2))
    inputs = [x[: work.batch], *([x[-work.classes :]] if work.model == "ConvCA" else [])]
    variables = jax.device_get(jax.jit(model.init)(jax.random.key(0), *inputs))

    def logits(device: jax.Device, precision: str) -> np.ndarray:
        with jax.default_matmul_precision(precision):
            return np.asarray(jax.jit(model.apply)(*jax.device_put((variables, *inputs), device)))

    expected = logits(jax.devices("cpu")[-1], "highest")
    differences = (logits(jax.devices()[0], precision) - expected for precision in ("default", "highest"))
    return Agreement(work.model, *(float(np.abs(d).max() / np.abs(expected).max()) for d in differences))
