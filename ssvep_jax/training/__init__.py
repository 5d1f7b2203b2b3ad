"""Training Flax models, one or many at a time.

`train_from_scratch` and `fine_tune` are all that most programs need. Beneath them, `train_population` trains
any set of independent models side by side.
"""

from ssvep_jax.training.augmentations import channel_dropout, mixup
from ssvep_jax.training.front import fine_tune, train_from_scratch
from ssvep_jax.training.network import Network
from ssvep_jax.training.population import Member, Resources, Trained, train_population
from ssvep_jax.training.step import Examples, Hyperparameters, Recipe

__all__ = [
    "Examples",
    "Hyperparameters",
    "Member",
    "Network",
    "Recipe",
    "Resources",
    "Trained",
    "channel_dropout",
    "fine_tune",
    "mixup",
    "train_from_scratch",
    "train_population",
]
