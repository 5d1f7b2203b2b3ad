"""EEG that has been received and waits to be decoded."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_PIECE = 0.25  # seconds that are decoded before the inlets are read again


class Piece(NamedTuple):
    arrived: float  # by this computer's clock
    values: np.ndarray  # [time, channel]
    stamps: np.ndarray


class Backlog:
    def __init__(self, rate: float) -> None:
        self.piece_length = math.ceil(_PIECE * rate)
        self._pieces: collections.deque[Piece] = collections.deque()
        self._looked_at: float | None = None

    def __bool__(self) -> bool:
        return bool(self._pieces)

    def add(self, chunks: Sequence[tuple[np.ndarray, np.ndarray]], now: float) -> None:
        """Takes what one look at the inlet gave, even if nothing. It came evenly since the last look."""
        since, self._looked_at = self._looked_at or now, now
        if chunks:
            values, stamps = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
            for start in range(0, len(stamps), self.piece_length):
                end = min(start + self.piece_length, len(stamps))
                arrived = since + (now - since) * end / len(stamps)
                self._pieces.append(Piece(arrived, values[start:end], stamps[start:end]))

    def pop(self) -> Piece:
        """The oldest samples. Small pieces are joined, or a backlog might never shrink."""
        pieces, length = [], 0
        while self._pieces and length < self.piece_length:
            pieces.append(self._pieces.popleft())
            length += len(pieces[-1].stamps)
        arrived, values, stamps = zip(*pieces, strict=True)
        return Piece(arrived[-1], np.concatenate(values), np.concatenate(stamps))
