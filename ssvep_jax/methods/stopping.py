"""Dynamic stopping: a method fitted at growing window lengths, which decides as soon as it is sure."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ssvep_jax.data.windows import Windows
from ssvep_jax.methods.base import FitJob, Fitted, State, Workspace, as_probabilities

if TYPE_CHECKING:
    from ssvep_jax.methods.pipeline import Pipeline

_STEP, _FIRST = 0.1, 0.2  # seconds


def growing_windows(longest: float) -> list[float]:
    """The lengths in seconds at which a decision is tried."""
    steps = range(round(_FIRST / _STEP), math.ceil(longest / _STEP - 0.1))
    return [round(step * _STEP, 6) for step in steps] + [longest]


def is_sure(probabilities: np.ndarray, stop_at: float) -> np.ndarray:
    return probabilities.max(axis=-1) > stop_at


def first_sure(steps: Iterable[tuple[np.ndarray, float]], stop_at: float) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's probabilities and seconds at the first of `steps` that is sure of it, or else the last.

    Takes no more steps than it needs.
    """
    decided = None
    for probabilities, seconds in steps:
        if decided is None:
            decided, times = probabilities.copy(), np.full(len(probabilities), seconds)
        waiting = ~is_sure(decided, stop_at)
        decided[waiting], times[waiting] = probabilities[waiting], seconds
        if is_sure(decided, stop_at).all():
            break
    assert decided is not None, "there are no steps"
    return decided, times


class StoppingMethod:
    """Its windows are unfiltered and begin `context` samples early, since each step filters its own.

    Its state holds each step's under `step_key`.
    """

    calibrated = True

    def __init__(self, steps: Sequence["Pipeline"], context: int, stop_at: float) -> None:
        self.steps, self._context, self._stop_at = steps, context, stop_at
        self.scale_invariant = steps[-1].method.scale_invariant

    @property
    def phase_locked(self) -> bool:
        return self.steps[-1].method.phase_locked

    def fit(self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace) -> Iterator[Fitted]:
        states: dict[int, State] = collections.defaultdict(dict)
        for step in self.steps:
            key = step_key(step)
            own_jobs = [job._replace(pretrained=job.pretrained and job.pretrained[key]) for job in jobs]
            own_windows = dataclasses.replace(windows, eeg=self._filtered(step, windows.eeg))
            own_space = dataclasses.replace(workspace, fingerprint=f"{workspace.fingerprint} {key}")
            for fitted in step.method.fit(own_windows, own_jobs, own_space):
                if fitted.final:
                    states[fitted.job][key] = fitted.state
        while states:
            yield Fitted(*states.popitem())

    def decide(self, state: State, eeg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities `[window, class]` that decide each window, and the seconds that it took."""
        steps = (
            (
                as_probabilities(step.method.score(state[step_key(step)], self._filtered(step, eeg))),
                step.config["window"],
            )
            for step in self.steps
        )
        return first_sure(steps, self._stop_at)

    def score(self, state: State, eeg: np.ndarray) -> np.ndarray:
        return self.decide(state, eeg)[0]

    def _filtered(self, step: "Pipeline", eeg: np.ndarray) -> np.ndarray:
        return step.preprocessing(eeg[:, 0], np.array([self._context]))[:, 0]


def step_key(step: "Pipeline") -> str:
    return f"samples_{step.preprocessing.length}"
