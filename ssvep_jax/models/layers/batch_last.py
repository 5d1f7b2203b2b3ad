"""Convolution stages on maps laid out `[feature, *space, batch]`, and the dense layer that follows them.

Parameters have their plain shapes: a kernel is `[*taps, in, out]`.
"""

import math
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from ssvep_jax.models.layers.dropout import random_bits
from ssvep_jax.models.layers.intermediates import batch_first, expose, owner, plain_conv
from ssvep_jax.models.layers.products import matmul
from ssvep_jax.models.layers.tile_bases import Basis
from ssvep_jax.models.layers.tiled_conv import Axis, convolve_and_pool

Weights = Callable[[nn.Module, tuple[int, ...]], tuple[jax.Array, jax.Array]]


def uniform(bound: float) -> Callable[[jax.Array, tuple[int, ...]], jax.Array]:
    """An initialiser within `bound` of 0, which compiles several times faster than `jax.random.uniform`."""
    return lambda key, shape: ((random_bits(key, shape) >> 8).astype(jnp.float32) * 2.0**-23 - 1) * bound


def torch_weights(module: nn.Module, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Declare `kernel[..., in, out]` and `bias[out]` with PyTorch's initial values."""
    init = uniform(math.prod(shape[:-1]) ** -0.5)
    return module.param("kernel", init, shape), module.param("bias", init, shape[-1:])


def keras_weights(module: nn.Module, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Declare `kernel[..., in, out]` and `bias[out]` as Keras does: Glorot uniform, and zero."""
    fan_in_and_out = math.prod(shape[:-2]) * sum(shape[-2:])
    kernel = module.param("kernel", uniform(math.sqrt(6 / fan_in_and_out)), shape)
    return kernel, module.param("bias", nn.initializers.zeros, shape[-1:])


def per_feature(values: jax.Array, x: jax.Array) -> jax.Array:
    """`values[feature]`, shaped to broadcast against `x`."""
    return jnp.expand_dims(values, range(1, x.ndim))


def _affine(x: jax.Array, gain: jax.Array, offset: jax.Array) -> jax.Array:
    return x * per_feature(gain, x) + per_feature(offset, x)


def _unpooled(x: jax.Array, kernel: jax.Array, bias: jax.Array, axes: tuple[Axis, ...]) -> jax.Array:
    """The convolution before its pooling, as `[batch, *space, feature]`."""
    return plain_conv(batch_first(x), kernel, bias, [axis.padding for axis in axes])


class Dense(nn.Module):
    """`[batch, ...]`, flattened, to `[batch, features]`."""

    features: int
    weights: Weights
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(len(x), -1)
        kernel, bias = self.weights(self, (x.shape[1], self.features))
        return matmul(x, kernel, self.dtype) + bias[None]


class ConvPool(nn.Module):
    """Convolution, then max pooling."""

    features: int
    axes: tuple[Axis, ...]
    weights: Weights
    dtype: DTypeLike = jnp.float32
    basis: Basis | None = None

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel, bias = self.weights(self, (*(axis.taps for axis in self.axes), len(x), self.features))
        expose(owner(self), "conv", lambda: _unpooled(x, kernel, bias, self.axes))
        pooled = convolve_and_pool(x, kernel, self.axes, self.dtype, self.basis)
        return pooled.maxima + per_feature(bias, x)


class _Normalising(nn.Module):
    """PyTorch's batch norm: its constants, and a running variance that is unbiased."""

    def _scale(self, features: int) -> jax.Array:
        return self.param("scale", nn.initializers.ones, (features,))

    def _gain_and_offset(
        self, scale: jax.Array, mean: jax.Array, variance: jax.Array, size: int, *, train: bool
    ) -> tuple[jax.Array, jax.Array]:
        shift = self.param("shift", nn.initializers.zeros, scale.shape)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, scale.shape)
        running_variance = self.variable("batch_stats", "var", jnp.ones, scale.shape)
        if not train:
            mean, variance = running_mean.value, running_variance.value
        elif not self.is_initializing():
            running_mean.value += 0.1 * (mean - running_mean.value)
            running_variance.value += 0.1 * (variance * (size / max(size - 1, 1)) - running_variance.value)
        gain = scale * jax.lax.rsqrt(variance + 1e-5)
        return gain, shift - mean * gain


class BatchNorm(_Normalising):
    """Normalises each feature over space and batch."""

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        rows = x.reshape(len(x), -1)
        mean = rows.mean(1)
        variance = jnp.maximum((rows * rows).mean(1) - mean**2, 0)
        y = _affine(
            x, *self._gain_and_offset(self._scale(len(x)), mean, variance, rows.shape[1], train=train)
        )
        expose(owner(self), "norm", lambda: batch_first(y))
        return y


class ConvNormPool(_Normalising):
    """Convolution, batch norm, then max pooling."""

    features: int
    axes: tuple[Axis, ...]
    weights: Weights
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        kernel, bias = self.weights(self, (*(axis.taps for axis in self.axes), len(x), self.features))
        scale = self._scale(self.features)
        # An increasing map commutes with the maximum. So pool first and normalise the smaller array, with the
        # filters turned over wherever the scale is negative.
        sign = jnp.where(scale < 0, -1.0, 1.0)
        pooled = convolve_and_pool(x, kernel * jnp.broadcast_to(sign, kernel.shape), self.axes, self.dtype)
        mean = pooled.mean * sign + bias
        gain, offset = self._gain_and_offset(scale, mean, pooled.variance, pooled.size, train=train)
        expose(owner(self), "conv", lambda: _unpooled(x, kernel, bias, self.axes))
        expose(
            owner(self),
            "norm",
            lambda: _unpooled(
                x, kernel * jnp.broadcast_to(gain, kernel.shape), bias * gain + offset, self.axes
            ),
        )
        return _affine(_affine(pooled.maxima, sign, bias), gain, offset)
