"""The frames here are ones for which the vendor's own decoder gave the values beside them."""

import pytest

from drivers.protocols.bitalino import counts_of, sequence_of
from firmware_sim.devices.bitalino import encode_frame
from tests.support.devices import decoder_of, samples_in

FRAMES = [
    ("c0 c7 1d", 1, 0b1100, [496]),
    ("c0 c7 28", 2, 0b1100, [496]),
    ("c4 c7 33", 3, 0b1100, [497]),
    ("c8 c7 41", 4, 0b1100, [498]),
    ("fc 0f fb", 15, 0b0000, [1023]),
    ("84 93 a1 5f", 5, 0b1010, [100, 900]),
    ("7f f8 3f 80 02 04 50 95", 9, 0b0101, [1, 2, 512, 1023, 33, 63]),
]


def started(**options):
    decoder = decoder_of("bitalino", **options)
    return decoder, decoder.start() + decoder.feed(b"\x13\n\x37BITalino_v5.2\n")


@pytest.mark.parametrize(("text", "sequence", "digital", "counts"), FRAMES)
def test_decoder_and_simulator_each_agree_with_the_vendor(text, sequence, digital, counts):
    frame = bytes.fromhex(text)
    assert sequence_of(frame) == sequence
    assert counts_of(frame, len(counts)) == [[count] for count in counts]
    assert encode_frame(sequence, counts, digital) == frame


@pytest.mark.parametrize("text", [row[0] for row in FRAMES])
def test_any_flipped_bit_fails_the_crc(text):
    frame = bytes.fromhex(text)
    flipped = [(int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)) for bit in range(8 * len(frame))]
    assert {sequence_of(damaged) for damaged in flipped} == {None}


def test_the_vendors_recording_in_millivolts():
    decoder, _ = started()
    data = (
        b"".join(bytes.fromhex(row[0]) for row in FRAMES[:4]) + encode_frame(5, [0]) + encode_frame(6, [1023])
    )
    millivolts = samples_in(decoder.feed(data))[0]
    assert millivolts[0] == pytest.approx(-0.046875)
    assert tuple(millivolts[-2:]) == decoder.format.range


@pytest.mark.parametrize(
    ("options", "commands"), [({}, "ff07c309"), ({"rate_hz": 100, "channels": (6, 1, 3)}, "ff078395")]
)
def test_commands(options, commands):
    assert b"".join(command.data for command in started(**options)[1]).hex() == commands


def test_only_a_streaming_board_is_told_to_stop():
    assert decoder_of("bitalino").stop() == []
    assert [command.data for command in started()[0].stop()] == [b"\x00"]


def test_channels_come_in_the_configured_order():
    decoder, _ = started(channels=(6, 1, 3))
    outputs = decoder.feed(b"".join(encode_frame(n, [512, 768, 256]) for n in range(5)))
    assert samples_in(outputs)[:, 0] == pytest.approx([-0.75, 0, 0.75])


def test_zeros_pass_the_crc_but_are_no_samples():
    assert sequence_of(bytes(3)) == 0
    assert started()[0].feed(bytes(300)) == []
