"""FIF, EDF, BDF, GDF, BrainVision and EEGLAB files, through MNE."""

from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ssvep_jax.recordings.events import trigger_events
from ssvep_jax.recordings.formats.array_files import check_mat_size
from ssvep_jax.recordings.limits import check_values
from ssvep_jax.recordings.names import event_code
from ssvep_jax.recordings.recording import (
    Events,
    Recording,
    import_extra,
    others,
    pick_channels,
    pick_triggers,
)
from ssvep_jax.recordings.study import Study

_MICROVOLTS_PER_VOLT = 1e6
_BIOSEMI_TRIGGER_BITS = 2**16 - 1  # the bits above report on the amplifier


def read_with_mne(study: Study, path: Path) -> Recording:
    mne = import_extra("mne", path)
    with mne.use_log_level("error"):
        opened = _open(mne, path)
        kinds = opened.get_channel_types()
        # FIF files made from bare arrays often call every channel "misc".
        wanted = "eeg" if "eeg" in kinds else "misc"
        picks = pick_channels(study, path, opened.ch_names, [kind == wanted for kind in kinds])
        read = _epochs if isinstance(opened, mne.BaseEpochs) else _continuous
        return read(study, path, opened, picks)


def _open(mne: ModuleType, path: Path) -> Any:
    name = path.name.lower()
    if name.endswith(("epo.fif", "epo.fif.gz")):
        return mne.read_epochs(path, preload=False)
    if name.endswith(".set"):
        check_mat_size(path)
        try:
            return mne.io.read_raw_eeglab(path)
        except TypeError:  # MNE's way to say that the file holds epochs
            return mne.read_epochs_eeglab(path)
    return mne.io.read_raw_fif(path) if name.endswith(".gz") else mne.io.read_raw(path)


def _continuous(study: Study, path: Path, raw: Any, picks: list[int]) -> Recording:
    check_values(path, len(raw.ch_names) * int(raw.n_times))
    rate, names, notes = float(raw.info["sfreq"]), raw.ch_names, raw.annotations
    signal = raw.get_data(picks)
    starts = (notes.onset - raw.first_time) * rate
    texts = [str(text).casefold() for text in notes.description]
    gaps = [round(start) for start, text in zip(starts, texts, strict=True) if text.endswith("boundary")]
    for start, seconds, text in zip(starts, notes.duration, texts, strict=True):
        if text.startswith("bad") and not text.endswith("boundary"):
            signal[:, max(round(start), 0) : max(round(start + seconds * rate), 0)] = np.nan

    events = [] if study.trigger else [Events("the annotations", starts, list(notes.description))]
    for i in pick_triggers(study, path, names, [kind == "stim" for kind in raw.get_channel_types()]):
        levels = raw.get_data([i])[0]
        if path.suffix.lower() == ".bdf" and names[i].casefold() == "status":
            levels = (levels.astype(np.int64) & _BIOSEMI_TRIGGER_BITS).astype(float)
        elif 0 < np.nanmax(np.abs(levels)) < 0.1:  # MNE took the codes for microvolts
            levels = levels * _MICROVOLTS_PER_VOLT
        # EDF stores a code as the nearest of its 65,536 steps.
        events.append(trigger_events(study, f"channel {names[i]}", np.round(levels, 2) + 0.0))
    return Recording(
        path,
        signal[None],
        rate,
        [names[i] for i in picks],
        events,
        others(names, picks),
        gaps=gaps,
        first_sample=int(raw.first_samp),
        microvolts=_MICROVOLTS_PER_VOLT,
    )


def _epochs(study: Study, path: Path, epochs: Any, picks: list[int]) -> Recording:
    count, rate = len(epochs.events), float(epochs.info["sfreq"])
    check_values(path, count * len(epochs.ch_names) * len(epochs.times))
    numbers = epochs.events[:, 2]
    name_of = {number: _listed_tag(study, name) for name, number in epochs.event_id.items()}
    sample, segment = np.full(count, -epochs.tmin * rate), np.arange(count)
    events = [Events("the epochs' names", sample, [name_of[number] for number in numbers], segment)]
    if path.suffix.lower() != ".set":  # there the numbers are MNE's invention
        events.append(Events("the epochs' numbers", sample, [str(number) for number in numbers], segment))
    return Recording(
        path,
        epochs.get_data(picks),
        rate,
        [epochs.ch_names[i] for i in picks],
        events,
        others(epochs.ch_names, picks),
        epoched=True,
        microvolts=_MICROVOLTS_PER_VOLT,
    )


def _listed_tag(study: Study, name: str) -> str:
    """MNE names an epoch "a/b" after all its tags or events. One of them will do, if it alone is listed."""
    listed = {event_code(tag) for tag in name.split("/")} & study.label_by_code.keys()
    return listed.pop() if len(listed) == 1 and event_code(name) not in study.label_by_code else name
