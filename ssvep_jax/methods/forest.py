"""Bassi and Attux's random forest on magnitude spectra.

scikit-learn grows the trees. They are kept as plain arrays, so that a saved decoder needs no pickle.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ssvep_jax.data.trials import Description
from ssvep_jax.data.windows import Windows
from ssvep_jax.methods.base import Config, FitJob, Fitted, State, Workspace, require_windows
from ssvep_jax.methods.features import compute_features


class ForestMethod:
    phase_locked = False
    scale_invariant = False

    def __init__(self, config: Config, description: Description, window_shape: tuple[int, ...]) -> None:
        self._description, self._options = description, config["options"]

    def fit(self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace) -> Iterator[Fitted]:
        from sklearn.ensemble import RandomForestClassifier

        x = self._features(windows.eeg)
        sets = [require_windows(job.split.train, job.split) for job in jobs]
        grown, state = None, None
        for index, (job, train) in enumerate(zip(jobs, sets, strict=True)):
            if grown != (grown := (job.config["seed"], train.tobytes())):  # test subjects may share a pool
                forest = RandomForestClassifier(
                    self._options["trees"],
                    max_features=min(self._options["features_per_split"], x.shape[1]),
                    random_state=job.config["seed"],
                    n_jobs=-1,
                )
                state = _as_arrays(forest.fit(x[train], windows.label[train]), self._description.num_classes)
            yield Fitted(index, state)

    def score(self, state: State, eeg: np.ndarray) -> np.ndarray:
        x = self._features(eeg)
        nodes = np.tile(state["roots"], (len(x), 1))  # [window, tree]
        while (inner := state["children"][nodes, 0] >= 0).any():
            values = np.take_along_axis(x, state["feature"][nodes], axis=1)
            right = values > state["threshold"][nodes]
            nodes = np.where(inner, state["children"][nodes, right.astype(int)], nodes)
        return state["shares"][nodes].mean(axis=1)

    def _features(self, eeg: np.ndarray) -> np.ndarray:
        return compute_features("magnitude_spectrum_db", eeg, self._description.rate)


def _as_arrays(forest: Any, num_classes: int) -> State:
    """All the trees' nodes, one tree after another. A leaf's children are -1."""
    trees = [estimator.tree_ for estimator in forest.estimators_]
    roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]])
    children = [np.stack([tree.children_left, tree.children_right], axis=1) for tree in trees]
    shares = np.zeros((roots[-1] + trees[-1].node_count, num_classes), np.float32)
    shares[:, forest.classes_] = np.concatenate([tree.value[:, 0] for tree in trees])
    return {
        "roots": roots,
        "children": np.concatenate(
            [np.where(c >= 0, c + root, -1) for c, root in zip(children, roots, strict=True)]
        ),
        "feature": np.concatenate([np.maximum(tree.feature, 0) for tree in trees]),
        "threshold": np.concatenate([tree.threshold for tree in trees]),
        "shares": shares,
    }
