"""Guney's Figure 9: the scalp maps of a network that may learn only three combinations of all 64 channels.

    ssvep sweep --config=guney_scalp_maps:benchmark --workdir=runs/guney_scalp_maps

The paper trains on every block. The report draws the first fold's global model, which has seen all but one.
"""

from ml_collections import ConfigDict

from ssvep_jax.configs import base
from ssvep_jax.settings import load_config


def get_config(dataset: str = "benchmark") -> ConfigDict:
    changes = {"channels": (), "model.combinations": 3, "stages": "global"}
    return base.sweep(dataset, [load_config(f"guney:{dataset}", changes)], {})
