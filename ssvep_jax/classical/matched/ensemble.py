"""The recommended decoder: two detectors on whitened, equalised windows, weighed on held-out trials.

One detector matches each class's waveform, and the other only looks for power at its harmonics.
docs/recommended.md gives the equations, and what each part is worth.

Axes in products: n window, k class, c component, t time, h harmonic, p sine or cosine.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ssvep_jax.classical.linalg import einsum, gram
from ssvep_jax.classical.matched.equalising import changeability, equalise
from ssvep_jax.classical.matched.filter import MATCHED_FILTER, band_by_band, probabilities
from ssvep_jax.classical.matched.noise import (
    effective_rank,
    learn_whitening,
    model_order,
    split_noise,
    trust,
    whiten,
)
from ssvep_jax.classical.matched.priors import Prior, blended_priors
from ssvep_jax.classical.matched.responses import estimate_responses, locked_odds
from ssvep_jax.classical.matched.unlocked import harmonic_waves, learn_unlocked, unlocked_odds
from ssvep_jax.classical.matched.weighing import FOLDS, combine, deal_folds, weigh
from ssvep_jax.classical.method import State, in_chunks
from ssvep_jax.classical.templates import class_counts, class_means
from ssvep_jax.data.trials import Description

_MOST_EQUALISING = 0.95  # at 1, a flat channel or a silent moment would be amplified without bound
_LEAST_UNLOCKED = 0.2  # gain of any component at the fundamental: few trials misjudge which is best


def _learn_band(
    windows: Array,
    labels: Array,
    description: Description,
    *,
    memory: float,
    separable: float,
    ridge: float,
    equalising: float,
    prior_harmonics: int,
    refresh: float,
    unlocked: int,
) -> State:
    classes, (channels, samples) = description.num_classes, windows.shape[1:]
    used = labels >= 0
    order = model_order(memory, description.rate, channels, samples)
    _, noise = split_noise(windows, labels, trust(windows, used), classes)
    whitening = learn_whitening(noise, used.sum(), description.rate, order, separable=separable, ridge=ridge)
    white = _few_at_a_time(functools.partial(whiten, whitening), windows)
    bursts = jnp.float32(min(equalising, _MOST_EQUALISING))
    change = jnp.minimum(changeability(white, used), bursts)
    even = _few_at_a_time(lambda chunk: equalise(chunk, change, bursts, description.rate), white)

    covariance, level = _noise_left(even, labels, description)
    gain = lax.rsqrt(level)  # the priors and the odds take the noise to have unit variance
    priors = blended_priors(description, samples, prior_harmonics, refresh) if prior_harmonics else []
    detectors = _learn_detectors(even * gain, labels, description, covariance / level, priors, unlocked)
    return {"whitening": whitening, "change": change, "bursts": bursts, "gain": gain, **detectors}


def _noise_left(even: Array, labels: Array, description: Description) -> tuple[Array, Array]:
    """The covariance of the noise in equalised windows, and its variance at the flickers' frequencies."""
    used, samples = (labels >= 0).astype(jnp.float32), even.shape[-1]
    _, noise = split_noise(even, labels, used, description.num_classes)
    covariance = gram(noise).sum(0) / (used.sum() * samples)
    waves = harmonic_waves(description, samples, 2)
    power = (einsum("nct,khpt->nckhp", noise, waves) ** 2).sum() / max((waves**2).sum(), 1)
    return covariance, jnp.maximum(power / (used.sum() * effective_rank(covariance)), 1e-6)


def _learn_detectors(
    even: Array,
    labels: Array,
    description: Description,
    covariance: Array,
    priors: list[Prior],
    harmonics: int,
) -> State:
    """Both detectors, and their weights from cross-validation."""
    classes, rank = description.num_classes, effective_rank(covariance)
    waves, folds = harmonic_waves(description, even.shape[-1], harmonics), deal_folds(labels, classes)

    def without(fold: Array) -> tuple[State, Array]:
        """The detectors that the other folds give, and their odds for every window."""
        kept = jnp.where(folds == fold, -1, labels)
        counts = class_counts(kept, classes)
        # Classes that are left with no trial count as zeros, for which the others make up.
        present = jnp.maximum((counts > 0).mean(), 1 / classes)
        root_trials = lax.rsqrt((1 / jnp.maximum(counts, 1)).mean() / present)
        means = class_means(even, kept, classes) * root_trials / present
        detectors = {
            "templates": estimate_responses(means, covariance, priors, no_response=0.0) / root_trials,
            **learn_unlocked(even, kept, waves, rank, _LEAST_UNLOCKED),
        }
        return detectors, _odds(detectors, even, description)

    # The last round holds nothing out. Rest trials are in no fold, and take their odds from it.
    detectors, odds = lax.map(without, jnp.arange(FOLDS + 1))
    held_out = jnp.take_along_axis(odds, (folds % (FOLDS + 1))[None, None, :, None], axis=0)[0]
    return {name: each[-1] for name, each in detectors.items()} | weigh(held_out, labels, folds)


def _few_at_a_time(step: Callable[[Array], Array], windows: Array) -> Array:
    """`step(windows)`, without a copy of them all for each of its intermediate arrays."""
    return in_chunks(lambda chunk: step(chunk[:, 0]), windows[:, None], windows[0].size)


def _odds(detectors: State, even: Array, description: Description) -> Array:
    """`[locked or unlocked, window, class]`: the log odds of each class against no stimulus."""
    waves = harmonic_waves(description, even.shape[-1], len(detectors["unlocked"]))
    return jnp.stack(
        [
            locked_odds(detectors["templates"], even, description.rate),
            unlocked_odds(detectors, einsum("nct,khpt->nkhcp", even, waves)),
        ]
    )


def _score_band(state: State, windows: Array, description: Description) -> Array:
    white = whiten(state["whitening"], windows)
    even = state["gain"] * equalise(white, state["change"], state["bursts"], description.rate)
    return probabilities(combine(state, _odds(state, even, description)))


MATCHED_ENSEMBLE = band_by_band(
    "matched_ensemble", _learn_band, _score_band, (*MATCHED_FILTER.own_defaults, ("equalising", 0.7))
)
