"""From a stimulus program's markers to the moments at which flickers start."""

import collections
import dataclasses
import logging
import math
from typing import NamedTuple

import numpy as np

from ssvep_jax.live.network import printable
from ssvep_jax.recordings import Study
from ssvep_jax.recordings.study import UNKNOWN, Target

_log = logging.getLogger(__name__)

SAME_MOMENT = 0.2  # seconds; no two flickers start so close together
_MOST_NOTED = 20  # markers that are named as unlisted, since a program may number each of its frames


class Marker(NamedTuple):
    text: str
    time: float  # on the EEG's clock


class Onset(NamedTuple):
    """The start of a flicker."""

    time: float  # on the EEG's clock
    marker: str
    target: Target | None = None  # what the user was told to look at, if anything


def marker_text(value: bytes | str | float) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else str(value).removesuffix(".0")


class Trigger:
    """Finds the markers in a channel that holds a level: each change to a value other than 0."""

    def __init__(self) -> None:
        self._level = 0.0

    def changes(self, levels: np.ndarray) -> np.ndarray:
        levels = np.concatenate([[self._level], np.nan_to_num(levels)])
        self._level = levels[-1]
        return np.flatnonzero((levels[1:] != levels[:-1]) & (levels[1:] != 0))


class Repeats:
    """Recognises a marker that has been sent twice."""

    def __init__(self) -> None:
        self._recent: collections.deque[Marker] = collections.deque(maxlen=64)

    def is_repeat(self, marker: Marker) -> bool:
        if any(old.text == marker.text and abs(old.time - marker.time) < SAME_MOMENT for old in self._recent):
            return True
        self._recent.append(marker)
        return False


class MarkerReader:
    """Reads markers as a study does. Without a study, every marker starts a flicker."""

    def __init__(self, study: Study | None) -> None:
        self.study = study
        self._with_rest = study and dataclasses.replace(study, keep_rest=True)
        self._cue: Onset | None = None  # a class that has been announced, and awaits the `onset` event
        self._spare_onset = -math.inf  # the time of an `onset` event that had no class
        self._noted: set[str] = set()

    def announces_trial(self, text: str) -> bool:
        return self.study is None or self.study.label_of(text) is not None

    def read(self, marker: Marker) -> Onset | None:
        """The flicker that this marker starts, if it starts one."""
        study, (text, time) = self.study, marker
        if study is None or self._with_rest is None:
            return Onset(time, text)
        if (label := study.label_of(text)) is not None:
            if self._cue:
                _log.warning(
                    "No decision for marker %s: no onset marker followed.", printable(self._cue.marker)
                )
            self._cue = Onset(time, text, None if label == UNKNOWN else list(study.classes)[label])
            if study.onset is None:
                return self._start(time + study.delay)
            if time <= self._spare_onset:  # the class was sent after the onset, but stamped before it
                return self._start(self._spare_onset + study.delay)
        elif self._with_rest.label_of(text) is not None:
            self._cue = None
        elif not study.is_onset(text):
            self._note_unlisted(printable(text))
        if study.is_onset(text):
            if self._cue:
                return self._start(time + study.delay)
            self._spare_onset = time
        return None

    def _start(self, time: float) -> Onset | None:
        cue, self._cue, self._spare_onset = self._cue, None, -math.inf
        return cue and cue._replace(time=time)

    def _note_unlisted(self, text: str) -> None:
        if text not in self._noted and len(self._noted) < _MOST_NOTED:
            self._noted.add(text)
            _log.info(
                'The marker %s is ignored. If it starts a flicker, list it in the study as "unknown".', text
            )
