"""The recommended decoder without each of its parts, on one, two and all calibration blocks.

ssvep sweep --config=recommended_ablation:nakanishi --workdir=runs/recommended_ablation
"""

from ml_collections import ConfigDict

from ssvep_jax.configs import base
from ssvep_jax.settings import load_config

WITHOUT = {
    "no_memory": "memory",
    "no_separable": "separable",
    "no_ridge": "ridge",
    "no_equalising": "equalising",
    "no_priors": "prior_harmonics",
    "no_edge_prior": "refresh",
    "no_unlocked": "unlocked",
}


def get_config(dataset: str = "nakanishi") -> ConfigDict:
    variants = [
        load_config(f"recommended:{dataset}", {"name": name, f"options.{option}": 0})
        for name, option in WITHOUT.items()
    ]
    return base.sweep(dataset, ["recommended", *variants], {"calibration_blocks": [1, 2, None]})
