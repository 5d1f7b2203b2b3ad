"""Prepared data and run folders as release 0.1.0 wrote them."""

import json
from pathlib import Path
from unittest import mock

import pandas as pd
from tensorflow_datasets.core import writer

from ssvep_jax.data_builders import cache
from ssvep_jax.data_builders.nakanishi import Nakanishi

_FIRST_FIELDS = ("fingerprint", "num_trials", "num_samples", "duration", "notes")


class _FirstWriter(writer.ExampleWriter):
    """Loses the rows that TFDS 4.9.10 loses of an iterator, whichever version is installed."""

    def write(self, path, examples):
        rows = list(examples)
        lossy = self.file_format.value == "parquet"
        return super().write(path, rows[:100] + rows[200:300] if lossy else rows)


def prepare_as_first_release(options, file_format):
    with mock.patch.object(Nakanishi, "_example_writer", lambda self: _FirstWriter(self.info.file_format)):
        builder = Nakanishi(**options, file_format=file_format, progress=False)
        builder.download_and_prepare()
    path = Path(builder.data_dir) / cache.MANIFEST
    manifest = json.loads(path.read_text()) | {"format_version": 1}
    del manifest["reader_version"]
    for number, entry in manifest["subjects"].items():
        manifest["subjects"][number] = {field: entry[field] for field in _FIRST_FIELDS}
    path.write_text(json.dumps(manifest))
    return cache.Prepared.from_folder(path.parent)


def date_back(run, keep=None):
    """Makes a run folder the first release's, with the rows of the trials numbered `keep` alone."""
    provenance = json.loads((run / "provenance.json").read_text())
    del provenance["readers"]
    provenance["versions"]["ssvep_jax"] = "0.1.0"
    (run / "provenance.json").write_text(json.dumps(provenance))
    if keep is not None:
        rows = pd.read_csv(run / "predictions.csv")
        rows[rows["trial"].isin(keep)].to_csv(run / "predictions.csv", index=False)
        (run / "scores.npy").unlink()
        results = json.loads((run / "results.json").read_text())
        del results["rows"]
        (run / "results.json").write_text(json.dumps(results))
