"""Names and numbers as people type them: in any letter case, with stray spaces, with decimal commas."""

import re
import unicodedata
from collections.abc import Sequence

WARNING = "Warning: "  # how a note starts that the user must not miss

_INTEGER = re.compile(r"(?:stimulus/)?s(\d+)|\+?(-?\d+)(?:[.,]0*)?")  # "Stimulus/S  1" is BrainVision's 1
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")
_PUNCTUATION = re.compile(r"[\W_]+")


def tidy(text: str) -> str:
    """Without invisible characters, and with plain, single spaces between words only."""
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(name: str) -> str:
    """What two spellings of a channel's name have in common."""
    return _compact(name).casefold()


def _compact(name: str) -> str:
    return unicodedata.normalize("NFKC", tidy(name)).replace(" ", "")


def without_unit(name: str) -> str:
    """A column's title without a closing "(uV)" or "[s]"."""
    return tidy(_UNIT.sub("", name)) or tidy(name)


def plain(name: str) -> str:
    """The letters and digits of a column's title: "Time stamp (s)" gives "timestamp"."""
    return _PUNCTUATION.sub("", without_unit(name).casefold())


def event_code(value: object, *, keep_case: bool = False) -> str:
    """What all spellings of an event have in common: 1, 1.0, "01" and "S  1" give "1"."""
    text = fold(str(value))
    if integer := _INTEGER.fullmatch(text):
        return re.sub(r"^0+(?=\d)", "", integer[1] or integer[2])
    if re.fullmatch(r"-?\d+[.,]\d+", text):
        return f"{float(text.replace(',', '.')):.7g}"  # no more digits than a float32 trigger row holds
    return _compact(str(value)) if keep_case else text


def listing(names: Sequence[str], most: int = 12) -> str:
    """Names for a message of one line."""
    shown = ", ".join(tidy(name)[:40] for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
