"""Whatever a user calls EEG, as one array with what it says about itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssvep_jax.data.trials import Trials
from ssvep_jax.errors import InputError

_MICROVOLTS_PER_VOLT = 1e6


class Recorded(NamedTuple):
    """Trials and what they say about themselves."""

    eeg: np.ndarray  # float32 [trial, channel, time]
    rate: float | None = None
    channels: Sequence[str] | None = None
    onset: int | None = None


def unpack(eeg: Any) -> Recorded:
    """Reads `Trials`, `mne.Epochs` or an array of one trial or many."""
    if isinstance(eeg, Trials):
        return Recorded(eeg.eeg, eeg.description.rate, eeg.description.channels, eeg.description.onset)
    if hasattr(eeg, "tmin") and hasattr(eeg, "get_data"):
        rate = eeg.info["sfreq"]
        kept = [i for i, kind in enumerate(eeg.get_channel_types()) if kind != "stim"]
        data = (eeg.get_data()[:, kept] * _MICROVOLTS_PER_VOLT).astype(np.float32)
        return Recorded(data, rate, [eeg.ch_names[i] for i in kept], round(-eeg.tmin * rate))
    if isinstance(eeg, list) and eeg and hasattr(eeg[0], "tmin"):  # scikit-learn splits Epochs like this
        parts = [unpack(part) for part in eeg]
        return parts[0]._replace(eeg=np.concatenate([part.eeg for part in parts]))
    try:
        array = np.asarray(eeg, np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read {type(eeg).__name__} as EEG. Give an array or mne.Epochs.") from error
    if array.ndim not in (2, 3) or not array.size:
        raise InputError(f"The EEG has shape {array.shape}. Give [trial, channel, time] or [channel, time].")
    return Recorded(array if array.ndim == 3 else array[None])
