"""XDF, Parquet, HDF5 and workbooks, and compressed files that swell."""

import gzip
import io
import struct
import sys
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from drivers.errors import InputError
from tests.support.recordings import ecg_mv

ECG = np.round(ecg_mv(8) * 1000)
ROWS = np.arange(ECG.size)
SWAY = np.round(900 * np.sin(ROWS / 40))


def xdf(*streams):
    """Each stream is its name, its type, the XML of its channels, its stamps and its columns."""

    def chunk(tag, number, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, number) + content

    chunks = []
    for number, (name, kind, channels, stamps, *columns) in enumerate(streams, 1):
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(columns)}</channel_count>"
            "<nominal_srate>250</nominal_srate><channel_format>float32</channel_format>"
            f"<desc><channels>{channels}</channels></desc></info>"
        )
        rows = [struct.pack(f"<Bd{len(columns)}f", 8, *row) for row in zip(stamps, *columns, strict=True)]
        chunks.append(chunk(2, number, header.encode()))
        for at in range(0, len(rows), 100):
            chunks.append(
                chunk(3, number, bytes([1, len(rows[at : at + 100])]) + b"".join(rows[at : at + 100]))
            )
    return b"XDF:" + b"".join(chunks)


def parquet(columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def hdf5(datasets, attributes=(), **options):
    with h5py.File(content := io.BytesIO(), "w", **options) as file:
        for name, array in datasets.items():
            file[name] = array
        for name, key, value in attributes:
            file[name].attrs[key] = value
    return content.getvalue()


def workbook(**sheets):
    def cell(value):
        return (
            f'<c t="inlineStr"><is><t>{value}</t></is></c>'
            if isinstance(value, str)
            else f"<c><v>{value}</v></c>"
        )

    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    listed = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
    links = "".join(
        f'<Relationship Id="{name}" Type="{office}/worksheet" Target="worksheets/{name}.xml"/>'
        for name in sheets
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(
            "_rels/.rels",
            f'<Relationships><Relationship Id="a" Type="{office}/officeDocument" '
            'Target="xl/workbook.xml"/></Relationships>',
        )
        archive.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{office}"><sheets>{listed}</sheets></workbook>'
        )
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        for name, rows in sheets.items():
            body = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
            archive.writestr(
                f"xl/worksheets/{name}.xml", f"<worksheet><sheetData>{body}</sheetData></worksheet>"
            )
    return content.getvalue()


TIME = ROWS / 250
MICROVOLTS = "<channel><label>chest</label><unit>microvolts</unit></channel>"
AMPLIFIER = "".join(
    f"<channel><label>{label}</label><type>{kind}</type><unit>uV</unit></channel>"
    for label, kind in (("Cz", "EEG"), ("AUX1", "ECG"))
)
DATES = np.datetime64("2024-03-04T23:59:58") + ROWS * np.timedelta64(4, "ms")
FILES = {
    "XDF among other streams": xdf(
        ("belt", "Respiration", "", TIME, SWAY), ("strap", "ECG", MICROVOLTS, TIME, ECG)
    ),
    "XDF of an amplifier": xdf(("amp", "EEG", AMPLIFIER, TIME, SWAY, ECG)),
    "XDF gzipped": gzip.compress(xdf(("strap", "ECG", MICROVOLTS, TIME, ECG))),
    "Parquet with dates": parquet(
        {"ecg_uV": ECG, "__index_level_0__": pa.array(DATES, pa.timestamp("ms", "+02:00"))}
    ),
    "Parquet of texts": parquet({"t": TIME, "ecg_uV": [str(value).replace("-", "−") for value in ECG]}),
    "Parquet with durations": parquet({"elapsed": DATES - DATES[0], "ecg_uV": ECG.astype("i2")}),
    "Parquet with labels": parquet(
        {
            "t": np.repeat(TIME, 2),
            "type": pa.array(["ECG", "PPG"] * ECG.size).dictionary_encode(),
            "value": np.ravel([ECG, SWAY], "F"),
            "unit": ["uV", "adu"] * ECG.size,
            "frame": [b"\xff", b""] * ECG.size,
        }
    ),
    "Parquet with packets": parquet({"time": DATES[::50], "ecg_uV": ECG.reshape(-1, 50).tolist()}),
    "HDF5 with attributes": hdf5(
        {"a/acc": np.tile(SWAY, 2), "b/ecg": ECG},
        [("a/acc", "fs", 500), ("a/acc", "units", "mg"), ("b/ecg", "fs", 250), ("b/ecg", "units", b"uV")],
    ),
    "HDF5 with a time in each group": hdf5(
        {"a/ppg": SWAY, "a/t": 2 * TIME, "b/II": ECG, "b/t": TIME}, [("b/II", "unit", "uV")]
    ),
    "HDF5 with a table": hdf5({"log": np.rec.fromarrays([TIME, ECG], names="t,ecg_uV")}),
    "HDF5 of pandas": hdf5(
        {
            "df/axis0": [b"ppg", b"ecg_uV"],
            "df/block0_items": [b"ppg", b"ecg_uV"],
            "df/block0_values": np.c_[SWAY, ECG],
            "df/axis1": TIME,
        }
    ),
    "MATLAB 7.3": b"MATLAB 7.3".ljust(512)
    + hdf5(
        {"ecg": ECG[None], "fs": [[250.0]], "unit": [[117], [86]]},
        [("unit", "MATLAB_class", np.bytes_("char"))],
        userblock_size=512,
    )[512:],
    "workbook": workbook(
        Notes=[["ECG study"], ["age", 30], ["mass", 70]],
        Belt=[["time", "breathing"], *np.c_[TIME, SWAY], *np.c_[TIME, SWAY]],
        Data=[["Rest, day 1"], [], ["time", "ECG"], ["s", "µV"], *np.c_[TIME, ECG]],
    ),
}


@pytest.mark.parametrize("form", FILES)
def test_each_is_known_by_what_it_holds_and_gives_the_same_samples(opened, form):
    recording = opened(FILES[form], "recording")
    assert (recording.rate_hz, recording.unit, recording.warnings) == (250, "uV", [])
    np.testing.assert_array_equal(recording.read(), [ECG])


@pytest.mark.parametrize(
    ("form", "module"),
    [
        ("XDF gzipped", "pyxdf"),
        ("Parquet with dates", "pyarrow"),
        ("MATLAB 7.3", "h5py"),
        ("workbook", "python_calamine"),
    ],
)
def test_without_the_extra_its_command_is_named(opened, monkeypatch, form, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install '\.\[formats\]'"):
        opened(FILES[form])


@pytest.mark.parametrize("form", ["Parquet with dates", "HDF5 with a table", "workbook"])
def test_half_a_file_is_refused(opened, form):
    with pytest.raises(InputError, match="save it again"):
        opened(FILES[form][: len(FILES[form]) // 2])


def test_a_short_loss_in_xdf_stays_a_gap_and_a_cut_is_named(opened):
    kept = np.delete(ROWS, np.s_[700:750])
    content = xdf(("strap", "ECG", "", TIME[kept], ECG[kept]))
    assert np.flatnonzero(np.isnan(opened(content).read()[0])).tolist() == list(range(700, 750))
    recording = opened(content[:-200])
    assert (recording.duration_s, "cut short" in recording.warnings[0]) == (7.8, True)


def test_one_of_two_wearers_is_chosen_by_the_streams_name(opened):
    content = xdf(("Ann", "ECG", "", TIME, ECG), ("Bo", "ECG", "", TIME, -ECG))
    assert opened(content).warnings == ["Ann ECG is analysed, and not Bo ECG: choose with --channel"]
    np.testing.assert_array_equal(opened(content, channels=["Bo"]).read(), [-ECG])
    with pytest.raises(InputError, match="no ECG among cap EEG"):
        opened(xdf(("cap", "EEG", "", TIME, SWAY)))


def test_counts_that_are_still_to_be_scaled_have_no_unit(opened):
    about = [("ecg", "fs", 250), ("ecg", "units", "mV"), ("ecg", "scale_factor", 0.001)]
    assert opened(hdf5({"ecg": ECG}, about)).unit == "adu"


def swollen(kind):
    zeros, content = np.zeros(200_000), io.BytesIO()
    if kind == "gzip":
        return gzip.compress(b"0\n" * 10**6)
    if kind == "Parquet":
        return parquet({"ecg": zeros})
    if kind == "npz":
        np.savez_compressed(content, ecg=zeros)
    elif kind == "MATLAB":
        savemat(content, {"fs": 250, "ecg": zeros}, do_compression=True)
    else:
        with h5py.File(content, "w") as file:
            file.create_dataset("ecg", (10**12,), "f8", chunks=True)
    return content.getvalue()


@pytest.mark.parametrize("kind", ["gzip", "npz", "MATLAB", "Parquet", "HDF5"])
def test_a_file_that_swells_is_refused(opened, monkeypatch, kind):
    monkeypatch.setattr("drivers.files.swelling._ALWAYS_ALLOWED_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacks to over 100 times its size"):
        opened(swollen(kind), rate_hz=250)
