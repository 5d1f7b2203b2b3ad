"""Files in the publishers' layouts, and a server on loopback that stands in for the publishers."""

import collections
import http.server
import threading
import types
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from ssvep_jax.data_builders import benchmark, beta, download, figshare, nakanishi, wearable


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    """No test may reach a publisher, whatever goes wrong in it."""
    real_download = download._download

    def guarded(url, *args):
        if not url.startswith("http://127.0.0.1:"):
            pytest.fail(f"A test asked for {url}")
        real_download(url, *args)

    monkeypatch.setattr(download, "_download", guarded)
    monkeypatch.setattr(download, "PAUSES", (0, 0, 0))
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def cache_dir(tmp_path):
    return tmp_path / "cache"


@pytest.fixture(scope="session")
def save_v73():
    """Saves arrays and structs as MATLAB 7.3 does: HDF5 behind a text header, with the axes reversed."""

    def write(group, content):
        for name, value in content.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            else:
                group[name] = value.T

    def save(path, content):
        with h5py.File(path, "w", userblock_size=512) as file:
            write(file, content)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return save


@pytest.fixture
def constant_files(tmp_path):
    """Makes a folder of one-block Nakanishi files, in which every sample is `offset` plus the subject."""

    def make(subjects, folder="source", name="s{}.mat", offset=0):
        (tmp_path / folder).mkdir(exist_ok=True, parents=True)
        for subject in subjects:
            eeg = np.full((12, 8, 1114), offset + subject, np.float32)
            scipy.io.savemat(tmp_path / folder / name.format(subject), {"eeg": eeg})
        return tmp_path / folder

    return make


@pytest.fixture
def server(monkeypatch):
    """Serves `files` by name in place of every publisher. `faults[name]` spoil the next requests in turn.

    A fault is a word, or a status with its headers. Ranges are served only once `ranges` is set.
    """
    state = types.SimpleNamespace(
        files={}, faults=collections.defaultdict(list), requests=[], headers=[], ranges=False
    )

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path[1:]
            state.requests.append(name)
            state.headers.append(self.headers)
            fault = state.faults[name].pop(0) if state.faults[name] else None
            if isinstance(fault, tuple):
                return self.answer(*fault)
            if fault == "busy" or name not in state.files:
                return self.send_error(503 if fault else 404)
            body = b"<html>Please sign in</html>" if fault == "web page" else state.files[name]
            status, headers = 200, {"ETag": f'"{zlib.crc32(body)}"'}
            if fault == "flipped bit":
                body = bytearray(body)
                body[len(body) // 2] ^= 1
            if state.ranges and self.headers["If-Range"] == headers["ETag"]:
                start = int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
                headers["Content-Range"] = f"bytes {start}-{len(body) - 1}/{len(body)}"
                status, body = 206, body[start:]
            self.answer(status, headers, body, cut=fault == "cut off")

        def answer(self, status, headers, body=b"", cut=False):
            self.send_response(status)
            for header in (headers | {"Content-Length": len(body)}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if cut else body)

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        state.url = f"http://127.0.0.1:{httpd.server_port}"
        monkeypatch.setattr(figshare, "API", state.url)
        readers = (
            benchmark.BenchmarkReader,
            beta.BetaReader,
            nakanishi.NakanishiReader,
            wearable.WearableReader,
        )
        for reader in readers:

            def local_urls(self, subject, urls=reader.urls):
                names = map(download.file_name, urls(self, subject))
                return [f"{state.url}/{name}" for name in names]

            monkeypatch.setattr(reader, "urls", local_urls)
        thread = threading.Thread(target=httpd.serve_forever, args=(0.01,))
        thread.start()
        yield state
        httpd.shutdown()
        thread.join()
