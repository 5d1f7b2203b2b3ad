"""Files that are laid out as one maker's programs save them."""

import datetime
import struct

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal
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
    table,
)

ROWS = np.arange(1800)
BYTES = np.random.default_rng(1).integers(0, 256, (3, 1800))


@pytest.mark.parametrize(("width", "eeg"), [(24, 8), (15, 4), (32, 16)], ids=["Cyton", "Ganglion", "Daisy"])
def test_brainflows_tables_need_no_names_and_no_rate(tmp_path, width, eeg):
    rows = np.zeros((width, 1800))
    rows[0], rows[1 : eeg + 1], rows[eeg + 1 : eeg + 4] = ROWS % 256, np.resize(EEG, (eeg, 1800)), BYTES
    rows[-2], rows[-1] = 1.7e9 + ROWS / RATE, PULSES * 8.5
    np.savetxt(tmp_path / "a.csv", rows.T, "%.6f", "\t")
    pd.DataFrame(rows.T).to_csv(tmp_path / "b.csv", index=False)
    np.save(tmp_path / "c.npy", rows)
    for name in ("a.csv", "b.csv", "c.npy"):
        trials, _ = read(tmp_path, name, events="8.5 = 13\n17 = 17")
        assert len(trials.description.channels) == eeg
        assert_is_the_recording(trials.with_channels(trials.description.channels[:3]))


def test_a_table_as_wide_as_brainflows_may_be_all_eeg(tmp_path):
    np.save(tmp_path / "a.npy", np.vstack([ROWS, np.tile(EEG, (4, 1)), 1.7e9 + ROWS / RATE, PULSES]))
    assert len(read(tmp_path, "a.npy")[0].description.channels) == 12


def test_an_early_openbci_file_has_only_a_preamble(tmp_path):
    preamble = "%OpenBCI Raw EEG Data\n%Number of channels = 3\n%Sample Rate = 100.0 Hz\n"
    clock = (pd.Timestamp("23:59:55") + pd.to_timedelta(ROWS * 10, "ms")).strftime("%H:%M:%S.%f")
    rows = pd.DataFrame([ROWS % 256, *EEG, *BYTES[:2], PULSES, clock]).T
    (tmp_path / "a.txt").write_text(preamble + rows.to_csv(index=False, header=False))
    assert_is_the_recording(read(tmp_path, "a.txt")[0])
    table().assign(**{"Time (s)": clock}).to_csv(tmp_path / "b.csv", index=False)
    assert_is_the_recording(read(tmp_path, "b.csv")[0])


def test_emotivs_titles_and_rate_are_in_a_line_of_keys(tmp_path):
    line = (
        "title:a, recorded:01.03.24 10.00.00, sampling:100, labels:COUNTER Oz O1 O2 RAW_CQ MARKER, chan:6\n"
    )
    rows = pd.DataFrame([ROWS % 129, *EEG, BYTES[0], PULSES]).T
    (tmp_path / "a.csv").write_text(line + rows.to_csv(index=False, header=False))
    trials, _ = read(tmp_path, "a.csv")
    assert_is_the_recording(trials)
    assert trials.description.channels == tuple(CHANNELS)


def test_emotivs_running_number_of_a_marker_is_not_its_code(tmp_path):
    frame = table().rename(columns={"Marker": "MarkerValueInt"})
    frame.insert(4, "MarkerIndex", np.cumsum(PULSES > 0) * (PULSES > 0))
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert_is_the_recording(read(tmp_path, "a.csv", events="1 = 13\n2 = 17\n3 = 19")[0])


def struct_array(**fields):
    return np.rec.fromarrays(
        [np.array(list(values), object) for values in fields.values()], names=list(fields)
    )


def eeglab(data, types, latencies, **more):
    places = struct_array(labels=[*CHANNELS, "A4"], type=["EEG", "EEG", "EEG", "EOG"])
    data = np.concatenate([data, data[:1]])
    return {
        "data": data,
        "srate": RATE,
        "chanlocs": places,
        "event": struct_array(type=types, latency=latencies),
        **more,
    }


def test_eeglabs_struct(tmp_path):
    eeg = eeglab(EEG, CODES.astype(float), ONSETS + 1.0)
    for variables, lines in (({"EEG": eeg}, ""), (eeg, ""), ({"a": eeg, "b": eeg}, "variable = 'b'")):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        trials, _ = read(tmp_path, "a.mat", lines)
        assert_is_the_recording(trials)
        assert trials.description.channels == tuple(CHANNELS)
    assert "has the recordings a, b" in refusal(tmp_path, "a.mat")
    scipy.io.savemat(
        tmp_path / "a.mat", {"EEG": eeglab(EEG, [*map(str, CODES), "boundary"], [*ONSETS + 1, 150.5])}
    )
    np.testing.assert_allclose(read(tmp_path, "a.mat")[0].eeg, TRIALS[1:], atol=1e-4)


def test_epochs_in_eeglabs_and_fieldtrips_structs(tmp_path):
    # Each epoch also has an event 0.2 s before its own, which starts no trial.
    latencies = np.r_[np.arange(8) * 200 + 51, np.arange(8) * 200 + 31]
    scipy.io.savemat(
        tmp_path / "a.mat", {"EEG": eeglab(TRIALS.transpose(1, 2, 0), [*CODES, *CODES], latencies, xmin=-0.5)}
    )
    trial, time = np.empty(8, object), np.empty(8, object)
    trial[:], time[:] = list(TRIALS), [np.arange(-50, 150) / RATE] * 8
    data = {
        "trial": trial,
        "time": time,
        "label": np.array(CHANNELS, object),
        "trialinfo": np.c_[CODES, ONSETS],
    }
    scipy.io.savemat(tmp_path / "b.mat", {"data": data})
    for name in ("a.mat", "b.mat"):
        assert_is_the_recording(read(tmp_path, name)[0])


@pytest.mark.parametrize("samples_in_header", [1800, 0])
@pytest.mark.parametrize("dtype", ["<i2", "<i4"])
def test_neuroscan(tmp_path, dtype, samples_in_header):
    pytest.importorskip("mne")
    eeg = scipy.signal.lfilter([1], [1, -0.8], np.vstack([EEG, EEG[:1, ::-1]])).round(1)
    body, header = (10 * eeg.T).round().astype(dtype).tobytes(), bytearray(900 + 75 * 4)
    struct.pack_into("<H4xH", header, 370, 4, RATE)
    struct.pack_into("<i18xi", header, 864, samples_in_header, len(header) + len(body))
    for i, name in enumerate([*CHANNELS, "VEOG"]):
        struct.pack_into("<10s9x2f32xf8xf", header, 900 + 75 * i, name.encode(), i + 1, i * i, 20.48, 1)
    offsets = len(header) + (ONSETS + 1) * len(body) // 1800
    events = b"".join(struct.pack("<HBBl", code, 0, 0, at) for code, at in zip(CODES, offsets, strict=True))
    (tmp_path / "a.cnt").write_bytes(header + body + struct.pack("<Bll", 1, len(events), 0) + events)
    trials, _ = read(tmp_path, "a.cnt")
    np.testing.assert_array_equal(trials.label, CODES - 1)
    np.testing.assert_allclose(trials.eeg, [eeg[:3, onset - 50 : onset + 150] for onset in ONSETS], atol=1e-3)


def test_egis_folders(tmp_path):
    pytest.importorskip("mne")
    mffpy = pytest.importorskip("mffpy")
    start = datetime.datetime(2024, 3, 1, 10, tzinfo=datetime.UTC)
    writer, samples = mffpy.Writer(str(tmp_path / "a.mff")), mffpy.bin_writer.BinWriter(RATE)
    writer.addxml("fileInfo", recordTime=start)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    samples.add_block(np.resize(EEG, (33, 1800)).astype(np.float32))
    writer.addbin(samples)
    events = [
        {"beginTime": start + datetime.timedelta(seconds=onset / RATE), "duration": 1, "code": f"DIN{code}"}
        for onset, code in zip(ONSETS, CODES, strict=True)
    ]
    writer.addxml("eventTrack", filename="Events_DIN.xml", name="DIN", trackType="STIM", events=events)
    writer.write()
    trials, _ = read(tmp_path, "*.mff", "channels = ['E1', 'E2', 'E3']", "DIN1 = 13\nDIN2 = 17")
    assert_is_the_recording(trials)


def test_curry(tmp_path):
    pytest.importorskip("mne")
    pytest.importorskip("curryreader")

    def section(name, lines, kind=""):
        return f"{name} START{kind}\n" + "".join(f"{line}\n" for line in lines) + f"{name} END{kind}\n\n"

    parameters = {"NumSamples": 1800, "NumChannels": 3, "NumTrials": 1, "SampleFreqHz": RATE, "DataFormat": 6}
    parameters |= {"TriggerOffsetUsec": 0, "DataSampOrder": "SAMP", "SampleTimeUsec": 10**6 // RATE}
    parameters |= {f"Start{unit}": 1 for unit in ("Month", "Day", "Hour", "Min", "Sec", "Millisec")}
    parameters |= {"StartYear": 2024, "DataByteOrder": "INTEL", "AmplifierInfo": "SynAmps"}
    header = section("DATA_PARAMETERS", [f"   {key} = {value}" for key, value in parameters.items()])
    header += section("DEVICE_PARAMETERS", ["   DataUnit = uV", "   NumChanThisGroup = 3"])
    header += section("LABELS", ["   ListNrRows = 3"]) + section("LABELS", CHANNELS, "_LIST")
    header += section("SENSORS", ["   ListNrColumns = 3", "   ListNrRows = 3"])
    header += section("SENSORS", ["0\t80\t20", "30\t70\t20", "-30\t70\t20"], "_LIST")
    (tmp_path / "a.cdt.dpa").write_text(header)
    rows = [f"{at}\t0\t{code}\t-1\t{at}\t{at}\t0\t0\t0\t0\t0" for at, code in zip(ONSETS, CODES, strict=True)]
    (tmp_path / "a.cdt.cef").write_text(
        section("NUMBER_LIST", rows, "_LIST") + section("REMARK_LIST", [""] * 8, "_LIST")
    )
    EEG.T.astype("<f4").tofile(tmp_path / "a.cdt")
    assert_is_the_recording(read(tmp_path, "a.*")[0])
