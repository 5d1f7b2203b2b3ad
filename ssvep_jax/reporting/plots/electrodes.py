"""Where electrodes lie on a map of the head, worked out from their names in the 10-10 system.

The head is seen from above with the nose up. Distance from Cz is the angle from the top of the head,
scaled so that the ring through Fpz, T7, Oz and T8 has radius 1.
"""

import math
import re

_RING_STEP = 18  # degrees: 10% of the way from Fpz round to Oz
# Each row's place on the midline, in 10% steps from the nasion to the inion, counted forward from Cz.
_ROWS = {"af": 3, "f": 2, "fc": 1, "ft": 1, "c": 0, "t": 0, "cp": -1, "tp": -1, "p": -2, "po": -3}
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# Degrees from the nose, and radius, of sites that are in no row. Mastoids, ear lobes and the cerebellar
# sites of Neuroscan's caps have no exact place.
_OTHER_SITES = {
    "fp": (_RING_STEP, 1.0),
    "o": (180 - _RING_STEP, 1.0),
    "i": (180 - _RING_STEP, 1.25),
    "cb": (153, 1.22),
    "m": (112, 1.33),
    "a": (90, 1.35),
}
_OTHER_MIDLINE = {"nz": 1.25, "fpz": 1.0, "oz": -1.0, "iz": -1.25}


def position(name: str) -> tuple[float, float] | None:
    """`(right, front)`, or None for a name that is not of the 10-10 system. Odd numbers are on the left."""
    name = name.casefold().strip(" .").removeprefix("eeg").strip()
    name = _OLD_NAMES.get(name, name)
    if name in _OTHER_MIDLINE:
        return 0.0, _OTHER_MIDLINE[name]
    match = re.fullmatch(r"([a-z]+?)(z|[1-9]|10)", name)
    if match is None:
        return None
    row, number = match[1], 0 if match[2] == "z" else int(match[2])
    side, column = -1 if number % 2 else 1, (number + 1) // 2
    if row in _OTHER_SITES and column == 1:
        degrees, radius = _OTHER_SITES[row]
        return _polar(side * degrees, radius)
    if row not in _ROWS:
        return None
    # A row bows from the midline to the ring in four steps. A fifth column lies one step below the ring.
    middle, degrees = _ROWS[row] / 4, side * (90 - _RING_STEP * _ROWS[row])
    if column == 5:
        return _polar(degrees, 1.25)
    (right, front), along = _polar(degrees, 1.0), column / 4
    return along * right, middle + along**2 * (front - middle)


def _polar(degrees: float, radius: float) -> tuple[float, float]:
    return radius * math.sin(math.radians(degrees)), radius * math.cos(math.radians(degrees))
