"""The choice among a recording's sources of events, and the time at which each one's flicker starts."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ssvep_jax.errors import InputError
from ssvep_jax.recordings.event_files import read_events_file
from ssvep_jax.recordings.locate import event_in_path, events_files
from ssvep_jax.recordings.names import event_code, listing
from ssvep_jax.recordings.recording import Events, Recording
from ssvep_jax.recordings.study import Study


def choose_events(study: Study, recording: Recording) -> Events:
    """The events that give the recording's trials, each class's at its `onset` if the study has one."""
    named = event_in_path(study, recording.path)
    if named is not None and (study.onset is None or recording.epoched):
        return _throughout(study, recording, named)
    wanted = set(study.label_by_code) if named is None else {study.codebook.code_of(study.onset)}
    events = _best_source(study, recording, wanted)
    if events.segment is None:
        events = events.take(np.argsort(events.sample, kind="stable"))
    if named is not None:
        onsets = events.take(np.flatnonzero([study.is_onset(code) for code in events.code]))
        return dataclasses.replace(onsets, code=[named] * len(onsets.code))
    return events if study.onset is None else _move_to_onsets(study, recording.path, events)


def tally(codes: Sequence[str]) -> str:
    """Such as "1 (8 times), 5 (once)"."""
    counts: collections.Counter[str] = collections.Counter()
    for code, count in collections.Counter(codes).items():
        counts[event_code(code) if event_code(code).isdigit() else code[:24]] += count
    return listing([f"{code} ({'once' if n == 1 else f'{n} times'})" for code, n in counts.items()])


def _throughout(study: Study, recording: Recording, code: str) -> Events:
    """The events of a file that is all of one class: one for each epoch, or for each `duration`."""
    source, (segments, _, samples) = "the files' names", recording.signal.shape
    if recording.epoched:
        own = next((e for e in recording.events if len(e.sample) == segments), None)
        return Events(
            source, own.sample if own else np.zeros(segments), [code] * segments, np.arange(segments)
        )
    count = max(math.floor(((samples + 0.5) / recording.true_rate - study.delay) / study.duration), 1)
    remark = (
        "cut into trials back to back. These do not start at one phase of the flicker, and those of a class "
        "share their file's noise, so trust a decoder that is not trained, such as fbcca."
    )
    return Events(
        source, np.arange(count) * study.duration * recording.true_rate, [code] * count, remark=remark
    )


def _best_source(study: Study, recording: Recording, wanted: set[str]) -> Events:
    """The source with the most `wanted` codes, then with the fewest others; an events file on a tie."""
    sources = list(recording.events) if study.events_file is None else []
    if study.trigger is None:
        beside = [read_events_file(study, path, recording) for path in events_files(study, recording.path)]
        sources = [events for columns in beside for events in columns] + sources
    sources = [events for events in sources if len(events.code)]
    if not sources:
        raise InputError(
            f"{recording.path} has no events. Say where they are in the study, with `trigger` (a channel or "
            "column), `events_file`, {event} in `files`, or for epochs `labels`."
        )

    def fit(events: Events) -> tuple[int, bool, bool, int]:
        codes = {study.codebook.code_of(code) for code in set(events.code)}
        return len(codes & wanted), not events.fault, not events.guessed, -len(codes - wanted)

    # The bolder readings are tried only where no source has any code without them.
    for reading in (_split, functools.partial(_split, any_text=True), _without_high_byte):
        events = max((reading(study, events) for events in sources), key=fit)
        if fit(events)[0]:
            if events.fault:
                raise InputError(f"{recording.path}: {events.fault}")
            return events
    found = "; ".join(f"{tally(events.code)} in {events.source}" for events in sources[:4])
    raise InputError(f"{recording.path} has none of the study's events, but {found}. Correct [events].")


def _split(study: Study, events: Events, any_text: bool = False) -> Events:
    """With an event for each of the codes that share a marker."""
    markers = set(events.code)
    seen = {study.codebook.code_of(marker) for marker in markers}
    parts = {marker: study.codebook.split(marker, seen, any_text=any_text) for marker in markers}
    repeated = events.take(np.repeat(np.arange(len(events.code)), [len(parts[code]) for code in events.code]))
    codes = [part for marker in events.code for part in parts[marker]]
    remark = events.remark or "no whole marker is an event of the study, so their parts are taken." * any_text
    return dataclasses.replace(repeated, code=codes, remark=remark)


def _without_high_byte(study: Study, events: Events) -> Events:
    """Events that were listed from a 16-bit port whose upper lines idle high, so that 1 became 65281."""
    codes = [event_code(code) for code in events.code]
    low = [
        str(int(code) & 0xFF) if re.fullmatch(r"6\d{4}", code) and int(code) >> 8 == 0xFF else code
        for code in codes
    ]
    return dataclasses.replace(events, code=low, remark="codes are read without their idle bits: 65281 is 1.")


def _move_to_onsets(study: Study, path: Path, events: Events) -> Events:
    """Moves each class's event to the `onset` event that follows it, unless another class is first."""
    codes = np.array([study.codebook.code_of(code) for code in events.code])
    is_onset = codes == study.codebook.code_of(study.onset)
    if not is_onset.any():
        raise InputError(
            f"{path} has no event {study.onset} in {events.source}, but {tally(events.code)}. "
            "Correct `onset` in the study."
        )
    cues = np.flatnonzero(np.isin(codes, list(study.label_by_code)))
    onsets = np.r_[events.sample[is_onset], np.inf]
    following = onsets[np.searchsorted(onsets, events.sample[cues])]
    sample = events.sample.astype(float)
    followed = following < np.r_[sample[cues[1:]], np.inf]
    sample[cues[followed]] = following[followed]
    kept = np.flatnonzero(~is_onset)
    alone = frozenset(np.searchsorted(kept, cues[~followed]).tolist())
    return dataclasses.replace(events, sample=sample, without_onset=alone).take(kept)
