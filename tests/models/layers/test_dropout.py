import jax
import numpy as np
import pytest

from ssvep_jax.models.layers.dropout import Dropout, keep_mask, random_bits

KEYS, SIZE = 128, 2**14


@jax.jit
def masks(keys, rate):
    return jax.vmap(lambda key: keep_mask(key, rate, (SIZE,)))(keys)


@pytest.mark.parametrize("rate", [0.1, 0.5, 0.95])
@pytest.mark.parametrize("source", ["split", "neighbouring seeds"])
def test_masks_have_the_keep_rate_and_are_independent(rate, source):
    split = jax.random.split(jax.random.key(0), KEYS)
    keys = split if source == "split" else jax.vmap(jax.random.key)(np.arange(KEYS))
    z = (np.asarray(masks(keys, rate)) - (1 - rate)) / np.sqrt(rate * (1 - rate))
    # Each statistic below is scaled to be standard normal for independent masks.
    assert abs(z.mean()) * np.sqrt(z.size) < 4
    assert np.abs(z.mean(1)).max() * np.sqrt(SIZE) < 4.5
    assert (z.mean(0) * np.sqrt(KEYS)).std() == pytest.approx(1, abs=0.03)
    between_keys = (z @ z.T)[np.triu_indices(KEYS, 1)] / np.sqrt(SIZE)
    assert np.abs(between_keys).max() < 5.5
    spectra = np.fft.rfft(z)
    by_lag = np.fft.irfft((np.abs(spectra) ** 2).sum(0))[1 : SIZE // 2] / np.sqrt(z.size)
    assert np.abs(by_lag).max() < 5.5
    shifted_copies = np.fft.irfft(spectra[1:] * spectra[:-1].conj()) / np.sqrt(SIZE)
    assert np.abs(shifted_copies).max() < 7


def test_bits_do_not_depend_on_the_shape():
    flat, table = jax.jit(lambda key: (random_bits(key, (20,)), random_bits(key, (3, 4))))(jax.random.key(3))
    np.testing.assert_array_equal(np.ravel(table), np.asarray(flat)[:12])


def test_kept_entries_are_scaled_up_in_training_only():
    x = np.arange(1, 201, dtype="f")
    drop = jax.jit(lambda rate: Dropout(rate).apply({}, x, train=True, rngs={"dropout": jax.random.key(0)}))
    assert set(np.asarray(drop(0.75)) / x) == {0, 4}
    np.testing.assert_array_equal(drop(0.0), x)
    np.testing.assert_array_equal(drop(1.0), 0 * x)
    np.testing.assert_array_equal(Dropout(0.75).apply({}, x, train=False), x)
