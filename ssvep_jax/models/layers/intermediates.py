"""The layers of a paper's table, on request. The fast forms merge layers and reorder their axes."""

from collections.abc import Callable, Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp


def expose(module: nn.Module, name: str, layer: Callable[[], jax.Array]) -> None:
    """Add `layer()` to the tuple `intermediates[name]`. It is computed only if that collection is mutable."""
    if module.is_mutable_collection("intermediates"):
        module.sow("intermediates", name, layer())


def owner(layer: nn.Module) -> nn.Module:
    """The network that `layer` is part of, or itself if it is used alone."""
    return layer.parent if isinstance(layer.parent, nn.Module) else layer


def batch_first(x: jax.Array) -> jax.Array:
    """From `[feature, *space, batch]` to Flax's `[batch, *space, feature]`."""
    return x.swapaxes(0, -1)


def plain_conv(
    x: jax.Array, kernel: jax.Array, bias: jax.Array | float, padding: str | Sequence[tuple[int, int]]
) -> jax.Array:
    """Cross-correlate `x[batch, *space, in]` with `kernel[*taps, in, out]` in the ordinary way."""
    space = "XYZ"[: x.ndim - 2]
    layouts = f"N{space}C", f"{space}IO", f"N{space}C"
    x = jnp.asarray(x, kernel.dtype)
    y = jax.lax.conv_general_dilated(x, kernel, (1,) * len(space), padding, dimension_numbers=layouts)
    return y + jnp.broadcast_to(bias, y.shape)
