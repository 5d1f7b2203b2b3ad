"""Which of a file's channels or columns are EEG, triggers and counters, by their names and stated types."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ssvep_jax.errors import InputError, unknown
from ssvep_jax.recordings.bids import channel_types
from ssvep_jax.recordings.counters import Count, read_counter
from ssvep_jax.recordings.names import fold, plain
from ssvep_jax.recordings.study import Study

_TRIGGER_NAME = re.compile(
    r".*(marker|trigger).*|(trig|ttl|stim|sti\d|event|label|status|annotation|class|target|code).*"
)
_ABOUT_EVENTS = re.compile(r"marker(index|type)|event(date|duration)")  # Emotiv's and OpenViBE's; no codes
_TRIGGER_TYPE = re.compile(r"stim.*|trig.*|marker.*|event.*")
# A Muse's "Right AUX" or "AUX_RIGHT" is not among these: it takes an electrode, often the only occipital one.
_OTHER_NAME = re.compile(
    r".*(timestamp|counter|index|battery|quality|accel|gyro|photo|diode|light|lumin|notused).*"
    r"|[hv]?(eog|ecg|ekg|emg).*|t|[xyz]|(erg|lux|ldr|opto|optics|mic|eda|pd)\d*|mag[xyz]"
    r"|(time|date|sec|sample|packet|package|frame|epoch|trial|block|subject|unnamed|freq|aux(?!right|left)|acc"
    r"|analog|digital|other|ppg|gsr|resp|temp(?!oral)|valid|interpolated|impedance|cq|rawcq|hsi|headband|magnet|unused"
    r"|reserved|heart|pulse|plet|s[ap]o2|audio|sound|attention|meditation|poorsignal).*"
)
# Emotiv's "POW.AF3.Theta" and "EQ_O1", and Mind Monitor's "Alpha_TP9", are computed from the EEG.
_DERIVED_NAME = re.compile(r"(eq|pow|pm|mot|mc|fe|delta|theta|alpha|beta|gamma)[._ ].*", re.I)
_COUNTER_NAME = re.compile(
    r"(samples?|packet|package|frame|seq|sequence)?(index|idx|counter|count|cnt|num|number|no|nr|id)?(channel)?"
)
_HEAD = 4000  # samples from which a counter is recognised


def _bare(name: str) -> str:
    """A title's letters and digits, without the "EEG" that some devices put before all of theirs."""
    return plain(name).removeprefix("eeg")


def is_trigger_name(name: str) -> bool:
    return bool(_TRIGGER_NAME.fullmatch(_bare(name)))


def is_untitled(names: Sequence[str]) -> bool:
    """Whether the names are only numbers, but for the row numbers that pandas puts first."""
    return all(name.isdecimal() or name == "Unnamed 1" for name in names)


def pick_channels(study: Study, path: Path, names: Sequence[str], may_be_eeg: Sequence[bool]) -> list[int]:
    """The rows that the study asks for, else those that neither their type nor their name rules out."""
    if study.channels:
        return [find_name(path, "channel", name, names) for name in study.channels]
    declared = channel_types(study, path)
    picks = [
        i
        for i, name in enumerate(names)
        if may_be_eeg[i]
        and declared.get(fold(name), "eeg") == "eeg"
        and not (is_trigger_name(name) or _OTHER_NAME.fullmatch(_bare(name)) or _DERIVED_NAME.fullmatch(name))
        and fold(name) != fold(study.trigger or "")
    ]
    if not picks:
        raise InputError(f"{path} has no channel that looks like EEG. List them as `channels` in the study.")
    return picks


def by_type(types: Sequence[str]) -> tuple[list[bool], list[bool]]:
    """Which channels may be EEG and which are triggers, from types that may be empty or of any vocabulary."""
    types = [plain(kind) for kind in types]
    triggers = [bool(_TRIGGER_TYPE.fullmatch(kind)) for kind in types]
    if "eeg" in types:
        return [kind in ("eeg", "") for kind in types], triggers
    if len(set(types)) == 1:  # one type for all says nothing about any
        return [True] * len(types), triggers
    return [
        not (t or _OTHER_NAME.fullmatch(k) or k == "misc") for k, t in zip(types, triggers, strict=True)
    ], triggers


def pick_triggers(study: Study, path: Path, names: Sequence[str], is_trigger: Sequence[bool]) -> list[int]:
    """The row that the study names as its trigger, else all that are triggers by type or by name."""
    if study.trigger is not None:
        return [find_name(path, "trigger", study.trigger, names)]
    declared = channel_types(study, path)
    found = [
        i
        for i, name in enumerate(names)
        if is_trigger[i] or is_trigger_name(name) or declared.get(fold(name)) == "trig"
    ]
    return [i for i in found if not _ABOUT_EVENTS.fullmatch(plain(names[i]))] or found


def find_count(names: Sequence[str], numbers: Callable[[int], np.ndarray | None]) -> Count | None:
    """What the file's sample counter says. `numbers` gives a column, or None if it cannot be one."""
    counts = []
    for i, name in enumerate(names):
        titled = bool(_bare(name) and _COUNTER_NAME.fullmatch(_bare(name)))
        if (values := numbers(i)) is None:
            continue
        packet = 64 if titled or (i == 0 and name.isdecimal()) else 2  # slower counts may be of anything
        count = read_counter(values[:_HEAD], packet) and read_counter(values, packet)
        if count and (titled or name.isdecimal() or count.cycle):
            counts.append(count)
    return max(counts, key=lambda count: count.position[-1], default=None)  # row numbers show no loss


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
