"""A new network, through a sweep over its learning rate.

Run `python examples/new_model.py`. The EEG is simulated, and the results go to runs/new_model.
"""

import flax.linen as nn
import jax

from ssvep_jax.configs import base
from ssvep_jax.experiment import make_sweep, run_sweep
from ssvep_jax.models.layers.dropout import Dropout
from ssvep_jax.reporting import summary_table


class Bilinear(nn.Module):
    """Mixes the channels into a few sources, and reads each class from their whole time course."""

    num_classes: int
    sources: int = 4
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool = False) -> jax.Array:
        sources = Dropout(self.dropout)(nn.Dense(self.sources)(x.swapaxes(1, 2)), train=train)
        return nn.Dense(self.num_classes)(sources.reshape(len(x), -1))


if __name__ == "__main__":
    config = base.network("simulated", "new_model:Bilinear", "channels", sources=4)
    config.update(name="bilinear", subjects=(1, 2), window=0.6, normalise=True, stages="subject")
    config.preprocessing.bandpass = (7.0, 70.0)
    recipe = {"epochs": 60, "batch_size": 0, "learning_rate": 1e-2, "dropout": 0.5}
    config.training = base.stage(**recipe)
    config.fine_tuning = base.stage(**recipe, optimizer="adamw", schedule="warmup_cosine", augment="mixup")

    # Points that differ only in their learning rate share one compiled program.
    sweep = make_sweep(config, grid={"fine_tuning.learning_rate": [1e-3, 3e-2]})
    print(summary_table(list(run_sweep(sweep, "runs/new_model").records.values())))
