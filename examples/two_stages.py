"""Guney's two stages in your own program: a plain optax loop on everyone, then a model for each subject.

Run `python examples/two_stages.py`. The EEG is simulated.
"""

import jax
import numpy as np
import optax

from ssvep_jax.data import load_trials
from ssvep_jax.models import GuneyDNN
from ssvep_jax.signal import apply_bank, design_bank
from ssvep_jax.training import fine_tune

SUBJECTS = (1, 2, 3)

trials = load_trials("simulated", subjects=SUBJECTS)
about = trials.description
start = about.onset + round(about.latency * about.rate)
x = np.asarray(apply_bank(design_bank("guney", 3, about.rate), trials.eeg[..., start : start + 150])) / 10
tested = trials.block == 0

# Stage one: any loop will do, since the model is an ordinary Flax module.
model, key = GuneyDNN(about.num_classes, width=16, dropout=(0.1, 0.1, 0.7)), jax.random.key(0)
optimizer = optax.adamw(optax.warmup_cosine_decay_schedule(0, 1e-2, 30, 300))
params = jax.jit(model.init)(key, x[:1])["params"]
state = optimizer.init(params)


@jax.jit
def step(params: dict, state: optax.OptState, x: jax.Array, labels: jax.Array, key: jax.Array) -> tuple:
    def loss(params: dict) -> jax.Array:
        logits = model.apply({"params": params}, x, train=True, rngs={"dropout": key})
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    changes, state = optimizer.update(jax.grad(loss)(params), state, params)
    return optax.apply_updates(params, changes), state


for number, batch in enumerate(np.random.default_rng(0).choice(np.flatnonzero(~tested), (300, 64))):
    params, state = step(params, state, x[batch], trials.label[batch], jax.random.fold_in(key, number))

# Stage two: all subjects at once. Every array of the result has a leading subject axis.
own = np.stack([np.flatnonzero(~tested & (trials.subject == subject)) for subject in SUBJECTS])
tuned = fine_tune(
    model, {"params": params}, x[own], trials.label[own], optimizer=optax.adam(2e-3), epochs=30, key=key
)

test = np.stack([np.flatnonzero(tested & (trials.subject == subject)) for subject in SUBJECTS])
for name, variables, axis in ("One model for all", {"params": params}, None), ("A model each", tuned, 0):
    logits = jax.jit(jax.vmap(model.apply, (axis, 0)))(variables, x[test])
    print(f"{name}: {(logits.argmax(-1) == trials.label[test]).mean():.1%} on simulated EEG")
