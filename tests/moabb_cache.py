"""Files where MOABB looks for its downloads, so that its own classes read them without a network."""

import numpy as np
import pytest
import scipy.io
from planted import write_nakanishi

LEE_FREQUENCIES = {"up": 12.0, "left": 8.57, "right": 6.67, "down": 5.45}


def use_cache(patch, folder):
    """Points MOABB at `folder`, and fails the test if it would download anything."""
    download = pytest.importorskip("moabb.datasets.download")
    for name in ("MNE_DATA", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        patch.setenv(name, str(folder))
    patch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")

    def refuse(url, *_):
        raise OSError(f"{url} is not in the cache")

    refuse.kwargs = {}
    patch.setattr(download, "choose_downloader", lambda *_, **__: refuse)


def place_nakanishi(folder, subjects=(1,)):
    place = folder / "MNE-nakanishi-data/mnakanishi/12JFPM_SSVEP/raw/master/data"
    return write_nakanishi(place, subjects=subjects, blocks=15, noise=6.0)


def place_lee(folder, rate=200):
    """Subject 1's two sessions of 12 trials, with the flicker in Oz and, far stronger, in the EMG."""
    place = folder / "MNE-lee2019-ssvep-data/gigadb-datasets/live/pub/10.5524/100001_101000/100542"
    codes, onsets = np.tile([1, 2, 3, 4], 3), 10 + 5 * rate * np.arange(12)
    for session in (1, 2):
        flicker = np.zeros((onsets[-1] + 4 * rate, 1))
        for code, onset in zip(codes, onsets, strict=True):
            frequency = list(LEE_FREQUENCIES.values())[code - 1]
            flicker[onset : onset + 4 * rate, 0] = np.sin(2 * np.pi * frequency * np.arange(4 * rate) / rate)
        run = {
            "x": np.random.default_rng(session).normal(0, 3, (len(flicker), 3)) + flicker * [0, 5, 2],
            "chan": np.array(["O1", "Oz", "O2"], object),
            "EMG": 100 * flicker,
            "EMG_index": np.array(["EMG1"], object),
            "fs": rate,
            "t": onsets,
            "y_dec": codes,
            "class": np.array([[str(code), name] for code, name in enumerate(LEE_FREQUENCIES, 1)], object),
        }
        path = place / f"session{session}/s1/sess0{session}_subj01_EEG_SSVEP.mat"
        path.parent.mkdir(parents=True)
        scipy.io.savemat(path, {"EEG_SSVEP_train": run})
