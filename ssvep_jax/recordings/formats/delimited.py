"""CSV and TSV files: a row per sample, a column per channel."""

from pathlib import Path

import numpy as np
import pandas as pd

from ssvep_jax.errors import InputError
from ssvep_jax.recordings.clock import Clock, fit_clock, period
from ssvep_jax.recordings.events import looks_like_trigger, trigger_events
from ssvep_jax.recordings.names import plain
from ssvep_jax.recordings.recording import (
    Recording,
    given_names,
    others,
    pick_channels,
    pick_triggers,
    stated_rate,
)
from ssvep_jax.recordings.study import Study
from ssvep_jax.recordings.table import Table, read_table

_SLOWEST_RATE = 30.0  # so 30 Hz to 30 kHz tells stamps in seconds, milliseconds and microseconds apart


def read_csv(study: Study, path: Path) -> Recording:
    table = read_table(path)
    names = given_names(study, path, table.names)
    numeric = [table.is_numeric(column) for column in range(len(names))]
    picks = pick_channels(study, path, names, numeric)
    events = []
    unnamed = not (table.has_header or study.names)
    is_trigger = [
        unnamed and (not numeric[i] or looks_like_trigger(table.numbers(i))) for i in range(len(names))
    ]
    for i in pick_triggers(study, path, names, is_trigger):
        plain_numbers = pd.api.types.is_numeric_dtype(table.cells[i])
        levels = table.numbers(i) if plain_numbers else table.texts(i)
        events.append(trigger_events(study, f"column {names[i]}", levels))
    timing = [i for i, name in enumerate(names) if "time" in plain(name) or plain(name) in ("t", "seconds")]
    clock = next(filter(None, (_clock(study, table, column) for column in timing)), None)
    return Recording(
        path,
        np.stack([table.numbers(i) for i in picks])[None],
        stated_rate(study, path) if study.rate or clock is None else float(round(clock.rate)),
        [names[i] for i in picks],
        events,
        others(names, picks),
        gaps=() if clock is None else clock.gaps.tolist(),
        clock=clock,
    )


def _clock(study: Study, table: Table, column: int) -> Clock | None:
    if table.is_numeric(column):
        try:
            stamps = table.numbers(column)
        except InputError:
            if study.rate is None:
                raise
            return None
    else:
        dates = pd.to_datetime(table.cells[column], format="ISO8601", errors="coerce", utc=True)
        stamps = (dates - dates.min()).dt.total_seconds().to_numpy()
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) < 2:
        return None
    stamps = np.interp(np.arange(len(stamps)), known, stamps[known])
    if (np.diff(stamps) == 1).all():  # a counter, or milliseconds at 1000 Hz: there is no telling
        return None
    unit = next((unit for unit in (1, 1e-3, 1e-6, 1e-9) if period(stamps) * unit <= 1 / _SLOWEST_RATE), 1)
    return fit_clock(stamps * unit)
