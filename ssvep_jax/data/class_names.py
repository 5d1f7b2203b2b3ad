"""The frequency that a class's name states, where it states one."""

import re

from ssvep_jax.data.trials import REST

_NUMBER = re.compile(r"(\d+(?:\.\d*)?)[ _]?(?:hz)?")
_RESTING = ("rest", "idle")


def stated_frequency(name: object) -> float | None:
    """Hz for 9.25, "9.25", "13 Hz" or MNE's "left/13Hz"; `REST` for "rest"; None for any other name."""
    tags = str(name).strip().casefold().split("/")
    found = [float(match[1]) for match in map(_NUMBER.fullmatch, tags) if match]
    found += [REST for tag in tags if tag in _RESTING]
    return found[0] if len(found) == 1 else None
