"""Sines and cosines at each class's frequency and its harmonics."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssvep_jax.data.cleaning import hum_frequencies
from ssvep_jax.data.trials import Description

_NEAR_HUM = 0.5  # Hz
_NEAR_FLICKER = 0.1  # Hz; twice 6.67 is how people write 13.33


@dataclasses.dataclass(frozen=True)
class _Avoiding(Description):
    """A description whose classes have no harmonics at these frequencies."""

    hum: tuple[float, ...] = ()
    fundamentals: tuple[float, ...] = ()


def for_cleaned(description: Description, preprocessing: Mapping[str, Any], *, learns: bool) -> Description:
    """The description that a method should build its references from, under a config's `preprocessing`.

    With `clean`, a harmonic on the mains is left out. So is one on another class's fundamental, which would
    give both classes the same score, unless the method `learns` each class's own response.
    """
    if not preprocessing.get("clean"):
        return description
    return _Avoiding(
        **vars(description),
        hum=hum_frequencies(preprocessing["mains"] or 0.0, description.rate),
        fundamentals=() if learns else description.frequencies,
    )


def sinusoids(frequencies: np.ndarray, rate: float, samples: int) -> np.ndarray:
    """`[..., 2, time]`: a sine and a cosine at each frequency. Zero from Nyquist up, where they alias."""
    angle = 2 * np.pi * frequencies[..., None] * np.arange(samples) / rate
    return np.stack([np.sin(angle), np.cos(angle)], axis=-2) * (frequencies < rate / 2)[..., None, None]


def harmonic_frequencies(description: Description, harmonics: int) -> np.ndarray:
    """`[class, harmonic]` in Hz. One that is left out is moved past Nyquist, where all methods ignore it."""
    frequencies = np.outer(description.frequencies, np.arange(1.0, harmonics + 1))
    if isinstance(description, _Avoiding):
        overtones = frequencies[:, 1:]
        for avoided, near in (description.hum, _NEAR_HUM), (description.fundamentals, _NEAR_FLICKER):
            overtones[(np.abs(overtones[..., None] - np.array(avoided)) < near).any(-1)] = description.rate
    return frequencies


def reference_basis(description: Description, samples: int, harmonics: int) -> np.ndarray:
    """`[class, 2 * harmonics, time]`: orthonormal rows that span each class's centred references.

    The span does not depend on the stimulus phase. Rows that it does not need are zero.
    """
    waves = sinusoids(harmonic_frequencies(description, harmonics), description.rate, samples)
    waves = waves.reshape(description.num_classes, -1, samples)
    _, lengths, basis = np.linalg.svd(waves - waves.mean(-1, keepdims=True), full_matrices=False)
    return (basis * (lengths > 1e-6)[..., None]).astype(np.float32)
