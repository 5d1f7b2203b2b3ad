"""Dropout whose masks come from a counter hash: on a CPU, Threefry masks cost as much as a whole step."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def _hash(bits: jax.Array, salt: ArrayLike) -> jax.Array:
    """Wellons' lowbias32. The salt enters midway, so that two streams are not shifted copies."""
    bits = ((bits ^ (bits >> 16)) * jnp.uint32(0x7FEB352D)) ^ salt
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def random_bits(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform uint32s. Entry i of the flattened result depends on `key` and i alone, not on `shape`."""
    # The keys of neighbouring seeds differ in one bit only, until they are hashed too.
    words = jax.random.key_data(key)
    start, salt = _hash(words[1], words[0]), _hash(words[0], words[1])
    # Reshaped before it is hashed, the counter would be written to memory and read back.
    return _hash(jax.lax.iota(jnp.uint32, math.prod(shape)) + start, salt).reshape(shape)


def keep_mask(key: jax.Array, rate: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    """True with probability `1 - rate`."""
    threshold = jnp.round(jnp.asarray(rate, jnp.float32) * 2**24).astype(jnp.uint32)
    return (random_bits(key, shape) >> 8) >= threshold


class Dropout(nn.Module):
    """Inverted dropout. `rate` may be traced, so one compiled program serves a sweep over rates."""

    rate: ArrayLike

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        if not train:
            return x
        keep = keep_mask(self.make_rng("dropout"), self.rate, x.shape)
        # XLA stores a quotient, whereas it recomputes a product, hash included, for each of its readers.
        return x / jnp.where(keep, 1 - jnp.asarray(self.rate), jnp.inf).astype(x.dtype)
