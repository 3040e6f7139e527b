"""The files are written by edfio, and then damaged as real ones are."""

import edfio
import numpy as np
import pytest

from drivers.errors import InputError
from drivers.files import edf
from tests.support.recordings import ecg_mv

ECG = ecg_mv(10)
# The offsets in a header of three signals and annotations.
DIGITAL_MAXIMUM, SAMPLES_IN_A_RECORD = 256 + 4 * 128, 256 + 4 * 216


def sleep_study(file_type=edfio.Edf, signal=edfio.EdfSignal):
    signals = [
        signal(np.linspace(95, 98, 10), 1, label="SpO2", physical_dimension="%"),
        signal(ECG, 250, label="ECG II", physical_dimension="mV"),
        signal(np.sin(np.arange(1000)), 100, label="spare"),
    ]
    return file_type(signals, annotations=[edfio.EdfAnnotation(2, None, "lights off")])


def patched(data, offset, text):
    return data[:offset] + text + data[offset + len(text) :]


@pytest.fixture(scope="module")
def data_bytes():
    return sleep_study().to_bytes()


@pytest.mark.parametrize("kinds", [(edfio.Edf, edfio.EdfSignal), (edfio.Bdf, edfio.BdfSignal)])
def test_it_reads_what_edfio_reads_whatever_the_file_is_called(opened, monkeypatch, kinds):
    monkeypatch.setattr(edf, "_PIECE_BYTES", 2500)
    study = sleep_study(*kinds)
    recording = opened(study.to_bytes(), "night.rec")
    assert (recording.channel_names, recording.rate_hz, recording.unit) == (("ECG II",), 250, "mV")
    assert (recording.duration_s, recording.warnings) == (10, [])
    np.testing.assert_allclose(recording.read()[0], study.signals[1].data, atol=1e-12)


def test_a_discontinuous_file_has_its_gap(opened, data_bytes):
    data = patched(data_bytes, 192, b"EDF+D")
    for second in (9, 8, 7, 6):
        data = data.replace(b"+%d\x14\x14\0\0\0\0" % second, b"+%d.5\x14\x14\0" % (second + 10))
    recording = opened(data, "a.edf")
    assert [(chunk.index, chunk.count) for chunk in recording.chunks()] == [(0, 1500), (4125, 1000)]
    assert recording.duration_s == 20.5
    with pytest.raises(InputError, match=r"onset of EDF\+D data record 9 is out of order"):
        opened(data.replace(b"+18.5", b"+02.5"), "a.edf")
    with pytest.raises(InputError, match="over a week without samples"):
        opened(data.replace(b"+19.5\x14\x14\0\0\0\0\0", b"+99999999\x14\x14\0"), "a.edf")


def test_equal_digital_limits_matter_only_on_the_ecg(opened, data_bytes):
    spare = opened(patched(data_bytes, DIGITAL_MAXIMUM + 16, b"-32768  "), "a.edf")
    np.testing.assert_allclose(spare.read()[0], ECG, atol=1e-4)
    with pytest.raises(InputError, match=r"ECG II .* 'digital minimum' and 'digital maximum' are equal"):
        opened(patched(data_bytes, DIGITAL_MAXIMUM + 8, b"-32768  "), "a.edf")


@pytest.mark.parametrize(
    ("damage", "seconds", "warning"),
    [
        (lambda data: data + b"\xff" * 77, 10, "77 bytes after the last data record"),
        (lambda data: data + bytes(5000), 10, "5000 bytes after the last data record"),
        (lambda data: data[:-100], 9, "holds 9 of its 10 data records"),
        (lambda data: patched(data, 236, b"-1      "), 10, ""),
        (lambda data: patched(data, 8, "Müller".encode("latin-1")), 10, ""),
        (lambda data: patched(data, 168, b"not a date      "), 10, ""),
    ],
)
def test_the_ecg_is_read_from_a_damaged_file(opened, data_bytes, damage, seconds, warning):
    recording = opened(damage(data_bytes), "a.EDF")
    np.testing.assert_allclose(recording.read()[0], ECG[: seconds * 250], atol=1e-4)
    assert [warning in text for text in recording.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("offset", "text", "field"),
    [
        (244, b"0       ", "duration of a record"),
        (244, b"nan     ", "duration of a record"),
        (252, b"9999", "number of signals"),
        (252, b"-3  ", "number of signals"),
        (SAMPLES_IN_A_RECORD, b"many    ", "samples in a record"),
    ],
)
def test_the_field_at_fault_is_named(opened, data_bytes, offset, text, field):
    with pytest.raises(InputError, match=field):
        opened(patched(data_bytes, offset, text), "a.edf")


def test_channels_of_different_rates_are_not_mixed(opened, data_bytes):
    with pytest.raises(InputError, match="differ in rate"):
        opened(data_bytes, "a.edf", channels=["ECG II", "spare"])
