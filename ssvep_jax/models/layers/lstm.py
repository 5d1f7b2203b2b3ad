"""An LSTM layer on sequences laid out `[time, batch, feature]`."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ssvep_jax.models.layers.batch_last import uniform
from ssvep_jax.models.layers.products import matmul

_Pair = tuple[jax.Array, jax.Array]
_Saved = tuple[jax.Array, ...]


class LSTM(nn.Module):
    """PyTorch's LSTM from a zero state, gates in the order i, f, g, o. Its two biases are one here."""

    features: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        init, width = uniform(self.features**-0.5), 4 * self.features
        input_kernel = self.param("input_kernel", init, (x.shape[-1], width))
        recurrent_kernel = self.param("recurrent_kernel", init, (self.features, width))
        bias = self.param("bias", lambda key: init(key, (2, width)).sum(0))
        drive = matmul(x.reshape(-1, x.shape[-1]), input_kernel, self.dtype) + bias[None]
        # Under `shard_map` with a split batch, this makes the kernel vary over devices, as its gradient does.
        recurrent_kernel += jnp.zeros_like(drive, shape=())
        return _recur(drive.reshape(*x.shape[:2], width), recurrent_kernel, self.dtype)


def _activate(x: jax.Array) -> jax.Array:
    """All four gates in one pass, since sigmoid(x) = tanh(x / 2) / 2 + 1 / 2."""
    scale = np.repeat(np.array([[0.5, 0.5, 1, 0.5]], np.float32), x.shape[1] // 4, axis=1)
    return jnp.tanh(x * scale) * scale + (1 - scale)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _recur(drive: jax.Array, kernel: jax.Array, dtype: DTypeLike) -> jax.Array:
    """The outputs, given what the inputs add to the gates.

    Autodiff would store many more arrays, and add to the kernel's gradient at each step. The rule below finds
    that gradient in one product after the loop.
    """
    return _recur_forward(drive, kernel, dtype)[0]


def _recur_forward(drive: jax.Array, kernel: jax.Array, dtype: DTypeLike) -> tuple[jax.Array, _Saved]:
    def step(state: _Pair, drive: jax.Array) -> tuple[_Pair, tuple[jax.Array, ...]]:
        output, old_memory = state
        gates = _activate(drive + matmul(output, kernel, dtype))
        i, f, g, o = jnp.split(gates, 4, axis=1)
        memory = f * old_memory + i * g
        output = o * jnp.tanh(memory)
        return (output, memory), (output, gates, old_memory)

    zeros = jnp.zeros_like(drive[0, :, : len(kernel)])
    outputs, gates, old_memories = jax.lax.scan(step, (zeros, zeros), drive)[1]
    return outputs, (kernel, outputs, gates, old_memories)


def _recur_backward(dtype: DTypeLike, saved: _Saved, d_outputs: jax.Array) -> _Pair:
    kernel, outputs, gates, old_memories = saved
    transposed = kernel.T

    def step(d_state: _Pair, at_step: tuple[jax.Array, ...]) -> tuple[_Pair, jax.Array]:
        d_output, gates, old_memory = at_step
        i, f, g, o = jnp.split(gates, 4, axis=1)
        squashed = jnp.tanh(f * old_memory + i * g)
        d_output += d_state[0]
        d_memory = d_state[1] + d_output * o * (1 - squashed**2)
        d_drive = jnp.hstack(
            [
                d_memory * g * i * (1 - i),
                d_memory * old_memory * f * (1 - f),
                d_memory * i * (1 - g**2),
                d_output * squashed * o * (1 - o),
            ]
        )
        return (matmul(d_drive, transposed, dtype), d_memory * f), d_drive

    zeros = jnp.zeros_like(outputs[0])
    d_drives = jax.lax.scan(step, (zeros, zeros), (d_outputs, gates, old_memories), reverse=True)[1]
    earlier, later = outputs[:-1].reshape(-1, len(kernel)), d_drives[1:].reshape(-1, kernel.shape[1])
    return d_drives, matmul(earlier.T, later, dtype)


_recur.defvjp(_recur_forward, _recur_backward)
