"""A terminal with a status line, which never makes its caller wait."""

import collections
import logging
import shutil
import sys
import threading
import time
from typing import TextIO

_MOST_WAITING = 10_000  # lines
_LOG_STATUS_EVERY = 10.0  # seconds, where the output is no terminal
_LAST_WAIT = 5.0  # seconds, for the last lines to be read


class Console(logging.Handler):
    """Prints from a thread of its own, since a full pipe or text selected in a Windows console blocks."""

    def __init__(self) -> None:
        super().__init__()
        self.status = ""
        self.broken = False  # whether the reader has gone
        self._lines: collections.deque[tuple[TextIO, str]] = collections.deque(maxlen=_MOST_WAITING)
        self._overflowed = False
        self._shown, self._logged_at = "", time.monotonic()
        self._wake, self._ending = threading.Event(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def print(self, line: str, file: TextIO | None = None) -> None:
        self._overflowed |= len(self._lines) == _MOST_WAITING
        self._lines.append((file or sys.stdout, line))
        self._wake.set()

    def emit(self, record: logging.LogRecord) -> None:
        self.print(record.getMessage(), sys.stderr)

    def close(self) -> None:
        self.status, self._ending = "", True
        self._wake.set()
        self._thread.join(_LAST_WAIT)
        super().close()

    def _run(self) -> None:
        ending = False
        while not ending:
            self._wake.wait(0.5)
            self._wake.clear()
            ending = self._ending
            try:
                self._write()
            except OSError:
                self.broken = ending = True

    def _write(self) -> None:
        while self._lines:
            self._show("")
            if self._overflowed:
                self._overflowed = False
                print("Warning: the output was read too slowly, so lines are left out.", file=sys.stderr)
            file, line = self._lines.popleft()
            print(line, file=file, flush=True)
        if sys.stderr.isatty():
            self._show(self.status[: shutil.get_terminal_size().columns - 1])
        elif self.status and time.monotonic() - self._logged_at > _LOG_STATUS_EVERY:
            self._logged_at = time.monotonic()
            print(self.status, file=sys.stderr, flush=True)

    def _show(self, status: str) -> None:
        if status != self._shown:
            print(f"\r{' ' * len(self._shown)}\r{status}", end="", file=sys.stderr, flush=True)
            self._shown = status
