"""Compact-CNN (EEGNet-SSVEP) of Waytowich et al. (J. Neural Eng. 2018), Table 1, with Keras's defaults."""

from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from ssvep_jax.models.layers.dropout import Dropout
from ssvep_jax.models.layers.input_checks import require_axes
from ssvep_jax.models.layers.intermediates import expose, owner, plain_conv
from ssvep_jax.models.layers.long_conv import filter_and_mix, filtered_moments
from ssvep_jax.models.layers.pooled_elu import defer_shift, pooled_elu
from ssvep_jax.models.layers.products import matmul, transform
from ssvep_jax.models.layers.tiled_conv import same_padding, shift_matrices

_GLOROT = nn.initializers.glorot_uniform()
_MOMENTUM = 0.99
_EPSILON = 1e-3


class CompactCNN(nn.Module):
    """Logits `[batch, class]` from signals `[batch, channel, time]`.

    The temporal filters are `params["temporal"]["kernel"]`, as `[kernel_length, filters]`, and the spatial
    ones are `params["spatial"]["kernel"]`, as `[channel, filters * depth]`.

    Attributes:
        num_classes: The number of targets.
        filters: The number of temporal filters (the paper's F1).
        depth: The number of spatial filters for each temporal filter (D).
        separable_filters: The number of filters in the second layer (F2).
        kernel_length: The length of the temporal filters, in samples.
        dropout: The rate after each of the two layers. It may be traced.
        dtype: The type of the operands of the large products. Parameters, statistics and logits stay float32.
    """

    num_classes: int
    filters: int = 96
    depth: int = 1
    separable_filters: int = 96
    kernel_length: int = 256
    dropout: ArrayLike = 0.5
    dtype: DTypeLike = jnp.float32

    def setup(self) -> None:
        self.classifier = nn.Dense(self.num_classes, kernel_init=_GLOROT)

    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        return self.classifier(self.features(x, train=train))

    @nn.compact
    def features(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        """The activations of layer 3, `[batch, (time // 32) * separable_filters]`."""
        require_axes(self, x, channels=1, samples=32)
        x, maps = jnp.asarray(x, jnp.float32), self.filters * self.depth

        # Layer 1. Its temporal filter, first norm and spatial filter are applied as one affine map.
        temporal = _Kernel(name="temporal")(self.kernel_length, 1, self.filters)
        moments = filtered_moments(x, temporal) if train else None
        gain, offset = _Norm(self.filters, name="temporal_norm")(moments)
        expose(self, "conv", lambda: plain_conv(x[..., None], temporal[None, :, None], 0.0, "SAME"))
        expose(
            self,
            "norm",
            lambda: plain_conv(x[..., None], (temporal * gain[None])[None, :, None], offset, "SAME"),
        )
        spatial = _Kernel(name="spatial")(x.shape[1], self.filters, self.depth)
        temporal, gain, offset = (jnp.repeat(a, self.depth, axis=-1) for a in (temporal, gain, offset))
        x, shift = filter_and_mix(x, temporal, spatial * gain[None], self.dtype), offset * spatial.sum(0)
        x = _NormEluPool(maps, 4, name="spatial_norm")(x, shift, train=train)
        x = Dropout(self.dropout)(x, train=train)

        # Layer 2.
        depthwise = _Kernel(name="depthwise")(16, maps, 1)
        pointwise = _Kernel(name="pointwise")(maps, self.separable_filters)
        x = _separable_conv(x, depthwise, pointwise, self.dtype)
        x = _NormEluPool(self.separable_filters, 8, name="separable_norm")(x, train=train)
        x = Dropout(self.dropout)(x, train=train)

        return x.reshape(-1, x.shape[-1]).T

    @staticmethod
    def constrain(params: Mapping[str, Any]) -> dict[str, Any]:
        """Shrink each spatial filter to a norm of at most 1. Call it after each update."""
        kernel = params["spatial"]["kernel"]
        norm = jnp.linalg.norm(kernel, axis=0, keepdims=True)
        return {**params, "spatial": {"kernel": kernel / jnp.maximum(norm, 1)}}


class _Kernel(nn.Module):
    """Weights drawn as Keras draws a kernel of `shape`, then flattened after the first axis."""

    @nn.compact
    def __call__(self, *shape: int) -> jax.Array:
        return self.param("kernel", lambda key: _GLOROT(key, shape, jnp.float32).reshape(shape[0], -1))


class _Norm(nn.Module):
    """Batch norm as a gain and an offset, from a batch's mean and variance or else from the running ones."""

    features: int

    def setup(self) -> None:
        self.scale = self.param("scale", nn.initializers.ones, self.features, jnp.float32)
        self.bias = self.param("bias", nn.initializers.zeros, self.features, jnp.float32)
        self.mean = self.variable("batch_stats", "mean", jnp.zeros, self.features, jnp.float32)
        self.var = self.variable("batch_stats", "var", jnp.ones, self.features, jnp.float32)

    def __call__(self, moments: tuple[jax.Array, jax.Array] | None) -> tuple[jax.Array, jax.Array]:
        mean, var = moments or (self.mean.value, self.var.value)
        if moments and not self.is_initializing():
            self.mean.value += (1 - _MOMENTUM) * (mean - self.mean.value)
            self.var.value += (1 - _MOMENTUM) * (var - self.var.value)
        gain = self.scale * jax.lax.rsqrt(var + _EPSILON)
        return gain, self.bias - gain * mean


class _NormEluPool(nn.Module):
    """Batch norm of `x[time, feature, batch] + shift[feature]`, ELU, and average pooling over time."""

    features: int
    size: int

    @nn.compact
    def __call__(self, x: jax.Array, shift: ArrayLike = 0.0, *, train: bool) -> jax.Array:
        moments = None
        if train:
            x, shift = defer_shift(x, jnp.broadcast_to(shift, (self.features,)))
            mean = x.mean((0, 2))
            moments = mean + shift, jnp.maximum((x * x).mean((0, 2)) - mean**2, 0)
        norm = _Norm(self.features)
        nn.share_scope(self, norm)
        gain, offset = norm(moments)
        pooled = pooled_elu(x, gain, offset + gain * shift, self.size)

        def shifted() -> jax.Array:
            return jnp.moveaxis(x, -1, 0) + jnp.reshape(shift, (1, 1, -1))

        expose(owner(self), "conv", shifted)
        expose(owner(self), "norm", lambda: shifted() * gain[None, None] + offset[None, None])
        expose(owner(self), "pool", lambda: jnp.moveaxis(pooled, -1, 0))
        return pooled


def _separable_conv(x: jax.Array, depthwise: jax.Array, pointwise: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Filter `x[time, in, batch]` by `depthwise[tap, in]`, then mix it by `pointwise[in, out]`."""
    taps, samples = len(depthwise), len(x)
    toeplitz = transform(depthwise.T, shift_matrices(taps, samples, samples, same_padding(taps)[0]))
    x = matmul(toeplitz, x.swapaxes(0, 1), dtype)
    return matmul(pointwise.T, x.reshape(len(x), -1), dtype).reshape(-1, *x.shape[1:]).swapaxes(0, 1)
