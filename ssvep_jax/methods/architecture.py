"""The network that a config describes, checked against the shape of its windows."""

import bisect
import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from ssvep_jax import models
from ssvep_jax.data.preprocessing import shortest_window
from ssvep_jax.data.trials import Description
from ssvep_jax.errors import InputError, unknown
from ssvep_jax.methods.base import Config
from ssvep_jax.methods.features import FEATURES
from ssvep_jax.plugins import find_plugin, is_plugin
from ssvep_jax.training import Examples, Hyperparameters, Network, Recipe
from ssvep_jax.training.epochs import initial_state
from ssvep_jax.training.optimizers import schedule_factor
from ssvep_jax.training.step import update

_LONGEST_SECONDS = 30  # a network that fits no shorter window has another trouble than the window


def build_network(config: Config, description: Description, window_shape: tuple[int, ...]) -> Network:
    """Refuses a window that is too short for the model, giving the smallest that would work."""
    if config["features"] not in FEATURES:
        raise unknown("features", config["features"], FEATURES)
    network = Network(build_model(config, description.num_classes))
    for stage in ("training", "fine_tuning"):
        _check_dropout(network, stage, config[stage]["dropout"])
    if config["whiten"] and (config["features"] not in ("bands", "channels") or network.takes_templates):
        raise InputError(
            "whiten mixes the channels of a signal over time, for a network without templates. "
            "Set features to bands or channels, or whiten to false."
        )

    def failure(samples: int) -> InputError | None:
        def initialise(eeg: jax.Array) -> Any:
            x = FEATURES[config["features"]](eeg, description.rate)
            templates = {"templates": x.repeat(description.num_classes, 0)} if network.takes_templates else {}
            return network.init(jax.random.PRNGKey(0), x, templates)

        try:
            jax.eval_shape(initialise, jax.ShapeDtypeStruct((1, *window_shape[:-1], samples), jnp.float32))
        except InputError as error:
            return error
        return None

    if (error := failure(window_shape[-1])) is None:
        return network
    longer = range(window_shape[-1] + 1, int(_LONGEST_SECONDS * description.rate))
    if not longer or failure(longer[-1]):
        raise error
    samples = longer[bisect.bisect_left(longer, True, key=lambda samples: failure(samples) is None)]
    raise InputError(
        f"window={config['window']:g} s is too short for {config['model']['name']}. "
        f"Use at least {shortest_window(samples, description.rate):g} s."
    )


def check_stage(
    network: Network, stage: str, recipe: Recipe, examples: Examples, description: Description
) -> None:
    """Traces one step that holds code of the user's, so that a fault in it shows before any stage trains."""
    parts = {field: getattr(recipe, field) for field in ("optimizer", "schedule", "loss", "augment")}
    own_model = type(network.model).__name__ not in models.__all__
    usual = ("adam", "sgd", "constant", "cosine", "warmup_cosine", "cross_entropy", "hinge", "none", "mixup")
    if not own_model and all(part in usual for part in parts.values()):
        return

    def step(batch: Examples, key: jax.Array, rate: jax.Array, count: jax.Array, dropout: Any) -> Any:
        templates = {"templates": batch.x[:1].repeat(description.num_classes, 0)}
        variables = network.init(key, batch.x, templates if network.takes_templates else {})
        settings = Hyperparameters(rate * schedule_factor(recipe.schedule, count, count), rate, dropout)
        optimizer = initial_state(recipe, variables).optimizer
        update(network, recipe, settings, variables, optimizer, batch, key)
        return network.evaluate(variables, batch.x)

    batch = Examples(examples.x[[0, 0]], examples.labels[[0, 0]])
    dropout = jax.tree.map(np.float32, network.model.dropout) if network.takes_dropout else None
    try:
        logits = jax.eval_shape(step, batch, jax.random.PRNGKey(0), np.float32(1), np.int32(1), dropout)
    except InputError:
        raise
    except Exception as error:  # the user's own code
        named = ", ".join(f"{field}={part}" for field, part in parts.items() if part not in usual)
        remedy = "docs/extending.md says what each is given and must return."
        if isinstance(error, jax.errors.ConcretizationTypeError):
            remedy = (
                "The step, the learning rate and dropout are traced, so use jnp.where rather than `if`, and "
                "ssvep_jax.models.layers.dropout.Dropout rather than Flax's."
            )
        raise InputError(
            f"A {stage} step of {type(network.model).__name__}{named and f' with {named}'} failed with "
            f"{type(error).__name__}: {str(error).splitlines()[0].rstrip('.')}. {remedy}"
        ) from error
    if logits.shape != (2, description.num_classes):
        raise InputError(
            f"{type(network.model).__name__} gives {logits.shape} for a batch of 2. "
            f"Return logits [batch, {description.num_classes}]."
        )


def build_model(config: Config, num_classes: int) -> nn.Module:
    fields = dict(config["model"])
    name = fields.pop("name")
    if not is_plugin(name) and name not in models.__all__:
        raise unknown("model.name", name, models.__all__)
    cls = find_plugin("model.name", name) if is_plugin(name) else getattr(models, name)
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise InputError(f"model.name={name} is not a Flax module. Name a subclass of flax.linen.Module.")
    known = {field.name: field.type for field in dataclasses.fields(cls)}
    if "dtype" not in known and fields.get("dtype") == "float32":  # every config has it, but a model need not
        del fields["dtype"]
    for field in fields.keys() - set(known):
        raise unknown(f"field of {name}", field, known)
    for field, value in fields.items():  # a config holds a function, such as an activation, by its name
        if isinstance(value, str) and is_plugin(value) and known[field] not in (str, "str"):
            fields[field] = find_plugin(f"model.{field}", value)
    if "dtype" in fields:
        fields["dtype"] = jnp.dtype(fields["dtype"])
    if "num_classes" not in known:
        raise InputError(
            f"{name} has no field num_classes. Add `num_classes: int`, for its number of logits."
        )
    return cls(**fields | {"num_classes": num_classes})


def _check_dropout(network: Network, stage: str, dropout: Any) -> None:
    model = network.model
    shape = np.shape(model.dropout if network.takes_dropout else dropout)
    if np.shape(dropout) != shape:
        wanted = f"{shape[0]} rates" if shape else "one rate"
        raise InputError(f"{stage}.dropout is {dropout}. Give {type(model).__name__} {wanted}.")
