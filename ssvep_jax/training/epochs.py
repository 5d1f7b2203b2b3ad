"""How one model trains, as pure functions. `population` maps them over many models."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ssvep_jax.models.layers.dropout import random_bits
from ssvep_jax.training.network import Network, Variables


def _hinge(margins: jax.Array, labels: jax.Array) -> jax.Array:
    """Weston and Watkins' multi-class hinge loss; with two classes it is the ordinary one."""
    true = jnp.take_along_axis(margins, labels[:, None], axis=1)
    return jax.nn.relu(1 + margins - true).sum(axis=1) - 1


LOSSES = {"cross_entropy": optax.softmax_cross_entropy_with_integer_labels, "hinge": _hinge}
OPTIMIZERS = {"adam": optax.scale_by_adam(), "sgd": optax.trace(decay=0.9)}

# Bassi and Attux call a model overfitted when its training loss is below the first number
# and its validation loss is the second above the best so far.
_LOW_LOSS, _VALIDATION_RISE = 0.1, 0.25


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The settings that shape the compiled program, and so are common to a population."""

    epochs: int
    batch_size: int = 0  # 0 for all of a model's training windows
    optimizer: str = "adam"
    loss: str = "cross_entropy"
    patience: int = 0  # stop after this many epochs without a better validation loss; 0 never stops
    overfit_patience: int = 0  # a shorter patience that applies while the model is overfitted


class Hyperparameters(NamedTuple):
    """The settings that may differ between the members of a population."""

    learning_rate: Any
    l2: Any = 0.0  # times each kernel, added to its gradient before the optimiser, as MATLAB does
    dropout: Any = 0.0  # a rate, or a tuple of them


class Examples(NamedTuple):
    x: Any  # [window, ...]
    labels: Any  # [window]


class Assignment(NamedTuple):
    """One model's share of the examples. The indices are padded to a length common to the population."""

    key: Any
    hyperparameters: Hyperparameters
    train: Any
    num_train: Any
    validation: Any
    num_validation: Any


class TrainState(NamedTuple):
    variables: Variables
    optimizer: optax.OptState
    best: Variables | None  # at the lowest validation loss; None without early stopping
    best_loss: Any
    stale_epochs: Any  # since the lowest validation loss
    epoch: Any  # how many are done
    finished: Any
    losses: Any  # [epoch, (training, validation)]


def initial_state(recipe: Recipe, variables: Variables) -> TrainState:
    optimizer = jax.eval_shape(OPTIMIZERS[recipe.optimizer].init, variables["params"])
    return TrainState(
        variables=variables,
        optimizer=jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), optimizer),
        best=variables if recipe.patience else None,
        best_loss=np.array(np.inf, np.float32),
        stale_epochs=np.array(0, np.int32),
        epoch=np.array(0, np.int32),
        finished=np.array(False),
        losses=np.full((recipe.epochs, 2), np.nan, np.float32),
    )


def train_step(
    network: Network,
    recipe: Recipe,
    hyperparameters: Hyperparameters,
    variables: Variables,
    optimizer: optax.OptState,
    batch: Examples,
    key: jax.Array,
) -> tuple[Variables, optax.OptState, jax.Array]:
    """One update. Returns the new variables, the new optimiser state and the batch's loss."""

    def objective(params: Any) -> tuple[jax.Array, Variables]:
        logits, statistics = network.train(
            variables | {"params": params}, batch.x, hyperparameters.dropout, key
        )
        return LOSSES[recipe.loss](logits, batch.labels).mean(), statistics

    def with_l2(path: Any, gradient: jax.Array, weight: jax.Array) -> jax.Array:
        return gradient + hyperparameters.l2 * weight if path[-1].key.endswith("kernel") else gradient

    params = variables["params"]
    (loss, statistics), gradients = jax.value_and_grad(objective, has_aux=True)(params)
    gradients = jax.tree.map_with_path(with_l2, gradients, params)
    directions, optimizer = OPTIMIZERS[recipe.optimizer].update(gradients, optimizer)
    params = jax.tree.map(lambda p, d: p - hyperparameters.learning_rate * d, params, directions)
    return variables | statistics | {"params": network.constrain(params)}, optimizer, loss


def advance(
    network: Network,
    recipe: Recipe,
    examples: Examples,
    assignment: Assignment,
    state: TrainState,
    epochs: jax.Array,
    place_batch: Callable[[Examples], Examples] = lambda batch: batch,
) -> TrainState:
    """Trains for `epochs` more epochs, or until finished.

    Randomness depends on the model's key and the epoch alone, so the outcome is the same however
    training is cut into calls and whichever models train alongside. `recipe.batch_size` must be positive.
    """

    def batch_at(indices: jax.Array) -> Examples:
        return place_batch(Examples(examples.x[indices], examples.labels[indices]))

    def run_epoch(state: TrainState) -> TrainState:
        shuffle_key, dropout_key = jax.random.split(jax.random.fold_in(assignment.key, state.epoch))
        order = _shuffled(shuffle_key, assignment.train, assignment.num_train)
        steps = assignment.num_train // recipe.batch_size  # an incomplete last batch is dropped

        def run_step(step: jax.Array, carry: tuple) -> tuple:
            variables, optimizer, total = carry
            batch = batch_at(jax.lax.dynamic_slice_in_dim(order, step * recipe.batch_size, recipe.batch_size))
            key = jax.random.fold_in(dropout_key, step)
            variables, optimizer, loss = train_step(
                network, recipe, assignment.hyperparameters, variables, optimizer, batch, key
            )
            return variables, optimizer, total + loss

        start = (state.variables, state.optimizer, jnp.float32(0))
        variables, optimizer, total = jax.lax.fori_loop(0, steps, run_step, start)
        loss = total / steps
        state = state._replace(
            variables=variables,
            optimizer=optimizer,
            epoch=state.epoch + 1,
            finished=(state.epoch + 1 >= recipe.epochs) | ~jnp.isfinite(loss),
            losses=state.losses.at[state.epoch, 0].set(loss),
        )
        if not recipe.patience:
            return state
        validation_loss = _validation_loss(network, recipe, variables, assignment, batch_at)
        return _stop_early(recipe, state, loss, validation_loss)

    last = state.epoch + epochs
    return jax.lax.while_loop(lambda state: ~state.finished & (state.epoch < last), run_epoch, state)


def _shuffled(key: jax.Array, indices: jax.Array, count: jax.Array) -> jax.Array:
    """The first `count` indices in an order that does not depend on the padding after them."""
    padding = jnp.arange(len(indices)) >= count
    return indices[jnp.argsort(jnp.where(padding, jnp.uint32(2**32 - 1), random_bits(key, indices.shape)))]


def _validation_loss(
    network: Network,
    recipe: Recipe,
    variables: Variables,
    assignment: Assignment,
    batch_at: Callable[[jax.Array], Examples],
) -> jax.Array:
    def add_batch(step: jax.Array, total: jax.Array) -> jax.Array:
        positions = step * recipe.batch_size + jnp.arange(recipe.batch_size)
        batch = batch_at(assignment.validation.at[positions].get(mode="clip"))
        losses = LOSSES[recipe.loss](network.evaluate(variables, batch.x), batch.labels)
        return total + losses.sum(where=positions < assignment.num_validation)

    steps = -(-assignment.num_validation // recipe.batch_size)
    return jax.lax.fori_loop(0, steps, add_batch, jnp.float32(0)) / assignment.num_validation


def _stop_early(recipe: Recipe, state: TrainState, loss: jax.Array, validation_loss: jax.Array) -> TrainState:
    improved = validation_loss < state.best_loss
    stale_epochs = jnp.where(improved, 0, state.stale_epochs + 1)
    stop = stale_epochs >= recipe.patience
    if recipe.overfit_patience:
        overfitted = (loss < _LOW_LOSS) & (validation_loss > state.best_loss + _VALIDATION_RISE)
        stop |= overfitted & (stale_epochs >= recipe.overfit_patience)
    return state._replace(
        best=jax.tree.map(lambda new, old: jnp.where(improved, new, old), state.variables, state.best),
        best_loss=jnp.where(improved, validation_loss, state.best_loss),
        stale_epochs=stale_epochs,
        finished=state.finished | stop,
        losses=state.losses.at[state.epoch - 1, 1].set(validation_loss),
    )
