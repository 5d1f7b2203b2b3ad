"""Two ordinary CNNs, one on raw windows and one on power spectra.

Their paper gives the order and widths of the layers and the pool sizes. Kernel sizes, padding, the dense
layers' activation, the initial weights and the batch norm's constants are our choices.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from ssvep_jax.models.layers.batch_last import BatchNorm, ConvPool, Dense, keras_weights
from ssvep_jax.models.layers.dropout import Dropout
from ssvep_jax.models.layers.input_checks import require_axes
from ssvep_jax.models.layers.intermediates import batch_first, expose
from ssvep_jax.models.layers.tile_bases import Basis, fourier, toom_cook
from ssvep_jax.models.layers.tiled_conv import Axis


class _PlainCNN(nn.Module):
    num_classes: int
    dropout: ArrayLike = 0.5
    dtype: DTypeLike = jnp.float32

    def _stage(
        self, x: jax.Array, features: int, *axes: Axis, basis: Basis | None = None, train: bool
    ) -> jax.Array:
        """Convolution, ReLU, max pooling, dropout and batch norm, on `[feature, *space, batch]`."""
        x = ConvPool(features, axes, keras_weights, self.dtype, basis)(x)
        expose(self, "pool", lambda: batch_first(nn.relu(x)))
        # The paper activates first. Here the result is the same, and the gradient reads the least memory.
        x = nn.relu(Dropout(self.dropout)(x, train=train))
        return BatchNorm()(x, train=train)

    def _classify(self, x: jax.Array, *widths: int) -> jax.Array:
        x = x.reshape(-1, x.shape[-1]).T
        for width in widths:
            x = Dense(width, keras_weights, self.dtype)(x)
            self.sow("intermediates", "dense", x)
            x = nn.relu(x)
        return Dense(self.num_classes, keras_weights, name="output")(x)


class TimeCNN(_PlainCNN):
    """Windows `[batch, channel, time]` to logits."""

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        require_axes(self, x, channels=1, samples=36)
        x = jnp.moveaxis(x, 0, -1)
        x = self._stage(x, 32, Axis(25, pool=2, tile=20), basis=fourier, train=train)
        x = self._stage(x, 64, Axis(5, pool=2, tile=14), basis=fourier, train=train)
        return self._classify(x, 256, 512)


class SpectrumCNN(_PlainCNN):
    """Log power spectra `[batch, channel, bin]`, taken as an image, to logits."""

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        require_axes(self, x, channels=1, bins=9)
        x = x.T[None]  # [1, bin, channel, batch]
        for features, basis in [(32, None), (64, toom_cook)]:
            # Further zeros fill the last pool across channels, so that no electrode is dropped.
            pool = min(3, x.shape[2])
            across_channels = Axis(3, (1, 1 + -x.shape[2] % pool), pool)
            across_bins = Axis(3, (1, 1), pool=3)
            x = self._stage(x, features, across_bins, across_channels, basis=basis, train=train)
        return self._classify(x, 512)
