"""Which frequency each class of a scikit-learn `y` stands for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ssvep_jax.data.class_names import stated_frequency
from ssvep_jax.data.trials import REST
from ssvep_jax.errors import InputError

ByClass = Sequence[float] | Mapping[Any, float]

_SLOWEST = 3.5  # Hz; a class below it is taken for a code, such as 1, 2, 3
_ROUNDING = 0.02  # by which share a name such as "8.6" may differ from the exact 60 / 7


def class_stimuli(
    classes: np.ndarray,
    names: Sequence[str] | None,
    frequencies: ByClass | None,
    phases: ByClass | None,
    rate: float,
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each class's frequency and phase.

    Args:
        classes: The sorted labels.
        names: What `event_id` calls each class, if anything.
        frequencies: As the user gave them, if at all.
        phases: Likewise. A list of them goes with the list of frequencies.
        rate: The sampling rate.
    """
    stated = _stated(names, rate) or _stated(classes, rate)
    order = np.arange(len(classes))
    if frequencies is None or not len(frequencies):
        if stated is None:
            raise InputError(
                f"The labels ({', '.join(map(str, classes[:4]))}) do not state their frequencies. "
                "Give frequencies= as a mapping from label to Hz."
            )
        found = stated
    else:
        found = _by_class("frequencies", frequencies, classes, names)
        if (
            stated
            and not isinstance(frequencies, Mapping)
            and np.allclose(sorted(found), sorted(stated), _ROUNDING)
        ):
            order[np.argsort(stated, kind="stable")] = np.argsort(found, kind="stable")
            found = [found[i] for i in order]
    if phases is None:
        return tuple(found), (0.0,) * len(classes)
    angles = _by_class("phases", phases, classes, names)
    return tuple(found), tuple(angles if isinstance(phases, Mapping) else [angles[i] for i in order])


def _stated(names: Any, rate: float) -> list[float] | None:
    """The frequencies that all of the names state, if they could be flickers."""
    found = [] if names is None else [stated_frequency(name) for name in names]
    plausible = [f for f in found if f is not None and (f == REST or _SLOWEST <= f < rate / 2)]
    return plausible if len(plausible) == len(found) and any(plausible) else None


def _by_class(
    argument: str, values: ByClass, classes: np.ndarray, names: Sequence[str] | None
) -> list[float]:
    if isinstance(values, Mapping):
        keys: Sequence[Any] = classes.tolist()
        if not values.keys() >= set(keys):
            if names and values.keys() >= set(names):
                keys = names
            elif keys == list(range(len(values))) and all(isinstance(key, str) for key in values):
                keys = sorted(
                    values
                )  # scikit-learn's LabelEncoder, and so MOABB, numbers names in this order
        values = [values[key] for key in keys if key in values]
    if len(values) != len(classes):
        raise InputError(
            f"y has {len(classes)} classes, and {argument} covers {len(values)}. Give {argument}= for each."
        )
    return [float(value) for value in values]
