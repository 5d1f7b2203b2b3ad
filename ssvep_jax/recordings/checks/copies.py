"""Finds trials that are the same stretch of EEG. A decoder that is tested on one has learnt the other."""

import numpy as np

from ssvep_jax.data.trials import Trials
from ssvep_jax.recordings.checks.spectra import during_flicker, fourier, spread

_CHANNELS = 8
_SECONDS = 8.0  # of all those channels together
_BAND = (3.0, 45.0)  # Hz
_LEAST_CORRELATION = 0.9
_EVIDENCE = 8.0  # standard errors; a study has millions of pairs of trials
_ROWS = 512  # of the matrix of correlations at a time


def fingerprints(trials: Trials) -> np.ndarray:
    """The random ripple of each trial's spectrum, as `[trial, feature]` of length 1, or 0 for a flat trial.

    A copy keeps that ripple in another format or unit, after a filter, and with its events a sample off.
    Other trials share the spectrum's smooth shape and a few peaks, which count for little here.
    """
    channels = spread(np.arange(trials.eeg.shape[1]), _CHANNELS)
    eeg = during_flicker(trials, _SECONDS / len(channels))[:, channels]
    frequencies, coefficients = fourier(eeg, trials.description.rate, _BAND[1])
    level = np.log(np.abs(coefficients[..., frequencies >= _BAND[0]]) + 1e-20)
    ripple = np.tanh(level[..., 2:-2] - (level[..., :-4] + level[..., 4:]) / 2).reshape(len(eeg), -1)
    return ripple / np.maximum(np.linalg.norm(ripple, axis=1, keepdims=True), 1e-20)


def find_copies(prints: np.ndarray) -> list[tuple[int, int]]:
    """Each row of `prints` that repeats an earlier one, as (the first such earlier row, the row)."""
    # Neighbouring features overlap, so that about half of them are independent.
    least = max(_LEAST_CORRELATION, np.tanh(_EVIDENCE / np.sqrt(max(prints.shape[1] / 2, 3))))
    copies = []
    for start in range(0, len(prints), _ROWS):
        alike = np.tril(prints[start : start + _ROWS] @ prints[: start + _ROWS].T > least, start - 1)
        copies += [(int(alike[row].argmax()), start + int(row)) for row in np.flatnonzero(alike.any(axis=1))]
    return copies
