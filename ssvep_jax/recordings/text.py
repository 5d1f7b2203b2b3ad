"""Text files in the encodings that editors and spreadsheets write."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from ssvep_jax.errors import InputError
from ssvep_jax.recordings.limits import MAX_BYTES, check_bytes

PIECE = 2**22  # characters; a table of gigabytes is never in memory as text
_MARKS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    return "".join(read_pieces(path, limit))


def read_pieces(path: Path, limit: int = MAX_BYTES) -> Iterator[str]:
    """The file's text in pieces of whole lines, with Unix line ends.

    Bytes of a legacy code page become U+FFFD, never a guess.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    check_bytes(path, path.stat().st_size, limit)
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(1000))
        with path.open(encoding=encoding, errors="replace", newline="") as file:
            piece = file.read(PIECE).lstrip("\ufeff")
            while piece:
                piece += file.readline()
                following = file.read(PIECE)
                rest = following.lstrip("\r\n")  # a line end of several characters must stay in one piece
                piece, following = piece + following[: len(following) - len(rest)], rest or file.read(PIECE)
                if not following.strip("\x1a\0"):  # padding at the end of the file
                    piece = piece.rstrip("\x1a\0")
                if "\0" in piece:
                    raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
                yield piece.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
                piece = following
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check its permissions.") from error


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # unmarked UTF-16: every other byte of Latin text is zero
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
