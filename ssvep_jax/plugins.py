"""A user's own code in a config, which holds only text: `module:name`, or a name that is given here."""

import functools
import hashlib
import importlib
import re
import sys
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssvep_jax.errors import InputError, unknown

_NAMED: dict[str, Any] = {}  # what cannot be imported, such as a lambda, by the name that it was given


def is_plugin(name: str) -> bool:
    return ":" in name or "#" in name


def find_plugin(field: str, name: str) -> Any:
    """The object that the config field `field` names."""
    if "#" in name:
        if name not in _NAMED:
            raise InputError(
                f"{field}={name} is a function of the config file that this was made with. Load that file "
                f"again, or set {field} to a built-in name or to module:function."
            )
        return _NAMED[name]
    module, _, attribute = name.rpartition(":")
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"Cannot import {field}={name} ({error}). Put it on PYTHONPATH.") from error


def named_or_plugin(field: str, value: Any, built_in: Mapping[str, Any]) -> Any:
    """What `value` stands for: one of `built_in`, a plugin, or itself if it is no text."""
    if not isinstance(value, str):
        return value
    if is_plugin(value):
        return find_plugin(field, value)
    if value not in built_in:
        raise unknown(field, value, built_in)
    return built_in[value]


def plugin_name(thing: Any) -> str:
    """A name by which `find_plugin` gives `thing`, and which is the same in the next process.

    What has no importable name is named by its code and the values that it holds, so that a run folder
    notices when either changes.
    """
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__name__", type(thing).__name__)
    if module != "__main__" and getattr(sys.modules.get(module), name, None) is thing:
        return f"{module}:{name}"
    name = f"{name.strip('<>')}#{hashlib.sha256(_content(thing, ()).encode()).hexdigest()[:10]}"
    _NAMED[name] = thing
    return name


def _content(thing: Any, within: tuple[int, ...]) -> str:
    if id(thing) in within:  # a function that calls itself
        return ""
    parts: Any
    match thing:
        case types.FunctionType():
            held = [cell.cell_contents for cell in thing.__closure__ or ()]
            # A library's globals change only with its version, but those of a config file are its settings.
            own = thing.__module__ == "__main__" or thing.__module__ not in sys.modules
            held += [thing.__globals__.get(name) for name in _names_in(thing.__code__) if own]
            parts = thing.__code__, thing.__defaults__, thing.__kwdefaults__, held
        case types.CodeType():
            parts = thing.co_code, thing.co_consts, thing.co_names
        case functools.partial():
            parts = thing.func, thing.args, thing.keywords
        case types.MethodType():
            parts = thing.__func__, thing.__self__
        case types.ModuleType() | type():
            return thing.__name__
        case dict():
            parts = thing.items()
        case tuple() | list():
            parts = thing
        case set() | frozenset():
            parts = sorted(thing, key=repr)
        case _ if hasattr(thing, "__wrapped__"):  # as by `jax.jit`
            parts = [thing.__wrapped__]
        case _ if hasattr(thing, "__array__"):
            return np.asarray(thing).tobytes().hex()
        case _ if type(thing).__repr__ is object.__repr__:
            parts = type(thing), vars(type(thing)).get("__call__"), getattr(thing, "__dict__", {})
        case _:
            return re.sub(r" at 0x\w+", "", repr(thing))
    return f"({','.join(_content(part, (*within, id(thing))) for part in parts)})"


def _names_in(code: types.CodeType) -> list[str]:
    """The names that a function looks up, with those of the functions inside it."""
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]
