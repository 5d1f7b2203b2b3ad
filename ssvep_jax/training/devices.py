"""Spreading the training of many models over devices and hosts."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ssvep_jax.training.epochs import PaddedMember, TrainState, advance
from ssvep_jax.training.network import Network
from ssvep_jax.training.step import Examples, Recipe

_AXIS = "devices"
_SPLIT, _COPIED = PartitionSpec(_AXIS), PartitionSpec()
_USABLE_MEMORY = 0.6  # the rest is left to the allocator's fragmentation


def is_writer() -> bool:
    """Whether this is the one process that writes files."""
    return jax.process_index() == 0


def wait_for_all_hosts() -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("ssvep_jax")


def writers_value(value: float) -> float:
    """The writer's `value` on every host, for decisions that all must take alike."""
    return float(multihost_utils.broadcast_one_to_all(value)) if jax.process_count() > 1 else value


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which devices train, and how many models each holds."""

    mesh: Mesh
    chunk_size: int
    data_parallel: bool  # one model at a time, with each batch split over the devices

    @classmethod
    def for_population(cls, size: int, chunk_size: int, data_parallel: bool) -> "Layout":
        devices = jax.devices()
        if not data_parallel and jax.process_count() == 1:
            devices = devices[:size]
        chunks = math.ceil(size / (len(devices) * chunk_size))
        even_chunk_size = math.ceil(size / (len(devices) * chunks))
        return cls(Mesh(np.array(devices), (_AXIS,)), even_chunk_size, data_parallel)

    @property
    def width(self) -> int:
        """How many models train at once."""
        return 1 if self.data_parallel else self.mesh.size * self.chunk_size

    def share(self, examples: Examples) -> Examples:
        """Gives every device all the examples. CPU devices read the host's array without a copy."""
        sharding = NamedSharding(self.mesh, _COPIED)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), examples
        )

    def advance(
        self,
        network: Network,
        recipe: Recipe,
        examples: Examples,
        members: Sequence[PaddedMember],
        states: Sequence[TrainState],
        epochs: int,
    ) -> list[TrainState]:
        """Trains up to `width` models for `epochs` more epochs. States arrive and leave on the host."""
        models = [(a, state, np.int32(epochs)) for a, state in zip(members, states, strict=True)]
        idle = [(members[0], states[0], np.int32(0))] * (self.width - len(models))
        trained = _compiled(self, network, recipe)(examples, *jax.tree.map(self._stack, *models, *idle))
        if jax.process_count() > 1:
            trained = multihost_utils.process_allgather(trained, tiled=True)
        elif self.chunk_size == 1 and not self.data_parallel:
            return [
                jax.tree.map(functools.partial(_alone_on, d), trained)
                for d in self.mesh.devices[: len(models)]
            ]
        trained = jax.device_get(trained)
        # Copies, because a view would keep the whole round in memory.
        return [jax.tree.map(lambda leaf, i=i: np.array(leaf[i]), trained) for i in range(len(models))]

    def _stack(self, *leaves: Any) -> jax.Array:
        """One leaf of every model, on its device. A CPU device with a single model can read it in place."""

        def of_device(index: Any) -> np.ndarray:
            own = leaves[index[0]]
            return np.stack(own) if len(own) > 1 else np.asarray(own[0])[None]

        sharding = NamedSharding(self.mesh, _COPIED if self.data_parallel else _SPLIT)
        return jax.make_array_from_callback((len(leaves), *np.shape(leaves[0])), sharding, of_device)


def _alone_on(device: jax.Device, stacked: jax.Array) -> np.ndarray:
    """The leaf of the one model on `device`. On a CPU this is a view of that model's memory alone."""
    (shard,) = (shard for shard in stacked.addressable_shards if shard.device == device)
    return np.asarray(shard.data)[0, ...]


@functools.lru_cache(maxsize=32)
def _compiled(layout: Layout, network: Network, recipe: Recipe) -> Callable[..., TrainState]:
    def split_batch(batch: Examples) -> Examples:
        return jax.lax.with_sharding_constraint(batch, NamedSharding(layout.mesh, _SPLIT))

    def advance_chunk(examples: Examples, *models: Any) -> TrainState:
        advance_one = functools.partial(advance, network, recipe, examples)
        if layout.data_parallel:
            advance_one = functools.partial(advance_one, place_batch=split_batch)
        elif layout.chunk_size > 1:
            return jax.vmap(advance_one)(*models)
        # Without the batch dimension XLA picks faster CPU kernels.
        return jax.tree.map(lambda x: x[None], advance_one(*jax.tree.map(lambda x: x[0], models)))

    if layout.data_parallel:
        return jax.jit(advance_chunk, out_shardings=NamedSharding(layout.mesh, _COPIED))
    in_specs = (_COPIED, _SPLIT, _SPLIT, _SPLIT)
    return jax.jit(
        jax.shard_map(advance_chunk, mesh=layout.mesh, in_specs=in_specs, out_specs=_SPLIT, check_vma=False)
    )


def free_memory() -> int | None:
    """Bytes left on an accelerator; None on a CPU."""
    stats = jax.local_devices()[0].memory_stats()
    if jax.default_backend() == "cpu" or not stats or "bytes_limit" not in stats:
        return None
    return int(writers_value(float(stats["bytes_limit"] - stats["bytes_in_use"])))


def largest_chunk(
    network: Network, recipe: Recipe, examples: Examples, member: PaddedMember, state: TrainState, free: int
) -> int:
    """How many models fit in `free` bytes beside the examples, going by the compiler's figures for one."""
    shapes = jax.eval_shape(lambda: (examples, member, state, np.int32(1)))
    usage = jax.jit(functools.partial(advance, network, recipe)).lower(*shapes).compile().memory_analysis()
    assert usage is not None
    per_model = usage.temp_size_in_bytes + 2 * usage.output_size_in_bytes  # its state, in and out
    return max(1, int(_USABLE_MEMORY * (free - examples.x.nbytes) / per_model))
