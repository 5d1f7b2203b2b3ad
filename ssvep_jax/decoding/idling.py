"""Measuring what a decoder's scores do while its user looks elsewhere, to set the threshold of selections."""

import numpy as np

from ssvep_jax.data import Trials, Windows
from ssvep_jax.data.matching import at_rate
from ssvep_jax.data.trials import to_samples
from ssvep_jax.decoding.decoder import Decoder, fit_decoder
from ssvep_jax.decoding.selection import STEP, Selection, fit_selection
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.methods.base import Workspace, learns
from ssvep_jax.methods.tempered import gives_probabilities, inner_folds

_FOLDS = 3


def set_threshold(
    decoder: Decoder,
    trials: Trials,
    rest: Trials,
    windows: Windows,
    split: Split,
    workspace: Workspace,
    earlier: Decoder | None,
    false_per_minute: float,
) -> Selection:
    """For a decoder that was fitted to `split` of the `windows` of `trials`, and has never seen `rest`."""
    pipeline = decoder._pipeline
    if decoder.phase_locked or decoder.config["stop_at"] is not None:
        raise InputError(
            f"false_per_minute is for a stream that runs free, which this {decoder.config['name']} cannot: "
            "it needs each flicker's onset. Use fbcca with a window of about 2 s, and no stop_at."
        )
    parts = [(decoder, at_rate(rest, decoder.description.rate))] if len(rest) else [(decoder, trials)]
    if not len(rest) and learns(pipeline.method):  # it would know its own trials too well
        parts = [
            (
                fit_decoder(pipeline, windows, fold, workspace, earlier),
                trials[np.unique(windows.trial[fold.test])],
            )
            for fold in inner_folds(windows, split, _FOLDS)
        ]
    scores = [own for scorer, part in parts for own in _sliding_scores(scorer, part)]
    labels = np.full(len(rest), -1) if len(rest) else np.concatenate([part.label for _, part in parts])
    odds = gives_probabilities(pipeline.method)
    return fit_selection(scores, labels, decoder.config["window"], false_per_minute, odds)


def _sliding_scores(decoder: Decoder, trials: Trials) -> np.ndarray:
    """`[trial, window, class]` over the whole of each trial."""
    about, pipeline = trials.description, decoder._pipeline
    first = about.onset + decoder.window_start
    end = min(about.onset + to_samples(about.latency + about.duration, about.rate), trials.eeg.shape[-1])
    starts = np.arange(first, max(end - decoder.window_samples, first) + 1, to_samples(STEP, about.rate))
    eeg = trials.with_channels(decoder.description.channels).eeg
    return np.stack(
        [
            pipeline.method.score(decoder.state, pipeline.preprocessing(trial[None], starts)[0])
            for trial in eeg
        ]
    )
