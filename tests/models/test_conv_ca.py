import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import plain_layers as plain

from ssvep_jax.errors import InputError
from ssvep_jax.models import ConvCA


def plain_conv_ca(params, x, templates):
    x, templates = x[..., None], templates.swapaxes(1, 2)
    for name, padding in [("conv1", "SAME"), ("conv2", "SAME"), ("conv3", "VALID")]:
        x = plain.conv(x, params["signal"][name], padding)
    for name in ("conv1", "conv2"):
        templates = plain.conv(templates, params["template"][name], "SAME")
    x, templates = (y.reshape(len(y), -1) for y in (x, templates))
    x, templates = (y / jnp.linalg.norm(y, axis=1, keepdims=True) for y in (x, templates))
    return plain.dense(x @ templates.T, params["output"])


def test_composed_kernels_give_the_values_and_gradients_of_the_five_layers():
    model = ConvCA(num_classes=3)
    inputs = plain.noise(2, 4, 21), plain.noise(3, 4, 21, seed=1)  # an even kernel is padded unevenly
    params = plain.random_variables(model, *inputs)["params"]
    plain.assert_close(
        plain.values_and_gradients(lambda p: (model.apply({"params": p}, *inputs), None), params),
        plain.values_and_gradients(lambda p: (plain_conv_ca(p, *inputs), None), params),
    )


@pytest.mark.parametrize("samples", [3, 40])  # in the shorter, the two ends overlap
def test_each_window_may_have_templates_of_its_own(samples):
    model, x, templates = (
        ConvCA(num_classes=3),
        plain.noise(2, 4, samples),
        plain.noise(2, 3, 4, samples, seed=1),
    )
    params = plain.random_variables(model, x, templates)["params"]
    one_by_one = jax.vmap(plain_conv_ca, (None, 0, 0))
    plain.assert_close(
        plain.quick_jit(model.apply)({"params": params}, x, templates),
        plain.quick_jit(one_by_one)(params, x[:, None], templates)[:, 0],
    )


def test_each_window_draws_its_own_template_mask_and_a_flat_one_has_a_finite_gradient():
    model, templates = ConvCA(num_classes=3, dropout=(0.0, 0.5)), plain.noise(3, 1, 12)
    x = np.stack([templates[0], templates[0], np.zeros_like(templates[0])])
    variables = plain.random_variables(model, x, templates)
    for layer in variables["params"]["signal"].values():
        layer["bias"][:] = 0
    rngs = {"dropout": jax.random.key(0)}
    logits, _, gradients = plain.values_and_gradients(
        lambda v: (model.apply(v, x, templates, train=True, rngs=rngs), None), variables
    )
    assert not np.allclose(logits[0], logits[1])
    np.testing.assert_allclose(logits[2], variables["params"]["output"]["bias"])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_templates_of_another_shape_are_refused():
    with pytest.raises(InputError, match=r"templates of shape \(3, 4, 20\), not \(2, 4, 20\)"):
        ConvCA(num_classes=3).init(jax.random.key(0), np.zeros((1, 4, 20)), np.zeros((2, 4, 20)))
