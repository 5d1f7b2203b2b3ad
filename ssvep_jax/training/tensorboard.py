"""Training curves as TensorBoard events, written without TensorFlow."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ssvep_jax.errors import InputError
from ssvep_jax.training.devices import is_writer
from ssvep_jax.training.population import Member

_POINTS = 200  # of each curve, at most
_TAGS = ("loss/training", "loss/validation", "accuracy/training", "accuracy/validation")


class EventWriter:
    """A `Monitor` that gives each model a folder of its own, which TensorBoard shows as a run."""

    def __init__(self, folder: Path) -> None:
        try:
            from tensorboardX import SummaryWriter
        except ImportError:
            raise InputError(
                "TensorBoard events need the `tensorboard` extra. Run `pip install tensorboardX`."
            ) from None
        self._folder, self._open_writer = folder, SummaryWriter
        self._unfinished: dict[str, tuple[Any, int]] = {}  # by identity: a writer, and the epochs it has had

    def __call__(self, member: Member, curves: np.ndarray, epochs: int, finished: bool) -> None:
        if not is_writer():
            return
        if member.identity not in self._unfinished:
            name = re.sub(r"\W+", "_", member.name.removeprefix("the "), flags=re.ASCII)[:48]
            folder = self._folder / f"{name}-{member.identity[:6]}"
            for earlier in folder.glob("events.out.tfevents.*"):  # the curves hold all that those did
                earlier.unlink()
            self._unfinished[member.identity] = self._open_writer(str(folder)), 0
        writer, written = self._unfinished.pop(member.identity)
        for epoch in range(written + 1, len(curves) + 1):
            if epoch % -(-epochs // _POINTS) == 0 or (finished and epoch == len(curves)):
                for tag, value in zip(_TAGS, curves[epoch - 1], strict=True):
                    if np.isfinite(value):
                        writer.add_scalar(tag, float(value), epoch)
        if finished:
            writer.close()
        else:
            writer.flush()
            self._unfinished[member.identity] = writer, len(curves)
