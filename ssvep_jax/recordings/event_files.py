"""Events that are kept in a file of their own: MNE's, Neuracle's, and tables."""

from pathlib import Path

import numpy as np

from ssvep_jax.errors import InputError
from ssvep_jax.recordings.formats.edf_plus import read_edf_plus
from ssvep_jax.recordings.locate import common_stem
from ssvep_jax.recordings.names import listing, plain
from ssvep_jax.recordings.own_rows import about_recordings, own_rows
from ssvep_jax.recordings.recording import Events, Recording, import_extra
from ssvep_jax.recordings.study import Study
from ssvep_jax.recordings.table import Table, read_table

_TIME_TITLES = ("onset", "time", "seconds", "timestamp", "timestamps", "sample", "samples")
_CODE_TITLES = (
    *("value", "code", "event", "eventid", "eventcode", "marker", "trigger", "label", "class", "target"),
    *("trialtype", "type", "description", "frequency"),
)


def read_events_file(study: Study, path: Path, recording: Recording) -> list[Events]:
    """The recording's events, once for each column that may hold their codes."""
    if not path.is_file():
        raise InputError(f"There is no events file {path}. Correct `events_file` in the study.")
    ending = path.name.removeprefix(common_stem(recording.path))
    name = ending if ending == path.name else f"*{ending}"  # the same for all files, which keeps notes short
    if path.suffix.lower() == ".fif":
        rows = _read_fif_events(path)
        return [Events(name, rows[:, 0] - recording.first_sample, [str(code) for code in rows[:, 2]])]
    if path.suffix.lower() in (".bdf", ".edf"):
        notes = read_edf_plus(path)
        return [Events(name, _from_start(notes.onsets, recording), notes.texts)]
    table = read_table(path)
    if not (recording.epoched or table.has_header) and len(table.names) in (3, 4) and _is_from_mne(table):
        rows, codes = table.numbers(0) - recording.first_sample, table.texts(len(table.names) - 1)
        return [Events(name, rows, list(codes)).on(recording.clock)]
    return _table_events(study, name, table, recording)


def _table_events(study: Study, name: str, table: Table, recording: Recording) -> list[Events]:
    titles = [plain(title) for title in table.names]
    timing = next((titles.index(title) for title in _TIME_TITLES if title in titles), None)
    about_files = [i for i in range(len(titles)) if about_recordings(table, i, recording.path)]
    columns = [i for i, title in enumerate(titles) if title in _CODE_TITLES]
    rest = [i for i, title in enumerate(titles) if title not in ("duration", *_TIME_TITLES)]
    if not columns:
        columns = rest if len(rest) == 1 else [i for i in rest if i not in about_files]
    if study.events_file is not None and "{name}" not in study.events_file:
        table = own_rows(study, table, [i for i in about_files if i not in columns], timing, recording.path)

    if recording.epoched:
        sample = np.zeros(len(table.cells))
        if len(sample) != len(recording.signal):
            raise InputError(
                f"{table.path} has {len(sample)} rows for {len(recording.signal)} epochs. Give one each."
            )
    elif timing is None:
        raise InputError(
            f"{table.path} has no column of times among {listing(table.names)}. Give it a header with "
            "`onset` (seconds from the start) or `sample` (from 0), and `value` (the event's code)."
        )
    else:
        sample = _event_samples(table, timing, recording)
    if len(columns) != 1 and not set(titles) & set(_CODE_TITLES):
        raise InputError(
            f"{table.path} has no clear column of event codes. Give that column the title `value`."
        )
    segment = np.arange(len(sample)) if recording.epoched else None
    return [
        Events(f"column {table.names[i]} of {name}", sample, [c or "n/a" for c in table.texts(i)], segment)
        for i in columns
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
    values, title, clock = table.numbers(column), plain(table.names[column]), recording.clock
    in_samples = title.startswith("sample")
    if (unusable := ~np.isfinite(values) | (in_samples & (values != np.round(values)))).any():
        raise InputError(
            f"{table.path}, line {table.cells.index[unusable][0]}: {table.names[column]} is not a "
            f"{'whole ' if in_samples else ''}number. Correct the line, or remove it."
        )
    if in_samples:
        return values if clock is None else clock.sample_of_row(values)
    if clock is not None and title != "onset" and clock.times[0] <= np.median(values) <= clock.times[-1]:
        return clock.samples(values)
    return _from_start(values, recording)


def _from_start(seconds: np.ndarray, recording: Recording) -> np.ndarray:
    clock = recording.clock
    return seconds * recording.rate if clock is None else clock.samples(seconds + clock.times[0])
