"""What a network takes from its training windows besides gradients: their scale, templates and whiteners."""

from collections.abc import Callable

import numpy as np

from ssvep_jax.data.windows import Windows
from ssvep_jax.errors import InputError

_SHRINKAGE = 1e-3  # of the mean variance, so that a flat or copied channel is not blown up


def _in_parts(indices: np.ndarray) -> list[np.ndarray]:
    return np.array_split(indices, 1 + len(indices) // 1024)


def moments(x: np.ndarray, indices: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of all values in `x[indices]`, without copying them all at once."""
    count = len(indices) * x[0].size
    mean = sum(x[part].sum(dtype=np.float64) for part in _in_parts(indices)) / count
    variance = sum(np.square(x[part] - mean).sum() for part in _in_parts(indices)) / count
    return float(mean), float(np.sqrt(variance)) or 1.0


def templates(x: np.ndarray, windows: Windows, indices: np.ndarray) -> np.ndarray:
    """Each class's mean among `x[indices]`."""
    by_class = [indices[windows.label[indices] == k] for k in range(windows.description.num_classes)]
    for key, members in zip(windows.description.keys, by_class, strict=True):
        if not len(members):
            raise InputError(f"Class {key!r} has no training trial to make its template from. Add blocks.")
    return np.stack([x[members].mean(axis=0) for members in by_class])


def whitener(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The matrix that makes the channels of `x[indices, ..., channel, time]` uncorrelated and of one size.

    It is the symmetric one, under which each row stays nearest to its own electrode for every subject.
    """
    covariance = np.zeros((x.shape[-2], x.shape[-2]))
    for part in _in_parts(indices):
        rows = np.moveaxis(x[part] - x[part].mean(axis=-1, keepdims=True), -2, 0).reshape(len(covariance), -1)
        covariance += rows.astype(float) @ rows.T
    variances, axes = np.linalg.eigh(covariance * len(covariance) / (len(indices) * x[0].size))
    floor = _SHRINKAGE * variances.mean() or 1.0
    return (axes / np.sqrt(variances + floor) @ axes.T).astype(np.float32)


def table(
    groups: np.ndarray, indices: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """A constant for each group of windows, computed from those of `indices` that are in it.

    Groups with none of them get a row too, since the tables of one population must have one shape.
    """
    rows = np.unique(groups, return_inverse=True)[1]
    computed = {row: compute(indices[rows[indices] == row]) for row in np.unique(rows[indices])}
    unused = next(iter(computed.values()))
    return {
        "values": np.stack([computed.get(row, unused) for row in range(rows.max() + 1)]),
        "rows": rows.astype(np.int32),
    }
