import dataclasses

import numpy as np
import pytest

from ssvep_jax.data.trials import REST, Description, Trials
from ssvep_jax.recordings import check_labels

SPELLER = tuple(8 + k % 8 + 0.2 * (k // 8) for k in range(40))


def flicker(frequencies, repeats, strength, seed=0):
    """Sinusoids in noise that falls with frequency, as EEG does. Keys are k0, k1, ..."""
    rng = np.random.default_rng(seed)
    count = len(frequencies)
    label = np.tile(np.arange(count), repeats)
    noise = rng.normal(size=(len(label), 3, 400))
    waves = np.sin(2 * np.pi * np.take(frequencies, label)[:, None, None] * np.arange(400) / 100)
    eeg = (noise + np.cumsum(noise, -1) + strength * waves).astype(np.float32)
    keys = tuple(f"k{k}" for k in range(count))
    description = Description("made up", 100, ("a", "b", "c"), 0, 0, 4, frequencies, (0.0,) * count, keys)
    return Trials(eeg, label, np.ones_like(label), np.zeros_like(label), description)


def stated_as(trials, frequencies):
    description = dataclasses.replace(trials.description, frequencies=tuple(frequencies))
    return dataclasses.replace(trials, description=description)


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_speller_listed_in_the_wrong_order_is_put_right(repeats):
    trials = flicker(SPELLER, repeats, 1.5)
    assert check_labels(trials) is None
    warning = check_labels(stated_as(trials, sorted(SPELLER)))
    for k, (right, wrong) in enumerate(zip(SPELLER, sorted(SPELLER), strict=True)):
        assert (f"k{k} = {right:g} Hz (not {wrong:g})" in warning) == (right != wrong)


def test_one_swap_among_forty_is_found():
    warning = check_labels(stated_as(flicker(SPELLER, 2, 1.5), (9, 8, *SPELLER[2:])))
    assert "events are k0 = 8 Hz (not 9), k1 = 9 Hz (not 8). Check" in warning


def test_classes_that_share_a_frequency_rest_and_unknown_trials():
    trials = flicker((10, REST, 10, 15, 15), 6, 1.5)
    trials.label[:5] = -1
    assert check_labels(trials) is None
    warning = check_labels(stated_as(trials, (10, REST, 15, 10, 15)))
    assert "events are k2 = 10 Hz (not 15), k3 = 15 Hz (not 10). Check" in warning
    assert check_labels(stated_as(trials, (10, REST, 10, 10, 10))) is None


@pytest.mark.parametrize(("frequencies", "repeats"), [(SPELLER, 1), (SPELLER, 2), ((10, 15), 10)])
@pytest.mark.parametrize("strength", [0, 0.3])
def test_noise_and_weak_responses_raise_no_alarm(frequencies, repeats, strength):
    assert not any(check_labels(flicker(frequencies, repeats, strength, seed)) for seed in range(10))
