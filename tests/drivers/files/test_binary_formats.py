"""ISHNE, WAV, MATLAB and NumPy files, and those that are only named."""

import binascii
import io
import pickle
import struct
import wave

import numpy as np
import pytest
from scipy.io import savemat, wavfile

from drivers.errors import InputError
from drivers.files import open_recording
from tests.support.recordings import ecg_mv

ECG = ecg_mv()
LEVELS = np.round(ECG * 400).astype(int)
TIME = np.arange(ECG.size) / 250
SWAY = np.sin(TIME * 2)


def ishne(leads, codes, resolutions_nv, count=None, notes=b"free text"):
    def twelve(values):
        return [*values, *[-9] * (12 - len(values))]

    header = struct.pack(
        "<4ih100x14h37hh40xh248x",
        *(len(notes), len(leads[0]) if count is None else count, 522, 522 + len(notes), 1, *[0] * 14),
        *(len(leads), *twelve(codes), *twelve([1] * len(leads)), *twelve(resolutions_nv), 0, 250),
    )
    checksum = struct.pack("<H", binascii.crc_hqx(header + notes, 0xFFFF))
    return b"ISHNE1.0" + checksum + header + notes + np.transpose(leads).astype("<i2").tobytes()


@pytest.mark.parametrize("count", [None, 3 * ECG.size, 0], ids=["each lead", "all leads", "unknown"])
def test_ishne_leads_have_their_own_names_and_scales(opened, count):
    faulty = np.r_[-32768, LEVELS[1:]]
    recording = opened(ishne([LEVELS, faulty, -LEVELS], [2, 15, 0], [2500, 5000, 1000], count), "a.ecg")
    assert (recording.channel_names, recording.rate_hz, recording.unit) == (("X", "V5", "lead 3"), 250, "mV")
    assert recording.warnings == []
    np.testing.assert_allclose(
        recording.read(), [LEVELS / 400, np.r_[np.nan, LEVELS[1:] / 200], LEVELS / -1000]
    )


def test_ishne_damage_is_named(opened):
    content = ishne([LEVELS], [6], [2500])
    assert opened(content[:-1001]).warnings == ["the file is cut short: it holds 999 of its 1500 samples"]
    assert "checksum" in opened(content[:30] + b"x" + content[31:]).warnings[0]
    assert opened(ishne([LEVELS], [6], [-9])).unit == "adu"
    for broken, message in [
        (content[:300], "cut short"),
        (content[:156] + b"\x0d" + content[157:], "13 leads"),
    ]:
        with pytest.raises(InputError, match=message):
            opened(broken)


def saved(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    "samples", [LEVELS.astype("<i2"), (LEVELS // 5 + 100).astype("u1"), ECG.astype("<f4")]
)
def test_wav_of_any_sample_type(opened, samples):
    recording = opened(saved(wavfile.write, 250, samples), "a.wav")
    assert (recording.rate_hz, recording.unit, recording.warnings) == (250, "adu", [])
    np.testing.assert_array_equal(recording.read(), [samples])


def test_wav_of_24_bits_with_a_silent_channel(opened):
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((2, 3, 250, 0, "NONE", ""))
        sound.writeframes(
            b"".join(bytes(3) + int(level).to_bytes(3, "little", signed=True) for level in LEVELS)
        )
    np.testing.assert_array_equal(opened(file.getvalue(), "a.wav").read(), [LEVELS * 256])


def test_wav_from_a_sound_card_or_cut_short(opened):
    recording = opened(saved(wavfile.write, 48_000, np.repeat(LEVELS, 24).astype("<i2")), "a.wav")
    np.testing.assert_allclose(recording.read(), [LEVELS])
    recording = opened(saved(wavfile.write, 250, LEVELS.astype("<i2"))[:-1000], "a.wav")
    assert (recording.duration_s, "cut short" in recording.warnings[0]) == (4, True)


@pytest.mark.parametrize("zeroed", [(4,), (40,), (4, 40)])
def test_a_wav_whose_lengths_were_never_written(opened, zeroed):
    content = bytearray(saved(wavfile.write, 250, LEVELS.astype("<i2")))
    for at in zeroed:
        content[at : at + 4] = bytes(4)
    recording = opened(bytes(content), "a.wav")
    assert "never finished" in recording.warnings[0]
    np.testing.assert_array_equal(recording.read(), [LEVELS])


def test_a_wav_cut_inside_a_frame(opened):
    content = saved(wavfile.write, 250, np.c_[LEVELS, -LEVELS].astype("<i2"))
    np.testing.assert_array_equal(opened(content[:-5], "a.wav").read(), [LEVELS[:-2], -LEVELS[:-2]])


VARIABLES = {
    "rate": ({"ecg": ECG, "fs": 250}, "adu"),
    "any name": ({"x": ECG[:, None], "Fs": 250.0, "peaks": np.arange(9)}, "adu"),
    "unit": ({"ecg_mV": ECG, "sampling_rate": 250, "resp": np.tile(SWAY, 2)}, "mV"),
    "time": ({"tm": TIME, "signal": ECG, "units": "mV"}, "mV"),
    "time in a matrix": ({"data": np.column_stack([TIME, SWAY, ECG])}, "adu"),
    "interval": ({"val": ECG, "dt": 0.004}, "adu"),
    "a rate for each": ({"ppg": np.tile(SWAY, 2), "fs_ppg": 500, "ecg": ECG, "fs_ecg": 250}, "adu"),
    "labels": (
        {"data": [ECG * 2, ECG], "labels": ["RSP", "ECG"], "units": ["V", "mV"], "isi": 4, "isi_units": "ms"},
        "mV",
    ),
}


@pytest.mark.parametrize(
    ("name", "kind"), [*((name, "npz") for name in VARIABLES), ("rate", "4"), ("labels", "5")]
)
def test_named_arrays(opened, name, kind):
    variables, unit = VARIABLES[name]
    content = (
        saved(np.savez_compressed, **variables) if kind == "npz" else saved(savemat, variables, format=kind)
    )
    recording = opened(content, "a.npz" if kind == "npz" else "a.mat")
    assert (recording.rate_hz, recording.unit) == (250, unit)
    np.testing.assert_array_equal(recording.read(), [ECG])


def test_a_matlab_file_with_an_unknown_type_code_is_refused_without_a_crash(opened):
    content = bytearray(saved(savemat, {"ecg": ECG}))
    content[content.index(b"ecg") + 4] = 200
    with pytest.raises(InputError, match="MATLAB file cannot be read"):
        opened(bytes(content), "a.mat")


def test_matlab_structures(opened):
    record = {
        "ekg": {"v": ECG, "fs": 250},
        "ppg": {"v": SWAY, "fs": 125},
        "notes": np.array(["a", 1], object),
    }
    recording = opened(saved(savemat, {"rec": record}, do_compression=True), "a.mat")
    assert recording.read_as == "MATLAB; ECG in rec.ekg.v; rate from the variable 'rec.ekg.fs'"
    np.testing.assert_array_equal(recording.read(), [ECG])


@pytest.mark.parametrize(
    "array", [ECG, ECG[:, None], ECG.astype(">f8")[None], np.asfortranarray([SWAY, ECG])]
)
def test_a_bare_array_needs_its_rate(opened, array):
    with pytest.raises(InputError, match="give --rate"):
        opened(saved(np.save, array), "a.npy")
    np.testing.assert_array_equal(opened(saved(np.save, array), "a.npy", rate_hz=250).read(), [ECG])


def test_a_structured_array_with_dates(opened):
    dates = np.datetime64("2024-03-04") + np.arange(ECG.size) * np.timedelta64(4, "ms")
    recording = opened(saved(np.save, np.rec.fromarrays([dates, ECG], names="when,ecg_mV")), "a.npy")
    assert (recording.rate_hz, recording.unit) == (250, "mV")


def test_nothing_is_ever_unpickled(opened, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    trap = np.array([Trap()], object)
    for content in (saved(np.save, trap), saved(np.savez, ecg=trap), pickle.dumps(Trap()) + bytes(99)):
        with pytest.raises(InputError, match="run code"):
            opened(content, "a.npy", rate_hz=250)
    assert "notes" in opened(saved(np.savez, notes=trap, ecg=ECG, fs=250), "a.npz").warnings[0]
    assert not (tmp_path / "sprung").exists()


NOISE = bytes(range(256)) * 4


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.bin", b"ALIVE\0\0\0" + NOISE, "Kardia"),
        ("IM0001", bytes(128) + b"DICM" + NOISE, "DICOM"),
        ("a.ecg", NOISE[:16] + b"SCPECG" + NOISE, "SCP-ECG"),
        ("a.ACQ", NOISE, "Biopac ACQ"),
        ("unisens.xml", b'<?xml version="1.0"?>\n<unisens version="2.0">', "unisens"),
        ("a.mat", b"MATLAB 5.0 MAT-file" + NOISE, "MATLAB file cannot be read"),
        ("a.wav", b"RIFF\xff\0\0\0WAVE" + NOISE, "WAV file cannot be read"),
        ("a.npy", saved(np.save, np.zeros((100, 187))), "no array of one recording"),
        ("a.dat", NOISE, r"\.hea beside it"),
        ("a.bin", NOISE, "export it as CSV or EDF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_we_do_not_read_is_named(opened, name, content, message):
    with pytest.raises(InputError, match=message):
        opened(content, name)


def test_a_unisens_folder_and_its_signal_file(tmp_path):
    (tmp_path / "unisens.xml").write_text("<unisens/>")
    (tmp_path / "ecg.bin").write_bytes(NOISE)
    for path in (tmp_path, tmp_path / "ecg.bin"):
        with pytest.raises(InputError, match="unisens"):
            open_recording(path)
