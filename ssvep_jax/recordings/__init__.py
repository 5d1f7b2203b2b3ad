"""Your own recordings as trials, from a study file that says where they are and what their events mean."""

from ssvep_jax.moved import moved_attributes
from ssvep_jax.recordings.checks.labels import check_labels
from ssvep_jax.recordings.study import Study, read_study
from ssvep_jax.recordings.trials import read_trials

__all__ = ["Study", "check_labels", "read_study", "read_trials"]

__getattr__ = moved_attributes(__name__)
