"""What every reader gives, whatever the format."""

import dataclasses
import importlib
import re
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from ssvep_jax.errors import InputError, unknown
from ssvep_jax.recordings.clock import Clock
from ssvep_jax.recordings.names import fold, plain
from ssvep_jax.recordings.study import Study

TRIGGER_NAME = re.compile(
    r".*(marker|trigger).*|(trig|stim|sti\d|event|label|status|annotation|class|target|code).*"
)
# A Muse's "Right AUX" is not among these: it takes a fifth electrode, often the only occipital one.
_OTHER_NAME = re.compile(
    r".*(timestamp|counter|index|battery|quality|accel|gyro).*|[hv]?(eog|ecg|ekg|emg).*|t|[xyz]"
    r"|(time|date|sec|sample|packet|package|frame|epoch|trial|block|subject|unnamed|freq|aux|acc|analog"
    r"|digital|other|photo|ppg|gsr|resp|temp|valid|interpolated|impedance|cq).*"
)


@dataclasses.dataclass(frozen=True)
class Events:
    """The events of one source, in the order of time."""

    source: str  # for messages: "the annotations", "column Marker0", ...
    sample: np.ndarray  # [event], perhaps fractional, from the start of the event's segment
    code: Sequence[str]  # [event], as the file spells it
    segment: np.ndarray | None = None  # [event], where the file is already cut into epochs
    without_onset: frozenset[int] = frozenset()  # the events that the study's `onset` event did not follow


@dataclasses.dataclass(frozen=True)
class Recording:
    path: Path
    signal: np.ndarray  # [segment, channel, time]; a continuous recording is one segment
    rate: float
    channels: Sequence[str]
    events: Sequence[Events]  # one entry for each place in the file that may hold them
    unused: Sequence[str] = ()  # the other rows or columns
    epoched: bool = False
    block: np.ndarray | None = None  # [segment], where the file has an axis of blocks
    gaps: Sequence[int] = ()  # the first sample after each break in the signal
    clock: Clock | None = None
    first_sample: int = 0  # the number that MNE's events files give to the first sample
    microvolts: float = 1.0  # per value, by the format's own account

    def with_channels(self, names: Sequence[str]) -> "Recording":
        own = [fold(name) for name in self.channels]
        rows = [own.index(fold(name)) for name in names]
        if rows == list(range(len(own))):  # a copy could be gigabytes
            return self
        return dataclasses.replace(self, signal=self.signal[:, rows], channels=names)


def pick_channels(study: Study, path: Path, names: Sequence[str], may_be_eeg: Sequence[bool]) -> list[int]:
    """The rows that the study asks for, else those that neither their kind nor their name rules out."""
    if study.channels:
        return [find_name(path, "channel", name, names) for name in study.channels]
    picks = [
        i
        for i, name in enumerate(names)
        if may_be_eeg[i]
        and not (TRIGGER_NAME.fullmatch(plain(name)) or _OTHER_NAME.fullmatch(plain(name)))
        and fold(name) != fold(study.trigger or "")
    ]
    if not picks:
        raise InputError(f"{path} has no channel that looks like EEG. List them as `channels` in the study.")
    return picks


def pick_triggers(study: Study, path: Path, names: Sequence[str], is_trigger: Sequence[bool]) -> list[int]:
    """The row that the study names as its trigger, else all that are triggers by kind or by name."""
    if study.trigger is not None:
        return [find_name(path, "trigger", study.trigger, names)]
    return [i for i, name in enumerate(names) if is_trigger[i] or TRIGGER_NAME.fullmatch(plain(name))]


def find_name(path: Path, kind: str, name: str, names: Sequence[str]) -> int:
    found = [i for i, other in enumerate(names) if fold(other) == fold(name)]
    found = found or [i for i, other in enumerate(names) if plain(other) == plain(name)]
    if not found:
        raise InputError(f"{path}: {unknown(kind, name, names[:300])}")
    if len(found) > 1:
        raise InputError(f"{path} has {len(found)} times the name {name!r}. Give each {kind} its own.")
    return found[0]


def others(names: Sequence[str], picks: Sequence[int]) -> list[str]:
    return [name for i, name in enumerate(names) if i not in picks]


def given_names(study: Study, path: Path, own: Sequence[str]) -> Sequence[str]:
    """The study's `names` for a file's rows or columns, else their `own`."""
    if study.names and len(study.names) != len(own):
        raise InputError(
            f"{path} has {len(own)} channels or columns, and the study's `names` has {len(study.names)}. "
            "Name each one, triggers and time stamps too, and check `axes` if it is an array."
        )
    return study.names or own


def stated_rate(study: Study, path: Path) -> float:
    if study.rate is None:
        raise InputError(
            f"{path} does not give its sampling rate. Add a line such as rate = 250 to the study."
        )
    return study.rate


def import_extra(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {path} needs {module}. In the checkout, run: pip install '.[recordings]'."
        ) from error
