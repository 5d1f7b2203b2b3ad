"""A matched filter that starts from sinusoids and is refitted on its own soft decisions. It is in no paper.

It remembers the latest windows, each with its shares in the classes. After every new window it decides all of
them again, each by a fit that leaves that window out, so that an early mistake cannot confirm itself.
docs/self-calibration.md gives the equations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssvep_jax.classical.adaptive import Adaptive
from ssvep_jax.classical.linalg import TINY, unit_peak
from ssvep_jax.classical.matched.accounts import LOG_PRIORS, learn_responses, log_odds
from ssvep_jax.classical.matched.amplitudes import SIDES, learn_background, learn_noise, measure, standardise
from ssvep_jax.classical.matched.noise import detrend, model_order
from ssvep_jax.classical.method import State, flickering_labels
from ssvep_jax.data.trials import Description

_FOLDS = 4
_TEMPERATURE = 1.3  # real noise has heavier tails than the model's, so its odds are overconfident
_NOISE_EVERY = 16  # windows between fits of the whitening, once there are that many
_EVIDENCE_WEIGHT, _EVIDENCE_KEPT = 0.7, 0.98  # of a new window's for each account, and of the earlier ones'


def _begin(
    window_shape: tuple[int, ...], description: Description, *, harmonics: int, memory: float, remember: int
) -> State:
    _, channels, samples = window_shape
    flickers, taps = (
        len(flickering_labels(description)),
        model_order(memory, description.rate, channels, samples) + 1,
    )
    per_class = (len(LOG_PRIORS), flickers, harmonics, channels)
    return {
        "seen": np.zeros((), np.int32),
        "windows": np.zeros((remember, channels, samples), np.float32),
        "amplitudes": np.zeros((remember, len(SIDES), *per_class[1:]), np.complex64),
        "hints": np.zeros((remember, description.num_classes), np.float32),
        "shares": np.zeros((remember, flickers), np.float32),
        "evidence": np.zeros(len(LOG_PRIORS), np.float32),
        "model": {
            "whitening": np.zeros((taps, channels, taps, channels), np.float32),
            "background": np.zeros((flickers, harmonics, channels, channels), np.float32),
            "patterns": np.zeros((harmonics, channels, channels), np.complex64),
            "means": np.zeros(per_class, np.complex64),
            "variances": np.zeros(per_class, np.float32),
        },
    }


def _score(state: State, windows: Array, hints: Array, description: Description, **_: Any) -> Array:
    stimuli, windows = _stimuli(description), _levelled(windows[:, 0])
    harmonics, order = len(state["model"]["patterns"]), len(state["model"]["whitening"]) - 1

    def as_learnt() -> Array:
        model = state["model"]
        return log_odds(
            model, standardise(model["background"], measure(model["whitening"], windows, stimuli, harmonics))
        )

    def first_window(window: Array) -> Array:
        """With nothing learnt, a window is its own sample of the noise."""
        shares, used = jnp.zeros((1, stimuli.num_classes)), jnp.ones(1, bool)
        whitening = learn_noise(window[None], shares, used, stimuli, harmonics, order)
        amplitudes = measure(whitening, window[None], stimuli, harmonics)
        standard = standardise(
            learn_background(amplitudes, shares, used, stimuli, window.shape[-1]), amplitudes
        )
        return log_odds(
            learn_responses(standard, shares, stimuli, window.shape[-1] / stimuli.rate), standard
        )[:, 0]

    odds = lax.cond(state["seen"] > 0, as_learnt, lambda: lax.map(first_window, windows).swapaxes(0, 1))
    return _probabilities(_logits(odds, hints, description), state["evidence"])


def _adapt(state: State, window: Array, hints: Array, description: Description, **_: Any) -> State:
    stimuli, window, samples = _stimuli(description), _levelled(window), window.shape[-1]
    harmonics, order = len(state["model"]["patterns"]), len(state["model"]["whitening"]) - 1
    slots, seen = np.arange(len(state["windows"])), state["seen"] + 1
    slot, used = state["seen"] % len(slots), slots < seen
    windows, hints = state["windows"].at[slot].set(window[0]), state["hints"].at[slot].set(hints)
    shares = state["shares"].at[slot].set(0)

    def refit_noise() -> tuple[Array, Array]:
        whitening = learn_noise(windows, shares, used, stimuli, harmonics, order)
        return whitening, measure(whitening, windows, stimuli, harmonics)

    def keep_noise() -> tuple[Array, Array]:
        whitening = state["model"]["whitening"]
        return whitening, state["amplitudes"].at[slot].set(measure(whitening, window, stimuli, harmonics)[0])

    due = (seen % _NOISE_EVERY == 0) | (seen & (seen - 1) == 0)
    whitening, amplitudes = lax.cond(due, refit_noise, keep_noise)
    background = learn_background(amplitudes, shares, used, stimuli, samples)
    standard, seconds = standardise(background, amplitudes), samples / stimuli.rate

    def odds_without(fold: Array) -> Array:
        others = jnp.where((slots % _FOLDS == fold)[:, None], 0, shares)
        own = standard[jnp.minimum(slots[::_FOLDS] + fold, len(slots) - 1)]
        return log_odds(learn_responses(standard, others, stimuli, seconds), own)

    by_fold = lax.map(odds_without, jnp.arange(_FOLDS))  # [fold, account, window, class]
    logits = _logits(lax.collapse(by_fold.transpose(1, 2, 0, 3), 1, 3)[:, : len(slots)], hints, description)
    # Only the new window is a fair test of the accounts, since no other window's shares owe anything to it.
    evidence = _EVIDENCE_KEPT * state["evidence"] + _EVIDENCE_WEIGHT * jax.nn.logsumexp(logits[:, slot], 1)
    evidence -= evidence.max()
    shares = used[:, None] * _probabilities(logits, evidence)[:, np.array(flickering_labels(description))]
    model = {"whitening": whitening, "background": background}
    return {
        "seen": seen,
        "windows": windows,
        "amplitudes": amplitudes,
        "hints": hints,
        "shares": shares,
        "evidence": evidence,
        "model": model | learn_responses(standard, shares, stimuli, seconds),
    }


def _stimuli(description: Description) -> Description:
    return description.with_classes(flickering_labels(description))


def _levelled(windows: Array) -> Array:
    """Each of `[window, channel, time]` without its drift, and with steps of unit size between samples."""
    windows = unit_peak(detrend(windows), axis=(1, 2))
    return windows * lax.rsqrt(jnp.maximum((jnp.diff(windows) ** 2).mean((1, 2), keepdims=True), TINY))


def _logits(odds: Array, hints: Array, description: Description) -> Array:
    """`[account, window, class]` from the flickers' odds. Rest is the noise that those odds are against."""
    flickering = np.array(flickering_labels(description))
    return jnp.broadcast_to(hints, (len(odds), *hints.shape)).at[..., flickering].add(odds / _TEMPERATURE)


def _probabilities(logits: Array, evidence: Array) -> Array:
    """`[window, class]`, averaged over the accounts."""
    return jax.nn.softmax(jax.nn.logsumexp(logits + (evidence + LOG_PRIORS)[:, None, None], axis=0))


SELF_CALIBRATING = Adaptive(
    "self_calibrating",
    _begin,
    _score,
    _adapt,
    options=(("harmonics", 4), ("memory", 0.04), ("remember", 128), ("pool", False)),
    posterior=True,
)
