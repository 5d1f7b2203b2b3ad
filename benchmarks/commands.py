"""Whole commands on real recordings, from the start of Python to the result."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from ssvep_jax.launch.common import available_cores
from ssvep_jax.settings import load_config

STAGES = ("training", "fine_tuning")
_BARE_JAX = "import flax.linen, jax; jax.numpy.arange(3).block_until_ready()"


class Outcome(NamedTuple):
    seconds: float
    accuracy: float | None  # None where the time is a projection


Run = Callable[[str, Path, Mapping[str, int], Path], Outcome]
"""Trains a config on a source, with these overrides of its epochs, in an empty folder."""


def _seconds(folder: Path, *arguments: object) -> float:
    """Runs Python with its compiled programs and prepared data in `folder`."""
    caches = {"JAX_COMPILATION_CACHE_DIR": str(folder / "compiled"), "TFDS_DATA_DIR": str(folder / "data")}
    command, started = [sys.executable, *map(str, arguments)], time.perf_counter()
    process = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True, check=False)
    if process.returncode:
        raise RuntimeError(f"`{' '.join(command)}` failed: {process.stderr.strip()[-500:]}")
    return time.perf_counter() - started


def _ssvep(folder: Path, verb: str, *arguments: object, **flags: object) -> float:
    flagged = (f"--{name}={value}" for name, value in flags.items())
    return _seconds(folder, "-m", "ssvep_jax", verb, *flagged, *arguments)


def _accuracy(folder: Path) -> float:
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))["accuracy"]


def ours(name: str, source: Path, epochs: Mapping[str, int], folder: Path) -> Outcome:
    overrides = {f"config.{field}": value for field, value in epochs.items()}
    flags = {"config": f"{name}:nakanishi", "source": source, "workdir": folder / "run", **overrides}
    return Outcome(_ssvep(folder, "train", **flags), _accuracy(folder / "run"))


def pytorch(platform: str, name: str, source: Path, epochs: Mapping[str, int], folder: Path) -> Outcome:
    config = folder / "config.json"
    config.write_text(load_config(f"{name}:nakanishi", epochs).to_json(), encoding="utf-8")
    arguments = (
        config,
        source,
        folder / "results.json",
        platform,
        available_cores() if platform == "cpu" else 1,
    )
    return Outcome(_seconds(folder, "-m", "benchmarks.torch_command", *arguments), _accuracy(folder))


def time_to_result(run: Run, name: str, source: Path, share: float) -> Outcome:
    """A first run of a config, with nothing prepared or compiled.

    With a `share` below 1, it times one epoch of each stage and then that share of the epochs, and extends
    the line through those two times to the whole schedule.
    """
    config = load_config(f"{name}:nakanishi")
    whole = {f"{stage}.epochs": config[stage].epochs for stage in STAGES}

    def attempt(epochs: Mapping[str, int]) -> Outcome:
        with tempfile.TemporaryDirectory() as folder:
            return run(name, source, epochs, Path(folder))

    if share >= 1:
        return attempt(whole)
    some = {field: max(2, round(share * count)) for field, count in whole.items()}
    least, more = (attempt(epochs).seconds for epochs in (dict.fromkeys(whole, 1), some))
    growth = (sum(whole.values()) - len(whole)) / (sum(some.values()) - len(whole))
    return Outcome(least + (more - least) * growth, None)


def _against_bare_jax(command: Callable[[int], float], folder: Path, repeats: int) -> tuple[float, float]:
    """Median seconds of `command(turn)` and of the least that any JAX program takes, once caches are warm."""
    turns = [(command(turn), _seconds(folder, "-c", _BARE_JAX)) for turn in range(1 + repeats)]
    whole, bare = map(statistics.median, zip(*turns[1:], strict=True))
    return whole, bare


def start_up_of_train(source: Path, repeats: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as name:
        folder, flags = Path(name), {"config": "etrca:nakanishi", "source": source}
        return _against_bare_jax(
            lambda turn: _ssvep(folder, "train", **flags, workdir=folder / f"run{turn}"), folder, repeats
        )


def start_up_of_predict(study: Path, recording: Path, repeats: int) -> tuple[float, float]:
    """With the recommended decoder, calibrated on the first subject of the study."""
    with tempfile.TemporaryDirectory() as name:
        folder, decoder = Path(name), Path(name, "decoder")
        _ssvep(folder, "calibrate", config="recommended", source=study, subject=1, output=decoder)
        return _against_bare_jax(
            lambda _: _ssvep(folder, "predict", recording, decoder=decoder, source=study), folder, repeats
        )
