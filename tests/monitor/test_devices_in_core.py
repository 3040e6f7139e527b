"""What the analysis makes of the quirks of simulated devices."""

import pytest

from firmware_sim.devices.cyton import CytonFirmware
from firmware_sim.devices.heart_rate import HeartRateFirmware
from firmware_sim.devices.polar import TRUE_RATE_HZ, PolarFirmware
from firmware_sim.devices.protocentral import ProtoCentralFirmware
from firmware_sim.devices.uart import TextFirmware
from firmware_sim.script import Scene
from firmware_sim.synthetic import SyntheticEcg
from tests.support.devices import Wire, analyse


@pytest.mark.parametrize(
    ("firmware", "rate_hz", "protocol", "link", "options"),
    [
        (PolarFirmware, TRUE_RATE_HZ, "polar", "ble", {}),
        (HeartRateFirmware, 250, "heart_rate", "ble", {}),
        (TextFirmware, 250, "text", "serial", {"rate_hz": 250}),
        (CytonFirmware, 250, "cyton", "serial", {}),
        (ProtoCentralFirmware, 125, "protocentral", "serial", {"board": "ads1292r"}),
    ],
)
def test_a_start_raises_no_alarm_and_a_loose_lead_only_its_own(firmware, rate_hz, protocol, link, options):
    heart = SyntheticEcg(rate_hz, script=(Scene(), Scene(start_s=20, lead_off=True)))
    result, _ = analyse(Wire(firmware(heart), protocol, link, **options).play(36))
    assert [(alarm["kind"], alarm["start_s"] >= 19) for alarm in result["alarms"]] == [("lead_off", True)]
