"""Events that are kept in a file of their own: MNE's, Neuracle's, and tables."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from ssvep_jax.errors import InputError
from ssvep_jax.recordings.formats.edf_plus import read_edf_plus
from ssvep_jax.recordings.locate import common_stem
from ssvep_jax.recordings.names import event_code, fold, listing, plain
from ssvep_jax.recordings.recording import Events, Recording, import_extra
from ssvep_jax.recordings.study import Study
from ssvep_jax.recordings.table import Table, read_table

_TIME_TITLES = ("onset", "time", "seconds", "timestamp", "timestamps", "sample", "samples")
_CODE_TITLES = (
    *("value", "code", "event", "eventid", "eventcode", "marker", "trigger", "label", "class", "target"),
    *("trialtype", "type", "description", "frequency"),
)
_FILE_TITLE = re.compile(r"(eeg|data)?(file|recording|path)(name|path|id)?|name")
# The title of a column that says which recording a row is of, and what precedes that number in a path.
_PLACE_TITLES = {
    re.compile(r"(subject|subj|sub|participant)(id|no|number)?"): "subject|subj|sub|participant|s|p",
    re.compile(r"(session|ses)(id|no|number)?"): "session|sess|ses",
    re.compile(r"run(id|no|number)?"): "run|r",
    re.compile(r"block(id|no|number)?"): "block|blk|b",
}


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
    about_files = [
        i for i, t in enumerate(titles) if any(p.fullmatch(t) for p in (_FILE_TITLE, *_PLACE_TITLES))
    ]
    columns = [i for i, title in enumerate(titles) if title in _CODE_TITLES]
    rest = [i for i, title in enumerate(titles) if title not in ("duration", *_TIME_TITLES)]
    if not columns:
        columns = rest if len(rest) == 1 else [i for i in rest if i not in about_files]
    if study.events_file is not None and "{name}" not in study.events_file:
        table = _own_rows(study, table, [i for i in about_files if i not in columns], timing, recording.path)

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


def _own_rows(study: Study, table: Table, columns: list[int], timing: int | None, recording: Path) -> Table:
    """The rows of a table for several recordings that are about this one."""
    folder = study.path.parent
    place = fold(
        (recording.relative_to(folder) if recording.is_relative_to(folder) else recording).as_posix()
    )
    own, unmatched = np.ones(len(table.cells), bool), []
    for column in columns:
        cells = table.texts(column)
        fitting = _fitting(plain(table.names[column]), set(cells), recording, place)
        if fitting is not None:
            own &= np.isin(cells, list(fitting))
        elif len(set(cells)) > 1:
            unmatched.append(table.names[column])
    if not own.any():
        raise InputError(
            f"{table.path} has no row for {recording}. Add its events, or leave it out of `files`."
        )
    table = dataclasses.replace(table, cells=table.cells[own])
    if unmatched and timing is not None and (np.diff(table.numbers(timing)) < 0).any():
        raise InputError(
            f"{table.path} has the events of several recordings, and its column {unmatched[0]} does not tell "
            f"which are those of {recording.name}. Add a column `file` with each recording's name."
        )
    return table


def _fitting(title: str, cells: set[str], recording: Path, place: str) -> set[str] | None:
    """The cells that name the recording at `place`; None if the column does not tell recordings apart."""
    if _FILE_TITLE.fullmatch(title):
        paths = {cell: fold(cell).replace("\\", "/").removeprefix("./") for cell in cells}
        spellings = (place, place.removesuffix(recording.suffix.casefold()), fold(common_stem(recording)))
        found = {cell for cell, path in paths.items() if any(_same_file(path, one) for one in spellings)}
        suffix = recording.suffix.casefold()
        named = any(
            paths[c].endswith(suffix) or c in {p.stem for p in recording.parent.iterdir()}
            for c in list(cells)[:20]
        )
        return found if found or named else None
    prefixes = next(words for pattern, words in _PLACE_TITLES.items() if pattern.fullmatch(title))
    numbers = {int(n) for n in re.findall(rf"(?<![a-z])(?:{prefixes})[-_]?(\d{{1,9}})", place)}
    found = {
        cell
        for cell in cells
        if (
            event_code(cell) in map(str, numbers)
            if event_code(cell).isdecimal()
            else cell and re.search(rf"(?<![^\W_]){re.escape(fold(cell))}(?![^\W_])", place)
        )
    }
    return found if found or (numbers and len(cells) > 1 and title[:5] != "block") else None


def _same_file(one: str, other: str) -> bool:
    """Whether two paths agree as far as the shorter goes, from the end."""
    return bool(one) and (f"/{one}".endswith(f"/{other}") or f"/{other}".endswith(f"/{one}"))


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
