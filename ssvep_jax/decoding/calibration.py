"""Making a decoder for one user, from their trials."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from ssvep_jax.data import Description, Trials, Windows
from ssvep_jax.data.mains import is_unsettled, mains_of, with_mains
from ssvep_jax.data.matching import at_rate, labels_of, matching_labels
from ssvep_jax.data.trials import REST
from ssvep_jax.decoding.conforming import channel_order, check_rate
from ssvep_jax.decoding.decoder import Decoder, fit_decoder, has_learnt_from
from ssvep_jax.decoding.idling import set_threshold
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import NO_WINDOWS, Split, leave_one_block_out
from ssvep_jax.evaluation.record import Record
from ssvep_jax.methods.base import Workspace, is_adaptive, learns
from ssvep_jax.methods.evaluate import evaluate
from ssvep_jax.methods.pipeline import Pipeline
from ssvep_jax.methods.tempered import Tempered
from ssvep_jax.settings.checks import check_config
from ssvep_jax.settings.fields import as_plain, override
from ssvep_jax.training import Resources

_log = logging.getLogger(__name__)


class Calibration(NamedTuple):
    decoder: Decoder  # fitted on all the trials
    cross_validation: Record | None  # leaving one block out; None if not asked for, or with too few blocks


def calibrate(
    start: Decoder | ConfigDict,
    trials: Trials,
    *,
    overrides: Mapping[str, Any] | None = None,
    cross_validate: bool = True,
    resources: Resources | None = None,
    probabilities: bool = False,
    false_per_minute: float | None = None,
) -> Calibration:
    """Fits a decoder to one user's trials.

    Args:
        start: A config to fit from scratch, or a decoder to adapt. A network's weights are fine-tuned;
            other methods are fitted anew with the decoder's settings.
        trials: One subject's. For a decoder, channels are matched by name, classes by frequency, and the
            rate is resampled.
        overrides: Config values by dotted field. A decoder accepts `seed`, `preprocessing.mains`, which is
            otherwise detected anew, and those under `fine_tuning`.
        cross_validate: Whether to estimate the accuracy too.
        resources: Chunk size and progress bars.
        probabilities: Whether to calibrate a method's scores as probabilities, on held-out trials, if they
            are not so already. `stop_at` does this by itself.
        false_per_minute: Sets the threshold of `Stream(select=True)` for this many false selections in a
            minute of rest. Trials of a rest class then serve that threshold, and are no class of the decoder.
    """
    subjects = np.unique(trials.subject)
    if len(subjects) != 1:
        raise InputError(
            f"Calibration takes one subject's trials, and these are of {len(subjects)}. Choose one."
        )
    overrides, earlier, rest = overrides or {}, None, None
    if false_per_minute is not None:
        resting = np.array(trials.description.frequencies) == REST
        rest, trials = (
            trials.with_classes(np.flatnonzero(resting).tolist()),
            trials.with_classes(np.flatnonzero(~resting).tolist()),
        )
    for field in overrides.keys() & {"protocol", "calibration_blocks", "subjects", "test_subjects"}:
        raise InputError(
            f"Calibration uses all the trials that it is given, so {field} has no effect. Drop it."
        )
    if isinstance(start, Decoder):
        for field in overrides:
            if field not in ("seed", "preprocessing.mains") and not field.startswith("fine_tuning."):
                raise InputError(
                    f"{field} is fixed in a saved decoder. "
                    "Change only seed, preprocessing.mains and fine_tuning fields."
                )
        trials = _like(start.description, trials)
        earlier = start if start.config["method"] == "network" else None
        probabilities |= isinstance(start._pipeline.method, Tempered)
        # This room may hum otherwise.
        config = override(ConfigDict(with_mains(start.config, None)), overrides)
    else:
        config = override(start, overrides)
        check_config(as_plain(config))
        trials = trials.with_classes(labels_of(trials.description, config.frequencies))
    config.update(protocol="leave_one_block_out", test_dataset="", calibration_blocks=None)

    pipeline = Pipeline.build(config, trials.description)
    if is_unsettled(pipeline.config):
        known = start.config["preprocessing"]["mains"] if isinstance(start, Decoder) else None
        mains = mains_of([(trials, pipeline.preprocessing)]) or known or 0.0
        pipeline = Pipeline.build(with_mains(pipeline.config, mains), trials.description)
    if probabilities:
        pipeline = pipeline.with_probabilities()
    windows = pipeline.preprocessing.windows(trials)
    workspace = Workspace(resources=resources or Resources())
    everything = np.arange(len(windows))
    # Only networks and adaptive methods treat a user's own trials otherwise than a pool.
    own = everything if config.method == "network" or is_adaptive(pipeline.method) else NO_WINDOWS
    split = Split("the calibrated decoder", NO_WINDOWS, own, everything, "of all the data")
    decoder = fit_decoder(pipeline, windows, split, workspace, earlier)
    if false_per_minute is not None and rest is not None:
        selection = set_threshold(decoder, trials, rest, windows, split, workspace, earlier, false_per_minute)
        decoder = dataclasses.replace(decoder, selection=selection)
    return Calibration(
        decoder, _cross_validate(pipeline, windows, workspace, earlier) if cross_validate else None
    )


def blank_decoder(config: ConfigDict, description: Description) -> Decoder:
    """A decoder that has seen no trials, for a method that needs none, such as `self_calibrating` or `fbcca`.

    Args:
        config: From `ssvep_jax.settings.load_config`. If it cleans the EEG, it must give the mains frequency.
        description: The rate, channels and classes of the EEG to come.
    """
    check_config(as_plain(config))
    pipeline = Pipeline.build(config, description.with_classes(labels_of(description, config.frequencies)))
    if learns(pipeline.method) and not is_adaptive(pipeline.method):
        raise InputError(f"{config.name} needs labelled trials. Calibrate it, or use self_calibrating.")
    if is_unsettled(pipeline.config):
        raise InputError(
            "Hum cannot be detected without trials. Set preprocessing.mains to 50 or 60, or 0 for none."
        )
    no_eeg = np.zeros((0, *pipeline.preprocessing.window_shape), np.float32)
    none = NO_WINDOWS
    windows = Windows(no_eeg, none, none, none, none, none, none, pipeline.description)
    return fit_decoder(pipeline, windows, Split("the decoder", none, none, none, ""), Workspace())


def _cross_validate(
    pipeline: Pipeline, windows: Windows, workspace: Workspace, earlier: Decoder | None
) -> Record | None:
    if earlier and has_learnt_from(earlier, windows):
        _log.warning("Warning: the decoder has already learnt from these trials, so they cannot test it.")
        return None
    pretrained = earlier.state if earlier else None
    try:
        splits = list(leave_one_block_out(windows, None))
        return evaluate(pipeline.method, windows, splits, [pipeline.config], workspace, pretrained)[0]
    except InputError as error:  # there are enough trials for the decoder, but not with a block left out
        _log.warning("Warning: the accuracy could not be cross-validated. With a block left out: %s", error)
        return None


def _like(wanted: Description, trials: Trials) -> Trials:
    """The trials in a decoder's channels, rate and classes, keeping the user's own latency and keys."""
    found = trials.description
    channel_order(wanted, found.channels, len(found.channels))
    check_rate(wanted, found.rate)
    labels = matching_labels(found, wanted)
    if missing := [f"{f:g}" for f, label in zip(wanted.frequencies, labels, strict=True) if label is None]:
        raise InputError(
            f"The decoder has classes at {', '.join(missing)} Hz, which these trials lack. "
            "Record those too, or fit from scratch with --config."
        )
    if len(labels) < found.num_classes:
        _log.warning(
            "Warning: %d classes that the decoder lacks are left out.", found.num_classes - len(labels)
        )
    kept = trials.with_channels(wanted.channels).with_classes(
        [label for label in labels if label is not None]
    )
    kept = at_rate(kept, wanted.rate)
    # The filter bank follows from the frequencies, so they must be the decoder's to the last digit.
    return dataclasses.replace(
        kept, description=dataclasses.replace(kept.description, frequencies=wanted.frequencies)
    )
