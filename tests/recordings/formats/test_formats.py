import io
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from recordings.made_up import (
    CHANNELS,
    CODES,
    EEG,
    ONSETS,
    PULSES,
    RATE,
    TRIALS,
    assert_is_the_recording,
    read,
    refusal,
    xdf_stream,
)

MATRIX = np.vstack([EEG, PULSES])
EPOCHS = "rate = 100\ndelay = 0.5\n"


@pytest.fixture
def mne():
    mne = pytest.importorskip("mne")
    with mne.use_log_level("error"):
        yield mne


def annotated(mne):
    raw = mne.io.RawArray(EEG * 1e-6, mne.create_info(CHANNELS, RATE, "eeg"))
    return raw.set_annotations(mne.Annotations(ONSETS / RATE, 0, [f"Stimulus/S  {code}" for code in CODES]))


@pytest.mark.parametrize("name", ["a_raw.fif", "a_raw.fif.gz", "a.edf", "a.bdf", "a.vhdr", "a.set"])
def test_annotated_files(tmp_path, mne, name):
    if ".fif" in name:
        annotated(mne).save(tmp_path / name)
    else:
        annotated(mne).export(tmp_path / name)
    trials, _ = read(tmp_path, name)
    assert_is_the_recording(trials, tolerance=0.01)
    assert trials.description.channels == tuple(CHANNELS)


@pytest.mark.parametrize("beside", [False, True])
def test_a_fif_that_does_not_start_at_sample_zero(tmp_path, mne, beside):
    info = mne.create_info([*CHANNELS, "Lines"], RATE, ["eeg"] * 3 + ["stim"])
    rows = np.vstack([EEG * 1e-6, PULSES * (not beside)])
    mne.io.RawArray(rows, info, first_samp=777).save(tmp_path / "a_raw.fif")
    if beside:
        mne.write_events(tmp_path / "a-eve.fif", np.c_[ONSETS + 777, 0 * CODES, CODES])
    assert_is_the_recording(read(tmp_path, "*.fif")[0])


def test_annotations_follow_a_crop_and_bad_spans_drop_trials(tmp_path, mne):
    raw = annotated(mne)
    raw.annotations.append([3.5, 5.5], [0.1, 0], ["BAD_blink", "boundary"])
    raw.crop(tmin=0.3).save(tmp_path / "a_raw.fif")
    trials, notes = read(tmp_path, "a_raw.fif")
    np.testing.assert_allclose(trials.eeg, np.delete(TRIALS, [1, 2], axis=0), atol=1e-4)
    assert "2 trials dropped (samples missing or marked bad)" in notes


def test_biosemi_status_bits_are_not_events(tmp_path, mne):
    edfio = pytest.importorskip("edfio")
    limits = (-(2**23), 2**23 - 1)
    signals = [
        edfio.BdfSignal(x, RATE, label=c, physical_dimension="uV") for c, x in zip(CHANNELS, EEG, strict=True)
    ]
    status = PULSES + 2**20 + 2**16 * (np.arange(1800) > 900)
    signals.append(edfio.BdfSignal(status.astype(float), RATE, label="Status", physical_range=limits))
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    assert_is_the_recording(read(tmp_path, "a.bdf")[0], tolerance=0.01)


@pytest.mark.parametrize("name", ["a-epo.fif", "a.set"])
def test_epochs_of_mne_and_eeglab(tmp_path, mne, name):
    epochs = mne.Epochs(
        annotated(mne), np.c_[ONSETS, 0 * CODES, CODES], tmin=-0.5, tmax=1.49, baseline=None, preload=True
    )
    (epochs.save if name.endswith(".fif") else epochs.export)(tmp_path / name)
    assert_is_the_recording(read(tmp_path, name)[0])


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    (tmp_path / "a.edf").touch()
    assert ".[recordings]" in refusal(tmp_path, "a.edf")


@pytest.mark.parametrize(
    "ending", ["fif", "edf", "gdf", "vhdr", "set", "xdf", "mat", "npy", "npz", "csv", "xlsx"]
)
def test_a_damaged_file_is_named(tmp_path, ending):
    (tmp_path / f"a.{ending}").write_bytes(bytes(range(256)) * 4)
    assert f"a.{ending}" in refusal(tmp_path, f"a.{ending}")


def write_xdf(path, kept=slice(None), second_kind="Accelerometer"):
    stamps = 9000 + np.arange(1800) / RATE
    jitter = np.random.default_rng(2).uniform(-0.008, 0.008, 1800)
    path.write_bytes(
        b"XDF:"
        + xdf_stream(1, "Keys", "Markers", 0, [9002.0], ["space"])
        + xdf_stream(2, "Motion", second_kind, RATE, stamps, EEG.T[::-1], "XYZ")
        + xdf_stream(3, "Amp", "EEG", RATE, (stamps + jitter)[kept], EEG.T[kept], CHANNELS)
        + xdf_stream(4, "Stimuli", "Markers", 0, stamps[ONSETS], CODES.astype(str))
    )


def test_xdf(tmp_path):
    pytest.importorskip("pyxdf")
    write_xdf(tmp_path / "a.xdf")
    assert_is_the_recording(read(tmp_path, "a.xdf")[0])
    write_xdf(tmp_path / "a.xdf", second_kind="EEG")
    assert "Motion, Amp" in refusal(tmp_path, "a.xdf")
    assert_is_the_recording(read(tmp_path, "a.xdf", "stream = 'amp'\ntrigger = 'Stimuli'")[0])


def test_lost_samples_cost_their_trial_and_shift_no_other(tmp_path):
    pytest.importorskip("pyxdf")
    write_xdf(tmp_path / "a.xdf", kept=np.r_[:720, 750:1800])
    trials, notes = read(tmp_path, "a.xdf")
    np.testing.assert_allclose(trials.eeg[..., 50:], np.delete(TRIALS, 3, axis=0)[..., 50:], atol=1e-4)
    assert "1 trial dropped (samples missing" in notes


def save_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = value.T


@pytest.mark.parametrize(
    ("name", "save", "lines"),
    [
        ("a.npy", lambda p: np.save(p, MATRIX), ""),
        ("a.npy", lambda p: np.save(p, MATRIX.T), "trigger = 4"),
        ("a.npz", lambda p: np.savez_compressed(p, x=EEG, y=PULSES), "trigger = 'y'"),
        ("a.mat", lambda p: scipy.io.savemat(p, {"x": MATRIX, "fs": 100}, do_compression=True), ""),
        ("a.mat", lambda p: scipy.io.savemat(p, {"data": {"EEG": MATRIX}}), "variable = 'data.EEG'"),
        ("a.mat", lambda p: save_mat73(p, x=MATRIX), "names = ['Oz', 'O1', 'O2', 'Trigger']"),
    ],
)
def test_a_matrix_with_a_trigger(tmp_path, name, save, lines):
    save(tmp_path / name)
    assert_is_the_recording(read(tmp_path, name, f"rate = 100\n{lines}")[0])


def test_epochs_with_labels_in_a_variable_or_beside(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": TRIALS.transpose(1, 2, 0), "y": CODES.astype(float)})
    assert_is_the_recording(
        read(tmp_path, "a.mat", EPOCHS + "axes = ['channel', 'time', 'trial']\nlabels = 'y'")[0]
    )
    np.save(tmp_path / "b.npy", TRIALS)
    assert "shape (8, 3, 200)" in refusal(tmp_path, "b.npy", EPOCHS)
    for text in ("".join(f"{code}\n" for code in CODES), "label\n" + "\n".join(map(str, CODES))):
        (tmp_path / "b_events.txt").write_text(text)
        assert_is_the_recording(read(tmp_path, "b.npy", EPOCHS + "axes = ['trial', 'channel', 'time']")[0])


def test_epochs_with_axes_of_classes_and_blocks(tmp_path):
    np.save(tmp_path / "a.npy", TRIALS.reshape(4, 2, 3, 200).transpose(2, 3, 1, 0))
    lines = EPOCHS + "axes = ['channel', 'time', 'class', 'block']"
    trials, _ = read(tmp_path, "a.npy", lines, events="2 = 17\n1 = 13")
    np.testing.assert_allclose(trials.eeg, TRIALS, atol=1e-4)
    assert [trials.description.frequencies[label] for label in trials.label] == [13, 17] * 4
    assert trials.block.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert "2 classes on its class axis" in refusal(tmp_path, "a.npy", lines, events="1 = 13")


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_nothing_is_unpickled(tmp_path, name, save):
    save(tmp_path / name, np.array([Touches(tmp_path / "ran")]))
    assert "pickled" in refusal(tmp_path, name, "rate = 100")
    assert not (tmp_path / "ran").exists()


def test_sizes_are_refused_from_the_headers(tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(2**32)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (64, 10**9)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", header.getvalue())
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(1000))
    for name in ("a.mat", "a.set"):
        (tmp_path / name).write_bytes(
            b"MATLAB".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
        )
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file.create_dataset("x", (10**9, 64), "f8", compression="gzip")
    for name in ("sparse.csv", "a.npz", "a.mat", "a.set", "b.mat"):
        assert "over the limit of 3,072 MiB" in refusal(tmp_path, name, "rate = 100")
