"""The one kind of method: networks and classical decoders alike fit states and score windows."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ssvep_jax.data.windows import Windows
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.moved import moved_attributes
from ssvep_jax.training import Resources
from ssvep_jax.training.checkpoints import Checkpoints
from ssvep_jax.training.population import Monitor

Config = Mapping[str, Any]
State = Any
"""What a method has learnt: nested dicts of arrays."""


class FitJob(NamedTuple):
    """One state to fit. The configs of jobs fitted together differ only in `POPULATION_FIELDS`."""

    split: Split
    config: Config
    pretrained: State | None = None  # stands in for fitting on the split's pool, where a method can use it


POPULATION_FIELDS = (
    "seed",
    *(
        f"{stage}.{field}"
        for stage in ("training", "fine_tuning")
        for field in ("learning_rate", "l2", "dropout")
    ),
)


class Curve(NamedTuple):
    stage: str
    model: str
    losses: np.ndarray  # [epoch, (training, validation)]
    accuracies: np.ndarray | None = None  # likewise


class Fitted(NamedTuple):
    job: int  # its place among the jobs
    state: State
    final: bool = True  # False for a global model that is yet to be fine-tuned
    curve: Curve | None = None
    checkpoint: str = ""  # the identity of the checkpoint that holds this very state, if one does


@dataclasses.dataclass(frozen=True)
class Workspace:
    """Where and how to fit."""

    checkpoints: Checkpoints = dataclasses.field(default_factory=Checkpoints)
    fingerprint: str = ""  # of the windows; part of each checkpoint's identity
    resources: Resources = dataclasses.field(default_factory=Resources)
    monitor: Monitor | None = None


class Method(Protocol):
    """Built from a config, a description and the shape of a window; refuses those it cannot work with."""

    scale_invariant: bool
    """Whether its scores are the same for EEG in any unit."""

    @property
    def phase_locked(self) -> bool:
        """Whether a window must start at the phase of the stimulus at which training windows did."""

    def fit(self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace) -> Iterator[Fitted]:
        """Checks all jobs, then yields their states in any order."""

    def score(self, state: State, eeg: np.ndarray) -> np.ndarray:
        """`[window, band, channel, time]` to `[window, class]`, higher for the likelier class."""


def is_calibrated(method: Method) -> bool:
    """Whether a method's scores say how often it is right, which it claims with an attribute `calibrated`."""
    return getattr(method, "calibrated", False)


def is_adaptive(method: Method) -> bool:
    """Whether a method can learn from windows without labels, through a function `adapt`."""
    return hasattr(method, "adapt")


def learns(method: Method) -> bool:
    """Whether `fit` reads its trials. A method that ignores them says so with an attribute `learns`."""
    return getattr(method, "learns", True)


def as_probabilities(scores: np.ndarray) -> np.ndarray:
    """A calibrated method's scores, given that one of the classes was looked at."""
    scores = np.maximum(scores, np.finfo(np.float32).tiny)
    return scores / scores.sum(axis=-1, keepdims=True)


def require_windows(indices: np.ndarray, split: Split) -> np.ndarray:
    if not len(indices):
        raise InputError(
            f"There is nothing to train on for {split.name}. "
            "Add subjects or blocks, change the protocol, or use fbcca, which needs no training."
        )
    return indices


__getattr__ = moved_attributes(__name__)
