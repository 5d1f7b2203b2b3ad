"""What the user is told about a subject's files and trials."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ssvep_jax.data.trials import Description
from ssvep_jax.recordings.cutting import Cut
from ssvep_jax.recordings.events import tally
from ssvep_jax.recordings.names import fold, listing
from ssvep_jax.recordings.recording import Recording
from ssvep_jax.recordings.timeline import REST_LEFT_OUT, UNKNOWN_LEFT_OUT

WARNING = "Warning: "


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def on_events(cuts: Sequence[Cut]) -> Iterator[str]:
    """Where the events were, and what became of those that gave no trial."""
    yield "events from " + listing(list(dict.fromkeys(cut.source for cut in cuts)), 2)
    reasons = collections.Counter(mark.dropped for cut in cuts for mark in cut.timeline.marks if mark.dropped)
    for kind in (REST_LEFT_OUT, UNKNOWN_LEFT_OUT):
        if number := reasons.pop(kind, 0):
            yield f"{count(number, f'{kind} event')} left out"
    for reason, number in reasons.items():
        yield f"{count(number, 'trial')} dropped ({reason})"
    if unlisted := [code for cut in cuts for code in cut.unlisted]:
        yield f"unlisted events ignored: {tally(unlisted)}"


def on_recording(recording: Recording, description: Description, unused: Sequence[str]) -> Iterator[str]:
    known = {fold(name) for name in (*description.channels, *unused)}
    if extra := [name for name in recording.channels if fold(name) not in known]:
        yield f"left out {listing(extra)}, which the study's first file lacks."
    if recording.rate != description.rate:
        yield f"resampled from {recording.rate:g} to {description.rate:g} Hz."
    if recording.clock and abs(recording.clock.rate / recording.rate - 1) > 0.01:
        yield (
            f"{WARNING}the time stamps give {recording.clock.rate:.0f} samples a second, "
            f"but the rate is taken as {recording.rate:g} Hz. Check `rate`."
        )


def on_trials(cut: Cut, description: Description) -> Iterator[str]:
    if cut.overlapping:
        yield f"{WARNING}trials start before the one before has ended. Check `duration` and [events]."
    if len(cut.eeg) and (flat := np.ptp(cut.eeg, axis=-1).max(axis=0) == 0).any():
        yield f"{WARNING}no signal in {listing(np.array(description.channels)[flat].tolist())}."


def by_file(who: str, remarks: Mapping[Path, Sequence[str]]) -> Iterator[str]:
    """Each remark once, with the files that it is about."""
    for remark in dict.fromkeys(remark for some in remarks.values() for remark in some):
        names = [path.name for path, some in remarks.items() if remark in some]
        where = "all files" if len(names) == len(remarks) > 1 else listing(names, 4)
        prefix = WARNING if remark.startswith(WARNING) else ""
        yield f"{prefix}{who}, {where}: {remark.removeprefix(WARNING)}"
