"""Atomic writes, versioned JSON and names that every system allows.

A reader sees the old file or the new one, never a part.
"""

import contextlib
import hashlib
import json
import re
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ssvep_jax.errors import InputError

PARTIAL_PREFIX = ".partial-"
WINDOWS_MAX_PATH = 259  # characters, unless long paths are switched on
_RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a sibling path to write a file or a folder to, and renames it to `path` on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.parent / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:6]}{path.suffix}"  # short, for Windows
    try:
        yield partial
        replace(partial, path)
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)


def replace(source: Path, target: Path) -> None:
    """Renames a file over a file, or a folder over an empty one, on Windows as elsewhere."""
    if source.is_dir() and target.is_dir():
        target.rmdir()
    # Windows refuses while either is open, and virus scanners open every new file for a moment.
    for pause in _RENAME_PAUSES:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    try:
        source.replace(target)
    except PermissionError as error:
        reason = "It is read-only or open in another program. Close it there, and run the command again"
        raise PermissionError(error.errno, reason, str(target)) from error


def check_room(folder: Path, needed: int) -> None:
    """Refuses a folder so deep that the system would not allow paths `needed` characters longer in it."""
    excess = len(str(folder.resolve())) + needed - WINDOWS_MAX_PATH
    if excess > 0:
        probe = folder / PARTIAL_PREFIX.ljust(needed - 1, "x")
        try:
            probe.touch()
            probe.unlink()
        except OSError as error:
            raise InputError(
                f"The path of {folder} is {excess} characters too long for the files that go in it. "
                "Choose a shorter one, or switch on long paths in Windows."
            ) from error


def is_portable(name: str) -> bool:
    """Whether Linux, macOS and Windows all allow a file or folder of this name."""
    return bool(
        re.fullmatch(r'[^<>:"/\\|?*\x00-\x1f]*[^<>:"/\\|?*\x00-\x1f. ]', name)
    ) and not _DEVICE_NAME.fullmatch(name)


def abbreviated(text: str, length: int) -> str:
    """A portable name that tells `text` from others: its first `length` characters, and a hash."""
    return f"{re.sub(r'[^A-Za-z0-9,]', '_', text[:length])}~{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def read_versioned_json(path: Path, newest_version: int) -> dict[str, Any]:
    """Reads a JSON object with a `format_version`, refusing one that a later release wrote."""
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"Cannot read {path} ({error}). Restore the file, or make it again.") from error
    if version > newest_version:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {newest_version}. "
            "Upgrade ssvep_jax."
        )
    return content
