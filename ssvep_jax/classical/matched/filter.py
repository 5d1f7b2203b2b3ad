"""A Bayesian matched filter: the likelihood of each class's response in whitened noise. It is in no paper.

docs/recommended.md gives the equations, and what each part is worth.

Axes in products: n window, k class, c and d component, t time, j direction of a prior, h harmonic,
p sine or cosine.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssvep_jax.classical.linalg import TINY, eigh, einsum, gram
from ssvep_jax.classical.matched.noise import detrend, learn_whitening, model_order, trust, whiten
from ssvep_jax.classical.matched.priors import Prior, response_priors
from ssvep_jax.classical.method import Classical, State
from ssvep_jax.classical.references import harmonic_frequencies, sinusoids
from ssvep_jax.classical.templates import class_counts
from ssvep_jax.data.trials import Description

_STRENGTHS = np.geomspace(0.1, 1e6, 29, dtype=np.float32)  # of a prior, relative to the noise in a mean
_NO_RESPONSE = 5.0  # the log odds that a component holds no response
_LEAST_GAIN = 0.03  # with one trial a class, nothing shows how much of the remainder is response
_TEMPERATURE = 2.0  # real noise has heavier tails than the model's, so its odds are overconfident
_LONGEST_ODDS = 20.0  # of no stimulus over the best one, in logs; beyond it float32 would lose the ranking


def _learn_band(
    windows: Array,
    labels: Array,
    description: Description,
    *,
    memory: float,
    separable: float,
    ridge: float,
    prior_harmonics: int,
    refresh: float,
    unlocked: int,
) -> State:
    classes, (channels, samples) = description.num_classes, windows.shape[1:]
    counts, weights = class_counts(labels, classes), trust(windows, labels >= 0)
    shares = jax.nn.one_hot(labels, classes) * weights[:, None]
    means = einsum("nk,nct->kct", shares / jnp.maximum(shares.sum(0, keepdims=True), 1), windows)

    # What a class's mean leaves over is noise. So, nearly, is all of a class's only trial.
    own, used = counts[labels][:, None, None], jnp.sqrt(weights)[:, None, None]
    left_over = (windows - means[labels]) * lax.rsqrt(1 - 1 / jnp.maximum(own, 2))
    noise = used * jnp.where(own > 1, left_over, windows)
    order = model_order(memory, description.rate, channels, samples)
    whitening = learn_whitening(
        noise, counts.sum(), description.rate, order, separable=separable, ridge=ridge
    )

    white, means = used * whiten(whitening, windows), whiten(whitening, means)
    noise_covariance = gram(whiten(whitening, noise)).sum(0) / (counts.sum() * samples)
    trials = 1 / (1 / jnp.maximum(counts, 1)).mean()
    priors = response_priors(description, samples, prior_harmonics, refresh) if prior_harmonics else []
    templates = _templates(means * jnp.sqrt(trials), noise_covariance, priors) / jnp.sqrt(trials)
    residuals = white - used * templates[labels]
    # Flat and duplicated channels leave components that are empty, and must not count in averages.
    rank = jnp.maximum(jnp.trace(noise_covariance) ** 2 / jnp.maximum((noise_covariance**2).sum(), TINY), 1)
    return {
        "whitening": whitening,
        "templates": templates,
        "energy": (white**2).sum() / counts.sum(),
        **_learn_unlocked(residuals, labels, _waves(description, samples, unlocked), rank),
    }


def _templates(means: Array, noise_covariance: Array, priors: list[Prior]) -> Array:
    """The responses behind `means[class, component, time]`, whose noise has about unit variance."""
    structured, rotation = jnp.zeros_like(means), eigh(gram(means).sum(0))[1]
    if priors:
        evidence, *fits = (jnp.stack(each) for each in zip(*(_shrink(means, p) for p in priors), strict=True))
        structured, rotation = (each[evidence.argmax()] for each in fits)

    # What no prior foresaw is kept as far as it exceeds the noise.
    remainder = einsum("cd,kdt->kct", rotation, means - structured)
    noise = einsum("cd,de,ce->c", rotation, noise_covariance, rotation)
    gain = jnp.maximum(1 - noise / jnp.maximum((remainder**2).mean((0, 2)), TINY), _LEAST_GAIN)
    return structured + einsum("cd,kct->kdt", gain[:, None] * rotation, remainder)


def _shrink(means: Array, prior: Prior) -> tuple[Array, Array, Array]:
    """The prior's log evidence, the posterior mean, and the rotation that gathers it in few components.

    Each rotated component gets the strength of prior that makes its data likeliest (empirical Bayes).
    """
    weights = einsum("kct,jkt->cj", means, prior.basis)
    _, rotation = eigh(gram(weights * prior.variances[None] ** 0.25))
    weights = einsum("cd,dj->cj", rotation, weights)
    variances = np.outer(np.append(np.float32(0), _STRENGTHS), prior.variances)  # [strength, direction]
    gains = variances / (1 + variances)
    evidence = (einsum("cj,sj->cs", weights**2, gains) - np.log1p(variances).sum(1)[None]) / 2
    evidence = evidence.at[:, 0].set(_NO_RESPONSE)
    shrunk = einsum("cd,cj->dj", rotation, weights * jnp.asarray(gains)[evidence.argmax(1)])
    return evidence.max(1).sum(), einsum("dj,jkt->kdt", shrunk, prior.basis), rotation


def _waves(description: Description, samples: int, harmonics: int) -> np.ndarray:
    """`[class, harmonic, 2, time]`, each of about unit length."""
    waves = sinusoids(harmonic_frequencies(description, harmonics), description.rate, samples)
    return (waves * np.sqrt(2 / samples)).astype(np.float32)


def _learn_unlocked(residuals: Array, labels: Array, waves: np.ndarray, rank: Array) -> State:
    """The response that no template holds because its phase varies: extra variance at a class's harmonics."""
    own = jax.nn.one_hot(labels, len(waves))
    other = (labels >= 0)[:, None] * (1 - own)
    others = other.sum(0)[:, None]
    amplitudes = einsum("nct,khpt->nkhcp", residuals, waves)
    background = einsum("nk,nkh->kh", other, (amplitudes**2).sum((3, 4))) / (2 * rank * others)
    background = jnp.where(others > 0, background, 1)  # a lone flicker has no other class to compare with
    scale = lax.rsqrt(jnp.maximum(background, 0.1))  # whitening leaves bumps, and gaps where filters were
    amplitudes *= scale[None, :, :, None, None]
    variances, directions = eigh(einsum("nk,nkhcp,nkhdp->hcd", own, amplitudes, amplitudes) / (2 * own.sum()))
    by_chance = (1 + jnp.sqrt(rank / (2 * own.sum()))) ** 2  # Marchenko and Pastur's bound
    gains = jnp.maximum(1 - by_chance / jnp.maximum(variances, TINY), 0)
    return {"unlocked": jnp.sqrt(gains)[..., None] * directions, "scale": scale}


def _score_band(state: State, windows: Array, description: Description) -> Array:
    """The probability of each class, beside an equal prior chance that nothing flickers."""
    templates, white = state["templates"], whiten(state["whitening"], windows)
    # At the training windows' energy, an artefact or another unit cannot outweigh the templates' own terms.
    white *= jnp.sqrt(state["energy"]) * lax.rsqrt(jnp.maximum((white**2).sum((1, 2), keepdims=True), TINY))
    odds = einsum("nct,kct->nk", white, templates) - (templates**2).sum((1, 2))[None] / 2

    waves = _waves(description, windows.shape[-1], len(state["unlocked"])) * state["scale"][..., None, None]
    left = einsum("nct,khpt->nkhcp", white, waves) - einsum("kct,khpt->khcp", templates, waves)[None]
    odds += (einsum("hcd,nkhdp->nkhcp", state["unlocked"], left) ** 2).sum((2, 3, 4)) / 2
    odds += jnp.log1p(-(state["unlocked"] ** 2).sum(-1).clip(max=1 - 1e-6)).sum()

    odds /= _TEMPERATURE
    nothing = jnp.minimum(np.log(description.num_classes), odds.max(1, keepdims=True) + _LONGEST_ODDS)
    return jax.nn.softmax(jnp.concatenate([odds, nothing], axis=1))[:, :-1]


@functools.wraps(_learn_band)  # its signature names the options
def _learn(windows: Array, labels: Array, description: Description, **options: Any) -> State:
    return jax.vmap(lambda band: _learn_band(band, labels, description, **options), 1)(windows)


def _score(state: State, windows: Array, description: Description) -> Array:
    return jax.vmap(functools.partial(_score_band, description=description), (0, 1), 1)(state, windows)


MATCHED_FILTER = Classical(
    "matched_filter",
    _score,
    _learn,
    needs="calibration",
    trials_per_class=1,
    phase_locked=True,
    posterior=True,
    level=detrend,
    own_defaults=(
        ("memory", 0.03),
        ("separable", 0.6),
        ("ridge", 0.04),
        ("prior_harmonics", 5),
        ("refresh", 60.0),
        ("unlocked", 3),
    ),
)
