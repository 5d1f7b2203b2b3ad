"""Any config as a scikit-learn classifier."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from ml_collections import ConfigDict
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from ssvep_jax.data import Description, Trials
from ssvep_jax.decoding.calibration import calibrate
from ssvep_jax.decoding.unpacking import unpack
from ssvep_jax.errors import InputError
from ssvep_jax.recordings.amplitude import plausible_gain
from ssvep_jax.settings import load_config


class SSVEPClassifier(ClassifierMixin, BaseEstimator):
    """Fits and predicts on `[trial, channel, time]` arrays or `mne.Epochs`, as one subject's trials.

    Args:
        config: A config's name or file, for `custom` unless it names a data set; or a config itself.
        frequencies: Hz by class label, as a mapping or in the order of the sorted labels. 0 is rest.
        rate: The sampling rate of arrays.
        phases: Radians, given as `frequencies` is. Default: all 0.
        channels: The channel names of arrays. Only a config that picks channels needs them.
        start: Seconds from the start of an array, or from time 0 of Epochs, to the window.
        window: Seconds to decode. Default: all that follow `start`.
        overrides: Other config values by dotted field.

    Attributes:
        decoder_: The fitted `Decoder`, which takes EEG multiplied by `gain_`.
        gain_: The power of ten that brought the training trials to microvolts.
    """

    def __init__(
        self,
        config: str | ConfigDict = "fbcca",
        *,
        frequencies: Sequence[float] | Mapping[Any, float] = (),
        rate: float | None = None,
        phases: Sequence[float] | Mapping[Any, float] | None = None,
        channels: Sequence[str] | None = None,
        start: float = 0.0,
        window: float | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        self.config = config
        self.frequencies = frequencies
        self.rate = rate
        self.phases = phases
        self.channels = channels
        self.start = start
        self.window = window
        self.overrides = overrides

    def fit(self, X: Any, y: Any) -> Self:
        eeg, rate, channels, onset = unpack(X)
        classes, labels = np.unique(np.asarray(y), return_inverse=True)
        rate = rate or self.rate
        channels = channels or self.channels or [str(number) for number in range(eeg.shape[1])]
        if not rate:
            raise InputError("An array does not tell its sampling rate. Give rate= in Hz.")
        if labels.shape != (len(eeg),) or len(channels) != eeg.shape[1]:
            raise InputError(
                f"X has shape {eeg.shape} for {labels.size} labels and {len(channels)} channel names. "
                "Give [trial, channel, time], and one label a trial."
            )
        description = Description(
            name="X",
            rate=float(rate),
            channels=tuple(channels),
            onset=onset or 0,
            latency=self.start,
            duration=(eeg.shape[-1] - (onset or 0)) / rate - self.start,
            frequencies=_by_class("frequencies", self.frequencies, classes),
            phases=_by_class(
                "phases", np.zeros(len(classes)) if self.phases is None else self.phases, classes
            ),
            keys=tuple(map(str, classes)),
        )
        config = self.config
        if isinstance(config, str):
            config = load_config(config if ":" in config[2:] else f"{config}:custom")
        gain, zeros = plausible_gain(eeg, rate), np.zeros_like(labels)
        trials = Trials(eeg * np.float32(gain), labels, zeros + 1, zeros, description)
        overrides = {"window": self.window, **(self.overrides or {})}
        self.decoder_ = calibrate(config, trials, overrides=overrides, cross_validate=False).decoder
        self.classes_, self.gain_, self._fitted_on = classes, gain, description
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Scores `[trial, class]`; for two classes, as scikit-learn expects, the second's lead `[trial]`."""
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        labels = self._scores(X).argmax(axis=1)
        return self.classes_[labels]

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        eeg, rate, channels, onset = unpack(X)
        channels, onset = (
            channels or self._fitted_on.channels,
            self._fitted_on.onset if onset is None else onset,
        )
        return self.decoder_(eeg * np.float32(self.gain_), rate=rate, channels=channels, onset=onset).scores


def _by_class(name: str, values: Any, classes: np.ndarray) -> tuple[float, ...]:
    if isinstance(values, Mapping):
        values = [values[label] for label in classes if label in values]
    if len(values) != len(classes):
        raise InputError(
            f"y has {len(classes)} classes, and {name} covers {len(values)}. Give {name}= for each."
        )
    return tuple(map(float, values))
