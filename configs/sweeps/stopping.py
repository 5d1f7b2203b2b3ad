"""Dynamic stopping: ITR against mean time, as a decision must be ever surer within at most a second.

ssvep sweep --config=stopping:nakanishi --workdir=runs/stopping
"""

from ml_collections import ConfigDict

from ssvep_jax.configs import base
from ssvep_jax.settings import load_config


def get_config(dataset: str = "nakanishi") -> ConfigDict:
    methods = [load_config(f"{name}:{dataset}", {"window": 1.0}) for name in ("recommended", "etrca")]
    return base.sweep(dataset, methods, {"stop_at": [0.5, 0.8, 0.9, 0.95, 0.99]})
