"""Refuses config values that make no sense, whatever the data."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ssvep_jax.errors import InputError, unknown
from ssvep_jax.evaluation.protocols import PROTOCOLS
from ssvep_jax.settings.fields import OPTIONAL_FIELDS, flatten
from ssvep_jax.training.epochs import LOSSES, OPTIMIZERS

_REQUIRED = ("dataset", "method", "window", "channels", "subjects", "protocol", "seed", "preprocessing")
_OF_NETWORKS = ("model", "features", "normalise", "stages", "training", "fine_tuning")

# By the last part of a field's name.
_CHOICES = {
    "protocol": tuple(PROTOCOLS),
    "reference": ("none", "average"),
    "bank_on": ("window", "trial"),
    "stages": ("both", "global", "subject"),
    "optimizer": tuple(OPTIMIZERS),
    "loss": tuple(LOSSES),
    "dtype": ("float32", "bfloat16"),
}
_RANGES: list[tuple[str, Callable[[float], bool], str]] = [
    (
        "window epochs bands trees features_per_split width combinations filters separable_filters depth "
        "kernel_length subjects test_subjects",
        lambda value: value > 0,
        "above 0",
    ),
    (
        "seed calibration_blocks start stride slide mains batch_size learning_rate l2 clip_norm patience "
        "overfit_patience",
        lambda value: value >= 0,
        "of at least 0",
    ),
    ("dropout", lambda value: 0 <= value < 1, "from 0 to below 1"),
    ("validation_fraction stop_at", lambda value: 0 < value < 1, "between 0 and 1"),
]


def check_config(config: Mapping[str, Any]) -> None:
    """Raises `InputError` naming the first field of a plain config that is wrong."""
    for field in _REQUIRED:
        if field not in config:
            raise InputError(
                f"The config has no field {field}. "
                "Start it from a shipped config, or use `ssvep sweep` if it is a sweep."
            )
    for field in _OF_NETWORKS if config["method"] == "network" else ("options",):
        if field not in config:
            raise InputError(
                f"method={config['method']} needs the field {field}. Start from that method's own config."
            )
    for field, value in flatten(config).items():
        _check_field(field, value)
    if 0 < (mains := config["preprocessing"].get("mains") or 0) < 10:
        raise InputError(f"preprocessing.mains cannot be {mains:g} Hz. Give 50, 60, or 0 for no hum.")
    if mains and not config["preprocessing"].get("clean"):
        raise InputError("preprocessing.mains has no effect without cleaning. Set preprocessing.clean=true.")
    if (config["protocol"] == "cross_dataset") != bool(config["test_dataset"]):
        raise InputError("protocol=cross_dataset and test_dataset go together. Set both or neither.")


def _check_field(field: str, value: Any) -> None:
    key = field.rpartition(".")[2]
    if value is None:
        users_own = field.startswith("model.") and not any(key in keys.split() for keys, *_ in _RANGES)
        if key not in OPTIONAL_FIELDS and not users_own:
            raise InputError(f"The config field {field} cannot be None. Give it a value.")
        return
    if key in _CHOICES and value not in _CHOICES[key]:
        raise unknown(field, value, _CHOICES[key])
    items = value if isinstance(value, tuple) else (value,)
    for keys, holds, wanted in _RANGES:
        if key in keys.split() and not all(math.isfinite(item) and holds(item) for item in items):
            raise InputError(f"The config field {field} cannot be {value}. Give a number {wanted}.")
    repeats = len({str(item).casefold() for item in items}) < len(items)
    if repeats and key in ("channels", "subjects", "test_subjects", "frequencies"):
        raise InputError(f"The config field {field} names something twice: {value}. Give each once.")
