"""The types that a BIDS `_channels.tsv` gives a recording's channels."""

from pathlib import Path

from ssvep_jax.recordings.names import fold
from ssvep_jax.recordings.study import Study
from ssvep_jax.recordings.table import read_table
from ssvep_jax.recordings.text import read_text

_ENDING = "channels.tsv"
_LEVELS = 4  # eeg/, ses-1/, sub-1/ and the data set's own folder


def channels_file(study: Study, recording: Path) -> Path | None:
    """The nearest and most specific one. In BIDS, "task-a_channels.tsv" serves all that have "task-a"."""
    entities = set(recording.name.split(".")[0].split("_"))
    for folder in recording.parents[:_LEVELS]:
        fitting = [p for p in folder.glob(f"*{_ENDING}") if _entities(p) <= entities and _entities(p)]
        if fitting:
            return max(sorted(fitting), key=lambda path: len(_entities(path)))
        if folder == study.path.parent:
            break
    return None


def _entities(path: Path) -> set[str]:
    return set(path.name.split("_")[:-1])


def channel_types(study: Study, recording: Path) -> dict[str, str]:
    """The type of each channel that is declared not to be EEG, both as `fold` writes them."""
    path = channels_file(study, recording)
    if path is None or read_text(path).strip().count("\n") == 0:
        return {}
    table = read_table(path, titles=("name", "type"))
    titles = [fold(title) for title in table.names]
    if not {"name", "type"} <= set(titles):
        return {}
    names, types = ([fold(cell) for cell in table.texts(titles.index(title))] for title in ("name", "type"))
    # A table in which nothing is EEG was written without knowing the types.
    return {
        n: kind for n, kind in zip(names, types, strict=True) if kind not in ("eeg", "") and "eeg" in types
    }
