"""A config made ready for a data set: its preprocessing and its method, both checked."""

import dataclasses
from typing import Any

from ssvep_jax.data.preprocessing import Preprocessing, longest_window
from ssvep_jax.data.trials import Description
from ssvep_jax.errors import InputError
from ssvep_jax.methods import build_method
from ssvep_jax.methods.base import Method
from ssvep_jax.settings.checks import check_config
from ssvep_jax.settings.history import completed


@dataclasses.dataclass(frozen=True)
class Pipeline:
    config: dict[str, Any]  # plain, with the window in seconds
    description: Description  # with the channels that the preprocessing takes in
    preprocessing: Preprocessing
    method: Method

    @classmethod
    def build(cls, config: Any, description: Description) -> "Pipeline":
        """Raises `InputError` for whatever can be seen to be wrong without the trials themselves."""
        config = completed(config)
        check_config(config)
        if description.num_classes < 2:
            raise InputError(f"Decoding {description.name} needs at least 2 classes. Give more frequencies.")
        if config["window"] is None:
            config["window"] = longest_window(config, description)
        preprocessing = Preprocessing.from_config(config, description)
        method = build_method(
            config, description.with_channels(config["channels"]), preprocessing.window_shape
        )
        return cls(config, description.with_channels(preprocessing.inputs), preprocessing, method)
