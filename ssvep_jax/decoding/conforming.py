"""Whatever a user hands to a decoder, brought to the decoder's channels and rate."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssvep_jax.data.matching import resample_trials
from ssvep_jax.data.trials import Description, check_finite
from ssvep_jax.decoding.unpacking import Recorded as Recorded  # released under this module's name
from ssvep_jax.decoding.unpacking import unpack
from ssvep_jax.errors import InputError
from ssvep_jax.methods.pipeline import Pipeline


def channel_order(description: Description, channels: Sequence[str] | None, count: int) -> list[int] | slice:
    """Where the decoder's channels are among the user's `count`, which have these names if any."""
    expected = description.channels if channels is None else channels
    if count != len(expected):
        raise InputError(
            f"The EEG has {count} channels on its last axis but one, where {len(expected)} were expected "
            f"({', '.join(expected)}). Put time last, and name the channels with channels=."
        )
    if channels is None:
        return slice(None)
    index = {name.strip().casefold(): i for i, name in enumerate(channels)}
    if missing := [name for name in description.channels if name.strip().casefold() not in index]:
        raise InputError(
            f"The decoder needs {', '.join(missing)}, which the EEG lacks (it has {', '.join(channels)}). "
            "Rename the channels if they are the same electrodes, or train a decoder on those that you have. "
            "Of Epochs, only EEG channels that are not marked bad count."
        )
    return [index[name.strip().casefold()] for name in description.channels]


def check_rate(description: Description, rate: float) -> None:
    if not rate > 2 * max(description.frequencies):
        raise InputError(
            f"EEG at {rate:g} Hz cannot hold the decoder's {max(description.frequencies):g} Hz stimulus. "
            "Check the rate."
        )


def conform(
    pipeline: Pipeline, eeg: Any, rate: float | None, channels: Sequence[str] | None, onset: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """`eeg[trial, channel, time]` as the pipeline takes it, and where its windows start."""
    description, length = pipeline.description, pipeline.preprocessing.length
    given = unpack(eeg)
    rate = rate or given.rate or description.rate
    onset = given.onset if onset is None else onset
    eeg = given.eeg[
        :, channel_order(description, given.channels if channels is None else channels, given.eeg.shape[1])
    ]
    check_finite(eeg, description.channels, "The EEG")
    check_rate(description, rate)
    seconds, window = eeg.shape[-1] / rate, length / description.rate
    first = 0
    if onset is not None and rate != description.rate and pipeline.preprocessing.context is not None:
        first, last = _needed(pipeline, onset, rate)
        eeg = eeg[..., first:last] if last > first + 1 else eeg
    eeg, new_onset = resample_trials(eeg, (onset or 0) - first, rate, description.rate)

    if onset is None:
        if abs(eeg.shape[-1] - length) > (rate != description.rate) * 2:
            raise InputError(
                f"The EEG is {seconds:.3g} s long, and the decoder's window is {window:.3g} s. "
                "Give just the window, or the sample at which the flicker starts as onset=."
            )
        starts = np.zeros(1, int)
    else:
        starts = new_onset + np.array(pipeline.preprocessing.offsets)
        starts = starts[(starts >= 0) & (starts + length <= eeg.shape[-1] + 2)]
        if not len(starts):
            begin = pipeline.preprocessing.offsets[0] / description.rate
            raise InputError(
                f"The decoder reads {begin:.3g} to {begin + window:.3g} s after the onset, but the EEG "
                f"covers {-onset / rate:.3g} to {seconds - onset / rate:.3g} s. Give trials that cover it."
            )
    if (short := starts[-1] + length - eeg.shape[-1]) > 0:  # by rounding alone
        eeg = np.pad(eeg, ((0, 0), (0, 0), (0, short)), mode="edge")
    return eeg, starts


def _needed(pipeline: Pipeline, onset: int, rate: float) -> tuple[int, int]:
    """The samples to resample. Its filter reads both ways, so it must not be given any after the window."""
    preprocessing, ratio = pipeline.preprocessing, rate / pipeline.description.rate
    before = max(((preprocessing.context or 0) - preprocessing.offsets[0]) * ratio, 0.1 * rate)
    return max(onset - int(before), 0), onset + math.ceil(
        (preprocessing.offsets[-1] + preprocessing.length) * ratio
    )
