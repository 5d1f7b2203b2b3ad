"""Fitting jobs and scoring their test windows into the rows of a record."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssvep_jax.data.windows import Windows
from ssvep_jax.errors import InputError
from ssvep_jax.evaluation.analyses import analyse
from ssvep_jax.evaluation.protocols import Split
from ssvep_jax.evaluation.record import CURVE_COLUMNS, Record
from ssvep_jax.methods.base import Config, Curve, Job, Method, State, Workspace

_CURVE_POINTS = 100  # of each model's training curve that are kept


def evaluate(
    method: Method,
    windows: Windows,
    splits: Sequence[Split],
    configs: Sequence[Config],
    workspace: Workspace,
    pretrained: State | None = None,
) -> list[Record]:
    """The record of each config over `splits`, with all their models fitted in one population."""
    jobs = [Job(split, config, pretrained) for config in configs for split in splits]
    columns: list[dict[str, np.ndarray]] = [{} for _ in configs]
    curves: list[dict[str, Curve]] = [{} for _ in configs]
    first_states: dict[int, State] = {}
    for fitted in method.fit(windows, jobs, workspace):
        run, place = divmod(fitted.job, len(splits))
        test = splits[place].test
        column = columns[run].setdefault(
            "predicted" if fitted.final else "predicted_global", np.full(len(windows), -1)
        )
        scores = method.score(fitted.state, windows.eeg[test])
        if not np.isfinite(scores).all():
            raise InputError(
                f"The scores of {splits[place].name} are not finite. "
                "Look for extreme values in its EEG, or set preprocessing.bandpass."
            )
        column[test] = scores.argmax(axis=1)
        if fitted.curve is not None:
            curves[run][fitted.curve.model] = fitted.curve
        if place == 0:
            first_states.setdefault(run, fitted.state)

    tested = np.sort(np.concatenate([split.test for split in splits]))
    records = []
    for run, config in enumerate(configs):
        record = Record(config, windows.description, _rows(windows, tested, columns[run]))
        if curves[run]:
            analyses = analyse(method, first_states[run], windows, splits[0])
            record = dataclasses.replace(record, curves=_curve_rows(curves[run]), analyses=analyses)
        records.append(record)
    return records


def _rows(windows: Windows, tested: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = pd.DataFrame({"subject": [windows.description.subject_name(s) for s in windows.subject[tested]]})
    for name in ("block", "trial", "segment", "label"):
        rows[name] = getattr(windows, name)[tested]
    rows["predicted"] = predicted = columns["predicted"][tested]
    if "predicted_global" in columns:  # a subject with nothing to calibrate on has the global model only
        before = columns["predicted_global"][tested]
        rows["predicted_global"] = np.where(before >= 0, before, predicted)
    return rows


def _curve_rows(curves: dict[str, Curve]) -> pd.DataFrame:
    rows = [
        (stage, model, epoch + 1, *losses[epoch])
        for stage, model, losses in sorted(curves.values(), key=lambda curve: curve[:2])
        for epoch in np.unique(np.linspace(0, len(losses) - 1, _CURVE_POINTS).astype(int))
    ]
    return pd.DataFrame(rows, columns=CURVE_COLUMNS)
