"""What a study's first file sets for all the others: the channels, the rate and the size of the signal."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from ssvep_jax.data.trials import REST, Description, to_samples
from ssvep_jax.errors import InputError
from ssvep_jax.recordings.amplitude import amplitude
from ssvep_jax.recordings.checks.channels import is_electrode, light_sensors, not_sampled
from ssvep_jax.recordings.columns import is_trigger_name
from ssvep_jax.recordings.cutting import LEAD, Cut, cut_trials, find_trials
from ssvep_jax.recordings.names import WARNING, listing, plain, tidy
from ssvep_jax.recordings.recording import Recording
from ssvep_jax.recordings.study import Study

_INPUT = re.compile(r"(eeg|exg|e|ch)(ch|an|annel|channel)?\d+")  # an amplifier's numbered input


@dataclasses.dataclass(frozen=True)
class Standard:
    description: Description
    unused: tuple[str, ...]  # the first file's other rows or columns
    amplitude: float  # in microvolts, by its format's account
    notes: tuple[str, ...]


def set_standard(study: Study, first: Recording, subject_names: tuple[str, ...]) -> Standard:
    rate = study.rate or first.rate
    for target, codes in study.classes.items():
        if target.frequency >= rate / 2:
            raise study.error(
                f"Event {codes[0]} has {target.frequency:g} Hz, which a rate of {rate:g} Hz cannot hold. "
                "Correct the frequency or `rate`."
            )
    dead = [] if study.channels else not_sampled(first.signal, first.channels, first.rate)
    if len(dead) == len(first.channels):
        raise InputError(f"{first.path} has only flat channels and counters. Check the file.")
    alive = first.with_channels([name for name in first.channels if name not in dead])
    cut = find_trials(study, alive)
    eeg = some_trials(study, alive, cut)
    lights = [] if study.channels else following_the_screen(study, alive, eeg)[0]
    used = [name not in lights for name in alive.channels]

    description = description_of(study, rate, [n for n in alive.channels if n not in lights], subject_names)
    unused = (*first.unused, *dead, *lights)
    told = []
    if shown := [name for name in unused if name != cut.events.row and not is_trigger_name(name)]:
        told.append(f"Not used as channels: {listing(shown)}. `channels` chooses others.")
    if electrodes := [name for name in dead if is_electrode(name) or _INPUT.fullmatch(plain(name))]:
        told.append(
            f"{WARNING}left out {listing(electrodes)}: flat or railed in {first.path.name}, the first file."
        )
    if lights:
        told.append(
            f"Left out {listing(lights)}: that signal is the flicker itself, as a light sensor gives it."
        )
    return Standard(description, unused, amplitude(eeg[:, used], first.rate) * first.microvolts, tuple(told))


def some_trials(study: Study, recording: Recording, cut: Cut) -> np.ndarray:
    """Up to 50 of a recording's trials, at its own rate and in its own unit, to judge it by."""
    return cut_trials(study, recording, cut.spans[:: len(cut.spans) // 50 + 1], recording.rate)


def following_the_screen(
    study: Study, recording: Recording, eeg: np.ndarray
) -> tuple[Sequence[str], Sequence[str]]:
    """The channels of `some_trials` that are light sensors, and those that may be."""
    start = to_samples(LEAD + study.latency, recording.rate)
    flicker = eeg[..., start : to_samples(LEAD + study.duration, recording.rate)]
    frequencies = [target.frequency for target in study.classes if 0 < target.frequency < recording.rate / 2]
    return (
        light_sensors(flicker, recording.channels, recording.rate, frequencies) if frequencies else ([], [])
    )


def description_of(
    study: Study, rate: float, channels: Sequence[str], subject_names: tuple[str, ...] = ()
) -> Description:
    """What the study's trials are like when they are recorded at this rate from these channels."""
    return Description(
        name="custom",
        rate=rate,
        channels=tuple(tidy(name) for name in channels),
        onset=to_samples(LEAD, rate),
        latency=study.latency,
        duration=study.duration,
        frequencies=tuple(target.frequency for target in study.classes),
        phases=tuple(target.phase for target in study.classes),
        keys=tuple(
            target.key or ("rest" if target.frequency == REST else codes[0])
            for target, codes in study.classes.items()
        ),
        subject_names=subject_names,
    )
