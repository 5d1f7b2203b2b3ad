"""Losses: functions from `logits[batch, class]` and whole-number `labels[batch]` to `[batch]`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from ssvep_jax.plugins import named_or_plugin

Loss = str | Callable[[jax.Array, jax.Array], jax.Array]


def hinge(margins: jax.Array, labels: jax.Array) -> jax.Array:
    """Weston and Watkins' multi-class hinge loss; with two classes it is the ordinary one."""
    true = jnp.take_along_axis(margins, labels[:, None], axis=1)
    return jax.nn.relu(1 + margins - true).sum(axis=1) - 1


LOSSES = {"cross_entropy": optax.softmax_cross_entropy_with_integer_labels, "hinge": hinge}


def example_losses(loss: Loss, logits: jax.Array, targets: jax.Array) -> jax.Array:
    """The loss of each example, for labels `[batch]` or for weights of the classes `[batch, class]`."""
    if targets.ndim == 2:
        each = jax.vmap(lambda label: example_losses(loss, logits, jnp.full(len(logits), label)), out_axes=1)
        return (targets * each(jnp.arange(targets.shape[1]))).sum(axis=1)
    function = named_or_plugin("loss", loss, LOSSES)
    losses = function(logits, targets)
    if jnp.ndim(losses) == 0:  # it takes the mean itself
        return jax.vmap(lambda one, label: function(one[None], label[None]))(logits, targets)
    return losses
