"""Refusals of inputs that a network cannot take, raised while it is traced."""

import flax.linen as nn
import jax

from ssvep_jax.errors import InputError


def require_axes(model: nn.Module, x: jax.Array, **smallest: int) -> None:
    """`x` must have a batch axis and then the named axes, each at least as long as given."""
    name = type(model).__name__
    if x.ndim != 1 + len(smallest):
        raise InputError(
            f"{name} takes [batch, {', '.join(smallest)}], not shape {x.shape}; reshape the input."
        )
    for (axis, least), size in zip(smallest.items(), x.shape[1:], strict=True):
        if size < least:
            raise InputError(f"{name} needs at least {least} {axis}, not {size}; give it a longer input.")
