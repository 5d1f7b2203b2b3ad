"""Which data sets need cleaning, and settling a config's mains frequency from their trials."""

import collections
import logging
from collections.abc import Iterable, Mapping
from typing import Any

from ssvep_jax.data.bands import flickers
from ssvep_jax.data.cleaning import detect_mains, hum_frequencies
from ssvep_jax.data.preprocessing import Preprocessing
from ssvep_jax.data.trials import Trials

_log = logging.getLogger(__name__)


def is_raw(dataset: str) -> bool:
    """Whether a data set may come unfiltered, with drift and hum."""
    return dataset.partition("/")[0] in ("custom", "wearable", "moabb")


def is_unsettled(config: Mapping[str, Any]) -> bool:
    return config["preprocessing"]["clean"] and config["preprocessing"]["mains"] is None


def with_mains(config: Mapping[str, Any], mains: float | None) -> dict[str, Any]:
    return {**config, "preprocessing": {**config["preprocessing"], "mains": mains}}


def mains_of(subjects: Iterable[tuple[Trials, Preprocessing]]) -> float:
    """The frequency that hums for most subjects, or 0. Reads no label, and no sample after a first window."""
    votes: collections.Counter[float] = collections.Counter()
    for trials, preprocessing in subjects:
        description = trials.description
        end = description.onset + preprocessing.offsets[0] + preprocessing.length
        eeg = trials.with_channels(preprocessing.channels).eeg[..., :end]
        if mains := detect_mains(eeg, description.rate):
            votes[mains] += 1
    if not votes:
        return 0.0
    mains = votes.most_common(1)[0][0]
    _log.info("Removing mains hum at %g Hz and its harmonics.", mains)
    if len(votes) > 1:
        _log.warning(
            "Warning: some subjects hum at 50 Hz and others at 60 Hz, and only %g Hz is removed. "
            "Run the two groups apart with --config.subjects.",
            mains,
        )
    for frequency in flickers(description):
        if any(abs(frequency - hum) < 1 for hum in hum_frequencies(mains, description.rate)):
            _log.warning(
                "Warning: the %g Hz flicker cannot be told from the hum, and is removed with it. If there "
                "is no hum, set preprocessing.mains=0. Otherwise flicker at another frequency.",
                frequency,
            )
    return mains
