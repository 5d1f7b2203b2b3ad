import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import plain_layers as plain

from ssvep_jax.errors import InputError
from ssvep_jax.models import CompactCNN
from ssvep_jax.models.layers.dropout import Dropout


class PlainCompactCNN(nn.Module):
    """Table 1 layer by layer, on [batch, channel, time, feature]."""

    depth: int

    @nn.compact
    def __call__(self, x, train):
        def conv(x, name, shape, padding, groups=1):
            kernel = self.get_variable("params", name)["kernel"].reshape(shape)
            layout = ("NHWC", "HWIO", "NHWC")
            return jax.lax.conv_general_dilated(x, kernel, (1, 1), padding, None, None, layout, groups)

        def norm(x, name):
            return nn.BatchNorm(not train, momentum=0.99, epsilon=1e-3, name=name)(x)

        def pool_and_drop(x, size):
            x = nn.avg_pool(nn.elu(x), (1, size), (1, size))
            return Dropout(0.5)(x[:, 0].transpose(1, 2, 0), train=train).transpose(2, 0, 1)[:, None]

        taps, filters = self.get_variable("params", "temporal")["kernel"].shape
        maps = filters * self.depth
        x = norm(conv(x[..., None], "temporal", (1, taps, 1, filters), "SAME"), "temporal_norm")
        x = norm(conv(x, "spatial", (-1, 1, 1, maps), "VALID", filters), "spatial_norm")
        x = conv(pool_and_drop(x, 4), "depthwise", (1, 16, 1, maps), "SAME", maps)
        x = norm(conv(x, "pointwise", (1, 1, maps, -1), "VALID"), "separable_norm")
        features = pool_and_drop(x, 8).reshape(len(x), -1)
        return nn.Dense(4, name="classifier")(features), features


def random_variables(model, x):
    """Far from the initial values, so that no scale, bias or running statistic can be ignored."""
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(model.init, jax.random.key(0), x)
    return {
        "params": jax.tree.map(lambda a: rng.normal(0, 0.3, a.shape).astype("f"), shapes["params"]),
        "batch_stats": jax.tree.map(
            lambda a: rng.uniform(0.5, 2, a.shape).astype("f"), shapes["batch_stats"]
        ),
    }


def assert_trees_close(actual, expected, tolerance=2e-4):
    def check(path, a, b):
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max() + 2e-6, rtol=0, err_msg=str(path))

    jax.tree.map_with_path(check, actual, expected)


@pytest.mark.parametrize(("samples", "taps", "depth"), [(64, 16, 1), (37, 90, 2)])
def test_training_equals_the_plain_form(samples, taps, depth):
    model = CompactCNN(4, filters=3, depth=depth, separable_filters=5, kernel_length=taps)
    x = np.random.default_rng(1).normal(0.5, 1, (6, 3, samples)).astype("f")
    variables = random_variables(model, x)

    def outcome(network, pick):
        def loss(params, x):
            output, state = network.apply(
                {**variables, "params": params},
                x,
                train=True,
                rngs={"dropout": jax.random.key(2)},
                mutable=["batch_stats"],
            )
            return jnp.sin(pick(output)).sum(), (pick(output), state)

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(variables["params"], x)

    assert_trees_close(outcome(model, lambda y: y), outcome(PlainCompactCNN(depth), lambda y: y[0]))


def test_evaluation_and_features_equal_the_plain_form():
    model = CompactCNN(4, filters=3, depth=2, separable_filters=5, kernel_length=21)
    x = np.random.default_rng(1).normal(0.5, 1, (2, 3, 75)).astype("f")
    variables = random_variables(model, x)
    actual = jax.jit(lambda v: (model.apply(v, x), model.apply(v, x, method="features")))(variables)
    assert_trees_close(actual, jax.jit(lambda v: PlainCompactCNN(2).apply(v, x, False))(variables))


def test_forward_mode_agrees_with_reverse_mode():
    model = CompactCNN(2, filters=2, separable_filters=2, kernel_length=8)
    x = np.random.default_rng(1).normal(0.5, 1, (3, 2, 32)).astype("f")
    variables = random_variables(model, x)

    def loss(x):
        rngs = {"dropout": jax.random.key(0)}
        return jnp.sin(model.apply(variables, x, train=True, rngs=rngs, mutable=["batch_stats"])[0]).sum()

    forward, reverse = jax.jit(lambda x: (jax.jvp(loss, (x,), (x**2,))[1], jax.grad(loss)(x)))(x)
    np.testing.assert_allclose(forward, np.vdot(reverse, x**2), rtol=1e-3)


def test_second_derivatives_equal_the_plain_form():
    model = CompactCNN(4, filters=2, separable_filters=2, kernel_length=8)
    x = np.random.default_rng(1).normal(0.5, 1, (3, 2, 32)).astype("f")
    variables = random_variables(model, x)
    options = {"train": True, "rngs": {"dropout": jax.random.key(0)}, "mutable": ["batch_stats"]}

    def outcome(network, pick):
        return plain.slope_and_curvature(
            lambda params: pick(network.apply({**variables, "params": params}, x, **options)[0]),
            variables["params"],
        )

    plain.assert_close(outcome(model, lambda y: y), outcome(PlainCompactCNN(1), lambda y: y[0]), 1e-3)


def test_size_and_initial_scales_are_those_of_keras():
    params = jax.jit(CompactCNN(12).init)(jax.random.key(0), np.zeros((1, 8, 256), "f"))["params"]
    assert sum(leaf.size for leaf in jax.tree.leaves(params)) == 45_900
    assert params["temporal"]["kernel"].shape == (256, 96)
    fans = {
        "temporal": 256 * (1 + 96),
        "spatial": 8 * (96 + 1),
        "depthwise": 16 * (96 + 1),
        "pointwise": 96 + 96,
        "classifier": 768 + 12,
    }
    for name, fan in fans.items():
        assert 0.98 < np.abs(np.asarray(params[name]["kernel"])).max() / np.sqrt(6 / fan) < 1.0001, name


def test_constraint_shrinks_only_long_spatial_filters():
    kernel = np.array([[3, 0.3, 0], [4, 0.4, 0]], "f")
    params = CompactCNN.constrain({"spatial": {"kernel": kernel}, "temporal": {"kernel": kernel}})
    np.testing.assert_allclose(params["spatial"]["kernel"], [[0.6, 0.3, 0], [0.8, 0.4, 0]], rtol=1e-6)
    np.testing.assert_array_equal(params["temporal"]["kernel"], kernel)


def test_short_window_is_refused():
    with pytest.raises(InputError, match="at least 32 samples"):
        jax.eval_shape(CompactCNN(4).init, jax.random.key(0), np.zeros((1, 8, 31), "f"))
