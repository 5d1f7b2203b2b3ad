"""A study's trials, a subject at a time, with notes on what was found."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from ssvep_jax.data.trials import REST, Description, Trials, to_samples
from ssvep_jax.errors import InputError, unknown
from ssvep_jax.recordings import amplitude, notes
from ssvep_jax.recordings.blocks import blocks_in_time_order, serve_as_blocks
from ssvep_jax.recordings.checks.labels import check_labels
from ssvep_jax.recordings.cutting import LEAD, Cut, cut_trials, to_rate
from ssvep_jax.recordings.formats import read_recording
from ssvep_jax.recordings.locate import files_of, find_recordings
from ssvep_jax.recordings.names import fold, listing, tidy
from ssvep_jax.recordings.recording import Recording
from ssvep_jax.recordings.study import UNKNOWN, Study
from ssvep_jax.recordings.timeline import Timeline


def read_trials(study: Study, *, keep_unknown: bool = False) -> tuple[Trials, list[str]]:
    """The trials of all subjects, by file and time, and notes for the user. Warnings start with "Warning:".

    Trials of an "unknown" event are counted and left out, or with `keep_unknown` kept with the label -1.
    """
    reader = StudyReader(study)
    parts = [reader.read(subject, keep_unknown=keep_unknown) for subject in reader.recordings]
    fields = ("eeg", "label", "subject", "block")
    arrays = {field: np.concatenate([getattr(trials, field) for trials, _ in parts]) for field in fields}
    told = dict.fromkeys(note for _, some in parts for note in some)
    return Trials(**arrays, description=reader.description), list(told)


@dataclasses.dataclass(frozen=True)
class _Standard:
    """What the study's first file sets for all the others."""

    description: Description
    unused: tuple[str, ...]
    amplitude: float  # in microvolts, by its format's account


class StudyReader:
    """Reads a study's subjects one by one, all with the rate and the channels of its first file."""

    def __init__(self, study: Study) -> None:
        self.study = study
        by_name = find_recordings(study)
        numbers = [int(name) for name in by_name if name.isdecimal() and len(name) < 10]
        numbered = len(set(numbers)) == len(by_name)
        self.subject_names = () if numbered else tuple(by_name)
        self.recordings = dict(
            zip(numbers if numbered else range(1, len(by_name) + 1), by_name.values(), strict=True)
        )
        self._first_file = next(iter(by_name.values()))[0]
        self.timelines: dict[int, list[Timeline]] = {}  # of each subject that has been read, by file
        self._read_ahead: dict[Path, Recording] = {}

    @property
    def description(self) -> Description:
        return self._standard.description

    def files(self, subject: int) -> list[Path]:
        """Every file on which the subject's trials depend."""
        recordings = [self._first_file, *self.recordings[subject]]
        parts = [part for recording in recordings for part in files_of(self.study, recording)]
        return list(dict.fromkeys([self.study.path, *parts]))

    def timeline(self, subject: int) -> list[tuple[str, float]]:
        """The file of each trial that `read` last gave, and the seconds from its start to the flicker."""
        return [(self._name(one.path), mark.seconds) for one in self.timelines[subject] for mark in one.kept]

    def _name(self, path: Path) -> str:
        """With its folders below the study's, since the runs of two sessions may share a name."""
        folder = self.study.path.parent
        return path.relative_to(folder).as_posix() if path.is_relative_to(folder) else path.name

    def read(self, subject: int, *, keep_unknown: bool = False) -> tuple[Trials, list[str]]:
        """One subject's trials by file and time, and notes for the user."""
        if subject not in self.recordings:
            raise unknown("subject", str(subject), map(str, self.recordings))
        cuts, remarks = [], {}
        for path in self.recordings[subject]:
            cut, remarks[path] = self._read_file(path, keep_unknown)
            cuts.append(cut)
        label = np.concatenate([cut.label for cut in cuts])
        self.timelines[subject] = [cut.timeline for cut in cuts]
        who = f"Subject {self.description.subject_name(subject)}"
        summary = list(notes.on_events(cuts))
        if not len(label):
            raise self.study.error(
                f"{who} has no trials: {'; '.join(summary)}. "
                f"Check `duration`, `delay`, `rate`{', `axes`' if self.study.axes else ''} and [events]."
            )

        place = np.concatenate([np.c_[np.full(len(cut.block), i), cut.block] for i, cut in enumerate(cuts)])
        block = np.unique(place, axis=0, return_inverse=True)[1].ravel()
        if (label != UNKNOWN).any() and not serve_as_blocks(label, block):
            block = blocks_in_time_order(label)
            summary.append(f"{notes.count(block.max() + 1, 'block')} made in time order")
        eeg = np.concatenate([cut.eeg for cut in cuts])
        trials = Trials(eeg, label, np.full(len(label), subject), block, self.description)

        told = []
        if unused := self._standard.unused:
            told.append(f"Not used as channels: {listing(unused)}. `channels` chooses others.")
        found = f"{notes.count(len(trials), 'trial')} from {notes.count(len(cuts), 'file')}"
        told += [f"{who}: {found}; {'; '.join(summary)}.", *notes.by_file(who, remarks)]
        absent = [codes[0] for k, codes in enumerate(self.study.classes.values()) if k not in label]
        if absent and not keep_unknown:
            told.append(f"{notes.WARNING}{who} has no trial of the event {listing(absent)}.")
        if warning := check_labels(trials, self.study):
            told.append(f"{notes.WARNING}{who}: {warning}")
        return trials, told

    @functools.cached_property
    def _standard(self) -> _Standard:
        study = self.study
        first = self._read_ahead[self._first_file] = read_recording(study, self._first_file)
        alive = [
            name for i, name in enumerate(first.channels) if study.channels or _varies(first.signal[:, i])
        ]
        if not alive:
            raise InputError(f"{first.path} has only flat channels and counters. Check the file.")
        rate = study.rate or first.rate
        for target, codes in study.classes.items():
            if target.frequency >= rate / 2:
                raise study.error(
                    f"Event {codes[0]} has {target.frequency:g} Hz, which a rate of {rate:g} Hz cannot hold. "
                    "Correct the frequency or `rate`."
                )
        description = Description(
            name="custom",
            rate=rate,
            channels=tuple(map(tidy, alive)),
            onset=to_samples(LEAD, rate),
            latency=study.latency,
            duration=study.duration,
            frequencies=tuple(target.frequency for target in study.classes),
            phases=tuple(target.phase for target in study.classes),
            keys=tuple(
                target.key or ("rest" if target.frequency == REST else codes[0])
                for target, codes in study.classes.items()
            ),
            subject_names=self.subject_names,
        )
        eeg = cut_trials(study, first.with_channels(alive)).eeg
        unused = (*first.unused, *(name for name in first.channels if name not in alive))
        return _Standard(description, unused, amplitude.amplitude(eeg, first.rate) * first.microvolts)

    def _read_file(self, path: Path, keep_unknown: bool) -> tuple[Cut, list[str]]:
        """The file's trials in the study's channels, rate and microvolts, and remarks on it."""
        study, description = self.study, self.description
        recording = self._read_ahead.pop(path, None) or read_recording(study, path)
        if missing := [c for c in description.channels if fold(c) not in map(fold, recording.channels)]:
            raise InputError(
                f"{path} lacks {listing(missing)}, which {self._first_file.name} has. It has "
                f"{listing(list(recording.channels))}. List the shared ones as `channels` in the study."
            )
        cut = cut_trials(study, recording.with_channels(description.channels), keep_unknown=keep_unknown)
        scale, on_scale = amplitude.to_microvolts(study, recording, cut.eeg, self._standard.amplitude)
        remarks = [
            *notes.on_recording(recording, description, self._standard.unused),
            *notes.on_trials(cut, description),
            *on_scale,
        ]
        eeg = to_rate(study, cut.eeg * scale, recording.rate, description)
        return dataclasses.replace(cut, eeg=eeg.astype(np.float32)), remarks


def _varies(signal: np.ndarray) -> bool:
    """Whether `signal[segment, time]` often falls, as EEG does and counters, stamps and triggers do not."""
    falls = np.count_nonzero(signal[:, 1:] < signal[:, :-1])
    return bool(falls > 0.02 * np.isfinite(signal).sum())
