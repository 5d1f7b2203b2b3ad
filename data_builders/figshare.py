"""The files of a figshare article, through figshare's API."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from ssvep_jax.errors import InputError

from . import archives, download

API = "https://api.figshare.com/v2"


class Article(NamedTuple):
    number: int
    version: int  # a version's files never change

    @property
    def url(self) -> str:
        return f"{API}/articles/{self.number}/versions/{self.version}"


class File(NamedTuple):
    url: str
    md5: str

    def check(self, path: Path) -> None:
        with path.open("rb") as file:
            md5 = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
        if md5 != self.md5:
            raise InputError(f"{path.name} does not have figshare's MD5 sum. Download it again.")


def subject_files(article: Article, folder: Path) -> dict[int, File]:
    """Each subject's MAT file. The listing is fetched into `folder`, and raises `DownloadError`."""
    found: dict[int, File] = {}

    def read(path: Path) -> None:
        try:
            for entry in json.loads(path.read_bytes())["files"]:
                md5 = entry.get("computed_md5") or entry.get("supplied_md5")
                if md5 and (subject := archives.subject_of(entry["name"])) is not None:
                    found[subject] = File(entry["download_url"], md5.lower())
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"figshare's answer is no list of files ({error!r}). Ask again.") from error

    download.fetch([article.url], folder, read, progress=False, name="figshare.json")
    return found
