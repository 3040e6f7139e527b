"""One table, saved in the ways that people and programs save it."""

import gzip
import re
import tempfile

import numpy as np
import pytest

from drivers.errors import InputError
from drivers.files.text import encoding, kept
from drivers.files.text import table as table_module
from tests.support.recordings import ecg_mv, table

ECG = ecg_mv()
TIME = np.round(np.arange(ECG.size) / 250, 3)
HEADER = "time (s),SpO2 (%),ECG (mV),note"
CLEAN = table(HEADER, TIME, 97 + TIME // 2, ECG, ["café"] * ECG.size)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def quoted(text, delimiter):
    return "".join('"' + '","'.join(line.split(delimiter)) + '"\n' for line in text.splitlines())


def with_line(number, line):
    lines = CLEAN.splitlines()
    return "\n".join([*lines[:number], line, *lines[number:]])


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in (
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "cp850",
            "mac-roman",
        )
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "padded with nul": CLEAN + "\0" * 3000,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "    ").replace("\n", "\n  "),
    "space after comma": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": quoted(GERMAN, ";"),
    "quoted": quoted(CLEAN, ","),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "title": "Ward 3, night of 04/03/2024\n\nLowpass filter,150 Hz\nPatient,1234\n,,,\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "commented header": "# " + CLEAN,
    "unit row": CLEAN.replace(HEADER, "time,SpO2,ECG,note\ns,%,mV,"),
    "unit suffix": CLEAN.replace(HEADER, "time_s,spo2,ecg_mV,note"),
    "camel case": CLEAN.replace(HEADER, "elapsedSeconds,spo2,ecgMillivolts,note"),
    "german names": GERMAN.replace("time (s);SpO2 (%);ECG (mV)", "Zeit [s];SpO2;EKG in mV"),
    "rule under header": with_line(1, "----,----,----,----"),
    "empty row": with_line(700, ""),
    "row of separators": with_line(700, ",,,"),
    "comment": with_line(700, "# 1,2,3,4"),
    "header again": with_line(700, HEADER),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "total row": CLEAN + "Total,9000,12.5,\n",
    "total row under text": table("day,time,ecg_mV", ["Monday"] * ECG.size, TIME, ECG) + "Total,,12.5\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "bracketed negatives": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "exponents": re.sub(r"-?\d+\.\d+", lambda number: f"{float(number[0]):.6E}", CLEAN),
    "line break in a note": CLEAN.replace("café", '"two\nlines"', 1),
    "garbled first time": CLEAN.replace("\n0.0,", "\nabout 0.0,", 1),
    "spreadsheet error": CLEAN.replace("\n0.0,", "\n#VALUE!,", 1),
    "pandas index": table("," + HEADER, range(ECG.size), TIME, TIME * 0 + 97, ECG, ["a"] * ECG.size),
    "r row names": table(
        '"time" "ecg_mV"', (f'"{n + 1}"' for n in range(ECG.size)), TIME, ECG, delimiter=" "
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(opened, form):
    recording = opened(FORMS[form])
    assert (recording.rate_hz, recording.unit) == (250, "mV")
    np.testing.assert_array_equal(recording.read(), [ECG])


@pytest.mark.parametrize("code_page", ["utf-8", "cp1252", "cp437", "mac-roman", "shift_jis", "gbk", "ascii"])
def test_the_micro_sign_survives_any_code_page(opened, code_page):
    sign = "μ" if code_page in ("shift_jis", "gbk") else "µ"
    assert opened(CLEAN.replace("mV", f"{sign}V").encode(code_page, "replace")).unit == "uV"


@pytest.mark.parametrize(("delimiter", "mark"), [(";", ","), (";", "."), ("\t", " "), (";", "'")])
@pytest.mark.parametrize("offset", [900, 2048])
def test_thousands_separators(opened, delimiter, mark, offset):
    counts = np.round(ECG * 400 + offset).astype(int)
    cells = [[f"{value:,}".replace(",", mark) for value in column] for column in (range(0, 6000, 4), counts)]
    recording = opened(table(f"ms{delimiter}ecg", *cells, delimiter=delimiter))
    assert recording.rate_hz == 250
    np.testing.assert_array_equal(recording.read(), [counts])


APPLE = {
    "english": (
        'Name,A B\nDevice,"Watch5,1"\nSample Rate,512.469 hertz\n\n\nLead,Lead I\nUnit,µV\n\n',
        "{}",
        ".",
    ),
    "german": (
        "Geburtstag,01.02.1970\nMessrate,512,469 Hertz\n\nAbleitung,Ableitung I\nEinheit,µV\n\n",
        "{}",
        ",",
    ),
    "french": (
        "Fréquence d’échantillonnage;512,469\u00a0hertz\n;\nDérivation;Dérivation I\nUnité;µV\n;\n",
        "{}",
        ",",
    ),
    "spanish": (
        'Frecuencia de muestreo,"512,469 hercios"\n,\nDerivación,Derivación I\nUnidad,µV\n,\n',
        '"{}"',
        ",",
    ),
    "russian": ("Частота замеров,512,469 герца\n\nОтведение,Отведение I\nЕдиница,мкВ\n\n", "{}", ","),
    "japanese": ("バージョン,1.90\nサンプルレート,512.469ヘルツ\n\nリード,リードI\n単位,µV\n\n", "{}", "."),
    "chinese": ("软件版本,2\n采样速率,512.469赫兹\n\n导联,导联I\n单位,µV\n\n", "{},", "."),
}


@pytest.mark.parametrize("language", APPLE)
def test_apple_watch_in_any_language(opened, language):
    header, cell, mark = APPLE[language]
    values = np.round(ECG * 987.654, 3)
    recording = opened(header + "\n".join(cell.format(f"{value:g}".replace(".", mark)) for value in values))
    assert (recording.rate_hz, recording.unit, recording.warnings) == (512.469, "uV", [])
    np.testing.assert_array_equal(recording.read(), [values])


@pytest.mark.parametrize(
    "line",
    ["# fs=250", "Sampling frequency (Hz);250", "Interval= 0.004 s", "4 msec/sample", "Rate: 0.25 kHz"],
)
def test_a_stated_rate(opened, line):
    assert opened(table(f"Notch 50 Hz, low-pass 150 Hz\n{line}\necg", ECG)).rate_hz == 250


def test_a_comma_between_whole_numbers_is_told_from_a_decimal_comma(opened):
    counts = np.round(ECG * 200 + 512).astype(int)
    np.testing.assert_array_equal(
        opened(table("", counts, counts + 3), rate_hz=250).read(), [counts, counts + 3]
    )
    decimals = table("", (f"{value:.3f}".replace(".", ",") for value in ECG))
    np.testing.assert_array_equal(opened(decimals, rate_hz=250).read(), [ECG])
    with pytest.raises(InputError, match="two columns or one number with a decimal comma"):
        opened(table("", counts, np.random.default_rng(0).integers(100, 999, counts.size)), rate_hz=250)


def test_decimal_commas_that_a_spreadsheet_has_split_keep_their_whole_part_and_unit(opened):
    values = np.round(ECG * 987.654, 3)
    rows = (f"{value:.3f}".replace(".", ";") for value in values)
    recording = opened(table("Messrate;512 Hertz\nEinheit;µV\n;", rows))
    assert recording.unit == "uV"
    np.testing.assert_array_equal(recording.read(), [np.trunc(values)])


def test_commas_in_both_roles_are_refused(opened):
    with pytest.raises(InputError, match="save the table with semicolons"):
        opened(table("time,ecg", TIME, ECG).replace(".", ","))


@pytest.mark.parametrize("cell", ["NaN", "n/a", '""', "!", "inf", "#N/A", "0.1.2"])
def test_a_missing_value_keeps_its_place(opened, cell):
    cells = [*ECG[:500], cell, *ECG[501:]]
    samples = opened(table("ecg", cells), rate_hz=250).read()[0]
    np.testing.assert_array_equal(samples, np.where(np.arange(ECG.size) == 500, np.nan, ECG))


def test_unreadable_lines_are_counted(opened):
    assert opened(with_line(700, "Bluetooth lost")).warnings == [
        "unreadable values or lines: 1, the first in 'Bluetooth lost'"
    ]


@pytest.mark.parametrize("disk", ["free", "unwritable"])
def test_a_long_file_read_in_pieces_equals_it_read_whole(opened, monkeypatch, tmp_path, disk):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if disk == "free" else tmp_path / "absent"))
    monkeypatch.setattr(kept, "_PIECE_ROWS", 90)
    monkeypatch.setattr("drivers.files.columns.order._REACH_ROWS", 4)
    monkeypatch.setattr(encoding, "_PIECE_CHARACTERS", 997)
    monkeypatch.setattr(table_module, "_START_CHARACTERS", 5000)
    monkeypatch.setattr(kept, "_IN_MEMORY_BYTES", 1000)
    lines = GERMAN.splitlines()
    recording = opened("\n".join(lines[:1001] + lines[1101:]))
    np.testing.assert_array_equal(recording.read()[0], np.where(np.arange(1500) // 100 == 10, np.nan, ECG))
    assert max(chunk.count for chunk in recording.chunks()) < 100
