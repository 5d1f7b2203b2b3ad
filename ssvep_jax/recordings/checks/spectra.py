"""The spectra from which the checks of signal quality work."""

import numpy as np
import scipy.fft

from ssvep_jax.data.trials import Trials, to_samples


def during_flicker(trials: Trials, longest: float) -> np.ndarray:
    """A view `[trial, channel, time]` of the response to the flicker, of at most `longest` seconds."""
    description = trials.description
    start = description.onset + to_samples(description.latency, description.rate)
    length = to_samples(min(description.duration, longest), description.rate)
    return trials.eeg[..., start : start + length]


def fourier(eeg: np.ndarray, rate: float, highest: float, finer: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies up to `highest` Hz, and the coefficients `[..., frequency]` of `eeg[..., time]` at them.

    A coefficient's squared size is a power density in uV^2/Hz. The frequencies are `finer` times as dense as
    the window's length resolves.
    """
    samples = eeg.shape[-1]
    frequencies = scipy.fft.rfftfreq(finer * samples, 1 / rate)
    frequencies = frequencies[frequencies <= highest]
    taper = np.hanning(samples + 2)[1:-1]
    taper = (taper * np.sqrt(2 / (rate * np.square(taper).sum()))).astype(np.float32)
    # Offset and drift can be a thousand times the EEG, and would leak through the taper.
    ramp = np.linspace(0, 1, samples, dtype=np.float32)[None]
    rows = eeg.reshape(-1, samples)
    level = (rows - rows[:, :1] - (rows[:, -1:] - rows[:, :1]) * ramp).astype(np.float32, copy=False)
    level -= level.mean(axis=1, keepdims=True)
    coefficients = scipy.fft.rfft(level * taper, finer * samples)[:, : len(frequencies)]
    return frequencies, coefficients.reshape(*eeg.shape[:-1], -1).copy()


def spread(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of `rows`, evenly spaced from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]
