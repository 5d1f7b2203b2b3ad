"""A decoder that goes on learning from unlabelled windows, as a method with one more function, `adapt`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ssvep_jax import classical
from ssvep_jax.classical.checks import check_adaptive, check_distinct
from ssvep_jax.classical.method import with_defaults
from ssvep_jax.data.trials import Description
from ssvep_jax.data.windows import Windows
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.methods.base import Config, FitJob, Fitted, State, Workspace, as_probabilities
from ssvep_jax.methods.batching import in_batches
from ssvep_jax.methods.classical import DirectFitMethod, seen_by_method

_STARTER = "matched_ensemble"  # the method of `recommended`
# The starter judges the same EEG as the decoder does, so it counts less than a second witness would.
_TRUST_IN_OWN, _TRUST_IN_POOL = 0.7, 0.25
_RULED_OUT = -1e4  # the log probability of the other classes, where a window's label is known


class AdaptiveMethod:
    """Its state holds what it has `learnt` itself and, if there were labelled trials, a `starter`.

    The starter is the recommended decoder, fitted on the user's calibration or else on the pool. It never
    changes, and its log probabilities, times `trust`, are the adaptive decoder's hints.
    """

    scale_invariant = True
    phase_locked = True

    def __init__(self, config: Config, description: Description, window_shape: tuple[int, ...]) -> None:
        self._method = method = classical.ADAPTIVE[config["method"]]
        self.calibrated = method.posterior
        if config["preprocessing"]["stride"]:
            raise InputError(f"{method.name} learns from one window a trial. Set preprocessing.stride=0.")
        options = with_defaults(method.name, method.defaults, config["options"])
        self._pooled = options.pop("pool", False)
        own = seen_by_method(description, config["preprocessing"], learns=False)
        check_adaptive(method, own, window_shape, options)
        self._description, self._static = description, (own, tuple(options.items()))
        self._begin = functools.partial(method.begin, window_shape, own, **options)
        self._classes = description.num_classes
        self._build_starter = functools.partial(
            DirectFitMethod, {**config, "method": _STARTER, "options": {}}, description, window_shape
        )

    def fit(self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace) -> Iterator[Fitted]:
        started = [index for index, job in enumerate(jobs) if self._has_labels(job.split)]
        if len(started) < len(jobs):
            check_distinct(self._method, self._description)
        starters = {}
        if started:
            fitted = self._starter.fit(windows, [jobs[index] for index in started], workspace)
            starters = {started[each.job]: each.state for each in fitted}
        for index, job in enumerate(jobs):
            learnt = self._begin()
            for window in windows.tested(job.split.calibration):
                hints = np.where(np.arange(self._classes) == windows.label[window], 0, _RULED_OUT)
                learnt = self._learn(learnt, windows.eeg[window], hints)
            state = {"learnt": jax.device_get(learnt)}
            if index in starters:
                trust = _TRUST_IN_OWN if len(job.split.calibration) else _TRUST_IN_POOL
                state |= {"starter": starters[index], "trust": np.array(trust, np.float32)}
            yield Fitted(index, state)

    def score(self, state: State, eeg: np.ndarray) -> np.ndarray:
        def score_batch(batch: np.ndarray) -> jax.Array:
            return _call(self._method.score, *self._static, state["learnt"], batch, self._hints(state, batch))

        return in_batches(score_batch, eeg, 32)

    def adapt(self, state: State, eeg: np.ndarray) -> State:
        """The state after learning from unlabelled `eeg[window, band, channel, time]`, in that order."""
        learnt = state["learnt"]
        for window in eeg:
            # What is learnt from a dead or broken signal would spoil later decisions.
            if np.isfinite(window).all() and np.ptp(window, axis=-1).any():
                learnt = self._learn(learnt, window, self._hints(state, window[None])[0])
        return state | {"learnt": jax.device_get(learnt)}

    @functools.cached_property
    def _starter(self) -> DirectFitMethod:
        return self._build_starter()

    def _has_labels(self, split: Split) -> bool:
        if self._pooled and not len(split.train):
            raise InputError(
                f"options.pool starts from other users' trials, but there are none for {split.name}. "
                "Add subjects, or set options.pool=false."
            )
        return self._method.posterior and (self._pooled or len(split.calibration) > 0)

    def _hints(self, state: State, eeg: np.ndarray) -> np.ndarray:
        if "starter" not in state:
            return np.zeros((len(eeg), self._classes), np.float32)
        return state["trust"] * np.log(as_probabilities(self._starter.score(state["starter"], eeg)))

    def _learn(self, learnt: State, window: np.ndarray, hints: np.ndarray) -> State:
        return _call(self._method.adapt, *self._static, learnt, window, hints.astype(np.float32))


def online_scores(method: AdaptiveMethod, state: State, eeg: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The scores `[window, class]` of `eeg`, each after learning from those earlier in `order`."""
    scores = {}
    for window in np.argsort(order):
        scores[window] = method.score(state, eeg[window, None])[0]
        state = method.adapt(state, eeg[window, None])
    return np.stack([scores[window] for window in range(len(eeg))])


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _call(function: Callable[..., Any], description: Description, options: tuple, *arrays: Any) -> Any:
    return function(*arrays, description, **dict(options))
