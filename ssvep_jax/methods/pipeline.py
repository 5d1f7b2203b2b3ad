"""A config made ready for a data set: its preprocessing and its method, both checked."""

import contextlib
import dataclasses
from typing import Any

from ssvep_jax.data.preprocessing import Preprocessing, longest_window
from ssvep_jax.data.trials import Description
from ssvep_jax.errors import InputError
from ssvep_jax.methods import build_method
from ssvep_jax.methods.base import Method, is_adaptive, is_calibrated
from ssvep_jax.methods.stopping import StoppingMethod, growing_windows
from ssvep_jax.methods.tempered import Tempered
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
        if config["stop_at"] is not None:
            return cls._stopping(config, description)
        preprocessing = Preprocessing.from_config(config, description)
        method = build_method(
            config, description.with_channels(config["channels"]), preprocessing.window_shape
        )
        return cls(config, description.with_channels(preprocessing.inputs), preprocessing, method)

    def with_probabilities(self) -> "Pipeline":
        """The pipeline with a method whose scores are calibrated probabilities."""
        return self if is_calibrated(self.method) else dataclasses.replace(self, method=Tempered(self.method))

    @classmethod
    def _stopping(cls, config: dict[str, Any], description: Description) -> "Pipeline":
        config["preprocessing"]["look_ahead"] = False  # samples after a decision do not exist yet
        whole = cls.build(config | {"stop_at": None}, description)
        if is_adaptive(whole.method):
            raise InputError(
                f"{config['method']} learns from whole windows, so it cannot stop early. Set stop_at=None."
            )
        steps = []
        for seconds in growing_windows(config["window"])[:-1]:
            with contextlib.suppress(InputError):  # too short for the filters or the method
                steps.append(cls.build(whole.config | {"window": seconds}, description))
        steps = [step.with_probabilities() for step in [*steps, whole]]
        method = StoppingMethod(steps, whole.preprocessing.context or 0, config["stop_at"])
        return cls(
            config, whole.description, dataclasses.replace(whole.preprocessing, unfiltered=True), method
        )
