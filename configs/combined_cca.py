"""Combined-CCA: Extended-CCA with templates pooled from other subjects, so it needs no calibration.

Waytowich et al., Journal of Neural Engineering 2018.

    ssvep train --config=combined_cca:nakanishi --workdir=runs/combined_cca

`nakanishi` takes the paper's four 1 s windows a trial, which start at unlike phases of the stimulus. On an
excerpt (5 of its 15 blocks) expect 44.0%, and 74.0% on first windows alone (`preprocessing.stride=0`).
"""

from ml_collections import ConfigDict

from ssvep_jax.configs import base


def get_config(dataset: str = "nakanishi") -> ConfigDict:
    config = base.classical(dataset, "combined_cca")
    config.protocol = "leave_one_subject_out"
    if dataset == "nakanishi":
        config.window = 1.0
        config.preprocessing.update(bank="none", stride=1.0)
        base.papers_filter(config, (9.0, 30.0))
    return config
