import numpy as np
import pytest

from drivers.protocols.decoder import Skip
from tests.support.devices import decoder_of, frames_in, samples_in


def decode(data, **options):
    return decoder_of("text", rate_hz=250, **options).feed(data)


@pytest.mark.parametrize("end", [b"\r\n", b"\n", b"\r"])
def test_the_first_line_may_be_partial_and_is_dropped(end):
    assert samples_in(decode(end.join([b"12", b"512", b" -3.5 ", b"1e2", b"51"]))).tolist() == [
        [512, -3.5, 100]
    ]


def test_leads_off_takes_a_samples_place_and_invents_no_value():
    frames = decode(bytes.fromhex("0a 35 31 32 0d 0a 21 0d 0a 21 0d 0a 35 31 32 0d 0a"))
    assert [(frame.count, frame.lead_off) for frame in frames] == [(1, False), (2, True), (1, False)]
    assert np.isnan(frames[1].samples).all()


def test_messages_are_no_samples():
    (frame,) = decode(b"\nAD8232 ready\n1\nBPM: 72\n# note\n\n2\n")
    assert (frame.samples.tolist(), frame.lost_before) == ([[1, 2]], 0)


@pytest.mark.parametrize("line", [b"5\xff2", b"nan", b"ovf", b"1_0", b"1e999", b"9" * 400, b"-", b"1 2"])
def test_an_unreadable_line_is_one_lost_sample(line):
    outputs = decode(b"\n1\n" + line + b"\n2\n")
    assert [(frame.lost_before, frame.samples.item()) for frame in frames_in(outputs)] == [(0, 1), (1, 2)]
    assert Skip("malformed") in outputs


@pytest.mark.parametrize("line", [b"900,1,2", b"900\t1\t2", b"900; 1; 2;", b"900  1 2"])
def test_channels_picks_columns(line):
    assert samples_in(decode(b"\n" + line + b"\n", channels=(3, 2))).tolist() == [[2], [1]]


def test_a_column_is_never_guessed():
    decoder = decoder_of("text", rate_hz=250)
    assert not frames_in(decoder.feed(b"1000,512\n" * 5))
    assert "set channels" in decoder.hint


def test_scale_and_range():
    decoder = decoder_of("text", rate_hz=250, uv_per_count=3, range=(0, 1023))
    assert samples_in(decoder.feed(b"\n10\n")).item() == 30
    assert (decoder.format.unit, decoder.format.range) == ("uV", (0, 3069))
