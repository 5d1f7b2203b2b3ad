"""Any method's scores as honest probabilities: a softmax, whose sharpness is fitted on held-out trials."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import log_softmax, softmax

from ssvep_jax.data.windows import Windows
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.methods.base import (
    FitJob,
    Fitted,
    Method,
    State,
    Workspace,
    is_calibrated,
    learns,
    require_windows,
)
from ssvep_jax.methods.forest import ForestMethod
from ssvep_jax.methods.network import TwoStageMethod

_FOLDS, _NETWORK_FOLDS = 5, 2  # of a training set that are held out in turn, at most


class Tempered:
    """Wraps a method. Its state holds the method's own as `fitted`, and the softmax's `sharpness`."""

    calibrated = True

    def __init__(self, method: Method) -> None:
        self.method, self.scale_invariant = method, method.scale_invariant

    @property
    def phase_locked(self) -> bool:
        return self.method.phase_locked

    def score(self, state: State, eeg: np.ndarray) -> np.ndarray:
        return softmax(state["sharpness"] * self._evidence(state["fitted"], eeg), axis=1)

    def fit(self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace) -> Iterator[Fitted]:
        # A start may or may not have been tempered itself.
        jobs = [
            job._replace(pretrained=job.pretrained and job.pretrained.get("fitted", job.pretrained))
            for job in jobs
        ]
        owners, inner = zip(
            *(
                (i, job._replace(split=fold))
                for i, job in enumerate(jobs)
                for fold in self._folds(windows, job.split)
            ),
            strict=True,
        )
        # Fitted together, the folds share their compiled programs with the jobs themselves.
        states, held_out = {}, collections.defaultdict(list)
        try:
            for fitted in self.method.fit(windows, [*jobs, *inner], workspace):
                if fitted.final and fitted.job < len(jobs):
                    states[fitted.job] = fitted.state
                elif fitted.final:
                    place = fitted.job - len(jobs)
                    test = windows.tested(inner[place].split.test)
                    evidence = self._evidence(fitted.state, windows.eeg[test])
                    held_out[owners[place]].append((evidence, windows.label[test]))
        except InputError as error:
            raise InputError(
                f"{error} Note that part of the training trials is held out to turn scores into "
                "probabilities; `recommended` needs none for that."
            ) from error
        for index, state in states.items():
            evidence, labels = map(np.concatenate, zip(*held_out[index], strict=True))
            yield Fitted(index, {"fitted": state, "sharpness": np.float32(fit_sharpness(evidence, labels))})

    def _evidence(self, state: State, eeg: np.ndarray) -> np.ndarray:
        if isinstance(self.method, TwoStageMethod):
            return self.method.apply(state, eeg)
        scores = self.method.score(state, eeg)
        return np.log(scores + 0.01) if isinstance(self.method, ForestMethod) else scores  # shares of votes

    def _folds(self, windows: Windows, split: Split) -> list[Split]:
        if not learns(self.method):
            return [dataclasses.replace(split, test=require_windows(split.train, split))]
        network = self.method if isinstance(self.method, TwoStageMethod) else None
        folds = inner_folds(windows, split, _NETWORK_FOLDS if network else _FOLDS)
        # Such a fold would fit on the pool, whose scores say nothing of a model of the user's own.
        emptied = len(split.calibration) and not all(len(fold.calibration) for fold in folds)
        if emptied and not (network and network.config["stages"] != "subject"):
            raise InputError(
                f"There is only one calibration trial of each class for {split.name}, and trials must be "
                "held out to turn scores into probabilities. Add a block, or use `recommended`."
            )
        return folds


def gives_probabilities(method: Method) -> bool:
    """Whether a method's scores are probabilities at all, calibrated or not, rather than correlations."""
    return is_calibrated(method) or isinstance(method, TwoStageMethod | ForestMethod)


def inner_folds(windows: Windows, split: Split, most: int) -> list[Split]:
    """Splits that each test on a part of `split.train`: subjects, or else blocks, or else repetitions."""
    train = require_windows(split.train, split)
    kind, units = "subject", windows.subject
    if len(np.unique(units[train])) == 1:
        kind, units = "block", windows.block
    if len(np.unique(units[train])) == 1:
        kind, units = "repetition", np.full(len(windows), -1)
        for label in np.unique(windows.label[train]):
            own = train[windows.label[train] == label]
            units[own] = np.unique(windows.trial[own], return_inverse=True)[1]
    folds = []
    for unit in np.unique(units[train])[:most]:
        test, without = train[units[train] == unit], f", {kind} {unit} held out"
        # Subjects who shared a global model still do, since the same block leaves the pool for all of them.
        shared = np.isin(test, split.pool).any()
        folds.append(
            Split(
                split.name + without,
                test,
                np.setdiff1d(split.calibration, test),
                split.pool[units[split.pool] != unit] if shared else split.pool,
                split.pool_name + without * bool(shared),
            )
        )
    return folds


def fit_sharpness(evidence: np.ndarray, labels: np.ndarray) -> float:
    """The factor on `evidence[trial, class]` under whose softmax the labels are likeliest.

    One further trial is taken to have been a guess, so that a few right answers do not claim certainty.
    """
    from scipy.optimize import minimize_scalar

    count, classes = evidence.shape
    targets = (count * np.eye(classes)[labels] + 1 / classes) / (count + 1)
    scale = evidence.std(axis=1).mean() or 1.0

    def loss(log_sharpness: float) -> float:
        return -(targets * log_softmax(np.exp(log_sharpness) / scale * evidence, axis=1)).sum()

    return float(np.exp(minimize_scalar(loss, bounds=(-7, 7), method="bounded").x) / scale)
