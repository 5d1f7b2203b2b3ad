"""Losses: functions from `logits[batch, class]` and whole-number `labels[batch]` to `[batch]`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from ssvep_jax.errors import InputError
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
    _refuse_one_hot(function, logits.shape[1])
    losses = function(logits, targets)
    if jnp.ndim(losses) == 0:  # it takes the mean itself
        return jax.vmap(lambda one, label: function(one[None], label[None]))(logits, targets)
    return losses


def _refuse_one_hot(loss: Callable[..., jax.Array], classes: int) -> None:
    """A loss of one-hot labels would pass unnoticed on a batch of as many examples as there are classes."""
    logits = jax.ShapeDtypeStruct((classes + 1, classes), jnp.float32)
    try:
        jax.eval_shape(loss, logits, jax.ShapeDtypeStruct((classes + 1,), jnp.int32))
    except (TypeError, ValueError) as error:
        if "broadcast" not in str(error):
            raise
        raise InputError(
            "The loss does not fit logits [batch, class] and whole-number labels [batch]. "
            "If it takes one-hot labels, give it `jax.nn.one_hot(labels, logits.shape[1])`."
        ) from error
