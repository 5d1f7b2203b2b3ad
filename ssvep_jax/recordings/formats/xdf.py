"""XDF, the format of the Lab Streaming Layer's recorder."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from ssvep_jax.errors import InputError
from ssvep_jax.recordings.clock import Clock, fit_clock
from ssvep_jax.recordings.events import trigger_events
from ssvep_jax.recordings.names import fold, listing
from ssvep_jax.recordings.recording import (
    Events,
    Recording,
    find_name,
    given_names,
    import_extra,
    others,
    pick_channels,
    pick_triggers,
)
from ssvep_jax.recordings.study import Study

Stream = dict[str, Any]


def read_xdf(study: Study, path: Path) -> Recording:
    # pyxdf's own dejittering would spread a short loss of samples over the whole stream.
    streams, _ = import_extra("pyxdf", path).load_xdf(str(path), dejitter_timestamps=False)
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    eeg = _eeg_stream(study, path, streams)
    clock = fit_clock(np.asarray(eeg["time_stamps"]))
    if clock is None:
        raise InputError(f"{path}: the stream {_field(eeg, 'name')} has no usable time stamps. Leave it out.")
    rows = np.asarray(eeg["time_series"]).T
    names = given_names(study, path, _channel_names(eeg, len(rows)))
    picks = pick_channels(study, path, names, [True] * len(names))

    markers = [stream for stream in streams if stream is not eeg and _is_markers(stream)]
    named = [stream for stream in markers if fold(_field(stream, "name")) == fold(study.trigger or "")]
    events = [_marker_events(study, stream, clock) for stream in (named if study.trigger else markers)]
    if not named:
        triggers = pick_triggers(study, path, names, [False] * len(names))
        events += [trigger_events(study, f"channel {names[i]}", rows[i]) for i in triggers]
    rate = float(_field(eeg, "nominal_srate") or 0) or round(clock.rate)
    return Recording(
        path,
        rows[None, picks].astype(np.float64),
        rate,
        [names[i] for i in picks],
        events,
        others(names, picks),
        gaps=clock.gaps.tolist(),
        clock=clock,
    )


def _field(stream: Stream, name: str) -> str:
    return (stream["info"].get(name) or [None])[0] or ""


def _is_markers(stream: Stream) -> bool:
    return (
        _field(stream, "channel_format") == "string"
        or "marker" in fold(_field(stream, "type"))
        or (not float(_field(stream, "nominal_srate") or 0) and fold(_field(stream, "type")) != "eeg")
    )


def _eeg_stream(study: Study, path: Path, streams: list[Stream]) -> Stream:
    signals = [stream for stream in streams if not _is_markers(stream)]
    names = [_field(stream, "name") for stream in signals]
    if not signals:
        raise InputError(f"{path} has no stream of samples. Check that the amplifier's was recorded.")
    if study.stream is not None:
        return signals[find_name(path, "stream", study.stream, names)]
    candidates = [stream for stream in signals if fold(_field(stream, "type")) == "eeg"] or signals
    if len(candidates) > 1:
        raise InputError(f"{path} has the streams {listing(names)}. Name the EEG's as `stream` in the study.")
    return candidates[0]


def _channel_names(stream: Stream, count: int) -> list[str]:
    with contextlib.suppress(LookupError, TypeError):  # the description is optional, at every level
        names = [channel["label"][0] for channel in stream["info"]["desc"][0]["channels"][0]["channel"]]
        if len(names) == count and all(names):
            return names
    return [str(i + 1) for i in range(count)]


def _marker_events(study: Study, stream: Stream, clock: Clock) -> Events:
    source, samples = f"stream {_field(stream, 'name')}", clock.samples(np.asarray(stream["time_stamps"]))
    if _field(stream, "channel_format") != "string" and float(_field(stream, "nominal_srate") or 0):
        sampled = trigger_events(study, source, np.asarray(stream["time_series"])[:, 0])
        return Events(source, samples[sampled.sample], sampled.code)
    return Events(source, samples, [str(values[0]) for values in stream["time_series"]])
