"""Accuracy, information transfer rate, F1, confusions and reliability, from a run's rows of predictions."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import xlogy

from ssvep_jax.errors import InputError

GAZE_SHIFT = 0.5
"""Seconds that the papers add to each window for the eyes to find the next key."""


def itr(accuracy: ArrayLike, num_classes: int, seconds: ArrayLike) -> np.ndarray:
    """Wolpaw's information transfer rate in bits/min, elementwise; 0 at or below chance.

    Args:
        accuracy: Fractions from 0 to 1.
        num_classes: The number of keys.
        seconds: The whole time of one selection. Nothing is added to it here.
    """
    p, seconds = np.asarray(accuracy, float), np.asarray(seconds, float)
    if np.any((p < 0) | (p > 1)):
        raise InputError("accuracy must be a fraction from 0 to 1. Divide a percentage by 100.")
    if num_classes < 2 or np.any(seconds <= 0):
        raise InputError("The information transfer rate needs at least 2 classes and a positive time.")
    nats = np.log(num_classes) + xlogy(p, p) + xlogy(1 - p, (1 - p) / (num_classes - 1))
    return np.where(p <= 1 / num_classes, 0.0, nats / np.log(2)) * 60 / seconds


def confusion_matrix(label: ArrayLike, predicted: ArrayLike, num_classes: int) -> np.ndarray:
    """Counts, as `[true label, predicted label]`."""
    cells = np.asarray(label) * num_classes + np.asarray(predicted)
    return np.bincount(cells, minlength=num_classes**2).reshape(num_classes, num_classes)


def class_f1(confusions: np.ndarray) -> np.ndarray:
    """Each class's F1; NaN for one that occurs neither as a label nor as a prediction."""
    occurrences = confusions.sum(axis=0) + confusions.sum(axis=1)
    return 2 * np.diag(confusions) / np.where(occurrences > 0, occurrences, np.nan)


def macro_f1(confusions: np.ndarray) -> float:
    """The mean F1 of the classes that occur as a label or as a prediction."""
    return float(np.nanmean(class_f1(confusions)))


def reliability(probability: ArrayLike, correct: ArrayLike, bins: int = 10) -> pd.DataFrame:
    """How often decisions were right, by the probability that they were given.

    Returns:
        A row for each of the equally wide bins that holds decisions: their `count`, mean `probability` and
        `accuracy`, and the accuracy's 95% Wilson interval from `low` to `high`.
    """
    rows = pd.DataFrame(
        {"probability": np.asarray(probability, float), "accuracy": np.asarray(correct, float)}
    )
    binned = rows.groupby(np.minimum(rows["probability"].to_numpy() * bins // 1, bins - 1))
    table = binned.mean().assign(count=binned.size()).reset_index(drop=True)
    right, pull = table["accuracy"], 1.96**2 / table["count"]
    middle = (right + pull / 2) / (1 + pull)
    reach = np.sqrt(pull * right * (1 - right) + pull**2 / 4) / (1 + pull)
    return table.assign(low=middle - reach, high=middle + reach)


def calibration_error(table: pd.DataFrame) -> float:
    """The mean gap between probability and accuracy in a table from `reliability`."""
    return float(np.average(abs(table["probability"] - table["accuracy"]), weights=table["count"]))


def subject_scores(
    predictions: pd.DataFrame, num_classes: int, window: float, column: str = "predicted"
) -> pd.DataFrame:
    """Each subject's `accuracy`, `itr` and `f1`, indexed by subject in order of appearance.

    As in Guney's code, the ITR is computed for each block, with the gaze shift added, and then averaged.
    Where the rows say how many `seconds` each decision in `predicted` took, a block's mean takes the
    window's place, and the scores gain `mean_time`.
    """
    timed = column == "predicted" and "seconds" in predictions
    scores = {}
    for subject, rows in predictions.groupby("subject", sort=False):
        correct = rows["label"] == rows[column]
        seconds = rows["seconds"].groupby(rows["block"]).mean() if timed else window
        scores[subject] = {
            "accuracy": correct.mean(),
            "itr": itr(correct.groupby(rows["block"]).mean(), num_classes, seconds + GAZE_SHIFT).mean(),
            "f1": macro_f1(confusion_matrix(rows["label"], rows[column], num_classes)),
        } | ({"mean_time": rows["seconds"].mean()} if timed else {})
    return pd.DataFrame.from_dict(scores, orient="index").rename_axis("subject")


def summarise(scores: pd.DataFrame) -> dict[str, float | None]:
    """The mean over subjects of each score, and its standard error `<score>_se` (None for one subject)."""
    summary: dict[str, float | None] = {}
    for name, values in scores.items():
        summary[str(name)] = float(values.mean())
        summary[f"{name}_se"] = float(values.sem()) if len(values) > 1 else None
    return summary
