import binascii
import pickle
import re
import struct
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.protocols.patch_message import MAX_MESSAGE_BYTES, FrameParser, MessageError, decode_message
from drivers.protocols.sequencer import Sequencer
from firmware_sim.encoding import Message, encode_frame, encode_json
from tests.support.patches import KeepingSink, payload

FULL = Message(
    boot=0xA41F,
    index=2**40,
    rate_hz=130.17,
    unit="adu",
    samples=np.array([[12.0, -15, 3], [0, 32767, -32768]]),
    time_s=1_800_000_000.25,
    lead_off=True,
    battery_pct=0,
    range=(-32768, 32767),
    end=True,
)
MOVING = replace(
    FULL,
    lead_off=(False, True),
    acc_mg=np.array([[-9, 32767], [-1, np.nan], [999, -32767]]),
    acc_rate_hz=50.72,
)
ACC = {"rate_hz": 25, "unit": "mg", "samples": [[0] * 13, [0] * 13, [1000] * 13]}


def frame(index):
    return encode_frame(Message(boot=1, index=index, rate_hz=250, samples=np.arange(20)[None] + index))


def reason_for(data):
    with pytest.raises(MessageError) as error:
        decode_message(data, "p")
    return error.value.reason


def resealed(data, offset, value):
    """A frame with one header byte changed and both checks right."""
    head = data[:offset] + bytes([value]) + data[offset + 1 : 23]
    body = head + struct.pack("<H", binascii.crc_hqx(head, 0xFFFF)) + data[25:-4]
    return body + struct.pack("<I", zlib.crc32(body))


@pytest.mark.parametrize("form", ["json", "i16", "i24", "i32", "f32", "f64"])
def test_every_field_survives_each_form(form):
    chunk = decode_message(encode_json(FULL) if form == "json" else encode_frame(FULL, form), "p")
    assert np.array_equal(chunk.samples, FULL.samples)
    assert (chunk.device, chunk.boot, chunk.index, chunk.rate_hz) == ("p", "a41f", 2**40, 130.17)
    assert (chunk.unit, chunk.time_s, chunk.battery_pct) == ("adu", 1_800_000_000.25, 0)
    assert (chunk.lead_off, chunk.range, chunk.end) == (True, (-32768, 32767), True)


@given(st.lists(st.floats(-1e9, 1e9) | st.integers(-(2**33), 2**33) | st.just(np.nan), max_size=20))
def test_both_forms_lose_nothing(values):
    message = replace(FULL, samples=np.array([values], float), range=None)
    for encode in (encode_json, encode_frame):
        assert np.array_equal(decode_message(encode(message), "p").samples, [values], equal_nan=True)


def test_the_examples_for_firmware_authors_say_the_same():
    page = (Path(__file__).parents[3] / "docs/reference/patch-message.md").read_text()
    text = decode_message(re.search(r"```json\n(.*?)```", page, re.S)[1].encode(), "p")
    lines = re.search(r"```text\n(.*?)```", page, re.S)[1].splitlines()
    binary = decode_message(bytes.fromhex("".join(line.split("#")[0] for line in lines)), "p")
    for chunk in (text, binary):
        assert (chunk.boot, chunk.index, chunk.rate_hz, chunk.unit) == ("a41f", 12500, 250, "uV")
        assert chunk.samples.tolist() == [[12, 15, -3]]


def test_an_end_needs_neither_samples_nor_a_format():
    chunk = decode_message(b'{"v": 1, "boot": "a", "index": 500, "end": true}', "p")
    assert (chunk.count, chunk.index, chunk.end) == (0, 500, True)


def test_a_byte_order_mark_and_a_c_terminator_are_ignored():
    assert decode_message(b"\xef\xbb\xbf" + payload() + b"\0", "p").count == 125


def test_unknown_fields_and_null_options_are_ignored():
    assert decode_message(payload(firmware="2.1", time=None, end=None), "p").count == 125


@pytest.mark.parametrize(
    ("reason", "fields"),
    [
        *[("bad_version", {"v": v}) for v in (2, "1", None, True)],
        *[("bad_rate", {"rate_hz": rate}) for rate in (0, -250, 99.9, 1e9, "250", None, float("nan"))],
        *[("bad_field", {"index": index}) for index in (-1, 0.5, "0", None, True, 10**30, float("inf"))],
        *[("bad_field", {"boot": boot}) for boot in ("", "x" * 65, "a\n", None, [], 1.5)],
        *[("bad_field", {"unit": unit}) for unit in ("volt", None, [], {})],
        ("bad_channels", {"samples": [[1]] * 4}),
        *[
            ("bad_samples", {"samples": samples})
            for samples in (None, "12", ["12"], [True], [[1], [1, 2]], [[1], 2], [1, [2]], [[[1]]], [{}])
        ],
        *[("bad_samples", {"samples": [None, value]}) for value in (float("inf"), -1e300, 10**400)],
    ],
)
def test_a_wrong_field_is_named(reason, fields):
    assert reason_for(payload(**fields)) == reason


@pytest.mark.parametrize(
    "data",
    [b"", b"[1]", b"\xff\xfe\x00", payload()[:-5], b"[" * 100_000, b'{"index": ' + b"9" * 100_000 + b"}"],
    ids=["empty", "list", "binary", "cut", "deep", "long number"],
)
def test_what_is_no_json_object_is_refused(data):
    assert reason_for(data) == "bad_json"


def test_the_size_limit_is_exact():
    assert decode_message(payload().ljust(MAX_MESSAGE_BYTES), "p").count == 125
    assert reason_for(payload().ljust(MAX_MESSAGE_BYTES + 1)) == "too_large"


def test_a_wrong_frame_is_named():
    good = frame(0)
    assert [reason_for(data) for data in (good[:10], good[:-1], good + b"\0")] == ["bad_frame"] * 3
    assert reason_for(resealed(good, 2, 2)) == "bad_version"
    assert reason_for(resealed(good, 3, 0x80)) == reason_for(resealed(good, 4, 0x71)) == "bad_frame"
    assert reason_for(resealed(good, 4, 0)) == "bad_channels"
    assert reason_for(resealed(good, 22, 0xFF)) == "bad_rate"
    assert reason_for(resealed(resealed(good, 4, 0x43), 6, 0xFF)) == "too_large"


@pytest.mark.parametrize("good", [frame(0), encode_frame(MOVING)], ids=["plain", "with acceleration"])
def test_no_flipped_bit_goes_unnoticed(good):
    for bit in range(16, 8 * len(good)):
        flipped = int.from_bytes(good, "little") ^ 1 << bit
        assert reason_for(flipped.to_bytes(len(good), "little")) == "bad_crc"


@pytest.mark.filterwarnings("error")
def test_a_signalling_nan_is_an_ordinary_missing_sample():
    samples = np.frombuffer(bytes.fromhex("0100807f0000803f"), "<f4")[None]
    chunk = decode_message(encode_frame(Message(boot=1, index=0, rate_hz=250, samples=samples), "f32"), "p")
    assert np.array_equal(chunk.samples + 1, [[np.nan, 2]], equal_nan=True)


junk = st.lists(st.binary(max_size=30) | st.sampled_from([b"\xec", b"\xec\x9a", frame(999)[:40]])).map(
    b"".join
)


@given(st.lists(junk, min_size=4, max_size=4), st.integers(1, 300))
def test_the_parser_finds_every_frame_among_junk_however_the_stream_is_cut(between, size):
    stream = b"".join(noise + frame(20 * number) for number, noise in enumerate(between))
    parser = FrameParser("p", lambda reason: None)
    chunks = [chunk for at in range(0, len(stream), size) for chunk in parser.feed(stream[at : at + size])]
    assert [chunk.index for chunk in chunks] == [0, 20, 40, 60]


def test_a_damaged_length_does_not_stall_the_parser():
    rejected = []
    damaged = frame(0)[:6] + b"\xff" + frame(0)[7:]
    chunks = FrameParser("p", rejected.append).feed(damaged + frame(20))
    assert ([chunk.index for chunk in chunks], rejected) == ([20], ["bad_crc"])


@pytest.mark.parametrize("form", ["json", "i16", "i24", "f64"])
def test_acceleration_and_a_flag_for_each_lead_survive_each_form(form):
    chunk = decode_message(encode_json(MOVING) if form == "json" else encode_frame(MOVING, form), "p")
    assert np.array_equal(chunk.acc.samples_mg, MOVING.acc_mg, equal_nan=True)
    assert (chunk.acc.rate_hz, chunk.acc.offset_s) == (50.72, 0)
    assert (chunk.lead_off, chunk.channels_off) == (False, (False, True))
    assert np.array_equal(chunk.samples, FULL.samples)
    assert (chunk.time_s, chunk.battery_pct, chunk.range) == (FULL.time_s, 0, FULL.range)


@pytest.mark.parametrize("encode", [encode_json, encode_frame])
def test_the_patch_is_off_when_every_lead_is(encode):
    assert decode_message(encode(replace(FULL, lead_off=(True, True))), "p").lead_off


@pytest.mark.parametrize(("unit", "one_g"), [("g", 1), ("m/s^2", 9.80665)])
def test_acceleration_becomes_milli_g(unit, one_g):
    acc = decode_message(payload(acc={**ACC, "unit": unit, "samples": [[0], [-one_g], [0]]}), "p").acc
    assert acc.samples_mg[:, 0] == pytest.approx([0, -1000, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fields",
    [
        *[{"range": limits} for limits in ([1], [2, 1], [0, "1"], 5, [0, float("inf")])],
        {"time": 1_800_000_000_000},
        {"battery_pct": 101},
        {"end": "false"},
        *[{"lead_off": flags} for flags in ([], [True, True], ["yes"], [[True]], "no")],
        *[{"acc": acc} for acc in ([], 1, {})],
        *[{"acc": {**ACC, "rate_hz": rate}} for rate in (0, "25", None, 1e9, float("nan"), 12.5)],
        *[{"acc": {**ACC, "unit": unit}} for unit in ("adu", None, [], "g")],
        *[
            {"acc": {**ACC, "samples": rows}}
            for rows in (
                None,
                [1, 2, 3],
                [[1], [2]],
                [[1], [2], []],
                [["1"]] * 3,
                [[1e308]] * 3,
                [[10**400]] * 3,
            )
        ],
    ],
)
def test_a_wrong_optional_field_is_dropped_and_counted_and_the_samples_are_kept(fields, caplog):
    Sequencer(sink := KeepingSink()).receive("p", payload(**fields), 0)
    (chunk,) = sink.chunks
    assert sink.holds_ramp("p", 0, 1)
    assert sink.rejected == {"dropped_field": 1}
    assert f"`{next(iter(fields))}` must" in caplog.text
    assert (chunk.range, chunk.time_s, chunk.battery_pct, chunk.acc) == (None,) * 4
    assert not (chunk.end or chunk.lead_off or chunk.channels_off)


def test_wrong_optional_fields_of_a_frame_cost_only_themselves():
    wrong = replace(MOVING, battery_pct=255, time_s=1.8e12, range=(5, 5), acc_rate_hz=0)
    rejected = []
    (chunk,) = FrameParser("p", rejected.append).feed(encode_frame(wrong))
    assert np.array_equal(chunk.samples, FULL.samples)
    assert rejected == ["dropped_field"] * 4


def test_a_frame_with_acceleration_is_found_byte_by_byte_and_a_damaged_count_does_not_stall():
    good, rejected = encode_frame(MOVING), []
    parser = FrameParser("p", rejected.append)
    stream = good[:26] + b"\xff" + good[27:] + good
    (chunk,) = [chunk for byte in stream for chunk in parser.feed(bytes([byte]))]
    assert (chunk.acc.count, rejected) == (2, ["bad_crc"])


def test_of_a_message_that_is_partly_a_repeat_only_the_new_readings_are_kept():
    sequencer = Sequencer(sink := KeepingSink())
    sequencer.receive("p", payload(samples=list(range(50))), 0)
    sequencer.receive("p", payload(index=25, acc={**ACC, "samples": [list(range(13))] * 3}), 0.5)
    acc = sink.chunks[1].acc
    assert (acc.samples_mg[0].tolist(), acc.offset_s) == (list(range(3, 13)), pytest.approx(0.02))


def test_a_decoded_chunk_is_like_any_other():
    decoded = decode_message(payload(battery_pct=40), "p")
    for other in (replace(decoded), pickle.loads(pickle.dumps(decoded))):
        assert repr(other) == repr(decoded)
        assert (other.count, other.end_index) == (decoded.count, decoded.end_index)
    assert decoded.part(5, 25).end_index == 25
