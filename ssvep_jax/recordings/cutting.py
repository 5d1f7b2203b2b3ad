"""Cuts one recording into trials."""

import dataclasses

import numpy as np

from ssvep_jax.data.trials import Description, to_samples
from ssvep_jax.recordings.events import choose_events
from ssvep_jax.recordings.limits import check_values
from ssvep_jax.recordings.recording import Recording
from ssvep_jax.recordings.study import UNKNOWN, Study
from ssvep_jax.recordings.timeline import REST_LEFT_OUT, UNKNOWN_LEFT_OUT, Mark, Timeline
from ssvep_jax.signal import resample

LEAD = 0.5  # seconds kept before the onset
_TAIL = 0.5  # seconds kept after the flicker, unless the latency needs more
_LARGEST = np.float64(1e20)  # beyond it lie only infinity and the values that stand in for a missing sample


@dataclasses.dataclass(frozen=True)
class Cut:
    """The trials of one recording, and what became of its other events."""

    eeg: np.ndarray  # float64 [trial, channel, time], at the recording's rate and in its unit
    label: np.ndarray  # [trial]
    block: np.ndarray  # [trial], within the recording
    source: str  # where the events were
    timeline: Timeline
    unlisted: list[str]  # the code of each event that the study does not list
    overlapping: int  # trials that start well before the one before has ended


def trial_length(study: Study, rate: float) -> int:
    """Samples in a trial, enough for a window of the full duration after the latency."""
    seconds = (LEAD, study.duration, max(study.latency, _TAIL))
    return sum(to_samples(part, rate) for part in seconds)


def cut_trials(study: Study, recording: Recording, *, keep_unknown: bool = True) -> Cut:
    events, rate = choose_events(study, recording), recording.rate
    codes = {marker: study.codebook.code_of(marker) for marker in set(events.code)}
    labels = {
        marker: study.label_by_code[code] for marker, code in codes.items() if code in study.label_by_code
    }
    wanted = [(i, labels[marker]) for i, marker in enumerate(events.code) if marker in labels]
    _, channels, samples = recording.signal.shape
    flicker, span = to_samples(study.duration, rate), np.arange(trial_length(study, rate))
    check_values(recording.path, len(wanted) * channels * len(span), "Check `duration` and the trigger.")

    usable = (recording.signal.min(axis=1) > -_LARGEST) & (recording.signal.max(axis=1) < _LARGEST)
    holes = [np.flatnonzero(~row) for row in usable]
    gaps = np.sort(np.asarray(recording.gaps, int))
    kept: dict[tuple[int, int], tuple[int, np.ndarray]] = {}  # by segment and onset
    marks = []
    for i, label in wanted:
        segment = 0 if events.segment is None else int(events.segment[i])
        onset = to_samples(np.clip(events.sample[i], -1e15, 1e15) / rate + study.delay, rate)
        first, last = _unbroken_run(onset, samples, holes[segment], gaps)
        dropped = ""
        if label is None:
            dropped = REST_LEFT_OUT
        elif label == UNKNOWN and not keep_unknown:
            dropped = UNKNOWN_LEFT_OUT
        elif i in events.without_onset:
            dropped = f"no onset event ({study.onset}) followed"
        elif onset < 0 or onset + flicker > samples:
            edge = "start" if onset < 0 else "end"
            dropped = f"cut off by the {edge} of the {'epoch' if recording.epoched else 'file'}"
        elif onset + flicker > last + 1:
            dropped = "samples missing or marked bad"
        elif (segment, onset) in kept:
            dropped = "a second event at the same sample"
        else:
            # Margins that the file lacks repeat its edge value, which adds no step for filters to ring on.
            index = np.clip(onset - to_samples(LEAD, rate) + span, first, last)
            kept[segment, onset] = (label, recording.signal[segment][:, index])
        marks.append(Mark((segment * samples + onset) / rate, events.code[i], label, dropped))

    segments, onsets = np.array(list(kept), int).reshape(-1, 2).T
    return Cut(
        eeg=np.array([eeg for _, eeg in kept.values()], np.float64).reshape(-1, channels, len(span)),
        label=np.array([label for label, _ in kept.values()], int),
        block=np.zeros_like(segments) if recording.block is None else recording.block[segments],
        source=events.source,
        timeline=Timeline(recording.path, len(recording.signal) * samples / rate, tuple(marks)),
        unlisted=[marker for marker in events.code if marker not in labels],
        overlapping=int(((np.diff(segments) == 0) & (np.diff(onsets) < 0.95 * flicker)).sum()),
    )


def _unbroken_run(sample: int, samples: int, holes: np.ndarray, gaps: np.ndarray) -> tuple[int, int]:
    """The first and last sample of the stretch about `sample` that has no hole and crosses no gap."""
    hole, gap = np.searchsorted(holes, sample), np.searchsorted(gaps, sample, side="right")
    first = max([0, *holes[max(hole - 1, 0) : hole] + 1, *gaps[max(gap - 1, 0) : gap]])
    end = min([samples, *holes[hole : hole + 1], *gaps[gap : gap + 1]])
    return int(first), int(end) - 1


def to_rate(study: Study, eeg: np.ndarray, rate: float, description: Description) -> np.ndarray:
    """Resamples trials. Doing so after the cut keeps each onset where the recording had it."""
    resampled = resample(eeg, rate, description.rate) if len(eeg) else eeg
    index = np.minimum(np.arange(trial_length(study, description.rate)), resampled.shape[-1] - 1)
    return resampled[..., index]
