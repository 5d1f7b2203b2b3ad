"""A fitted decoder: what it takes to go from raw EEG to a key, in memory or in a folder."""

import dataclasses
import functools
import warnings
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from ssvep_jax import __version__, files
from ssvep_jax.data.loading import PathLike
from ssvep_jax.data.trials import Description
from ssvep_jax.data.windows import Windows
from ssvep_jax.decoding.conforming import conform
from ssvep_jax.decoding.folding import window_scorer
from ssvep_jax.decoding.prediction import Prediction
from ssvep_jax.decoding.selection import Selection
from ssvep_jax.decoding.unpacking import unpack
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.methods.base import FitJob, State, Workspace, as_probabilities, is_adaptive, is_calibrated
from ssvep_jax.methods.network import TwoStageMethod
from ssvep_jax.methods.pipeline import Pipeline
from ssvep_jax.methods.stopping import StoppingMethod, first_sure, step_key
from ssvep_jax.methods.tempered import Tempered
from ssvep_jax.moved import moved_attributes
from ssvep_jax.settings.fields import as_plain
from ssvep_jax.training.checkpoints import save_tree

FORMAT_VERSION = 2
_UNIT_MISMATCH = 200  # EEG amplitudes differ between people and days by far less, and units by more


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Call it on EEG. `load_decoder`, `calibrate` and `export_decoder` make one."""

    _pipeline: Pipeline = dataclasses.field(repr=False)
    state: State = dataclasses.field(repr=False)  # nested dicts of arrays
    _amplitude: float  # the training windows' typical step between samples, in microvolts
    _seen: frozenset[int] = dataclasses.field(default=frozenset(), repr=False)  # checksums of its trials
    selection: Selection | None = None  # for a stream that selects; `calibrate` sets it from a false rate

    @property
    def config(self) -> dict[str, Any]:
        return self._pipeline.config

    @property
    def description(self) -> Description:
        """The rate, channels and classes."""
        return self._pipeline.description

    @property
    def window_start(self) -> int:
        """Samples from the onset of a flicker to its window."""
        return self._pipeline.preprocessing.offsets[0]

    @property
    def window_samples(self) -> int:
        return self._pipeline.preprocessing.length

    @property
    def phase_locked(self) -> bool:
        """Whether it must be told when each flicker starts."""
        # The recommended decoder finds out in calibration whether the events give the phase.
        return self._pipeline.method.phase_locked and bool(np.any(self.state.get("locked", True)))

    @property
    def adaptive(self) -> bool:
        """Whether it can learn from trials without labels."""
        return is_adaptive(self._pipeline.method)

    @property
    def model(self) -> nn.Module:
        """A network's Flax module. `model.apply(variables, *decoder.inputs(eeg))` gives its logits."""
        return self._network()[0].network.model

    @property
    def variables(self) -> dict[str, Any]:
        """A network's `params`, its `batch_stats` if any, and the `constants` that scale its input."""
        return self._network()[1]

    def inputs(self, eeg: Any, **about: Any) -> list[jax.Array]:
        """The arguments of `model` for every window of `eeg`, which is given as to a call of the decoder."""
        method, variables = self._network()
        x = method.features(self.steps[-1]._windows(eeg, **about))
        return method.network.inputs(jax.numpy.asarray(x), variables["constants"])

    def _network(self) -> tuple[TwoStageMethod, State]:
        method, state = self.steps[-1]._pipeline.method, self.steps[-1].state
        if isinstance(method, Tempered):
            method, state = method.method, state["fitted"]
        if not isinstance(method, TwoStageMethod):
            raise _NoNetwork(f"{self.config['name']} is no network. What it has learnt is in `state`.")
        return method, state

    @property
    def steps(self) -> tuple["Decoder", ...]:
        """With dynamic stopping, a decoder for each window length that is tried. Otherwise this one alone."""
        return self._stopping_steps or (self,)

    @functools.cached_property
    def _stopping_steps(self) -> tuple["Decoder", ...]:
        method, steps = self._pipeline.method, []
        for step in method.steps if isinstance(method, StoppingMethod) else ():
            first_window = dataclasses.replace(step.preprocessing, offsets=step.preprocessing.offsets[:1])
            pipeline = dataclasses.replace(step, preprocessing=first_window)
            steps.append(Decoder(pipeline, self.state[step_key(step)], self._amplitude))
        return tuple(steps)

    def __call__(
        self,
        eeg: Any,
        *,
        rate: float | None = None,
        channels: Sequence[str] | None = None,
        onset: int | None = None,
    ) -> Prediction:
        """Decodes each trial. A decoder trained on several windows a trial averages over those that fit.

        Args:
            eeg: `Trials` or `mne.Epochs`, which need no other argument, or an array of microvolts as
                `[trial, channel, time]` or `[channel, time]`.
            rate: The array's sampling rate, if not the decoder's.
            channels: The array's channel names, if not the decoder's in its order.
            onset: The sample of the array at which the flicker starts. Without it, the array must be
                just one window, already cut after the latency.
        """
        if self._stopping_steps:
            return self._stop_when_sure(eeg, rate, channels, onset)
        eeg, starts = conform(self._pipeline, eeg, rate, channels, onset)
        if not self._pipeline.method.scale_invariant:
            self._warn_of_other_units(eeg[0, :, starts[0] : starts[0] + self.window_samples])
        scores = self._scorer(eeg, starts)
        calibrated = is_calibrated(self._pipeline.method)
        return Prediction(scores, self.description, as_probabilities(scores) if calibrated else None)

    def _stop_when_sure(
        self, eeg: Any, rate: float | None, channels: Sequence[str] | None, onset: int | None
    ) -> Prediction:
        given = unpack(eeg)
        rate, channels = rate or given.rate, given.channels if channels is None else channels
        if (onset := given.onset if onset is None else onset) is None:
            conform(self._pipeline, given.eeg, rate, channels, None)  # refuses all but a whole window
            onset = -round(self.window_start * (rate or self.description.rate) / self.description.rate)
        steps = (
            (
                as_probabilities(step(given.eeg, rate=rate, channels=channels, onset=onset).scores),
                step.config["window"],
            )
            for step in self.steps
        )
        probabilities, seconds = first_sure(steps, self.config["stop_at"])
        return Prediction(probabilities, self.description, probabilities, seconds)

    def adapted(self, eeg: Any, **about: Any) -> "Decoder":
        """An `adaptive` decoder after it has learnt from these trials, which are given as to a call."""
        if not self.adaptive:
            raise InputError(f"{self.config['name']} cannot learn without labels. Use self_calibrating.")
        state = self._pipeline.method.adapt(self.state, self._windows(eeg, **about))  # type: ignore[attr-defined]
        return dataclasses.replace(self, state=jax.device_get(state))

    def _windows(
        self,
        eeg: Any,
        rate: float | None = None,
        channels: Sequence[str] | None = None,
        onset: int | None = None,
    ) -> np.ndarray:
        preprocessing = self._pipeline.preprocessing
        windows = preprocessing(*conform(self._pipeline, eeg, rate, channels, onset))
        return windows.reshape(-1, *preprocessing.window_shape)

    @functools.cached_property
    def _scorer(self) -> Any:
        return window_scorer(self._pipeline, self.state)

    def _warn_of_other_units(self, window: np.ndarray) -> None:
        # Steps between samples ignore the offsets and drifts that the filters remove.
        ratio = float(np.abs(window[:, 1:] - window[:, :-1]).mean()) / self._amplitude
        if 0 < ratio < 1 / _UNIT_MISMATCH or ratio > _UNIT_MISMATCH:
            warnings.warn(
                f"This EEG is about 1e{np.log10(ratio):+.0f} times the size of the decoder's training data, "
                "which spoils its scores. Convert it to microvolts.",
                stacklevel=3,
            )

    def save(self, folder: PathLike) -> None:
        """Writes a new folder, all at once or not at all."""
        folder = Path(folder).expanduser()
        check_free(folder)
        with files.atomic(folder) as partial:
            files.write_json(partial / "decoder.json", self._to_json())
            save_tree(partial / "weights", self.state)

    def __reduce__(self) -> tuple:
        return from_json, (self._to_json(), self.state)  # compiled functions do not pickle

    def _to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "ssvep_jax": __version__,
            "config": self.config,
            "description": self.description.to_json(),
            "amplitude": self._amplitude,
            "seen": sorted(self._seen),
            "tempered": isinstance(self._pipeline.method, Tempered),
            "selection": self.selection and dataclasses.asdict(self.selection),
        }


class _NoNetwork(InputError, AttributeError):
    """So that `hasattr(decoder, "model")` answers."""


def from_json(content: Mapping[str, Any], state: State) -> Decoder:
    """The decoder that the content of decoder.json describes."""
    pipeline = Pipeline.build(content["config"], Description.from_json(content["description"]))
    return Decoder(
        pipeline.with_probabilities() if content.get("tempered") else pipeline,
        state,
        float(content["amplitude"]),
        frozenset(content["seen"]),
        Selection(**as_plain(content["selection"])) if content.get("selection") else None,
    )


def check_free(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} already exists. Choose a new folder for the decoder, or delete that one.")


def fit_decoder(
    pipeline: Pipeline, windows: Windows, split: Split, workspace: Workspace, start: Decoder | None = None
) -> Decoder:
    pretrained, seen = (start.state, start._seen) if start else (None, frozenset())
    *_, last = pipeline.method.fit(windows, [FitJob(split, pipeline.config, pretrained)], workspace)
    return with_state(pipeline, jax.device_get(last.state), windows, split.train, seen)


def with_state(
    pipeline: Pipeline,
    state: State,
    windows: Windows,
    trained_on: np.ndarray,
    seen: frozenset[int] = frozenset(),
) -> Decoder:
    sample = windows.eeg[trained_on[:: 1 + len(trained_on) // 100], 0]
    amplitude = float(np.median(np.abs(np.diff(sample)).mean(axis=(1, 2)))) if len(sample) else 0.0
    return Decoder(pipeline, state, amplitude or 1.0, seen | _checksums(windows))


def has_learnt_from(decoder: Decoder, windows: Windows) -> bool:
    """Whether any of these trials went into the decoder's weights."""
    return not decoder._seen.isdisjoint(_checksums(windows))


def _checksums(windows: Windows) -> frozenset[int]:
    """One for each trial, by its first window."""
    return frozenset(zlib.crc32(windows.eeg[i].tobytes()) for i in np.flatnonzero(windows.segment == 0))


__getattr__ = moved_attributes(__name__)
