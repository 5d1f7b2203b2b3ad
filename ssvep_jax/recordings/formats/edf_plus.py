"""The annotations of EDF+ and BDF+ files, with the time at which each data record starts.

MNE lays the records end to end even where the file is discontinuous, and discards the annotations that then
lie beyond its end. The layout is that of the specification at edfplus.info.
"""

import dataclasses
import re
from pathlib import Path

import numpy as np

from ssvep_jax.errors import InputError

_HEADER_BYTES = 256  # of the file's own header, and of each signal's
_LABEL_BYTES = 16
_BEFORE_SAMPLE_COUNTS = 216  # bytes of each signal's header
# A time-stamped annotation list: the onset, perhaps a duration, and texts that each end in byte 20.
_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")


@dataclasses.dataclass(frozen=True)
class Annotations:
    """All times are seconds from the start of the first record."""

    starts: np.ndarray  # [record]
    onsets: np.ndarray  # [annotation]
    durations: np.ndarray  # [annotation]
    texts: list[str]  # [annotation]


def is_discontinuous(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES)[192:197] in (b"EDF+D", b"BDF+D")


def read_edf_plus(path: Path) -> Annotations:
    try:
        records = _annotation_bytes(path)
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(f"Cannot read {path} as EDF+ or BDF+. Check that it is whole.") from error
    starts, found = [], []
    for record in records:
        lists = _LIST.findall(record)
        if lists and lists[0][2].startswith(b"\x14"):  # a record's first list has an empty text
            starts.append(float(lists[0][0]))
        for onset, duration, texts in lists:
            found += [(float(onset), float(duration or 0), text) for text in texts.split(b"\x14") if text]
    first = starts[0] if starts else 0.0
    return Annotations(
        np.array(starts) - first,
        np.array([onset for onset, _, _ in found]) - first,
        np.array([duration for _, duration, _ in found]),
        [text.decode(errors="replace") for _, _, text in found],
    )


def _annotation_bytes(path: Path) -> list[bytes]:
    """The bytes of each record's annotation signals."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        count, width = int(header[252:256].strip(b" \0")), 3 if header[0] == 0xFF else 2
        signals = file.read(_HEADER_BYTES * max(count, 0))
        labels = [signals[_LABEL_BYTES * i :][:_LABEL_BYTES] for i in range(count)]
        sizes = [
            width * int(signals[_BEFORE_SAMPLE_COUNTS * count + 8 * i :][:8].strip(b" \0"))
            for i in range(count)
        ]
        offsets, first = np.cumsum([0, *sizes]).tolist(), file.tell()
        wanted = [i for i, label in enumerate(labels) if label[1:].startswith(b"DF Annotations")]
        records = []
        for record in range((path.stat().st_size - first) // offsets[-1]):
            parts = []
            for i in wanted:
                file.seek(first + record * offsets[-1] + offsets[i])
                parts.append(file.read(sizes[i]))
            records.append(b"\0".join(parts))
    return records
