"""What the responses to a speller's flickers may look like, before any EEG is seen.

Each prior is a Gaussian over one component's waveforms for all classes at once, `[class, time]`. The first
two let every class learn from the others' trials. They need the stimulus phases; the third does not.
"""

import functools
from typing import NamedTuple

import numpy as np

from ssvep_jax.classical.linalg import TINY
from ssvep_jax.classical.references import harmonic_frequencies, sinusoids
from ssvep_jax.data.trials import Description

# Seconds from a change of light to the response: the mean and spread of its energy.
_DELAY, _SPREAD = 0.135, 0.05
_SHARPNESS = 0.003  # seconds; the narrowest feature of a response
_BLENDED_SHARPNESS = 0.005
_ONSET_SHARPNESS, _ONSET_FADE = 0.01, 0.3  # seconds
_OWN_SHARE = 0.5  # the variance of a class's own harmonics, over that of the ones that its frequency shares
# Each kind's share of the variance.
_BLENDS = (
    {"edges": 1.0, "phased": 0.03, "onset": 0.1},  # for square waves
    {"shared": 1.0, "onset": 0.1},  # for smooth flicker
    {"edges": 1.0, "shared": 1.0, "phased": 1.5, "onset": 0.5},  # for responses that follow neither closely
    {"phased": 1.0},  # for flicker whose phases are not known
)


class Prior(NamedTuple):
    basis: np.ndarray  # [direction, class, time], orthonormal
    variances: np.ndarray  # [direction], the largest being 1


@functools.lru_cache(maxsize=4)
def response_priors(description: Description, samples: int, harmonics: int, refresh: float) -> list[Prior]:
    """The priors that apply to windows that start at the latency, for a screen refreshed at `refresh` Hz."""
    time = description.latency + np.arange(samples) / description.rate
    features = [
        _shared_harmonics(description, time, harmonics),
        _own_harmonics(description, samples, harmonics),
    ]
    if refresh > 2 * max(description.frequencies):
        features.append(_edge_responses(description, time, refresh))
    return [_principal(each) for each in features]


@functools.lru_cache(maxsize=4)
def blended_priors(description: Description, samples: int, harmonics: int, refresh: float) -> list[Prior]:
    """Priors that are sums of several kinds of response, for the arguments of `response_priors`."""
    time = description.latency + np.arange(samples) / description.rate
    kinds = {
        "shared": _shared_harmonics(description, time, harmonics),
        "phased": _phased_harmonics(description, time, harmonics),
        "onset": _onset_response(description, time),
    }
    if refresh > 2 * max(description.frequencies):
        kinds["edges"] = _edge_responses(description, time, refresh, _BLENDED_SHARPNESS)
    kinds = {kind: (each / (np.linalg.norm(each) + TINY)).astype(np.float32) for kind, each in kinds.items()}
    return [
        _principal(
            np.concatenate([share**0.5 * kinds[kind] for kind, share in blend.items() if kind in kinds])
        )
        for blend in _BLENDS
    ]


def _edge_responses(
    description: Description, time: np.ndarray, refresh: float, sharpness: float = _SHARPNESS
) -> np.ndarray:
    """One transient for each rising edge of a square wave drawn frame by frame, and one for each falling."""
    frames = np.arange(int(time[-1] * refresh) + 2) / refresh
    cycles = np.outer(description.frequencies, frames) + np.array(description.phases)[:, None] / (2 * np.pi)
    lit = (cycles + 1e-9) % 1 < 0.5
    change = np.diff(lit.astype(float), prepend=0)
    edges = np.stack([change > 0, change < 0]).astype(float)  # [kind, class, frame]
    since = time - frames[:, None]
    return np.concatenate(
        [
            weight * edges @ np.exp(-0.5 * ((since - delay) / sharpness) ** 2)
            for delay, weight in zip(*_delays(1.5 * sharpness), strict=True)
        ]
    )


def _shared_harmonics(description: Description, time: np.ndarray, harmonics: int) -> np.ndarray:
    """Harmonics whose amplitude and phase change smoothly with frequency, as a spread of delays does."""
    delays, weights = _delays(0.01)
    frequencies, phases = np.array([description.frequencies, description.phases])[..., None]
    angle = 2 * np.pi * frequencies * (time - delays[:, None, None]) + phases  # [delay, class, time]
    return np.concatenate(
        [
            wave(order * angle)
            * weights[:, None, None]
            * (order * frequencies < description.rate / 2)
            / order
            for order in range(1, harmonics + 1)
            for wave in (np.sin, np.cos)
        ]
    )


def _own_harmonics(description: Description, samples: int, harmonics: int) -> np.ndarray:
    """Harmonics of any amplitude and phase in each class."""
    waves = sinusoids(harmonic_frequencies(description, harmonics), description.rate, samples)
    waves /= np.arange(1, harmonics + 1)[:, None, None]
    own = np.einsum("khpt,kl->khplt", waves, np.eye(description.num_classes))
    return own.reshape(-1, *own.shape[-2:])


def _phased_harmonics(description: Description, time: np.ndarray, harmonics: int) -> np.ndarray:
    """Harmonics of any amplitude and delay at each frequency, mostly shared by the classes that have it."""
    orders = np.arange(1, harmonics + 1)
    frequencies = harmonic_frequencies(description, harmonics)
    angle = 2 * np.pi * frequencies[..., None] * time + np.outer(description.phases, orders)[..., None]
    waves = (
        np.stack([np.sin(angle), np.cos(angle)]) * ((frequencies < description.rate / 2) / orders)[..., None]
    )
    alike = np.equal.outer(description.frequencies, description.frequencies)
    sharing = np.linalg.cholesky(alike + _OWN_SHARE * np.eye(len(alike)))
    phased = np.einsum("pkht,kl->hplkt", np.float32(waves), np.float32(sharing))
    return phased.reshape(-1, *phased.shape[-2:])


def _onset_response(description: Description, time: np.ndarray) -> np.ndarray:
    """A fading transient that all classes share, since the flicker's start evokes one whatever its rate."""
    centres = np.arange(time[0], min(time[-1], time[0] + 3 * _ONSET_FADE), 1.2 * _ONSET_SHARPNESS)[:, None]
    bumps = np.exp(-0.5 * ((time - centres) / _ONSET_SHARPNESS) ** 2 - (centres - time[0]) / _ONSET_FADE)
    return bumps[:, None].repeat(description.num_classes, 1)


def _delays(step: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid of delays, and the response's standard deviation at each."""
    delays = np.arange(0, _DELAY + 3 * _SPREAD, step)
    return delays, np.exp(-0.25 * ((delays - _DELAY) / _SPREAD) ** 2)


def _principal(features: np.ndarray) -> Prior:
    """The prior of a sum of `features[feature, class, time]` with independent standard normal weights."""
    flat = features.reshape(len(features), -1)
    variances, directions = np.linalg.eigh(flat @ flat.T)
    kept = variances > 1e-4 * variances[-1]
    basis = (directions[:, kept] / np.sqrt(variances[kept])).T @ flat
    return Prior(
        basis.reshape(-1, *features.shape[1:]).astype(np.float32),
        (variances[kept] / variances[-1]).astype(np.float32),
    )
