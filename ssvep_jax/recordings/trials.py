"""A study's trials, a subject at a time, with notes on what was found."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from ssvep_jax.data.trials import Description, Trials
from ssvep_jax.errors import InputError, unknown
from ssvep_jax.recordings import amplitude, notes
from ssvep_jax.recordings.blocks import blocks_in_time_order, serve_as_blocks
from ssvep_jax.recordings.checks.copies import fingerprints
from ssvep_jax.recordings.checks.labels import check_labels
from ssvep_jax.recordings.checks.quality import can_judge, check_subjects, check_trials
from ssvep_jax.recordings.cutting import Cut, cut_trials, find_trials
from ssvep_jax.recordings.formats import read_recording
from ssvep_jax.recordings.locate import files_of, find_recordings
from ssvep_jax.recordings.names import WARNING, fold, listing
from ssvep_jax.recordings.recording import Events, Recording
from ssvep_jax.recordings.standard import Standard, following_the_screen, set_standard, some_trials
from ssvep_jax.recordings.study import UNKNOWN, Study
from ssvep_jax.recordings.timeline import Timeline


def read_trials(study: Study, *, keep_unknown: bool = False) -> tuple[Trials, list[str]]:
    """The trials of all subjects, by file and time, and notes for the user. Warnings start with "Warning:".

    Trials of an "unknown" event are counted and left out, or with `keep_unknown` kept with the label -1.
    """
    reader = StudyReader(study)
    arrays: dict[str, list[np.ndarray]] = {field: [] for field in ("eeg", "label", "subject", "block")}
    told, prints, files = [], {}, {}
    for subject in reader.recordings:
        trials, some = reader.read(subject, keep_unknown=keep_unknown)
        told += some
        for field, parts in arrays.items():
            parts.append(getattr(trials, field))
        if len(reader.recordings) > 1 and can_judge(trials):
            name = reader.description.subject_name(subject)
            prints[name], files[name] = fingerprints(trials), [file for file, _ in reader.timeline(subject)]
    told += check_subjects(prints, files)
    joined = {field: _joined(parts) for field, parts in arrays.items()}
    return Trials(**joined, description=reader.description), list(dict.fromkeys(told))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """The parts end to end. It empties the list, so that the trials are not in memory twice for long."""
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    parts.clear()
    return whole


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
        return self.study.short_path(path) if path.is_relative_to(self.study.path.parent) else path.name

    def read(self, subject: int, *, keep_unknown: bool = False) -> tuple[Trials, list[str]]:
        """One subject's trials by file and time, and notes for the user."""
        if subject not in self.recordings:
            raise unknown("subject", str(subject), map(str, self.recordings))
        cuts, parts, remarks = [], [], {}
        for path in self.recordings[subject]:
            cut, eeg, remarks[self._name(path)] = self._read_file(path, keep_unknown)
            cuts.append(cut)
            parts.append(eeg)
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
        eeg = _joined(parts)
        trials = Trials(eeg, label, np.full(len(label), subject), block, self.description)

        told = list(self._standard.notes)
        found = f"{notes.count(len(trials), 'trial')} from {notes.count(len(cuts), 'file')}"
        told += [f"{who}: {found}; {'; '.join(summary)}.", *notes.by_file(who, remarks)]
        told += check_trials(trials, [name for name, _ in self.timeline(subject)])
        absent = [codes[0] for k, codes in enumerate(self.study.classes.values()) if k not in label]
        if absent and not keep_unknown:
            told.append(f"{WARNING}{who} has no trial of the event {listing(absent)}.")
        if warning := check_labels(trials, self.study):
            told.append(f"{WARNING}{who}: {warning}")
        return trials, told

    def continuous(self, path: Path) -> tuple[Recording, Events]:
        """One file before the cut, in the study's channels and in microvolts, and its events.

        Its samples come at its `true_rate`.
        """
        recording = self._open(path).with_channels(self.description.channels)
        cut = find_trials(self.study, recording)
        some = some_trials(self.study, recording, cut)
        scale, _ = amplitude.to_microvolts(self.study, recording, some, self._standard.amplitude)
        return dataclasses.replace(recording, signal=recording.signal * scale, microvolts=1.0), cut.events

    @functools.cached_property
    def _standard(self) -> Standard:
        first = self._read_ahead[self._first_file] = read_recording(self.study, self._first_file)
        return set_standard(self.study, first, self.subject_names)

    def _open(self, path: Path) -> Recording:
        channels = self.description.channels
        recording = self._read_ahead.pop(path, None) or read_recording(self.study, path)
        if missing := [c for c in channels if fold(c) not in map(fold, recording.channels)]:
            raise InputError(
                f"{path} lacks {listing(missing)}, which {self._first_file.name} has. It has "
                f"{listing(list(recording.channels))}. List the shared ones as `channels` in the study."
            )
        return recording

    def _read_file(self, path: Path, keep_unknown: bool) -> tuple[Cut, np.ndarray, list[str]]:
        """The file's trials, their EEG in the study's channels, rate and microvolts, and remarks on it."""
        study, standard = self.study, self._standard
        recording = self._open(path)
        remarks = list(notes.on_recording(recording, standard.description, standard.unused))
        recording = recording.with_channels(standard.description.channels)
        cut = find_trials(study, recording, keep_unknown=keep_unknown)
        some = some_trials(study, recording, cut)
        scale, on_scale = amplitude.to_microvolts(study, recording, some, standard.amplitude)
        sure, likely = following_the_screen(study, recording, some)
        remarks += [*notes.on_trials(cut, [*sure, *likely]), *on_scale]
        return (
            cut,
            cut_trials(study, recording, cut.spans, standard.description.rate, scale, np.float32),
            remarks,
        )
