"""Scores our decoders with MOABB's own evaluation. MOABB downloads one subject of Nakanishi's data.

pip install moabb
python examples/moabb_evaluation.py
"""

from moabb.datasets import Nakanishi2015
from moabb.evaluations import WithinSessionEvaluation
from moabb.paradigms import SSVEP
from sklearn.pipeline import make_pipeline

from ssvep_jax.decoding.estimator import SSVEPClassifier

dataset = Nakanishi2015(subjects=[1])
# MOABB names each class by its frequency, but hands the classifier numbered labels.
frequencies = {name: float(name) for name in dataset.event_id}
pipelines = {
    config: make_pipeline(SSVEPClassifier(config, frequencies=frequencies, start=0.29, window=0.5))
    for config in ("fbcca", "etrca")
}

# The flicker begins 0.15 s after this data set's events, and the response 0.14 s later: hence `start`.
paradigm = SSVEP(fmin=6, fmax=90, tmax=1.0, n_classes=len(frequencies))
evaluation = WithinSessionEvaluation(
    paradigm=paradigm, datasets=[dataset], return_epochs=True, overwrite=True
)
results = evaluation.process(pipelines)
print(results[["pipeline", "subject", "score"]].to_string(index=False))
