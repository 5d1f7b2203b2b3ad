"""Events from triggers and from events files, and the choice among a recording's sources of them."""

import collections
import dataclasses
from pathlib import Path

import numpy as np

from ssvep_jax.errors import InputError
from ssvep_jax.recordings.locate import common_stem, events_files
from ssvep_jax.recordings.names import event_code, listing, plain
from ssvep_jax.recordings.recording import Events, Recording, import_extra
from ssvep_jax.recordings.study import Study
from ssvep_jax.recordings.table import Table, read_table

_TIME_TITLES = ("onset", "time", "seconds", "timestamp", "timestamps", "sample", "samples")
_CODE_TITLES = (
    *("value", "code", "event", "eventid", "eventcode", "marker", "trigger", "label", "class", "target"),
    *("trialtype", "type", "description", "frequency"),
)


def trigger_events(study: Study, source: str, levels: np.ndarray) -> Events:
    """An event wherever `levels[time]` takes a new value, so pulses and held levels give the same.

    Zero is the idle level, unless the study lists it as an event.
    """
    if levels.dtype.kind == "f":
        levels = np.where(np.isnan(levels), -np.inf, levels)  # an empty cell; NaN would differ from itself
    changes = np.flatnonzero(np.r_[True, levels[1:] != levels[:-1]])
    idle = {"", "-inf", "0"} - set(study.label_by_code)
    values, which = np.unique(levels[changes], return_inverse=True)
    starts = changes[np.array([event_code(value) not in idle for value in values])[which]]
    return Events(source, starts, [str(value) for value in levels[starts]])


def looks_like_trigger(values: np.ndarray) -> bool:
    """Whether a row without a name holds whole numbers that seldom change."""
    values = np.nan_to_num(values.astype(float))
    return 0 < int(np.count_nonzero(np.diff(values))) < len(values) / 10 and not (values % 1).any()


def choose_events(study: Study, recording: Recording) -> Events:
    """The source with the most of the study's codes, then with the fewest others; an events file on a tie."""
    sources = list(recording.events) if study.events_file is None else []
    if study.trigger is None:
        beside = [_read_events_file(path, recording) for path in events_files(study, recording.path)]
        sources = [events for columns in beside for events in columns] + sources
    sources = [events for events in sources if len(events.code)]
    if not sources:
        raise InputError(
            f"{recording.path} has no events. Say where they are in the study, with `trigger` (a channel or "
            "column), `events_file`, or for epochs `labels`."
        )

    def fit(events: Events) -> tuple[int, int]:
        codes = {study.codebook.code_of(code) for code in set(events.code)}
        return len(codes & study.label_by_code.keys()), -len(codes - study.label_by_code.keys())

    events = max(sources, key=fit)
    if not fit(events)[0]:
        found = "; ".join(f"{tally(list(events.code))} in {events.source}" for events in sources[:4])
        raise InputError(f"{recording.path} has none of the study's events, but {found}. Correct [events].")
    if events.segment is None:
        order = np.argsort(events.sample, kind="stable")
        events = Events(events.source, events.sample[order], [events.code[i] for i in order])
    return events if study.onset is None else _move_to_onsets(study, recording.path, events)


def tally(codes: list[str]) -> str:
    """Such as "1 (8 times), 5 (once)"."""
    counts: collections.Counter[str] = collections.Counter()
    for code, count in collections.Counter(codes).items():
        counts[event_code(code) if event_code(code).isdigit() else code] += count
    return listing([f"{code[:24]} ({'once' if n == 1 else f'{n} times'})" for code, n in counts.items()])


def _move_to_onsets(study: Study, path: Path, events: Events) -> Events:
    """Moves each class's event to the `onset` event that follows it, unless another class is first."""
    codes = np.array([study.codebook.code_of(code) for code in events.code])
    is_onset = codes == study.codebook.code_of(study.onset)
    if not is_onset.any():
        raise InputError(
            f"{path} has no event {study.onset} in {events.source}, but {tally(list(events.code))}. "
            "Correct `onset` in the study."
        )
    cues = np.flatnonzero(np.isin(codes, list(study.label_by_code)))
    onsets = np.r_[events.sample[is_onset], np.inf]
    following = onsets[np.searchsorted(onsets, events.sample[cues])]
    sample = events.sample.astype(float)
    followed = following < np.r_[sample[cues[1:]], np.inf]
    sample[cues[followed]] = following[followed]
    kept = np.flatnonzero(~is_onset)
    return dataclasses.replace(
        events,
        sample=sample[kept],
        code=[events.code[i] for i in kept],
        without_onset=frozenset(np.searchsorted(kept, cues[~followed]).tolist()),
    )


def _read_events_file(path: Path, recording: Recording) -> list[Events]:
    if not path.is_file():
        raise InputError(f"There is no events file {path}. Correct `events_file` in the study.")
    ending = path.name.removeprefix(common_stem(recording.path))
    name = ending if ending == path.name else f"*{ending}"  # the same for all files, which keeps notes short
    if path.suffix.lower() == ".fif":
        rows = _read_fif_events(path)
        return [Events(name, rows[:, 0] - recording.first_sample, [str(code) for code in rows[:, 2]])]
    table = read_table(path)
    titles = [plain(name) for name in table.names]
    if recording.epoched:
        sample, timing = np.zeros(len(table.cells)), None
        if len(sample) != len(recording.signal):
            raise InputError(
                f"{path} has {len(sample)} rows for {len(recording.signal)} epochs. Give one each."
            )
    elif not table.has_header and len(titles) in (3, 4) and _is_from_mne(table):
        return [Events(name, table.numbers(0) - recording.first_sample, list(table.texts(len(titles) - 1)))]
    else:
        timing = next((titles.index(title) for title in _TIME_TITLES if title in titles), None)
        if timing is None:
            raise InputError(
                f"{path} has no column of times among {listing(table.names)}. Give it a header with `onset` "
                "(seconds from the start) or `sample` (from 0), and `value` (the event's code)."
            )
        sample = _event_samples(table, timing, recording)
    columns = [i for i, title in enumerate(titles) if title in _CODE_TITLES]
    rest = [i for i, title in enumerate(titles) if i != timing and title not in ("duration", *_TIME_TITLES)]
    if not columns and len(rest) != 1:
        raise InputError(f"{path} has no clear column of event codes. Give that column the title `value`.")
    segment = np.arange(len(sample)) if recording.epoched else None
    return [
        Events(f"column {table.names[i]} of {name}", sample, [c or "n/a" for c in table.texts(i)], segment)
        for i in columns or rest
    ]


def _read_fif_events(path: Path) -> np.ndarray:
    mne = import_extra("mne", path)
    try:
        return mne.read_events(path, verbose="error")
    except Exception as error:  # MNE raises all kinds on a broken file
        raise InputError(
            f"Cannot read events from {path} ({type(error).__name__}). Save it again."
        ) from error


def _is_from_mne(table: Table) -> bool:
    """Whether rows are "sample, previous value, value", perhaps with the seconds after the sample."""
    return (
        all(map(table.is_numeric, range(len(table.names))))
        and not (table.numbers(0) % 1).any()
        and (table.path.suffix.lower() in (".eve", ".txt"))
    )


def _event_samples(table: Table, column: int, recording: Recording) -> np.ndarray:
    values, title = table.numbers(column), plain(table.names[column])
    in_samples = title.startswith("sample")
    if (unusable := ~np.isfinite(values) | (in_samples & (values != np.round(values)))).any():
        raise InputError(
            f"{table.path}, line {table.cells.index[unusable][0]}: {table.names[column]} is not a "
            f"{'whole ' if in_samples else ''}number. Correct the line, or remove it."
        )
    if in_samples:
        return values
    clock = recording.clock
    if clock is None:
        return values * recording.rate
    on_its_clock = title != "onset" and clock.times[0] <= np.median(values) <= clock.times[-1]
    return clock.samples(values if on_its_clock else values + clock.times[0])
