import pytest

from drivers.protocols.decoder import Pulse
from drivers.protocols.heart_rate import parse_measurement
from drivers.protocols.pulses import PulseGrid


@pytest.mark.parametrize(
    ("data", "pulse"),
    [
        # From the tests of Polar's SDK.
        ("00 ff", Pulse(255)),
        ("01 80 80", Pulse(32896)),
        ("06 00", Pulse(0, contact=True)),
        ("04 00", Pulse(0, contact=False)),
        ("02 00", Pulse(0, contact=None)),
        ("08 00 7f 80", Pulse(0)),
        ("11 00 00 ff ff 7f 80", Pulse(0, (65535 / 1024, 32895 / 1024))),
        # From an H10, and an H7.
        ("10 48 40 03", Pulse(72, (0.8125,))),
        ("06 3c", Pulse(60, contact=True)),
        ("16 3c 11 04", Pulse(60, (1041 / 1024,), True)),
        ("16 3c f5 03", Pulse(60, (1013 / 1024,), True)),
        # Energy lies between the rate and the intervals.
        ("18 48 7f 80 40 03", Pulse(72, (0.8125,))),
        *((torn, None) for torn in ("", "00", "01 48", "08 48 00", "10 48 40")),
    ],
)
def test_measurements(data, pulse):
    assert parse_measurement(bytes.fromhex(data)) == pulse


def test_readings_fill_each_second_once_and_keep_every_interval():
    grid = PulseGrid()
    arrivals_s = [10.0, 11.1, 11.3, 12.9, 13.95]
    chunks = [c for n, at_s in enumerate(arrivals_s) if (c := grid.push(Pulse(60, (1 + n,)), at_s))]
    assert [(c.index, c.samples.shape) for c in chunks] == [
        (0, (0, 1)),
        (1, (0, 1)),
        (2, (0, 2)),
        (4, (0, 1)),
    ]
    assert [rr for chunk in chunks for rr in chunk.rr_s] == [1, 2, 3, 4, 5]
    assert [chunk.time_s for chunk in chunks] == [9, 10, 11, 13]


def test_a_silence_or_a_new_link_is_a_gap():
    grid = PulseGrid()
    grid.push(Pulse(60), 0)
    assert grid.push(Pulse(60), 10).index == 10
    grid.unlink()
    assert grid.push(Pulse(60), 11) is None
    assert grid.push(Pulse(60), 12).index == 12


@pytest.mark.parametrize("pulse", [Pulse(0), Pulse(32896), Pulse(72, (0.8,), contact=False)])
def test_a_rate_that_was_not_measured_is_absent(pulse):
    chunk = PulseGrid().push(pulse, 0)
    assert (chunk.heart_rate_bpm, chunk.rr_s, chunk.lead_off) == (None, (), pulse.contact is False)
