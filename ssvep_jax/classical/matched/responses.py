"""Each class's response: estimated from noisy class means with the help of a prior, and sought in a window.

Axes in products: n window, k class, c and d component, t time, j direction of a prior, s strength or shape.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssvep_jax.classical.linalg import TINY, eigh, einsum, gram
from ssvep_jax.classical.matched.priors import Prior

STRENGTHS = np.geomspace(0.1, 1e6, 29, dtype=np.float32)  # of a prior, relative to the noise in a mean
_NO_RESPONSE = 5.0  # the log odds that a component holds no response
_LEAST_GAIN = 0.03  # with one trial a class, nothing shows how much of the remainder is response
_SIZE_VARIANCE = 0.1  # of a response from trial to trial, relative to its usual size
_JITTER = 0.003  # seconds; the standard deviation of its latency


def estimate_responses(
    means: Array, noise_covariance: Array, priors: Sequence[Prior], no_response: float = _NO_RESPONSE
) -> Array:
    """The responses behind `means[class, component, time]`, whose noise has about unit variance."""
    structured, rotation = jnp.zeros_like(means), eigh(gram(means).sum(0))[1]
    if priors:
        shrunk = (shrink(means, prior, no_response) for prior in priors)
        evidence, *fits = (jnp.stack(each) for each in zip(*shrunk, strict=True))
        structured, rotation = (each[evidence.argmax()] for each in fits)

    # What no prior foresaw is kept as far as it exceeds the noise.
    remainder = einsum("cd,kdt->kct", rotation, means - structured)
    noise = einsum("cd,de,ce->c", rotation, noise_covariance, rotation)
    gain = jnp.maximum(1 - noise / jnp.maximum((remainder**2).mean((0, 2)), TINY), _LEAST_GAIN)
    return structured + einsum("cd,kct->kdt", gain[:, None] * rotation, remainder)


def shrink(means: Array, prior: Prior, no_response: float = _NO_RESPONSE) -> tuple[Array, Array, Array]:
    """The prior's log evidence, the posterior mean, and the rotation that gathers it in few components.

    Each rotated component gets the strength of prior that makes its data likeliest (empirical Bayes).
    """
    weights = einsum("kct,jkt->cj", means, prior.basis)
    _, rotation = eigh(gram(weights * prior.variances[None] ** 0.25))
    weights = einsum("cd,dj->cj", rotation, weights)
    variances = np.outer(np.append(np.float32(0), STRENGTHS), prior.variances)  # [strength, direction]
    gains = variances / (1 + variances)
    evidence = (einsum("cj,sj->cs", weights**2, gains) - np.log1p(variances).sum(1)[None]) / 2
    evidence = evidence.at[:, 0].set(no_response)
    shrunk = einsum("cd,cj->dj", rotation, weights * jnp.asarray(gains)[evidence.argmax(1)])
    return evidence.max(1).sum(), einsum("dj,jkt->kdt", shrunk, prior.basis), rotation


def locked_odds(templates: Array, windows: Array, rate: float) -> Array:
    """The log odds `[window, class]` of each template in white noise, when its size and latency may vary.

    A small delay adds a multiple of the template's slope, so both are Gaussian and can be integrated out.
    """
    shapes = jnp.stack([templates, jnp.asarray(jnp.gradient(templates, 1 / rate, axis=-1))])
    energy = (shapes**2).sum((2, 3))[:, None]
    match, drift = einsum("nct,skct->snk", windows, shapes)
    variances = np.array([_SIZE_VARIANCE, _JITTER**2], np.float32)[:, None, None]
    surplus = jnp.stack([match - energy[0], drift])
    freedom = surplus**2 * variances / (1 + variances * energy) - jnp.log1p(variances * energy)
    return match - energy[0] / 2 + freedom.sum(0) / 2
