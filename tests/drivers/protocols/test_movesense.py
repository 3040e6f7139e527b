import pytest

from drivers.protocols.decoder import DeviceError, Skip
from tests.support.devices import decoder_of

HEX = bytes.fromhex
PACKET = HEX("02 64 e8 03 00 00 3d 0a 00 00 ff ff ff ff").ljust(70, b"\0")


@pytest.fixture
def decoder():
    return decoder_of("movesense", "ble", rate_hz=200)


def test_commands(decoder):
    assert [command.data for command in decoder.start()] == [
        HEX("02 64"),
        HEX("01 64 2f 4d 65 61 73 2f 45 43 47 2f 32 30 30"),
    ]
    assert [command.data for command in decoder.stop()] == [HEX("02 64")]


def test_packet(decoder):
    assert decoder.feed(HEX("01 64 c8 00")) == []
    (frame,) = decoder.feed(PACKET)
    assert (frame.tick, frame.count) == (1000, 16)
    assert frame.samples[0, :2] == pytest.approx([999.83, -0.38147], rel=1e-5)


@pytest.mark.parametrize(("result", "words"), [("f501", "rate_hz"), ("fb01", "no free"), ("01fb", "no free")])
def test_refusals_in_either_byte_order(decoder, result, words):
    with pytest.raises(DeviceError, match=words):
        decoder.feed(HEX("0164" + result))


def test_another_clients_subscription_is_not_ours(decoder):
    assert decoder.feed(b"\x02\x63" + PACKET[2:]) == [Skip("unsupported")]


@pytest.mark.parametrize("size", [20, 62])
def test_a_packet_cut_at_the_mtu_is_skipped_and_explained(decoder, size):
    assert decoder.feed(PACKET[:size]) == [Skip("malformed")]
    assert "MTU" in decoder.hint
