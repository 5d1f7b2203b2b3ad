"""Whatever a user calls EEG, as one array with what it says about itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssvep_jax.data.trials import Trials
from ssvep_jax.errors import InputError

_MICROVOLTS_PER_VOLT = 1e6
_LIKE_EEG = ("csd", "ecog", "seeg", "dbs", "mag", "grad")  # decoded only where there is no EEG


class Recorded(NamedTuple):
    """Trials and what they say about themselves."""

    eeg: np.ndarray  # float32 [trial, channel, time]
    rate: float | None = None
    channels: Sequence[str] | None = None
    onset: int | None = None


def unpack(eeg: Any) -> Recorded:
    """Reads `Trials`, the good EEG channels of `mne.Epochs`, or an array of one trial or many."""
    if isinstance(eeg, Trials):
        return Recorded(eeg.eeg, eeg.description.rate, eeg.description.channels, eeg.description.onset)
    if epochs := as_epochs(eeg):
        parts = [_unpack_epochs(part) for part in epochs]
        if any(part[1:] != parts[0][1:] or part.eeg.shape[1:] != parts[0].eeg.shape[1:] for part in parts):
            raise InputError(
                "The Epochs of this list differ in channels, rate or times. Give Epochs that are alike."
            )
        return parts[0]._replace(eeg=np.concatenate([part.eeg for part in parts]))
    try:
        array = np.asarray(eeg, np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read {type(eeg).__name__} as EEG. Give an array or mne.Epochs.") from error
    if array.ndim not in (2, 3) or not array.size:
        raise InputError(f"The EEG has shape {array.shape}. Give [trial, channel, time] or [channel, time].")
    return Recorded(array if array.ndim == 3 else array[None])


def as_epochs(eeg: Any) -> list[Any]:
    """Epochs as a list, which is how scikit-learn hands over a part of them. Empty for anything else."""
    parts = list(eeg) if isinstance(eeg, list | tuple) else [eeg]
    return parts if all(hasattr(part, "event_id") and hasattr(part, "tmin") for part in parts) else []


def event_names(eeg: Any) -> list[str] | None:
    """What `event_id` calls each trial of Epochs. None if it only repeats their codes."""
    names = []
    for part in as_epochs(eeg):
        by_code = {code: name for name, code in part.event_id.items() if name != str(code)}
        names += [by_code.get(code, "") for code in part.events[:, 2]]
    return names if names and all(names) else None


def _unpack_epochs(epochs: Any) -> Recorded:
    """A photodiode, a trigger or an eye channel would give the class away, or drown the EEG."""
    kinds, rate = epochs.get_channel_types(), epochs.info["sfreq"]
    wanted = ("eeg",) if "eeg" in kinds else _LIKE_EEG
    kept = [
        i for i, name in enumerate(epochs.ch_names) if kinds[i] in wanted and name not in epochs.info["bads"]
    ]
    if not kept:
        raise InputError(
            f"These Epochs have no good EEG channel (their types are {', '.join(dict.fromkeys(kinds))}). "
            "Mark the electrodes as 'eeg' with set_channel_types, and check info['bads']."
        )
    data = (epochs.get_data(kept) * _MICROVOLTS_PER_VOLT).astype(np.float32)
    return Recorded(data, rate, [epochs.ch_names[i] for i in kept], round(-epochs.tmin * rate))
