"""Selections of a free-running stream. Run `python -m benchmarks.streaming study.toml`.

The study needs rest events, and at least two continuous recordings of each subject. Each recording is
streamed whole, with a threshold that was set on the subject's next one.
"""

import argparse
import dataclasses

import numpy as np
import pandas as pd

from ssvep_jax.data.trials import REST
from ssvep_jax.decoding import Stream, calibrate
from ssvep_jax.recordings import read_study
from ssvep_jax.recordings.trials import StudyReader
from ssvep_jax.settings import load_config

WINDOW = 2.0  # seconds
REACTION = 0.5  # seconds after a cue in which a selection still belongs to the gaze before it


def trial_rows(reader: StudyReader, subject: int, false_per_minute: float) -> list[dict]:
    """For each trial: its length, and the selections from its cue to the next one."""
    trials, _ = reader.read(subject)
    names, onsets = map(np.array, zip(*reader.timeline(subject), strict=True))
    files, rows = list(dict.fromkeys(names)), []
    config = load_config("fbcca:custom", {"window": WINDOW})
    for path, name, other in zip(reader.recordings[subject], files, np.roll(files, -1), strict=True):
        fitted = calibrate(
            config, trials[names == other], cross_validate=False, false_per_minute=false_per_minute
        )
        recording, _ = reader.continuous(path)
        selections = Stream(fitted.decoder, select=True, rate=recording.true_rate).push(recording.signal[0])
        starts = onsets[names == name]
        lengths = np.append(np.diff(starts), np.median(np.diff(starts)))
        for start, length, label in zip(starts, lengths, trials.label[names == name], strict=True):
            frequency = trials.description.frequencies[label]
            delays = [(d.sample / recording.true_rate - start, d.frequency == frequency) for d in selections]
            own = [(delay, right) for delay, right in delays if 0 < delay - REACTION <= length]
            rows.append(
                {
                    "rest": frequency == REST,
                    "minutes": length / 60,
                    "selections": len(own),
                    "right": sum(right for _, right in own),
                    "delay": own[0][0] if own else np.nan,
                }
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--false_per_minute", type=float, default=1.0)
    arguments = parser.parse_args()
    reader = StudyReader(dataclasses.replace(read_study(arguments.study), keep_rest=True))
    rate = arguments.false_per_minute
    rows = pd.DataFrame(row for subject in reader.recordings for row in trial_rows(reader, subject, rate))
    rest, looking = rows[rows["rest"]], rows[~rows["rest"]]
    made, right = looking["selections"].sum(), looking["right"].sum()
    print(
        f"{len(looking)} flicker trials: {(looking['selections'] > 0).mean():.1%} get a selection, after a "
        f"median of {looking['delay'].median():.2f} s.\n"
        f"{made} selections in them: {made - right} errors, {right / made:.1%} right.\n"
        f"{rest['minutes'].sum():.1f} minutes of rest: {rest['selections'].sum()} false selections, "
        f"{rest['selections'].sum() / rest['minutes'].sum():.2f} a minute."
    )


if __name__ == "__main__":
    main()
