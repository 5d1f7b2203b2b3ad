"""The fastest way from raw trials to scores for a fitted state."""

from collections.abc import Callable

import numpy as np

from ssvep_jax.methods.base import State
from ssvep_jax.methods.network import TwoStageMethod
from ssvep_jax.methods.pipeline import Pipeline
from ssvep_jax.models.guney import fold_guney
from ssvep_jax.signal import bank_operator


def window_scorer(pipeline: Pipeline, state: State) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function from `eeg[trial, channel, time]` and window starts to mean scores `[trial, class]`."""
    preprocessing, model = pipeline.preprocessing, pipeline.config.get("model", {}).get("name")
    bank_only = not (preprocessing.average_reference or preprocessing.filters_before_cut)
    if (
        model == "GuneyDNN"
        and isinstance(pipeline.method, TwoStageMethod)
        and bank_only
        and not pipeline.config["normalise"]
    ):
        return _folded_guney(pipeline, state)

    def score(eeg: np.ndarray, starts: np.ndarray) -> np.ndarray:
        windows = preprocessing(eeg, starts).reshape(-1, *preprocessing.window_shape)
        return pipeline.method.score(state, windows).reshape(len(eeg), len(starts), -1).mean(axis=1)

    return score


def _folded_guney(pipeline: Pipeline, state: State) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """In NumPy with the filters folded into the weights, one decision takes less than a call into JAX."""
    length = pipeline.preprocessing.length
    params = state["params"]
    if "whitener" in state["constants"]:
        kernel = state["constants"]["whitener"].T @ params["channels"]["kernel"]
        params = params | {"channels": params["channels"] | {"kernel": kernel}}
    logits = fold_guney(params, bank_operator(pipeline.preprocessing.bank, length))

    def probabilities(windows: np.ndarray) -> np.ndarray:
        z = logits(windows)
        odds = np.exp(z - z.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    return lambda eeg, starts: np.divide(
        sum(probabilities(eeg[..., start : start + length]) for start in starts), len(starts)
    )
