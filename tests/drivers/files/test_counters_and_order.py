"""A counter is trusted before exact stamps, and those before arrival times."""

import numpy as np
import pytest

from drivers.errors import InputError
from drivers.files.columns import order
from drivers.files.text import kept
from tests.support.recordings import ecg_mv, table

ECG = ecg_mv(24)
ROWS = np.arange(ECG.size)
KEPT = np.delete(ROWS, np.r_[1000:1010, 2500:2530, 4090:4100])
WITH_LOSSES = np.where(np.isin(ROWS, KEPT), ECG, np.nan)


def arrived(rows):
    """The host reads what has come every half second or so."""
    return np.round(1.6e9 + (rows // 120 + 1) * 0.48 + np.sin(rows // 120) / 50, 3)


def swapped(size, firsts):
    rows = ROWS.copy()
    for first in firsts:
        rows[first : first + 2 * size] = np.roll(rows[first : first + 2 * size], size)
    return rows


COUNTERS = {
    "a byte": ("Sample Index", KEPT % 256),
    "never wraps": ("seq", KEPT + 70_000),
    "in twos": ("counter", KEPT * 2 % 512),
    "no name": ("k", KEPT % 100),
    "of packets": ("packet", KEPT // 10 % 256),
    "a packet's first sample": ("index", KEPT // 10 * 10),
}


@pytest.mark.parametrize("form", COUNTERS)
def test_a_counter_shows_the_losses_that_arrival_times_hide(opened, form):
    name, counts = COUNTERS[form]
    recording = opened(table(f"n,{name},ecg,time", range(KEPT.size), counts, ECG[KEPT], arrived(KEPT)))
    assert recording.rate_hz == pytest.approx(250, rel=1e-3)
    np.testing.assert_array_equal(recording.read(), [WITH_LOSSES])


@pytest.mark.parametrize("stamped", [KEPT, ROWS[: KEPT.size]], ids=["exact", "made up from the rows"])
def test_a_loss_counts_once_beside_steady_stamps(opened, monkeypatch, stamped):
    monkeypatch.setattr(kept, "_PIECE_ROWS", 500)
    monkeypatch.setattr(order, "_REACH_ROWS", 100)
    recording = opened(table("time,nSeq,ecg", stamped / 250, KEPT % 256, ECG[KEPT]))
    assert (recording.rate_hz, recording.warnings) == (250, [])
    np.testing.assert_array_equal(recording.read(), [WITH_LOSSES])


def test_stamps_add_the_whole_turns_that_a_counter_cannot_show(opened):
    rows = np.delete(ROWS, np.s_[2400:3120])
    samples = opened(table("nSeq,ecg,time", rows % 256, ECG[rows], arrived(rows))).read()[0]
    assert np.isnan(samples).sum() == pytest.approx(720, abs=10)


def test_counts_that_show_no_loss_change_nothing(opened):
    garbled = ROWS % 256
    garbled[700] = 77
    for name, counts in (("nSeq", garbled), ("id", ROWS + ROWS // 50)):
        recording = opened(table(f"{name},ecg,time", counts, ECG, arrived(ROWS)))
        np.testing.assert_array_equal(recording.read(), [ECG])


def test_a_count_that_other_sensors_share_shows_no_loss(opened):
    rows = []
    for n, value in enumerate(ECG):
        rows += [f"{n / 250},HR,{60 + n % 7}"] * (n % 100 == 0) + [f"{n / 250},ECG,{value}"]
    np.testing.assert_array_equal(opened(table("seq,time,type,value", range(len(rows)), rows)).read(), [ECG])


def test_a_count_on_the_ecgs_rows_alone_stays_with_them(opened):
    rows = []
    for n, time_s in zip(KEPT, arrived(KEPT), strict=True):
        rows += [f",{time_s},HR,{60 + n % 7}"] * (n % 20 == 5).item() + [f"{n},{time_s},ECG,{ECG[n]}"]
    np.testing.assert_array_equal(opened(table("seq,time,type,value", rows)).read(), [WITH_LOSSES])


DISORDER = {
    "packets swapped": swapped(16, range(160, 5800, 320)),
    "rows swapped": swapped(1, range(50, 5900, 97)),
    "a packet long delayed": np.r_[:1000, 1050:3000, 1000:1050, 3000 : ECG.size],
    "rows written twice": np.sort(np.r_[ROWS, ROWS[5::900]]),
    "packets sent again": np.r_[:1016, 1000:3000, 2900 : ECG.size],
}


@pytest.mark.parametrize("form", DISORDER)
@pytest.mark.parametrize("header", ["time", "seq", "seq,time"])
def test_late_and_repeated_rows_are_put_in_their_places(opened, form, header):
    rows = DISORDER[form]
    columns = {"time": [rows / 250], "seq": [rows], "seq,time": [rows, arrived(np.maximum.accumulate(rows))]}
    recording = opened(table(f"{header},ecg", *columns[header], ECG[rows]), rate_hz=250)
    assert recording.warnings == []
    np.testing.assert_array_equal(recording.read(), [ECG])


def test_swapped_packets_under_a_wrapping_counter_and_across_pieces(opened, monkeypatch):
    monkeypatch.setattr(kept, "_PIECE_ROWS", 170)
    monkeypatch.setattr(order, "_REACH_ROWS", 100)
    rows = DISORDER["packets swapped"]
    for header, stamps in (("nSeq,time", arrived(ROWS)), ("nSeq,battery", ROWS * 0)):
        recording = opened(table(f"{header},ecg", rows % 256, stamps, ECG[rows]), rate_hz=250)
        np.testing.assert_array_equal(recording.read(), [ECG])


def test_swapped_packets_under_rounded_stamps(opened):
    rows = DISORDER["packets swapped"]
    np.testing.assert_array_equal(opened(table("time,ecg", np.round(rows / 700, 3), ECG[rows])).read(), [ECG])


@pytest.mark.parametrize("offset_rows", [0, 0.5])
def test_recordings_whose_times_overlap_are_not_shuffled_together(opened, offset_rows):
    recording = opened(table("time,ecg", np.r_[:3500, np.arange(2500) + offset_rows] / 250, ECG))
    assert "steps back once" in recording.warnings[0]
    np.testing.assert_array_equal(recording.read(), [np.insert(ECG, 3500, np.nan)])


def test_times_that_cannot_be_used_ask_for_the_rate_and_are_then_named(opened):
    text = table("time,ecg", ROWS % 100 / 250 + ROWS // 100 / 7000, ECG)
    with pytest.raises(InputError, match="give --rate"):
        opened(text)
    assert "'time' steps back too often" in opened(text, rate_hz=250).warnings[0]


@pytest.mark.parametrize("sizes", [[73], [5], [500], [10, 80, 30, 5, 140, 20]])
def test_stamps_taken_as_each_packet_is_unpacked_are_arrival_times(opened, sizes):
    ends = np.cumsum(np.resize(sizes, ECG.size))
    unpacking_s = np.random.default_rng(0).uniform(3e-6, 1e-5, ECG.size)
    time_s = 8e4 + ends[np.searchsorted(ends, ROWS, "right")] / 250 + unpacking_s.cumsum() / 50
    recording = opened(table("time,ecg", time_s, ECG))
    assert recording.rate_hz == pytest.approx(250, rel=0.005)
    np.testing.assert_array_equal(recording.read(), [ECG])


def test_a_rate_that_changes_far_down_a_file_is_named(opened):
    ecg = np.tile(ECG, 4)
    with pytest.raises(InputError, match="changes from 250 to 500 Hz"):
        opened(table("fs,ecg", np.where(np.arange(ecg.size) < 22_000, 250, 500), ecg))
