"""Leaves out the subjects whom a method cannot calibrate, so that they do not stop the others."""

import logging
from collections.abc import Sequence

import numpy as np

from ssvep_jax import classical
from ssvep_jax.data import Windows
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.methods.base import Config, Method
from ssvep_jax.methods.network import TwoStageMethod

_log = logging.getLogger(__name__)


def with_every_class(
    method: Method, config: Config, windows: Windows, splits: Sequence[Split]
) -> list[Split]:
    """The splits of the subjects who have enough of each class. If nobody has, the method will say so."""
    fewest, description = _fewest_of_a_class(method, config), windows.description
    lacking = {}
    for split in splits:
        counts = np.bincount(windows.label[split.calibration], minlength=description.num_classes)
        if len(split.calibration) and counts.min() < fewest:
            lacking[int(windows.subject[split.test[0]])] = int(counts.argmin()), int(counts.min())
    kept = [split for split in splits if windows.subject[split.test[0]] not in lacking]
    for subject, (label, count) in lacking.items() if kept else ():
        _log.warning(
            "Warning: Subject %s is left out: %s calibrates on at least %d of each class, "
            "and class %r has %d. fbcca needs none.",
            *(description.subject_name(subject), config["method"], fewest, description.keys[label], count),
        )
    return kept or list(splits)


def _fewest_of_a_class(method: Method, config: Config) -> int:
    if isinstance(method, TwoStageMethod):
        return int(method.network.takes_templates)
    decoder = classical.METHODS.get(config["method"])
    if decoder is None or decoder.needs != "calibration":
        return 0
    return 1 if config["options"].get("same") else decoder.trials_per_class
