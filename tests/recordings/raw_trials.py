"""Made-up trials as an amplifier gives them."""

import numpy as np

from ssvep_jax.data.trials import Description, Trials

RATE = 250


def raw(seed=0, *, frequencies=(9.0, 11.0, 13.5, 15.0), blocks=8, channels=4, seconds=1.5, **sizes):
    """Unfiltered trials: offsets, drift, alpha and hum, over a response whose onset may `jitter`."""
    sizes = {"response": 3.0, "jitter": 0.0, "hum": 200.0} | sizes
    rng, classes = np.random.default_rng(seed), len(frequencies)
    block, label = np.indices((blocks, classes)).reshape(2, -1)
    time = np.arange(round(RATE * (seconds + 1)))[None, None] / RATE

    def wave(hertz, delay):
        return np.sin(2 * np.pi * np.reshape(hertz, (-1, 1, 1)) * (time - delay[:, None, None]))

    def gains():
        return rng.uniform(0.5, 1, (1, channels, 1))

    noise = rng.normal(size=(2, len(label), channels, time.size))
    eeg = 10 * noise[0] + 2 * noise[1].cumsum(axis=-1) + 2e4 * gains() + 500 * gains() * time
    eeg += 4 * gains() * wave(rng.normal(10.5, 0.5, len(label)), rng.random(len(label)))
    eeg += sizes["hum"] * gains() * wave(50, np.zeros(len(label)))
    delays = sizes["jitter"] * rng.normal(size=len(label))
    eeg += sizes["response"] * gains() * wave(np.take(frequencies, label), delays)
    names = tuple(f"E{i}" for i in range(channels))
    description = Description(
        "custom", RATE, names, 125, 0.1, seconds, frequencies, (0,) * classes, ("",) * classes
    )
    return Trials(eeg.astype(np.float32), label, np.ones_like(label), block, description)
