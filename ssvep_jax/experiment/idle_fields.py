"""Config fields that have no effect under the rest of a config. Sweeping one would repeat the same run."""

from collections.abc import Mapping, Sequence
from typing import Any

from ssvep_jax.data.preprocessing import filters_trials
from ssvep_jax.errors import InputError
from ssvep_jax.methods.architecture import build_model
from ssvep_jax.methods.pipeline import Pipeline
from ssvep_jax.settings.fields import flatten
from ssvep_jax.training import Network


def refuse_idle_axes(grid: Mapping[str, Sequence[Any]], pipelines: Sequence[Pipeline]) -> None:
    """Refuses an axis that every point of a sweep either lacks or ignores."""
    for field in (field for field, values in grid.items() if len(values) > 1):
        reasons = [why_idle(p, field) for p in pipelines if field in flatten(p.config)]
        if reasons and all(reasons):
            raise InputError(
                f"Sweeping {field} would give the same result each time: {reasons[0]}. Drop that axis."
            )


def why_idle(pipeline: Pipeline, field: str) -> str:
    """Why the field has no effect; empty if it has one."""
    config, settings = pipeline.config, pipeline.config["preprocessing"]
    group, _, key = field.rpartition(".")
    if field in ("preprocessing.bands", "preprocessing.bank_on") and settings["bank"] == "none":
        return "there is no filter bank"
    if field == "preprocessing.look_ahead" and not filters_trials(settings):
        return "no filter comes before the window is cut"
    if field in ("options.a", "options.b") and (settings["bank"] == "none" or settings["bands"] == 1):
        return "it weighs the bands, and there is only one"
    if field == "preprocessing.slide" and settings["stride"]:
        return "preprocessing.stride sets the windows"
    if field == "normalise" and config["whiten"]:
        return "whiten sets the scale"
    return _why_idle_in_stage(pipeline, group, key) if group in ("training", "fine_tuning") else ""


def _why_idle_in_stage(pipeline: Pipeline, stage: str, key: str) -> str:
    config = pipeline.config
    blocks = config["calibration_blocks"]
    calibrates = (
        config["protocol"] in ("leave_one_block_out", "inner_validation", "new_user")
        if blocks is None
        else blocks > 0
    )
    if stage == "fine_tuning" and (config["stages"] == "global" or not calibrates):
        return f"with stages={config['stages']} and protocol={config['protocol']} nothing is fine-tuned"
    if stage == "training" and config["stages"] == "subject" and calibrates:
        return "with stages=subject only fine_tuning is used"
    if key in ("overfit_patience", "validation_fraction") and not config[stage]["patience"]:
        return f"{stage}.patience is 0"
    if key == "last_batch" and not config[stage]["batch_size"]:
        return f"{stage}.batch_size is 0"
    if key == "dropout" and not _takes_dropout(pipeline):
        return f"{config['model']['name']} has no dropout"
    return ""


def _takes_dropout(pipeline: Pipeline) -> bool:
    return Network(build_model(pipeline.config, pipeline.description.num_classes)).takes_dropout
