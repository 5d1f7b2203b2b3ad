"""Any SSVEP data set of MOABB, which downloads and reads its files. Named as `moabb/Lee2019_SSVEP`."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from ssvep_jax.data.class_names import stated_frequency
from ssvep_jax.data.trials import Description, Trials, to_samples
from ssvep_jax.errors import InputError, unknown
from ssvep_jax.recordings.amplitude import plausible_gain
from ssvep_jax.recordings.blocks import blocks_in_time_order, serve_as_blocks
from ssvep_jax.recordings.checks.labels import check_labels
from ssvep_jax.recordings.checks.quality import check_trials
from ssvep_jax.recordings.notes import WARNING, count

from .base import TrialsBuilder
from .reader import Reader

_LEAD = 0.5  # seconds kept before each trial, for filters to settle on
_LATENCY = 0.14  # seconds; MOABB states none
_MICROVOLTS_PER_VOLT = 1e6


class MoabbReader(Reader):
    """A trial is MOABB's interval of one event, in the EEG channels, unfiltered."""

    def __init__(self, source: Path | None, subjects: Sequence[int] = (), config: str | None = None) -> None:
        if source is not None:
            raise InputError(
                "MOABB keeps its files in a folder of its own, so --source has no use. "
                "Leave it out, and name that folder in the environment variable MNE_DATA."
            )
        super().__init__(source, subjects, config)
        self._dataset = _find(config or "")
        self._name = f"moabb/{type(self._dataset).__name__}"
        self._notes: dict[int, list[str]] = {}
        self._timelines: dict[int, list[tuple[str, float]]] = {}

    def all_subjects(self) -> Sequence[int]:
        return self._dataset.subject_list

    def describe(self) -> Description:
        """Only the recordings tell their channels for sure, so this fetches the first chosen subject."""
        return self._description(next(iter(self._runs(self.subjects[0]).values())))

    def files(self, subject: int) -> Sequence[Path]:
        return []

    def settings(self) -> str:
        return repr((self._dataset.event_id, [float(seconds) for seconds in self._dataset.interval]))

    def read(self, subject: int) -> Trials:
        runs = self._runs(subject)
        description = self._description(next(iter(runs.values())))
        parts = [_cut(raw, description, f"{run} of subject {subject}") for run, raw in runs.items()]
        eeg, label, seconds = map(np.concatenate, zip(*parts, strict=True))
        block = np.repeat(np.arange(len(parts)), [len(labels) for _, labels, _ in parts])
        origins = np.array(list(runs))[block].tolist()
        summary = f"Subject {subject}: {count(len(label), 'trial')} from {count(len(runs), 'run')}"
        if short := sum(len(_marks(raw, description)) for raw in runs.values()) - len(label):
            summary += f"; {short} more left out, which their recording's end cuts short"
        if len(label) and not serve_as_blocks(label, block):
            block = blocks_in_time_order(label)
            summary += f"; {count(block.max() + 1, 'block')} made in time order"
        if (gain := plausible_gain(eeg, description.rate)) != 1:
            eeg *= gain
            summary += f"; multiplied by {gain:g}, being far from microvolts"
        block = np.unique(block, return_inverse=True)[1]
        trials = Trials(eeg, label, np.full_like(label, subject), block, description)

        self._timelines[subject] = list(zip(origins, seconds, strict=True))
        self._notes[subject] = [f"{summary}.", *check_trials(trials, origins)]
        if warning := check_labels(trials):
            self._notes[subject].append(f"{WARNING}Subject {subject}: {warning}")
        return trials

    def notes(self, subject: int) -> Sequence[str]:
        return self._notes[subject]

    def timeline(self, subject: int) -> Sequence[tuple[str, float]]:
        return self._timelines[subject]

    def _runs(self, subject: int) -> dict[str, Any]:
        """Each recording as an `mne.io.Raw`, with an annotation at the start of each trial's interval."""
        import mne

        try:
            with mne.use_log_level("ERROR"):
                sessions = self._dataset.get_data([subject])[subject]
        except Exception as error:  # downloads and a score of file readers each fail in their own ways
            reason = " ".join(str(error).split())[:300]
            raise InputError(
                f"MOABB cannot load subject {subject} of {self._name} ({reason}). "
                "Check the connection, or the files in the folder that MNE_DATA names."
            ) from error
        return {
            f"session {session} run {run}": raw
            for session, runs in sessions.items()
            for run, raw in runs.items()
        }

    def _description(self, raw: Any) -> Description:
        rate, (begin, end), keys = (
            float(raw.info["sfreq"]),
            self._dataset.interval,
            tuple(self._dataset.event_id),
        )
        kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
        return Description(
            name=self._name,
            rate=rate,
            channels=tuple(name for name, kind in kinds if kind == "eeg"),
            onset=to_samples(_LEAD, rate),
            latency=_LATENCY,
            duration=round(float(end - begin), 6),
            frequencies=tuple(map(self._frequency, keys)),
            phases=(0.0,) * len(keys),
            keys=keys,
        )

    def _frequency(self, event: str) -> float:
        """From the event's name, or else the one frequency that a data set of other classes flickers at."""
        if (stated := stated_frequency(event)) is not None:
            return stated
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            (only,) = self._dataset.METADATA.paradigm_specific.stimulus_frequencies_hz
            return float(only)
        raise InputError(
            f"MOABB does not say at which frequency the class {event!r} of {self._name} flickers. "
            "Describe its files in a study file instead."
        )


def _marks(raw: Any, description: Description) -> Any:
    return raw.annotations[np.isin(raw.annotations.description, description.keys)]


def _cut(raw: Any, description: Description, run: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One run's trials, their labels, and the seconds at which they start in it."""
    rate = description.rate
    if raw.info["sfreq"] != rate or not set(description.channels) <= set(raw.ch_names):
        raise InputError(
            f"In {description.name}, {run} has another rate or other channels than the first. "
            "Leave that subject out."
        )
    marks = _marks(raw, description)
    starts = np.rint(marks.onset * rate).astype(int) - raw.first_samp
    whole = starts + to_samples(description.duration, rate) <= raw.n_times + 1  # but for rounding
    labels = np.array([description.keys.index(name) for name in marks.description], int)[whole]
    length = to_samples(description.latency, rate) + to_samples(description.duration, rate)
    # The lead and the latency may reach over the recording's ends, whose samples then stand in.
    samples = (starts[whole, None] + np.arange(-description.onset, length)).clip(0, raw.n_times - 1)
    signal = raw.get_data([raw.ch_names.index(name) for name in description.channels])
    signal = (signal * _MICROVOLTS_PER_VOLT).astype(np.float32)
    return signal[:, samples].swapaxes(0, 1), labels, starts[whole] / rate


def _find(name: str) -> Any:
    """MOABB's data set of this class name, in any letter case."""
    try:
        from moabb.datasets.utils import dataset_list
    except ImportError as error:
        raise InputError("This data set needs MOABB. Install it with `pip install moabb`.") from error
    for dataset in _instances([kind for kind in dataset_list if kind.__name__.casefold() == name.casefold()]):
        return dataset
    names = [f"moabb/{type(dataset).__name__}" for dataset in _instances(dataset_list)]
    raise unknown("SSVEP data set", f"moabb/{name}", sorted(names))


def _instances(kinds: Sequence[type]) -> Iterator[Any]:
    """Those of MOABB's classes that are SSVEP data sets and need no arguments."""
    for kind in kinds:
        with contextlib.suppress(TypeError):
            if (dataset := kind()).paradigm == "ssvep":
                yield dataset


class Moabb(TrialsBuilder):
    """MOABB's SSVEP data sets; `config` is the name of one."""

    READER = MoabbReader

    def _create_builder_config(self, builder_config: Any, version: Any) -> Any:
        """Any name is a config, where TFDS would want a list of them."""
        is_name = isinstance(builder_config, str)
        return tfds.core.BuilderConfig(name=builder_config.casefold()) if is_name else builder_config
