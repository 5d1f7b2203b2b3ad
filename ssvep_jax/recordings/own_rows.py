"""Which rows of one table for several recordings are about one of them."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from ssvep_jax.errors import InputError
from ssvep_jax.recordings.locate import common_stem
from ssvep_jax.recordings.names import event_code, fold, plain
from ssvep_jax.recordings.study import Study
from ssvep_jax.recordings.table import Table

_FILE_TITLE = re.compile(r"(eeg|data)?(file|recording|path)(name|path|id)?|name")
_PLACE_TITLE = re.compile(r"(subject|subj|sub|participant|session|ses|run|block)(id|no|number)?")
# What may stand before a number in a path, by how the column's title starts.
_PREFIXES = {"ses": "session|sess|ses", "run": "run|r", "blo": "block|blk|b"}
_SUBJECT_PREFIXES = "subject|subj|sub|participant|s|p"


def about_recordings(table: Table, column: int, recording: Path) -> bool:
    """Whether a column's title or its cells suggest that it says which recording a row is about."""
    return _names_files(table, column, recording) or bool(_PLACE_TITLE.fullmatch(plain(table.names[column])))


def own_rows(study: Study, table: Table, columns: list[int], timing: int | None, recording: Path) -> Table:
    """The rows whose `columns` all fit the recording's path. `timing` is the column of times."""
    path = fold(study.short_path(recording))
    own, unmatched = np.ones(len(table.cells), bool), []
    in_order = timing is not None and not (np.diff(table.numbers(timing)) < 0).any()
    for column in columns:
        cells = table.texts(column)
        if _names_files(table, column, recording):
            fitting = _same_files(set(cells), recording, path)
        elif in_order and np.count_nonzero(cells[1:] != cells[:-1]) == len(set(cells)) - 1 > 0:
            continue  # these follow each other in time, as the blocks within one recording do
        else:
            fitting = _same_places(plain(table.names[column]), set(cells), path)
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


def _names_files(table: Table, column: int, recording: Path) -> bool:
    if _FILE_TITLE.fullmatch(plain(table.names[column])):
        return True
    return any(fold(cell).endswith(fold(recording.suffix)) for cell in set(table.texts(column)))


def _same_files(cells: set[str], recording: Path, path: str) -> set[str] | None:
    """The cells that name the recording; None if they name no recordings at all, but pictures, say."""
    suffix = fold(recording.suffix)
    spellings = [f"/{one}" for one in (path, path.removesuffix(suffix), fold(common_stem(recording)))]
    paths = {cell: "/" + fold(cell).replace("\\", "/").removeprefix("./") for cell in cells if cell}
    # Either path may have more folders than the other.
    found = {
        cell for cell, own in paths.items() if any(own.endswith(s) or s.endswith(own) for s in spellings)
    }
    beside = {other.stem for other in recording.parent.iterdir() if fold(other.suffix) == suffix}
    return found if found or cells & beside or any(own.endswith(suffix) for own in paths.values()) else None


def _same_places(title: str, cells: set[str], path: str) -> set[str] | None:
    """The cells that are the path's subject, session, run or block; None if the path does not tell."""
    prefixes = _PREFIXES.get(title[:3], _SUBJECT_PREFIXES)
    numbers = {event_code(digits) for digits in re.findall(rf"(?<![a-z])(?:{prefixes})[-_]?(\d+)", path)}

    def fits(cell: str) -> bool:
        if event_code(cell).isdecimal():
            return event_code(cell) in numbers
        return bool(cell and re.search(rf"(?<![^\W_]){re.escape(fold(cell))}(?![^\W_])", path))

    found = set(filter(fits, cells))
    return found if found or (numbers and len(cells) > 1) else None
