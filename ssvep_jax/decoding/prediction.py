"""What a decoder answers."""

import dataclasses

import numpy as np

from ssvep_jax.data.trials import Description


@dataclasses.dataclass(frozen=True)
class Prediction:
    """A decoder's answer for each trial."""

    scores: np.ndarray  # [trial, class]: probabilities or correlations, as the method gives them
    description: Description
    probabilities: np.ndarray | None = None  # [trial, class], where the decoder's scores are calibrated
    seconds: np.ndarray | None = None  # [trial]: the EEG that each decision took, with dynamic stopping

    @property
    def labels(self) -> np.ndarray:
        return self.scores.argmax(axis=1)

    @property
    def keys(self) -> list[str]:
        return [self.description.keys[label] for label in self.labels]

    @property
    def frequencies(self) -> np.ndarray:
        return np.array(self.description.frequencies)[self.labels]

    @property
    def confidence(self) -> np.ndarray:
        """One minus the runner-up's score over the winner's: 0 for a tie, 1 for no rival."""
        second, best = np.sort(np.maximum(self.scores, 1e-30), axis=1)[:, -2:].T
        return 1 - second / best

    @property
    def text(self) -> str:
        """The keys in a row, with spaces between them unless all are single characters."""
        single = all(len(key) == 1 for key in self.description.keys)
        return ("" if single else " ").join(self.keys)
