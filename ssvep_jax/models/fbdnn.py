"""Bassi and Attux's filter-bank networks, their ablations without the bank, and their linear SVM.

Reference: Bassi and Attux, "FBDNN: filter banks and deep neural networks for portable and fast
brain-computer interfaces", Biomedical Physics & Engineering Express, 2022.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from ssvep_jax.models.layers.batch_last import ConvNormPool, Dense, torch_weights
from ssvep_jax.models.layers.dropout import Dropout
from ssvep_jax.models.layers.input_checks import require_axes
from ssvep_jax.models.layers.intermediates import batch_first, expose
from ssvep_jax.models.layers.lstm import LSTM
from ssvep_jax.models.layers.tiled_conv import Axis

_PAD = (1, 1)


class _FBDNN(nn.Module):
    num_classes: int
    dropout: ArrayLike = 0.25
    dtype: DTypeLike = jnp.float32

    def _stage(self, x: jax.Array, features: int, *axes: Axis, train: bool, leak: float = 0.0) -> jax.Array:
        """Convolution, batch norm, activation, max pooling and dropout, on `[feature, *space, batch]`."""
        axes = tuple(axis.shrunk_to(n) for axis, n in zip(axes, x.shape[1:-1], strict=True))
        x = ConvNormPool(features, axes, torch_weights, self.dtype)(x, train=train)
        # The paper activates before pooling; either order gives the same.
        x = nn.leaky_relu(x, leak) if leak else nn.relu(x)
        expose(self, "pool", lambda: batch_first(x))
        return Dropout(self.dropout)(x, train=train)

    def _classify(self, x: jax.Array) -> jax.Array:
        return Dense(self.num_classes, torch_weights, name="output")(x)


class FBCNN2D(_FBDNN):
    """Complex spectra `[batch, row, bin]` to logits. Rows are each band's real and imaginary part in turn."""

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        require_axes(self, x, rows=1, bins=17)
        x = jnp.moveaxis(x, 0, -1)[None]
        x = self._stage(x, 16, Axis(x.shape[1], _PAD, pool=3), Axis(6, _PAD, pool=2), train=train)
        x = self._stage(x, 32, Axis(1), Axis(8, _PAD, pool=2), train=train)
        return self._classify(jnp.moveaxis(x, -1, 0))


class FBCNN3D(_FBDNN):
    """Complex spectrograms `[batch, band, bin, column]` to logits.

    Columns are each frame's real and imaginary parts in turn.
    """

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        require_axes(self, x, bands=1, bins=21, columns=1)
        x = jnp.moveaxis(x, 0, -1)[None]
        first = Axis(4, _PAD, pool=2), Axis(6, _PAD, pool=2), Axis(6, _PAD, pool=3)
        second = Axis(4, _PAD, pool=3), Axis(10, _PAD, pool=2), Axis(1)
        x = self._stage(x, 16, *first, train=train, leak=0.01)
        x = self._stage(x, 32, *second, train=train, leak=0.01)
        return self._classify(jnp.moveaxis(x, -1, 0))


class ACNN(_FBDNN):
    """`FBCNN3D` without the bank: `[batch, bin, column]` or `[batch, plane, bin, column]` to logits."""

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        x = x[:, None] if x.ndim == 3 else x
        require_axes(self, x, planes=1, bins=21, columns=1)
        x = jnp.moveaxis(x, 0, -1)
        x = self._stage(x, 16, Axis(6, _PAD, pool=2), Axis(6, _PAD, pool=3), train=train)
        x = self._stage(x, 32, Axis(10, _PAD, pool=2), Axis(1), train=train)
        return self._classify(jnp.moveaxis(x, -1, 0))


class FBRNN(_FBDNN):
    """Filtered windows `[batch, band, time]` to logits, through two convolutions and five LSTMs."""

    dropout: ArrayLike = 0.4

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        require_axes(self, x, bands=1, samples=97)
        x = jnp.moveaxis(x, 0, -1)
        x = self._stage(x, 8, Axis(32, pool=2, tile=4), train=train)
        x = self._stage(x, 10, Axis(32, pool=2, tile=2), train=train)
        x = x.transpose(1, 2, 0)
        for number, features in enumerate((100, 50, 20, 10, 5), 1):
            x = LSTM(features, self.dtype, name=f"lstm{number}")(x)
            self.sow("intermediates", "lstm", x.swapaxes(0, 1))
            x = Dropout(self.dropout)(x, train=train)
        return self._classify(x.swapaxes(0, 1))


class ARNN(FBRNN):
    """`FBRNN` without the bank: `[batch, 1, time]` to logits."""


class LinearSVM(nn.Module):
    """`[batch, feature]` to margins `[batch, class]`, for a hinge loss.

    Two classes share one margin `m`, returned as `[-m / 2, m / 2]`. `dropout` applies to the features; the
    paper has none.
    """

    num_classes: int
    dropout: ArrayLike = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        require_axes(self, x, features=1)
        x = Dropout(self.dropout)(x, train=train)
        binary = self.num_classes == 2
        margins = Dense(1 if binary else self.num_classes, torch_weights, self.dtype, name="output")(x)
        return jnp.hstack([-margins, margins]) / 2 if binary else margins
