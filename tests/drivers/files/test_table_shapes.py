"""Tables that are not one sample of each column a row under one header."""

import numpy as np
import pytest

from drivers.errors import InputError
from tests.support.recordings import ecg_mv, table

ECG = ecg_mv(8)
COUNTS = np.round(ECG * 200 + 512).astype(int)
MICROVOLTS = np.round(ECG * 1000).astype(int)
ROWS = np.arange(ECG.size)
TIME = ROWS / 250


def mixed(header, ecg_row, other_row):
    rows = []
    for n, value in enumerate(ECG):
        rows += [other_row.format(t=n / 250, v=60 + n % 7)] * (n % 200 == 0)
        rows.append(ecg_row.format(t=n / 250, v=value))
    return table(header, rows)


QUANTITIES = {
    "source": ("time,source,value", "{t},ECG,{v}", "{t},Heart Rate,{v}", "adu"),
    "label first": ("type;t;value", "ecg;{t};{v}", "rr;{t};{v}", "adu"),
    "label last": ("time,value,what", "{t},{v},EKG", "{t},{v},HR", "adu"),
    "no header": ("", "{t},ECG,{v}", "{t},BPM,{v}", "adu"),
    "unit column": ("time,metric,value,unit", "{t},ecg,{v},mV", "{t},hr,{v},bpm", "mV"),
    "unit in the label": ("time,name,value", "{t},ecg_mV,{v}", "{t},hr_bpm,{v}", "mV"),
    "raw": ("time,sensor,value", "{t},raw,{v}", "{t},hr,{v}", "adu"),
    "tags": ("time,type,value", "{t},E,{v}", "{t},H,{v}", "adu"),
    "codes": ("time,type,value", "{t},1,{v}", "{t},2,{v}", "adu"),
    "column named ecg": ("time,kind,ecg_mV", "{t},ECG,{v}", "{t},HR,{v}", "mV"),
    "other columns": ("id,time,type,value,extra", "7,{t},ECG,{v},", "7,{t},HR,{v},812", "adu"),
    "unit column apart": ("time,value,metric,unit", "{t},{v},ecg,mV", "{t},{v},hr,bpm", "mV"),
    "unit column first": ("Unit,Type,Value,Time", "mV,ecg,{v},{t}", "bpm,hr,{v},{t}", "mV"),
    "a column each": ("time,ecg,hr", "{t},{v},", "{t},,{v}", "adu"),
    "told by unit": ("time,value", "{t},{v} mV", "{t},{v} bpm", "mV"),
    "serial plotter": ("# 250 Hz", "ECG:{v}", "BPM:{v}", "adu"),
    "no time": ("# 250 Hz\ntype,value", "ECG,{v}", "HR,{v}", "adu"),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_rows_of_other_quantities_are_not_samples(opened, name):
    *layout, unit = QUANTITIES[name]
    recording = opened(mixed(*layout))
    assert (recording.rate_hz, recording.unit) == (250, unit)
    np.testing.assert_array_equal(recording.read(), [ECG])


def test_a_label_spelt_otherwise_once_is_the_same_label(opened):
    text = mixed(*QUANTITIES["source"][:3]).replace("ECG", "ecg.", 1)
    np.testing.assert_array_equal(opened(text).read(), [ECG])


@pytest.mark.parametrize("turn", [1, 20, ECG.size])
def test_leads_that_take_turns_become_channels(opened, turn):
    rows = [
        f"{n / 250},{lead},{sign * ECG[n]}"
        for first in range(0, ECG.size, turn)
        for lead, sign in (("I", 1), ("II", -1))
        for n in range(first, first + turn)
    ]
    recording = opened(table("time,lead,ecg_mV", rows))
    assert recording.rate_hz == 250
    np.testing.assert_array_equal(recording.read(), [ECG, -ECG])


def test_a_lead_that_stops_does_not_cut_the_other_short(opened):
    rows = [f"{n / 250},II,{v}" + f"\n{n / 250},I,{-v}" * (n < 500) for n, v in enumerate(ECG)]
    recording = opened(table("time,lead,value", rows))
    np.testing.assert_array_equal(recording.read(), [ECG])
    assert "differ in length" in recording.warnings[0]


@pytest.mark.parametrize(
    ("title", "labels"),
    [
        ("activity", np.where(ROWS // 100 % 2, "rest", "motion")),
        ("label", np.where(ROWS // 150 % 3, "N", "V")),
        ("beat_type", np.where(ROWS // 150 % 3, "N", "V")),
        ("stage", np.where(ROWS < 900, "I", "II")),
        ("phase", np.where(ROWS < 900, "ECG rest", "ECG exercise")),
        ("status", np.random.default_rng(0).choice(["good", "poor"], ROWS.size)),
        ("wave_type", ROWS // 40 % 4),
    ],
)
def test_labels_that_only_describe_a_sample_part_nothing(opened, title, labels):
    np.testing.assert_array_equal(opened(table(f"time,value,{title}", TIME, ECG, labels)).read(), [ECG])


@pytest.mark.parametrize("name", ["rrIntervalList", "time", "r_peak_times", ""])
@pytest.mark.parametrize("filler", ["", "NaN", "0"])
def test_a_short_list_beside_the_samples_is_not_their_time(opened, name, filler):
    beats = [*np.round(np.arange(30) * 0.8 + np.sin(np.arange(30)) / 30, 3), *[filler] * (ECG.size - 30)]
    text = table(name and f"value,{name}", COUNTS + 0.5, beats)
    with pytest.raises(InputError, match="give --rate"):
        opened(text)
    np.testing.assert_array_equal(opened(text, rate_hz=250).read(), [COUNTS + 0.5])


def test_a_list_that_outlasts_the_first_rows_is_still_no_time(opened):
    ecg = np.tile(COUNTS, 25)
    with pytest.raises(InputError, match="give --rate"):
        opened(table("ecg,x", ecg, [*np.round(np.arange(21_000) * 0.8, 1), *[""] * (ecg.size - 21_000)]))


NUMBER_ROWS = {
    "count": table("2000", ECG),
    "rate among counts": table("250", COUNTS),
    "start time": table("1700000000", COUNTS),
    "three": table("1700000000\n2000\n250", ECG),
    "under the name": table("ecg\n2000", ECG),
    "side by side": table("250,2000,1", ECG),
    "counts of two columns": table("time,ecg\n2000,2000", TIME, ECG),
    "count without a time": table("time,ecg\n,2000", TIME, ECG),
    "rate and gain": table("250 1000", TIME, ECG, delimiter=" "),
    "column numbers": table("0,1", TIME + 5, COUNTS),
}


@pytest.mark.parametrize("name", NUMBER_ROWS)
def test_numbers_above_the_samples_are_not_samples(opened, name):
    recording = opened(NUMBER_ROWS[name], rate_hz=250)
    assert recording.read()[0].tolist() in (ECG.tolist(), COUNTS.tolist())
    assert "taken for a header" in recording.warnings[0]


@pytest.mark.parametrize(
    "rows", ["1700000000.000000\n250.000000", "1700000000.5, 1700000000.5\n250.0, 250.0"]
)
def test_a_rate_under_a_start_time(opened, rows):
    recording = opened(table(rows, *[ECG] * (1 + ("," in rows))))
    assert recording.rate_hz == 250
    np.testing.assert_array_equal(recording.read()[0], ECG)


def test_a_first_sample_is_kept_if_it_is_timed_or_settles(opened):
    spike, settling = np.r_[900, ECG[1:]], np.round(ECG + 900 * 0.8**ROWS, 3)
    np.testing.assert_array_equal(opened(table("time,ecg", TIME, spike)).read(), [spike])
    np.testing.assert_array_equal(opened(table("ecg", settling), rate_hz=250).read(), [settling])


@pytest.mark.parametrize(
    "units", ["s,mV", "(s),(mV)", "[sec],[millivolts]", ",mV", "Units,mV", "in s,in mV", "hh:mm:ss.sss,mV"]
)
@pytest.mark.parametrize("names", ["time,ECG", "Time,Channel 1"])
def test_a_row_of_units(opened, names, units):
    recording = opened(table(f"{names}\n{units}", TIME, ECG))
    assert (recording.channel_names, recording.unit) == ((names.split(",")[1],), "mV")


def test_a_row_of_units_under_one_name_or_among_unknown_ones(opened):
    assert opened(table("ECG\nmV", ECG), rate_hz=250).unit == "mV"
    recording = opened(table("t,ECG,Belt,Load\nms,uV,Arb,N", ROWS * 4, MICROVOLTS, TIME * 0, TIME * 0))
    assert (recording.channel_names, recording.unit) == (("ECG",), "uV")


LABCHART = "Interval=\t0.004 s\nExcelDateTime=\t4.5e+04\t1/3/23 10:00:00\nChannelTitle=\tFinger\tECG II\n"
BIOPAC = "C:\\rest 2.acq\n4 msec/sample\n2 channels\nRSP100C\nVolts\nECG (.5 - 35 Hz)\nmV\n"
TITLED = {
    "labchart": (LABCHART + "Range=\t10.000 V\t2.000 mV", "{t}\t0.5\t{v}"),
    "converted": (
        LABCHART + "Range=\t10.000 V\t10.000 V\nUnitName=\t*\tmV\nTopValue=\t*\t5",
        "{t}\t0.5\t{v}",
    ),
    "without time": (LABCHART + "Range=\t10.000 V\t2.000 mV", "0.5\t{v}"),
    "with date": (LABCHART + "Range=\t10.000 V\t2.000 mV", "{t}\t3/15/2023\t0.5\t{v}"),
    "comments": (LABCHART + "Range=\t10.000 V\t2.000 mV", "{t}\t0.5\t{v}\t#* up"),
    "biopac": (BIOPAC + "sec\tCH1\tCH2\t\n\t2000\t2000\t", "{t}\t0.5\t{v}\t"),
    "biopac commas": (BIOPAC + "milliSec,CH1,CH2,\n,2000 samples,2000 samples,", "{ms},0.5,{v},"),
    "biopac without time": (BIOPAC + "CH1\tCH2\t\n2000\t2000\t", "0.5\t{v}\t"),
    "biopac without names": (BIOPAC, "0.5\t{v}"),
}


@pytest.mark.parametrize("name", TITLED)
def test_titles_and_units_in_an_apps_own_form(opened, name):
    header, row = TITLED[name]
    recording = opened(table(header, (row.format(t=n / 250, ms=4 * n, v=v) for n, v in enumerate(ECG))))
    assert (recording.rate_hz, recording.unit, recording.warnings) == (250, "mV", [])
    assert recording.channel_names[0].startswith("ECG")
    np.testing.assert_array_equal(recording.read(), [ECG])


CELLS = {
    "tab and space": ("", "{ms}\t{board} {v}", "adu"),
    "under names": ("ms board\tecg_mV", "{ms} {board}\t{v}", "mV"),
    "comma and space": ("", "{ms}, {board} {v}", "adu"),
    "units": ("time,ecg", "{t} s,{v} mV", "mV"),
    "units without a space": ("", "{ms}ms;{v}mV", "mV"),
    "units between spaces": ("time ecg", "{t} s {v} mV", "mV"),
    "unit alone": ("fs=250", "{v} mV", "mV"),
    "unit column": ("time,ecg,unit", "{t},{v},mV", "mV"),
    "names in cells": ("", "time:{t},ecg_mV:{v},hr:70", "mV"),
    "names and spaces": ("", "t={t} ch1={v}", "adu"),
}


@pytest.mark.parametrize("name", CELLS)
def test_separators_and_units_within_the_rows(opened, name):
    header, row, unit = CELLS[name]
    rows = (row.format(t=n / 250, ms=4 * n, board=103_000 + 4 * n, v=v) for n, v in enumerate(ECG))
    recording = opened(table(header, rows))
    assert (recording.rate_hz, recording.unit) == (250, unit)
    np.testing.assert_array_equal(recording.read(), [ECG])


@pytest.mark.parametrize("every", [2, 9, 997])
def test_a_space_in_place_of_some_tabs(opened, every):
    rows = (f"{n / 250}{' ' if n % every == 1 else chr(9)}{v}" for n, v in enumerate(ECG))
    np.testing.assert_array_equal(opened(table("time\tecg", rows)).read(), [ECG])


def test_cells_that_change_their_prefix_come_in_one_unit(opened):
    recording = opened(
        table("time,ecg", TIME, (f"{v / 1000} mV" if v > 500 else f"{v} µV" for v in MICROVOLTS))
    )
    assert recording.unit == "uV"
    np.testing.assert_allclose(recording.read(), [MICROVOLTS])


PACKETS = {
    "json": ("timestamp,samples", '{t},"[{s}]"', ", "),
    "unquoted": ("timestamp,ecg", "{t},[{s}]", ","),
    "list first": ("ecg samples;time;hr", "[{s}];{t};70", ", "),
    "quoted list first": ("ecg,time", '"[{s}]",{t}', ", "),
    "numpy": ("time,ecg", "{t},[{s}]", " "),
    "tuple": ("time\tecg", "{t}\t({s})", ", "),
    "semicolons": ("time,ecg", "{t},{s}", ";"),
    "spaces": ("time,ecg", "{t},{s}", " "),
    "quoted": ("time,ecg", '{t},"{s}"', ","),
    "beside another list": ("time,ecg,rr", '{t},"[{s}]","[812, 790]"', ","),
    "no header": ("", "{t},[{s}]", ","),
    "spread": ("", "{t},{s}", ","),
    "spread under names": ("time,{names}", "{t},{s}", ","),
}


@pytest.mark.parametrize("name", PACKETS)
@pytest.mark.parametrize("size", [16, 80])
def test_a_packet_a_row(opened, name, size):
    header, row, mark = PACKETS[name]
    packets = enumerate(MICROVOLTS.reshape(-1, size))
    rows = [row.format(t=1.7e9 + n * size / 250, s=mark.join(map(str, packet))) for n, packet in packets]
    header = header.format(names=",".join(f"ecg{n}" for n in range(size)))
    recording = opened(table(header, rows))
    assert recording.rate_hz == 250
    np.testing.assert_array_equal(recording.read(), [MICROVOLTS])


def test_a_lost_packet_is_a_gap(opened):
    rows = [f'{n * 0.16:.2f},"{packet.tolist()}"' for n, packet in enumerate(MICROVOLTS.reshape(-1, 40))]
    samples = opened(table("time,ecg", rows[:20] + rows[21:])).read()[0]
    np.testing.assert_array_equal(samples[np.isfinite(samples)], MICROVOLTS[ROWS // 40 != 20])
    assert np.flatnonzero(np.isnan(samples))[[0, -1]] == pytest.approx([800, 839], abs=1)


def test_whole_recordings_a_row_are_kept_apart(opened):
    samples = np.tile(MICROVOLTS, 2)
    header, row = (
        "date,type,frequency,wearposition,signal",
        f'"2024-03-04 10:30:00",1,250,1,"{samples.tolist()}"',
    )
    recording = opened(table(header, [row]))
    assert (recording.rate_hz, recording.unit, recording.warnings) == (250, "uV", [])
    np.testing.assert_array_equal(recording.read(), [samples])
    recording = opened(table(header, [row, row]))
    assert "holds 2 recordings" in recording.warnings[0]
    np.testing.assert_array_equal(recording.read(), [np.r_[samples, np.nan, samples]])


def test_a_list_of_channels_or_many_similar_leads_is_no_packet(opened):
    listed = table("time,ecg", TIME, (f'"[{v}, {300 - v}]"' for v in MICROVOLTS))
    np.testing.assert_array_equal(opened(listed).read(), [MICROVOLTS, 300 - MICROVOLTS])
    wide = opened(table("", TIME, *(MICROVOLTS + lead for lead in range(12))), channels=["2"])
    np.testing.assert_array_equal(wide.read(), [MICROVOLTS])
