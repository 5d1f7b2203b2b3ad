"""A classical decoder as a method: its `fit` is vmapped over the splits.

A subject's folds get the same windows and differ only in which are labelled -1, to be ignored. Whatever is
computed from single windows is then computed once for all of them.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ssvep_jax import classical
from ssvep_jax.classical.method import chunk_sizes
from ssvep_jax.classical.references import for_cleaned
from ssvep_jax.data.trials import Description
from ssvep_jax.data.windows import Windows
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.methods.base import Config, FitJob, Fitted, State, Workspace
from ssvep_jax.methods.batching import in_batches
from ssvep_jax.moved import moved_attributes
from ssvep_jax.plugins import named_or_plugin

# XLA's older code generator for CPUs compiles the matched filters in half the time and a fifth of the memory.
_LEAN_COMPILER = {"xla_cpu_use_fusion_emitters": False}


def find_classical(name: str) -> classical.Classical:
    method = named_or_plugin("method", name, classical.METHODS)
    if not isinstance(method, classical.Classical):
        raise InputError(f"method={name} is no classical method. Name an ssvep_jax.classical.Classical.")
    return method


def seen_by_method(description: Description, preprocessing: Config, *, learns: bool) -> Description:
    """The description whose latency is the windows' start, and whose references suit their cleaning."""
    if preprocessing["start"] is not None:
        description = dataclasses.replace(description, latency=preprocessing["start"])
    return for_cleaned(description, preprocessing, learns=learns)


class DirectFitMethod:
    """Fits a `Classical` decoder, which takes one step and no gradients, and scores with it."""

    scale_invariant = True

    def __init__(self, config: Config, description: Description, window_shape: tuple[int, ...]) -> None:
        self._method, options = find_classical(config["method"]), config["options"]
        learns = self._method.needs == "calibration"
        description = seen_by_method(description, config["preprocessing"], learns=learns)
        samples = window_shape[-1]
        self._check = lambda labels: classical.check(self._method, labels, description, samples, **options)
        self._check(None)
        self._static = self._method, description, tuple(options.items())
        self._classes, self._copies = description.num_classes, options.get("same", 0)

    @property
    def calibrated(self) -> bool:
        return self._method.posterior

    @property
    def learns(self) -> bool:
        return self._method.needs != "nothing"

    @property
    def phase_locked(self) -> bool:
        return self._method.phase_locked

    def fit(self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace) -> Iterator[Fitted]:
        if self._method.needs == "nothing":
            yield from (Fitted(index, {}) for index in range(len(jobs)))
            return
        sets = [self._training_set(windows, job.split) for job in jobs]
        for indices in sets:
            self._check(windows.label[indices])
        groups = _by_subject(sets, windows.subject)
        unions = [np.unique(np.concatenate([sets[job] for job in group])) for group in groups]
        # Padding to one shape means one compilation.
        rows = max(map(len, unions))
        width = min(max(map(len, groups)), self._splits_at_once(rows, windows.eeg[0].nbytes))
        for group, union in zip(groups, unions, strict=True):
            eeg = jax.device_put(windows.eeg[np.resize(union, rows)])
            for start in range(0, len(group), width):
                chunk, labels = group[start : start + width], np.full((width, rows), -1)
                for own, job in zip(labels, chunk, strict=False):
                    own[np.searchsorted(union, sets[job])] = windows.label[sets[job]]
                states = jax.device_get(_jitted(_fit, self._method.posterior)(*self._static, eeg, labels))
                for row, job in enumerate(chunk):
                    yield Fitted(job, jax.tree.map(operator.itemgetter(row), states))

    def score(self, state: State, eeg: np.ndarray) -> np.ndarray:
        most = chunk_sizes().windows
        batch = most // self._classes * self._classes or most  # whole blocks need no padding
        score = _jitted(_score, self._method.posterior)
        return in_batches(functools.partial(score, *self._static, state), eeg, batch)

    def _splits_at_once(self, rows: int, window_bytes: int) -> int:
        # Each split has its own templates. If it whitens or augments the windows, it has a copy of those.
        copies_windows = self._copies or self._method.posterior
        own = rows + self._copies * self._classes if copies_windows else self._classes
        return max(chunk_sizes().fit_bytes // (own * window_bytes), 1)

    def _training_set(self, windows: Windows, split: Split) -> np.ndarray:
        if self._method.needs == "other_subjects":
            return np.setdiff1d(split.pool, split.calibration)
        return split.train


def _by_subject(sets: Sequence[np.ndarray], subject: np.ndarray) -> list[list[int]]:
    """Which training sets share windows: those of each subject, and all those that pool several."""
    groups: dict[int | None, list[int]] = {}
    for job, indices in enumerate(sets):
        first, *others = np.unique(subject[indices])
        groups.setdefault(None if others else int(first), []).append(job)
    return list(groups.values())


@functools.cache
def _jitted(function: Callable[..., Any], large: bool) -> Callable[..., Any]:
    """`_fit` or `_score`, compiled. A `large` program is one that takes longer to compile than to run."""
    options = _LEAN_COMPILER if large and _knows(_LEAN_COMPILER) else None
    return jax.jit(function, static_argnums=(0, 1, 2), compiler_options=options)


def _knows(options: dict[str, Any]) -> bool:
    """Whether this version of XLA has these options."""
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _fit(
    method: classical.Classical, description: Description, options: tuple, eeg: jax.Array, labels: jax.Array
) -> State:
    return jax.vmap(lambda own: method.fit(eeg, own, description, **dict(options)))(labels)


def _score(
    method: classical.Classical, description: Description, options: tuple, state: State, eeg: jax.Array
) -> jax.Array:
    return method.score(state, eeg, description, **dict(options))


__getattr__ = moved_attributes(__name__)
