"""Guney's headline: 265.23 bits/min on Benchmark and 196.59 on BETA, from 0.4 s of all 64 channels.

ssvep sweep --config=guney_headline:benchmark --workdir=runs/guney_headline
"""

from ml_collections import ConfigDict

from ssvep_jax.configs import base
from ssvep_jax.settings import load_config


def get_config(dataset: str = "benchmark") -> ConfigDict:
    return base.sweep(dataset, [load_config(f"guney:{dataset}", {"channels": ()})], {})
