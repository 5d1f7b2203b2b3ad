"""From a sweep's config to the configs of its points."""

import collections
import itertools
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from ssvep_jax import files
from ssvep_jax.errors import InputError, unknown
from ssvep_jax.settings import load_config
from ssvep_jax.settings.fields import as_plain, flatten, override

_LONGEST_NAME = 100  # bytes
_ROOM = len("/validation/") + len("/") + 24  # around a point's name; its files' names are shorter than that


def make_sweep(
    config: ConfigDict,
    *,
    methods: Sequence[str] = (),
    grid: Mapping[str, Sequence[Any] | str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> ConfigDict:
    """A sweep made from a sweep's config or from a single run's, with changes.

    Args:
        config: From `load_config`.
        methods: Config names that replace its methods. Those it already has keep their settings.
        grid: Values by dotted field, added to its grid. In text, commas part the values, or semicolons
            where each value is a list.
        overrides: Values by dotted field, for every method that has the field. They replace an axis.
    """
    single = "methods" not in config
    known = {method.name: method for method in ([config] if single else config.methods)}
    dataset = config.get("test_dataset") or config.dataset  # as after the colon of `fbrnn:beta`
    chosen = [known[name] if name in known else load_config(f"{name}:{dataset}") for name in methods or known]
    fields = [flatten(as_plain(method)) for method in chosen]
    every_field = {field: value for own in fields for field, value in own.items()}
    overrides = overrides or {}
    for field in [*(grid or {}), *overrides]:
        if field not in every_field:
            raise unknown("config field", field, every_field)

    axes = {
        field: values for field, values in ({} if single else config.grid).items() if field not in overrides
    }
    for field, values in (grid or {}).items():
        separator = ";" if isinstance(every_field[field], tuple) else ","
        axes[field] = values.split(separator) if isinstance(values, str) else values
    sweep = ConfigDict(convert_dict=False)  # the grid's keys have dots
    sweep.name, sweep.dataset, sweep.search = config.name, config.dataset, config.get("search", False)
    sweep.grid = axes
    sweep.methods = [
        override(method, {field: value for field, value in overrides.items() if field in own})
        for method, own in zip(chosen, fields, strict=True)
    ]
    return sweep


def points_of(sweep: ConfigDict) -> dict[str, ConfigDict]:
    """Each point's config, by its name. A method ignores the axes that it has no field for."""
    points = {}
    for method in sweep.methods:
        fields = flatten(as_plain(method))
        axes = {field: values for field, values in sweep.grid.items() if field in fields}
        for values in itertools.product(*axes.values()):
            config = override(method, dict(zip(axes, values, strict=True)))
            chosen = flatten(as_plain(config))
            points["-".join([_word(method.name), *(f"{f}={_word(chosen[f])}" for f in axes)])] = config
    if not points:
        raise InputError("The sweep has no points. Give it a method, and each axis a value.")
    return points


def folder_names(names: Collection[str], workdir: Path) -> dict[str, str]:
    """Each point's folder: its name, or an abbreviation where Windows or macOS could not hold that."""
    existing = {path.name for path in workdir.glob("points/*")}
    spellings = collections.Counter(name.casefold() for name in {*names, *existing})
    longest = min(_LONGEST_NAME, files.WINDOWS_MAX_PATH - len(str(workdir.resolve())) - _ROOM)

    def folder(name: str) -> str:
        short = files.abbreviated(name, 24)
        fits = len(os.fsencode(name)) <= max(longest, len(short)) and files.is_portable(name)
        usable = fits and spellings[name.casefold()] == 1 and short not in existing
        return name if name in existing or usable else short

    return {name: folder(name) for name in names}


def _word(value: Any) -> str:
    """A short part of a folder's name that tells this value from others."""
    text = ",".join(map(str, value)) or "all" if isinstance(value, tuple) else str(value)
    if re.fullmatch(r"[\w.,+-]{1,32}", text):
        return text
    return files.abbreviated(text, 12)
