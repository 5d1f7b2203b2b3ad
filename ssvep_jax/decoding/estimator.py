"""Any config as a scikit-learn classifier."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from ml_collections import ConfigDict
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, assert_all_finite
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ssvep_jax.data import Description, Trials
from ssvep_jax.decoding.calibration import calibrate
from ssvep_jax.decoding.stimuli import ByClass, class_stimuli
from ssvep_jax.decoding.unpacking import Recorded, as_epochs, event_names, unpack
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import NO_WINDOWS, Split
from ssvep_jax.methods.base import FitJob, Workspace, as_probabilities
from ssvep_jax.methods.pipeline import Pipeline
from ssvep_jax.methods.tempered import Tempered, gives_probabilities
from ssvep_jax.recordings.amplitude import plausible_gain
from ssvep_jax.recordings.blocks import blocks_in_time_order
from ssvep_jax.recordings.checks.labels import check_labels
from ssvep_jax.settings import load_config


class SSVEPClassifier(ClassifierMixin, BaseEstimator):
    """Fits and predicts on `[trial, channel, time]` arrays or `mne.Epochs`, as one subject's trials.

    Args:
        config: A config's name or file, for `custom` unless it names a data set; or a config itself.
        frequencies: Hz by class label, as a mapping or in the order of the sorted labels. 0 is rest. Not
            needed where the labels, or the names in the Epochs' `event_id`, are frequencies.
        rate: The sampling rate of arrays.
        phases: Radians, given as `frequencies` is. Default: all 0.
        channels: The channel names of arrays, which only a config that picks channels needs. Of Epochs, the
            channels to decode. Default: their EEG channels that are not marked bad.
        start: Seconds from the start of an array, or from time 0 of Epochs, to the window. Epochs that
            begin later than that are decoded from their first sample.
        window: Seconds to decode. Default: all that follow `start`.
        overrides: Other config values by dotted field.

    Attributes:
        classes_: The sorted labels.
        frequencies_: Hz for each of `classes_`.
        decoder_: The fitted `Decoder`, which takes EEG multiplied by `gain_`.
        gain_: The power of ten that brought the training trials to microvolts.
        n_features_in_: The number of channels.
    """

    def __init__(
        self,
        config: str | ConfigDict = "fbcca",
        *,
        frequencies: ByClass = (),
        rate: float | None = None,
        phases: ByClass | None = None,
        channels: Sequence[str] | np.ndarray | None = None,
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
        """Fits the config, and warns if the EEG fits another assignment of the frequencies far better."""
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        classes, labels = np.unique(y, return_inverse=True)
        given = self._unpack(X)
        description = self._describe(given, classes, labels, event_names(X))
        gain = plausible_gain(given.eeg, description.rate)
        eeg, subject = given.eeg * np.float32(gain), np.ones_like(labels)
        trials = Trials(eeg, labels, subject, blocks_in_time_order(labels), description)

        config = self.config
        if isinstance(config, str):
            config = load_config(config if ":" in config[2:] else f"{config}:custom")
        overrides = {"window": self.window, **(self.overrides or {})}
        decoder = calibrate(config, trials, overrides=overrides, cross_validate=False).decoder
        if doubt := check_labels(trials):
            finding = doubt.rpartition(". ")[0]  # without its remedy, which is for study files
            warnings.warn(f"In y, {finding}. Give frequencies= as a mapping from label to Hz.", stacklevel=2)

        kept = [description.keys.index(key) for key in decoder.description.keys]  # by `config.frequencies`
        self.decoder_, self.gain_, self._fitted_on = decoder, gain, description
        self.classes_, self.frequencies_ = classes[kept], np.array(decoder.description.frequencies)
        self.n_features_in_ = len(description.channels)
        self._fit_probabilities(trials.with_classes(kept))
        return self

    def predict(self, X: Any) -> np.ndarray:
        labels = self._scores(X).argmax(axis=1)
        return self.classes_[labels]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities `[trial, class]`.

        Correlations go through a softmax whose sharpness was fitted on held-out training trials. Networks,
        the forest and `recommended` give their own.
        """
        scores = self._scores(X).astype(float)
        if self._sharpness is None:
            return as_probabilities(scores)
        if np.isnan(self._sharpness):
            warnings.warn(
                "There were too few training trials to hold any out, so these probabilities only rank the "
                "classes. Fit on more trials of each class.",
                stacklevel=2,
            )
            return softmax(scores / (scores.std(axis=1, keepdims=True) + 1e-30), axis=1)
        return softmax(self._sharpness * scores, axis=1)

    def decision_function(self, X: Any) -> np.ndarray:
        """Scores `[trial, class]`; for two classes, as scikit-learn expects, the second's lead `[trial]`."""
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy. scikit-learn's own would refuse labels such as 9.25 as continuous."""
        return float(np.average(self.predict(X) == column_or_1d(y), weights=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _unpack(self, X: Any) -> Recorded:
        """The training trials, with a name for each channel."""
        given, named = unpack(X), [] if self.channels is None else [str(name) for name in self.channels]
        if given.channels is None:
            return given._replace(channels=named or [str(number) for number in range(given.eeg.shape[1])])
        left_out = {name for part in as_epochs(X)[:1] for name in part.ch_names} - set(given.channels)
        about = Description("X", 0.0, tuple(given.channels), 0, 0.0, 0.0, (), (), ())
        picked = about.channel_indices([name for name in named if name not in left_out] or named)
        return given._replace(eeg=given.eeg[:, picked], channels=[given.channels[i] for i in picked])

    def _describe(
        self, given: Recorded, classes: np.ndarray, labels: np.ndarray, events: list[str] | None
    ) -> Description:
        eeg, rate, channels, onset = (
            given.eeg,
            given.rate or self.rate,
            given.channels or (),
            given.onset or 0,
        )
        if not rate:
            raise InputError("An array does not tell its sampling rate. Give rate= in Hz.")
        if len(labels) != len(eeg) or len(channels) != eeg.shape[1]:
            raise InputError(
                f"X has shape {eeg.shape} for {labels.size} labels and {len(channels)} channel names. "
                "Give [trial, channel, time], and one label a trial."
            )
        if len(classes) < 2:
            raise InputError("y has only one class. Give trials of at least 2 classes.")
        pairs = sorted(set(zip(labels, events, strict=True))) if events else []
        names = [name for _, name in pairs] if len(pairs) == len(classes) else None  # if each class has one
        frequencies, phases = class_stimuli(classes, names, self.frequencies, self.phases, rate)
        start = max(self.start, -onset / rate) if onset < 0 else self.start
        return Description(
            name="X",
            rate=float(rate),
            channels=tuple(channels),
            onset=onset,
            latency=start,
            duration=(eeg.shape[-1] - onset) / rate - start,
            frequencies=frequencies,
            phases=phases,
            keys=tuple(map(str, classes)),
        )

    def _fit_probabilities(self, trials: Trials) -> None:
        """Sets the softmax's sharpness: None if the scores need none, NaN if the trials are too few."""
        pipeline = Pipeline.build(self.decoder_.config, self.decoder_.description)
        self._sharpness: float | None = None
        if gives_probabilities(pipeline.method):
            return
        windows = pipeline.preprocessing.windows(trials)
        split = Split("the classifier", NO_WINDOWS, NO_WINDOWS, np.arange(len(windows)), "of all the data")
        try:
            (fitted,) = Tempered(pipeline.method).fit(windows, [FitJob(split, pipeline.config)], Workspace())
            self._sharpness = float(fitted.state["sharpness"])
        except InputError:
            self._sharpness = np.nan

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        eeg, rate, channels, onset = unpack(X)
        return self.decoder_(
            eeg * np.float32(self.gain_),
            rate=rate,
            channels=channels or self._fitted_on.channels,
            onset=self._fitted_on.onset if onset is None else onset,
        ).scores
