import jax
import jax.numpy as jnp
import pytest
from models import plain_layers as plain

from ssvep_jax.models import SpectrumCNN, TimeCNN


def plain_cnn(variables, x, paddings, pools):
    params, running = variables["params"], {}
    for i, (padding, pool) in enumerate(zip(paddings, pools, strict=True)):
        x = plain.max_pool(jax.nn.relu(plain.conv(x, params[f"ConvPool_{i}"], padding)), *pool)
        name = f"BatchNorm_{i}"
        x, running[name] = plain.batch_norm(x, params[name], variables["batch_stats"][name])
    x = jnp.moveaxis(x, -1, 1).reshape(len(x), -1)
    for name in sorted(name for name in params if name.startswith("Dense")):
        x = jax.nn.relu(plain.dense(x, params[name]))
    return plain.dense(x, params["output"]), {"batch_stats": running}


def assert_matches(model, x, image, paddings, pools):
    variables, rngs = plain.random_variables(model, x), {"dropout": jax.random.key(0)}
    actual = plain.quick_jit(lambda v: model.apply(v, x, train=True, rngs=rngs, mutable="batch_stats"))
    expected = plain.quick_jit(lambda v: plain_cnn(v, image, paddings, pools))
    plain.assert_close(actual(variables), expected(variables), 5e-4)


def test_time_cnn_matches_its_plain_statement():
    x = plain.noise(6, 3, 161)  # several tiles in both layers
    assert_matches(TimeCNN(num_classes=5, dropout=0.0), x, x.swapaxes(1, 2), ["VALID"] * 2, [(2,)] * 2)


@pytest.mark.parametrize(("channels", "zeros_after", "pool"), [(8, 2, 3), (1, 1, 1)])
def test_spectrum_cnn_matches_its_plain_statement(channels, zeros_after, pool):
    x = plain.noise(6, channels, 31)
    paddings = [[(1, 1), (1, zeros_after)], "SAME"]
    model = SpectrumCNN(num_classes=5, dropout=0.0)
    assert_matches(model, x, x.swapaxes(1, 2)[..., None], paddings, [(3, pool)] * 2)
