"""A fitted decoder: what it takes to go from raw EEG to a key, in memory or in a folder."""

import dataclasses
import functools
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ssvep_jax import __version__, files
from ssvep_jax.data.loading import PathLike
from ssvep_jax.data.trials import Description
from ssvep_jax.data.windows import Windows
from ssvep_jax.decoding.conforming import conform
from ssvep_jax.decoding.folding import window_scorer
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.evaluation.soundness import doubt
from ssvep_jax.methods.base import Job, State, Workspace
from ssvep_jax.methods.pipeline import Pipeline
from ssvep_jax.training.checkpoints import load_tree, save_tree

FORMAT_VERSION = 1
_UNIT_MISMATCH = 200  # EEG amplitudes differ between people and days by far less, and units by more


@dataclasses.dataclass(frozen=True)
class Prediction:
    """A decoder's answer for each trial."""

    scores: np.ndarray  # [trial, class]: probabilities or correlations, as the method gives them
    description: Description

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


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Call it on EEG. `load_decoder`, `calibrate` and `export_decoder` make one."""

    _pipeline: Pipeline = dataclasses.field(repr=False)
    state: State = dataclasses.field(repr=False)  # nested dicts of arrays
    _amplitude: float  # the training windows' typical step between samples, in microvolts
    _seen: frozenset[int] = dataclasses.field(default=frozenset(), repr=False)  # checksums of its trials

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
        return self._pipeline.method.phase_locked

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
        eeg, starts = conform(self._pipeline, eeg, rate, channels, onset)
        if not self._pipeline.method.scale_invariant:
            self._warn_of_other_units(eeg[0, :, starts[0] : starts[0] + self.window_samples])
        return Prediction(self._scorer(eeg, starts), self.description)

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
        content = {
            "format_version": FORMAT_VERSION,
            "ssvep_jax": __version__,
            "config": self.config,
            "description": self.description.to_json(),
            "amplitude": self._amplitude,
            "seen": sorted(self._seen),
        }
        with files.atomic(folder) as partial:
            files.write_json(partial / "decoder.json", content)
            save_tree(partial / "weights", self.state)


def check_free(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} already exists. Choose a new folder for the decoder, or delete that one.")


def load_decoder(folder: PathLike) -> Decoder:
    """Opens a saved decoder, or the one that a run folder has exported."""
    folder = Path(folder).expanduser()
    if (folder / "decoder" / "decoder.json").is_file():
        folder = folder / "decoder"
    if not (folder / "decoder.json").is_file():
        raise InputError(
            f"{folder} holds no decoder. Make one with `ssvep calibrate` or `ssvep train --export`."
        )
    if folder.name == "decoder" and (reason := doubt(folder.parent)):
        warnings.warn(f"{reason} This decoder comes from that run.", stacklevel=2)
    content = files.read_versioned_json(folder / "decoder.json", FORMAT_VERSION)
    try:
        pipeline = Pipeline.build(content["config"], Description.from_json(content["description"]))
        amplitude, seen = float(content["amplitude"]), frozenset(content["seen"])
        return Decoder(pipeline, load_tree(folder / "weights"), amplitude, seen)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder / 'decoder.json'} is damaged ({error!r}). Restore it from a copy."
        ) from error


def fit_decoder(
    pipeline: Pipeline, windows: Windows, split: Split, workspace: Workspace, start: Decoder | None = None
) -> Decoder:
    pretrained, seen = (start.state, start._seen) if start else (None, frozenset())
    *_, last = pipeline.method.fit(windows, [Job(split, pipeline.config, pretrained)], workspace)
    sample = windows.eeg[split.train[:: 1 + len(split.train) // 100], 0]
    amplitude = float(np.median(np.abs(np.diff(sample)).mean(axis=(1, 2)))) or 1.0
    return Decoder(pipeline, jax.device_get(last.state), amplitude, seen | _checksums(windows))


def has_learnt_from(decoder: Decoder, windows: Windows) -> bool:
    """Whether any of these trials went into the decoder's weights."""
    return not decoder._seen.isdisjoint(_checksums(windows))


def _checksums(windows: Windows) -> frozenset[int]:
    """One for each trial, by its first window."""
    return frozenset(zlib.crc32(windows.eeg[i].tobytes()) for i in np.flatnonzero(windows.segment == 0))
