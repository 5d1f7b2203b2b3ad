"""Guney's two stages: which models a job needs, what each trains on, and where each starts."""

import functools
import hashlib
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ssvep_jax.data.windows import Windows
from ssvep_jax.errors import InputError
from ssvep_jax.methods import constants
from ssvep_jax.methods.base import FitJob, Workspace, require_windows
from ssvep_jax.settings.history import for_hashing
from ssvep_jax.training import Hyperparameters, Member, Network
from ssvep_jax.training.network import Variables


class Planner:
    """Turns jobs into the members of each stage's population."""

    def __init__(self, network: Network, windows: Windows, x: np.ndarray, workspace: Workspace) -> None:
        self._network, self._windows, self._x = network, windows, x
        self._workspace = workspace
        self._members: dict[str, Member] = {}
        # Subjects come fold by fold, so the last global model is nearly always the next one too.
        self._load_global = functools.lru_cache(maxsize=2)(workspace.checkpoints.load_trained)

    def plan(self, job: FitJob) -> dict[str, Member]:
        """The job's member in each stage that it goes through."""
        split, stages = job.split, job.config["stages"]
        subject = f"the model of {split.name}"
        if (pretrained := job.pretrained) is not None:
            origin = _digest(*jax.tree.leaves(pretrained))
            return self._member(job, "fine_tuning", subject, split.calibration, origin, lambda: pretrained)
        if stages == "subject" and len(split.calibration):
            return self._member(job, "fine_tuning", subject, split.calibration)
        plan = self._member(job, "training", f"the global model {split.pool_name}", split.pool)
        if stages == "both" and len(split.calibration):
            origin = plan["training"].identity
            start = lambda: self._load_global(origin)["variables"]  # noqa: E731
            plan |= self._member(job, "fine_tuning", subject, split.calibration, origin, start)
        return plan

    def _member(
        self,
        job: FitJob,
        stage: str,
        name: str,
        indices: np.ndarray,
        origin: str = "",
        start: Callable[[], Variables] | None = None,
    ) -> dict[str, Member]:
        """A member that trains on `indices`, from scratch or from the `start` that `origin` identifies."""
        config, settings = job.config, job.config[stage]
        decisive = [config["seed"], config["features"], config["normalise"], config["model"]]
        decisive.append(for_hashing(settings, stage))
        if config["whiten"]:
            decisive.append(("whiten", bool(len(job.split.calibration))))
        identity = _digest(
            self._workspace.fingerprint, origin, name, require_windows(indices, job.split), *decisive
        )
        if identity in self._members:
            return {stage: self._members[identity]}

        # Seeded by name rather than by place, so that a model does not depend on which others train.
        random = np.random.default_rng([config["seed"], zlib.crc32(name.encode())])
        init_key, train_key = random.integers(2**32, size=(2, 2), dtype=np.uint32)
        train, validation = indices, indices[:0]
        if settings["patience"]:
            train, validation = _hold_out(self._windows, indices, settings["validation_fraction"], random)

        def initial_variables() -> Variables:
            own, tables = self._constants(job, train)
            if start is not None:  # its weights expect the input scale that they were trained with
                variables = start()
                return variables | {"constants": variables["constants"] | own} | tables
            standardise = config["normalise"] and not config["whiten"]  # whitening does that too
            shift, scale = constants.moments(self._x, train) if standardise else (0, 1)
            own |= {"shift": np.float32(shift), "scale": np.float32(scale)}
            return self._network.init(init_key, self._x[:1], own) | tables

        hyperparameters = Hyperparameters(*(settings[field] for field in Hyperparameters._fields))
        member = Member(name, identity, train_key, hyperparameters, initial_variables, train, validation)
        self._members[identity] = member
        return {stage: member}

    def _constants(self, job: FitJob, indices: np.ndarray) -> tuple[dict[str, Any], Variables]:
        """The constants of a model that trains on `indices`, and the tables of those that vary by example."""
        windows, own, tables = self._windows, {}, {}
        if self._network.takes_templates:
            templates = functools.partial(constants.templates, self._x, windows)
            if len(windows.tested(indices)) < len(indices):  # the windows slide
                tables["templates"] = constants.table(windows.segment, indices, templates)
            own["templates"] = tables["templates"]["values"][0] if tables else templates(indices)
        if job.config["whiten"]:
            own["whitener"] = shared = constants.whitener(self._x, indices)
            whitener = functools.partial(constants.whitener, self._x)
            # A user who gives no trials gets the pool's whitener, so the pool must train with that.
            of_subject = whitener if len(job.split.calibration) else lambda _: shared
            tables["whitener"] = constants.table(2 * windows.subject + windows.held_out, indices, of_subject)
        return own, {"tables": tables} if tables else {}

    def for_subject(self, variables: Variables, job: FitJob) -> Variables:
        """A model's variables as the job's subject uses them."""
        if not (job.config["whiten"] and len(job.split.calibration)):
            return variables
        whitener = constants.whitener(self._x, job.split.calibration)
        if np.array_equal(whitener, variables["constants"]["whitener"]):
            return variables
        return variables | {"constants": variables["constants"] | {"whitener": whitener}}


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        plain = sorted(part.items()) if isinstance(part, dict) else part
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(plain).encode())
    return digest.hexdigest()[:20]


def _hold_out(
    windows: Windows, indices: np.ndarray, fraction: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Training and validation windows. Whole trials are held out, the same share of each class."""
    chosen: list[int] = []
    for label in np.unique(windows.label[indices]):
        trials = np.unique(windows.trial[indices[windows.label[indices] == label]])
        count = min(max(1, round(fraction * len(trials))), len(trials) - 1)
        chosen.extend(random.permutation(trials)[:count])
    if not chosen:
        raise InputError("Early stopping needs 2 training trials of a class. Add blocks, or set patience=0.")
    held = np.isin(windows.trial[indices], chosen)
    return indices[~held], indices[held]
