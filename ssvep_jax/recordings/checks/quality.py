"""What the checks of signal quality tell the user."""

import collections
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ssvep_jax.data.cleaning import detect_mains, hum_ratio
from ssvep_jax.data.trials import REST, Description, Trials
from ssvep_jax.recordings.checks.copies import find_copies, fingerprints
from ssvep_jax.recordings.checks.electrodes import Fault, find_faults
from ssvep_jax.recordings.checks.response import Response
from ssvep_jax.recordings.checks.spectra import during_flicker
from ssvep_jax.recordings.notes import WARNING, count

_SHORTEST = 16  # samples of flicker that give a spectrum worth judging
_MOST_NOTES = 8  # of one kind
_HIGHEST_HARMONIC = 5
_SAME_FREQUENCY = 0.05  # Hz; lets 6.67 stand for 20 / 3
_NEAR_MAINS = 1.0  # Hz
_FAULTS = {
    "flat": "no signal in {channels}: flat or railed in {share} of the trials",
    "railed": "railed at the amplifier's limit in {share} of the trials: {channels}",
    "noisy": "noisy in {share} of the trials, at {times:.0f} times the usual amplitude: {channels}",
}


def can_judge(trials: Trials) -> bool:
    """Whether there are trials, and they are long enough for a spectrum."""
    return len(trials) > 0 and during_flicker(trials, 1.0).shape[-1] >= _SHORTEST


def check_trials(trials: Trials, files: Sequence[str]) -> list[str]:
    """Warnings of bad channels, copied trials and harmonic classes in one subject's trials.

    `files` names the file of each trial.
    """
    warnings = list(_on_harmonics(trials.description))
    if can_judge(trials):
        who = f"Subject {trials.description.subject_name(trials.subject[0])}"
        warnings += _at_most(f"{who}, {text}" for text in _on_faults(find_faults(trials, files)))
        warnings += _at_most(
            f"{who}: {text}" for text in _on_copies(find_copies(fingerprints(trials)), files)
        )
    return [WARNING + warning for warning in warnings]


def check_subjects(prints: Mapping[str, np.ndarray], files: Mapping[str, Sequence[str]]) -> list[str]:
    """Warnings of trials that two subjects share, from each subject's `fingerprints` and files, by name."""
    if len(prints) < 2:
        return []
    subjects = [name for name, rows in prints.items() for _ in rows]
    places = [f"subject {name}'s {file}" for name in prints for file in files[name]]
    copies = find_copies(np.concatenate(list(prints.values())))
    across = [(first, copy) for first, copy in copies if subjects[first] != subjects[copy]]
    return [WARNING + text for text in _at_most(_on_copies(across, places))]


def on_hum(trials: Trials) -> str:
    """A sentence on the mains hum in one subject's trials."""
    eeg, description = during_flicker(trials, np.inf), trials.description
    mains = detect_mains(eeg, description.rate)
    if not mains:
        return "No mains hum stands out."
    level = 10 * np.log10(hum_ratio(eeg, description.rate, mains))
    text = f"Mains hum at {mains:g} Hz stands up to {level:.0f} dB above the spectrum beside it"
    if near := sorted({f for f in description.frequencies if abs(f - mains) < _NEAR_MAINS}):
        return f"{text}, and can hide the flicker of {near[0]:g} Hz."
    return f"{text}; `preprocessing.clean` removes it."


def on_response(response: Response) -> str:
    """Sentences on whether the response is locked to the events, and on the decoders that suit it."""
    if response.locked:
        return (
            f"The response is locked to the events ({response.locked_share:.0%} of its power), "
            "so decoders that learn its waveform suit: recommended, tdca, etrca."
        )
    if response.locked is not None:
        return (
            f"The response is not locked to the events (only {response.locked_share:.0%} of its power), "
            "so decoders that ignore its phase suit: fbcca, or recommended. etrca and tdca do not."
        )
    if not response.clear:
        return (
            "No response to the flicker stands out. Check the electrodes, the events and their frequencies."
        )
    return (
        "There is a response, but these trials cannot tell whether its phase follows the events. "
        "fbcca works either way."
    )


def _on_faults(faults: Sequence[Fault]) -> Iterator[str]:
    """A remark for the channels that have the same fault in the same files."""
    by_channel = collections.defaultdict(list)
    for fault in faults:
        by_channel[fault.kind, fault.channel].append(fault)
    alike = collections.defaultdict(list)
    for (kind, _), some in by_channel.items():
        alike[kind, _some(fault.file for fault in some)] += some
    for (kind, files), some in alike.items():
        remark = _FAULTS[kind].format(
            channels=_some((fault.channel for fault in some), 12),
            share=f"{np.mean([fault.share for fault in some]):.0%}",
            times=np.median([fault.times for fault in some]),
        )
        yield f"{files}: {remark}. Leave out the channel with `channels`, or the file."


def _on_copies(copies: Sequence[tuple[int, int]], files: Sequence[str]) -> Iterator[str]:
    pairs = collections.Counter((files[first], files[copy]) for first, copy in copies)
    for (first, copy), number in pairs.items():
        original = "others in that file" if first == copy else f"trials of {first}"
        yield (
            f"duplicated EEG: {count(number, 'trial')} of {copy} and {original} are the same. "
            "A decoder would be tested on what it has learnt, so leave out the copy."
        )


def _on_harmonics(description: Description) -> Iterator[str]:
    pairs = [
        f"{high:g} Hz is {round(high / low)} x {low:g} Hz"
        for low, high in itertools.combinations(sorted(set(description.frequencies) - {REST}), 2)
        if 2 <= round(high / low) <= _HIGHEST_HARMONIC
        and abs(high - round(high / low) * low) < _SAME_FREQUENCY
    ]
    if pairs:
        yield (
            f"some classes are harmonics of others: {_some(pairs, 8)}. "
            "The slower flicker also evokes the faster one's frequency, so the two are easier to confuse."
        )


def _some(names: Iterable[str], most: int = 6) -> str:
    """Distinct names in full, since files often differ only at the end of theirs."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:most]) + f" and {len(distinct) - most} more" * (len(distinct) > most)


def _at_most(notes: Iterable[str]) -> list[str]:
    told = list(notes)
    if len(told) > _MOST_NOTES:
        told[_MOST_NOTES - 1 :] = [
            f"{told[_MOST_NOTES - 1]} There are {len(told) - _MOST_NOTES} more like it."
        ]
    return told
