"""Decisions from a live signal."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ssvep_jax.data.trials import REST, check_finite, to_samples
from ssvep_jax.decoding.conforming import channel_order, check_rate
from ssvep_jax.decoding.decoder import Decoder
from ssvep_jax.decoding.selection import Evidence
from ssvep_jax.errors import InputError
from ssvep_jax.methods.stopping import is_sure

_CONTEXT_SECONDS = 1.0  # of signal before a window, on which filters of whole trials settle


class _DecisionFields(NamedTuple):
    sample: int  # how many samples had arrived when its window was complete
    label: int
    key: str
    frequency: float
    confidence: float


class Decision(_DecisionFields):
    """A stream's answer. It unpacks as `(sample, label, key, frequency, confidence)`.

    Attributes:
        onset: The sample at which its flicker started; None in a stream that runs free.
        seconds: The length of the window that was decided on.
        probability: That it is right, where the decoder's scores are calibrated; else None.
    """

    onset: int | None = None
    seconds: float = 0.0
    probability: float | None = None


class _Due(NamedTuple):
    """A window that is yet to be decided."""

    end: int  # the count of samples that completes it
    onset: int
    step: int  # its place among the decoder's steps


class Stream:
    """Takes chunks of any size and gives decisions, each from past samples only.

    Args:
        decoder: Any fitted decoder. One with `stop_at` decides as soon as it is sure.
        step: Seconds between decisions over a sliding window. None makes one decision for each onset
            that `push` is told of, which is the only way that a phase-locked decoder works.
        threshold: The stream stays silent below this `Prediction.confidence`, and for a rest class.
        rate: The signal's sampling rate, if not the decoder's.
        channels: The signal's channel names, if not the decoder's in its order.
        select: With a `step`, gives one decision for one gaze rather than one for each window. The decoder
            must have been calibrated with `false_per_minute`.
        adapt: Lets an adaptive decoder learn from each trial once it has decided it.
        late: Seconds after the end of its window for which an onset is still accepted.
    """

    def __init__(
        self,
        decoder: Decoder,
        *,
        step: float | None = 0.25,
        threshold: float = 0.0,
        rate: float | None = None,
        channels: Sequence[str] | None = None,
        select: bool = False,
        adapt: bool = False,
        late: float = 0.0,
    ) -> None:
        _check_mode(decoder, step, select, adapt)
        if (step is not None and not step > 0) or not 0 <= threshold <= 1 or not late >= 0:
            raise InputError(
                f"step={step}, threshold={threshold} and late={late}: use a step above 0, a threshold of "
                "0 to 1, and a late of at least 0."
            )
        description = decoder.description
        self._decoder, self._threshold, self._channels = decoder, threshold, channels
        self._select, self._adapt, self._rate = select, adapt, rate or description.rate
        check_rate(description, self._rate)
        channel_order(description, channels, len(channels or description.channels))

        def samples(at_decoder_rate: int) -> int:
            return math.ceil(at_decoder_rate * self._rate / description.rate)

        self._window = samples(decoder.window_samples)
        # From an onset to the end of each step's window.
        self._delays = [samples(own.window_start + own.window_samples) for own in decoder.steps]
        self._lead = to_samples(_CONTEXT_SECONDS, self._rate)
        self._late = to_samples(late, self._rate)
        self._step = None if step is None else max(1, to_samples(step, self._rate))
        self._count = 0
        self._past: np.ndarray | None = None
        self._unlearnt: np.ndarray | None = None
        self.interrupt()

    @property
    def decoder(self) -> Decoder:
        """The decoder with all that it has learnt. Its `save` keeps that for another day."""
        self.learn()
        return self._decoder

    @property
    def history(self) -> int:
        """How many samples before the next chunk an onset may lie."""
        return self._delays[-1] + self._late - 1

    def push(self, chunk: ArrayLike, onsets: Sequence[int] = ()) -> list[Decision]:
        """Adds samples, and returns the decisions that they complete.

        Args:
            chunk: `[channel, time]` in microvolts.
            onsets: Where flickers start, in samples from the start of this chunk. A mark that comes
                late is negative, down to `-history`.
        """
        eeg = self._checked(chunk, onsets)
        self.learn()
        for onset in onsets:
            self._expect(self._count + int(onset))
        if self._past is None:
            if not eeg.size:
                return []
            # Before the start, the signal is taken to have stood still.
            self._past = np.repeat(eeg[:, :1], self._lead + self.history + 1, axis=1)
        signal = np.concatenate([self._past, eeg], axis=1)
        self._count += eeg.shape[1]
        self._past = signal[:, -self._past.shape[1] :].copy()

        decisions = []
        while self._due and self._due[0].end <= self._count:
            due = self._due.pop(0)
            if self._step:
                self._expect(due.onset + self._step)
            end = signal.shape[1] - (self._count - due.end)
            decisions.append(self._decide(signal[:, end - self._delays[due.step] - self._lead : end], due))
        return [d for d in decisions if d and d.confidence >= self._threshold and d.frequency != REST]

    def interrupt(self) -> None:
        """Tells of a break in the signal. No window will reach across it; what has been learnt stays."""
        self._past = None
        self._start = self._count  # of the unbroken signal
        self._due: list[_Due] = []  # in order of their ends
        if self._step:
            self._expect(self._count + self._window - self._delays[0])
            selection = self._decoder.selection
            self._evidence = Evidence(selection.threshold if selection else 0.0, self._step / self._rate)

    def warm_up(self) -> None:
        """Compiles all that decisions need, so that the first is as quick as the rest."""
        shape = len(self._decoder.description.channels), self._lead + self._delays[-1]
        noise = np.random.default_rng(0).normal(0, self._decoder._amplitude, shape).astype(np.float32)
        for own, delay in zip(self._decoder.steps, self._delays, strict=True):
            own(noise[:, : self._lead + delay], rate=self._rate, onset=self._lead)
        if self._adapt:
            self._decoder.adapted(noise, rate=self._rate, onset=self._lead)(
                noise, rate=self._rate, onset=self._lead
            )

    def learn(self) -> None:
        """Learns from the last decided trial. The next `push` would too; this chooses the moment."""
        if self._unlearnt is not None:
            self._decoder = self._decoder.adapted(self._unlearnt, rate=self._rate, onset=self._lead)
            self._unlearnt = None

    def _expect(self, onset: int, step: int = 0) -> None:
        bisect.insort(self._due, _Due(onset + self._delays[step], onset, step))

    def _checked(self, chunk: ArrayLike, onsets: Sequence[int]) -> np.ndarray:
        """Raises before anything has changed, so that the stream can go on after a bad chunk."""
        eeg, description = np.asarray(chunk, np.float32), self._decoder.description
        if eeg.ndim != 2:
            raise InputError(f"The chunk has shape {eeg.shape}. Give [channel, time].")
        eeg = eeg[channel_order(description, self._channels, len(eeg))]
        check_finite(eeg[None], description.channels, "The chunk")
        if len(onsets) and self._step:
            raise InputError("A stream with a step runs free and takes no onsets. Make it with step=None.")
        if len(onsets) and min(onsets) < -self.history:
            raise InputError(
                f"The window of the onset at {min(onsets)} has already passed. Give onsets sooner, "
                "or make the stream with a longer `late`."
            )
        return eeg

    def _decide(self, signal: np.ndarray, due: _Due) -> Decision | None:
        """Decides on the window with which `signal` ends."""
        if due.onset + self._delays[-1] - self._window < self._start:
            return None  # part of it was never received
        self.learn()
        decoder = self._decoder.steps[due.step]
        prediction = decoder(signal, rate=self._rate, onset=self._lead)
        label, probabilities = int(prediction.labels[0]), prediction.probabilities
        if due.step + 1 < len(self._delays):
            assert probabilities is not None, "every step is calibrated"
            if not is_sure(probabilities[0], self._decoder.config["stop_at"]):
                self._expect(due.onset, due.step + 1)
                return None
        if self._select and decoder.selection:
            selected = self._evidence.add(decoder.selection.standardised(prediction.scores[0]))
            if not selected.any():
                return None
            label = int(selected.argmax())
        if self._adapt:
            self._unlearnt = signal.copy()

        about = decoder.description
        confidence = float(prediction.confidence[0]) * bool(label == prediction.labels[0])
        decision = Decision(due.end, label, about.keys[label], about.frequencies[label], confidence)
        decision.onset, decision.seconds = None if self._step else due.onset, decoder.config["window"]
        decision.probability = None if probabilities is None else float(probabilities[0, label])
        return decision


def _check_mode(decoder: Decoder, step: float | None, select: bool, adapt: bool) -> None:
    name = decoder.config["name"]
    if step is not None and decoder.phase_locked:
        raise InputError(
            f"{name} is phase-locked, so it cannot run free. Use step=None and give "
            "push() each onset, use fbcca, or train a network with a shorter preprocessing.stride."
        )
    if step is not None and (adapt or decoder.config["stop_at"] is not None):
        raise InputError(
            f"{'Adapting' if adapt else 'Dynamic stopping'} needs each trial's onset. Use step=None and give "
            "push() each onset."
        )
    if adapt and not decoder.adaptive:
        raise InputError(
            f"{name} cannot learn without labels. Use a self_calibrating decoder, or do not adapt."
        )
    if select and step is None:
        raise InputError("A stream with onsets decides once for each. Give a step, or do not select.")
    if select and decoder.selection is None:
        raise InputError(
            "The decoder has no threshold for selections. Calibrate it with --false_per_minute=1, "
            "on trials that include rest."
        )
