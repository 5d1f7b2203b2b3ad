import io
import sys
import threading

from ssvep_jax.launch import console as console_module
from ssvep_jax.launch.console import Console


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.writing, self.reading = threading.Event(), threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.writing.set()
        assert self.reading.wait(60)
        return super().write(text)


def test_a_reader_who_stops_reading_delays_nothing_and_gets_the_newest_lines(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(console_module, "_MOST_WAITING", 3)
    console = Console()
    console.status = "Running"
    assert terminal.writing.wait(60)
    for number in range(100):
        console.print(str(number))
    terminal.reading.set()
    console.close()
    shown = [line.rpartition("\r")[2] for line in terminal.getvalue().split("\n")]
    assert "read too slowly" in shown[0] and shown[1:] == ["97", "98", "99", ""]
    assert terminal.getvalue().startswith("\r\rRunning\r       \r")
