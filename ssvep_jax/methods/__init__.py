"""Every decoder behind one interface, chosen by `config.method`."""

from collections.abc import Callable

from ssvep_jax.classical import ADAPTIVE as _ADAPTIVE
from ssvep_jax.classical import METHODS as _CLASSICAL
from ssvep_jax.data.trials import Description
from ssvep_jax.errors import unknown
from ssvep_jax.methods.adaptive import AdaptiveMethod
from ssvep_jax.methods.base import Config, Method
from ssvep_jax.methods.classical import DirectFitMethod
from ssvep_jax.methods.forest import ForestMethod
from ssvep_jax.methods.network import TwoStageMethod
from ssvep_jax.moved import moved_attributes
from ssvep_jax.plugins import is_plugin

_METHODS: dict[str, Callable[[Config, Description, tuple[int, ...]], Method]] = {
    "network": TwoStageMethod,
    "random_forest": ForestMethod,
    **dict.fromkeys(_CLASSICAL, DirectFitMethod),
    **dict.fromkeys(_ADAPTIVE, AdaptiveMethod),
}


def build_method(config: Config, description: Description, window_shape: tuple[int, ...]) -> Method:
    """The config's method, for windows of shape `(band, channel, time)`."""
    if is_plugin(config["method"]):
        return DirectFitMethod(config, description, window_shape)
    if config["method"] not in _METHODS:
        raise unknown("method", config["method"], _METHODS)
    return _METHODS[config["method"]](config, description, window_shape)


__getattr__ = moved_attributes(__name__)
