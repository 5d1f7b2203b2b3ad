"""When each event of a file came, and what became of it."""

import dataclasses
from pathlib import Path

REST_LEFT_OUT = "rest"
UNKNOWN_LEFT_OUT = "unknown"


@dataclasses.dataclass(frozen=True)
class Mark:
    """One event that the study lists."""

    seconds: float  # from the file's start to the flicker's; epochs are laid end to end
    code: str  # as the file spells it
    label: int | None  # a class, UNKNOWN, or None for rest that is left out
    dropped: str = ""  # why it gave no trial; empty if it gave one


@dataclasses.dataclass(frozen=True)
class Timeline:
    """One file. Its marks that were not dropped are its trials, in their order."""

    path: Path
    seconds: float  # the file's length
    marks: tuple[Mark, ...]

    @property
    def kept(self) -> list[Mark]:
        return [mark for mark in self.marks if not mark.dropped]
