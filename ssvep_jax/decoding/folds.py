"""The model of each fold of a run: folds.json says which checkpoint holds it, or where its data are."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ssvep_jax import files
from ssvep_jax.data.windows import Windows
from ssvep_jax.decoding.decoder import FORMAT_VERSION, Decoder, fit_decoder, from_json, with_state
from ssvep_jax.errors import InputError, unknown
from ssvep_jax.evaluation.record import Record, read_record
from ssvep_jax.evaluation.soundness import read_provenance
from ssvep_jax.methods.base import Workspace
from ssvep_jax.methods.inputs import Inputs, splits_of
from ssvep_jax.methods.pipeline import Pipeline
from ssvep_jax.training.checkpoints import Checkpoints


def write_folds(
    run: Path, workdir: Path, inputs: Inputs, pipeline: Pipeline, windows: Windows, record: Record
) -> None:
    """`workdir` holds the checkpoints: it is the run's own folder, or its sweep's."""
    content: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "data": {
            name: str(Path(path).expanduser().resolve()) for name, path in inputs.locations.items() if path
        },
        "checkpoints": Path(os.path.relpath(workdir / "checkpoints", run)).as_posix(),
        "folds": [
            {"subject": subject, "block": block, "checkpoint": identity}
            for (subject, block), identity in sorted(record.checkpoints.items())
        ],
    }
    if record.checkpoints:
        pipeline = _as_tested(dataclasses.replace(pipeline, config=dict(record.config)), windows)
        content["decoder"] = with_state(pipeline, {}, windows, np.arange(len(windows)))._to_json()
    files.write_json(run / "folds.json", content)


def load_fold(run: Path, subject: int | str | None, block: int | None, moved: Mapping[str, Any]) -> Decoder:
    record = read_record(run)
    name, blocks = _rows_meant(record, subject, block)
    # A run of version 1 has no such file.
    in_sweep = (run.parent.parent / "sweep.json").is_file()
    content: dict[str, Any] = {"data": {}, "checkpoints": "../../" * in_sweep + "checkpoints", "folds": []}
    if (run / "folds.json").is_file():
        content = files.read_versioned_json(run / "folds.json", FORMAT_VERSION)
    checkpoints = Checkpoints((run / content["checkpoints"]).resolve())
    return _from_checkpoint(content, checkpoints, name, blocks) or _fitted_again(
        run, record, Inputs(**{**content["data"], **moved}), checkpoints, name, blocks
    )


def _rows_meant(record: Record, subject: int | str | None, block: int | None) -> tuple[str, set[int]]:
    """The subject's name, and the blocks whose one model is wanted."""
    rows = record.predictions
    names = list(rows["subject"].unique())
    if subject is None and len(names) > 1:
        raise InputError(f"The run has {len(names)} subjects. Give subject= as well.")
    name = names[0] if subject is None else str(subject)
    if name not in names:
        raise unknown("subject", name, names)
    blocks = set(rows["block"][rows["subject"] == name].tolist())
    if block is not None and block not in blocks:
        raise InputError(f"Subject {name} was not tested on block {block}. Choose from {sorted(blocks)}.")
    return name, blocks if block is None else {block}


def _from_checkpoint(
    content: Mapping[str, Any], checkpoints: Checkpoints, name: str, blocks: set[int]
) -> Decoder | None:
    found = {f["checkpoint"] for f in content["folds"] if f["subject"] == name and f["block"] in blocks}
    if len(found) > 1:
        raise _several_models(name)
    return (
        from_json(content["decoder"], checkpoints.load_trained(found.pop())["variables"]) if found else None
    )


def _fitted_again(
    run: Path, record: Record, inputs: Inputs, checkpoints: Checkpoints, name: str, blocks: set[int]
) -> Decoder:
    """Networks find their finished checkpoints on the way, so nothing trains."""
    if not (provenance := read_provenance(run)):
        raise InputError(f"{run} mixes the models of several points. Open the point that sweep.json names.")
    if (
        not any(inputs.locations.values())
        and record.config["dataset"] != "simulated"
        and not (run / "folds.json").exists()
    ):
        raise InputError(
            f"{run} does not say where its data are. Give source=, or if they were downloaded, "
            "the TFDS cache as data_dir=."
        )
    try:
        experiment = inputs.set_up(record.config)
        fingerprint = inputs.data_fingerprint(experiment)
    except InputError as error:
        raise InputError(
            f"A fold of {run} is made from its data. {error} If they have moved, give source=."
        ) from error
    if fingerprint != provenance["data"]:
        raise InputError(f"The data differ from those of the run in {run}. Give source= for the same files.")
    windows = inputs.windows(experiment)
    splits = [
        split
        for split in splits_of(experiment, windows)
        if windows.description.subject_name(windows.subject[split.test[0]]) == name
        and blocks.intersection(windows.block[split.test].tolist())
    ]
    if len(splits) > 1:
        raise _several_models(name)
    workspace = Workspace(checkpoints, inputs.windows_fingerprint(experiment))
    decoder = fit_decoder(experiment.pipeline, windows, splits[0], workspace)
    return dataclasses.replace(decoder, _pipeline=_as_tested(experiment.pipeline, windows))


def _as_tested(pipeline: Pipeline, windows: Windows) -> Pipeline:
    """The second data set of a cross-data-set run is cut at its own latency."""
    if not windows.held_out.any():
        return pipeline
    timing = {field: getattr(windows.description, field) for field in ("onset", "latency", "duration")}
    return Pipeline.build(pipeline.config, dataclasses.replace(pipeline.description, **timing))


def _several_models(name: str) -> InputError:
    return InputError(f"Subject {name} has a model for each block. Give block= as well.")
