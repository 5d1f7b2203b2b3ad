"""A decoder's answers beside what is known of the trials."""

import numpy as np
import pandas as pd

from ssvep_jax.data import Trials
from ssvep_jax.data.matching import matching_labels
from ssvep_jax.decoding.prediction import Prediction
from ssvep_jax.evaluation.record import as_text_cell


def prediction_rows(trials: Trials, prediction: Prediction) -> pd.DataFrame:
    """A row per trial. Labels are the decoder's; a trial of no class that it knows has none."""
    labels = matching_labels(prediction.description, trials.description)
    rows = pd.DataFrame(
        {
            "subject": [as_text_cell(trials.description.subject_name(subject)) for subject in trials.subject],
            "block": trials.block,
            "trial": np.arange(len(trials)),
            "label": pd.array([labels[label] if label >= 0 else None for label in trials.label], "Int64"),
            "predicted": prediction.labels,
            "key": [as_text_cell(key) for key in prediction.keys],
            "frequency": prediction.frequencies,
            "score": prediction.scores.max(axis=1),
            "confidence": prediction.confidence,
        }
    )
    if prediction.probabilities is not None:
        rows["probability"] = prediction.probabilities.max(axis=1)
    if prediction.seconds is not None:
        rows["seconds"] = prediction.seconds
    return rows
