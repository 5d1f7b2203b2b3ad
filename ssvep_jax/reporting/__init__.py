"""Tables, figures and the HTML report of finished runs."""

from ssvep_jax.moved import moved_attributes
from ssvep_jax.reporting.page import write_report
from ssvep_jax.reporting.runs import read_runs
from ssvep_jax.reporting.summary import summary_table

__all__ = ["read_runs", "summary_table", "write_report"]

__getattr__ = moved_attributes(__name__)
