"""Opening a decoder from a folder."""

import warnings
from pathlib import Path

from ssvep_jax import files
from ssvep_jax.data.loading import PathLike
from ssvep_jax.decoding.decoder import FORMAT_VERSION, Decoder, from_json
from ssvep_jax.decoding.folds import load_fold
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.soundness import doubt
from ssvep_jax.training.checkpoints import load_tree


def load_decoder(
    folder: PathLike,
    *,
    subject: int | str | None = None,
    block: int | None = None,
    source: PathLike | None = None,
    test_source: PathLike | None = None,
    data_dir: PathLike | None = None,
) -> Decoder:
    """Opens a saved decoder, the one that a run has exported, or the model of one fold of a run.

    A fold of a network is read from the run's checkpoints. Other methods fit in moments, so a run does not
    keep them: their fold is fitted again from the run's data.

    Args:
        folder: A decoder's folder, or a finished run's.
        subject: With `block`, picks the model that decoded those rows of the run's predictions.csv.
        block: May be left out where one model decoded all of the subject's blocks.
        source: Where the run's data are, if they have moved since.
        test_source: The same for the second data set of a cross-data-set run.
        data_dir: The same for the TFDS cache.
    """
    folder = Path(folder).expanduser()
    if subject is not None or block is not None:
        moved = {"source": source, "test_source": test_source, "data_dir": data_dir}
        _warn_of_doubt(folder)
        return load_fold(folder, subject, block, {name: path for name, path in moved.items() if path})
    if (folder / "decoder" / "decoder.json").is_file():
        folder = folder / "decoder"
    if not (folder / "decoder.json").is_file():
        raise InputError(
            f"{folder} holds no decoder. Make one with `ssvep calibrate` or `ssvep train --export`"
            + ", or open a fold of this run with subject= and block=" * (folder / "results.json").is_file()
            + "."
        )
    if folder.name == "decoder":
        _warn_of_doubt(folder.parent)
    content = files.read_versioned_json(folder / "decoder.json", FORMAT_VERSION)
    try:
        return from_json(content, load_tree(folder / "weights"))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder / 'decoder.json'} is damaged ({error!r}). Restore it from a copy."
        ) from error


def _warn_of_doubt(run: Path) -> None:
    if reason := doubt(run):
        warnings.warn(f"{reason} This decoder comes from that run.", stacklevel=3)
