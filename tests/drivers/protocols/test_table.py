"""A package of someone else's adds a device, with the very code of docs/adding-a-device.md."""

import re
import struct
import sys
from pathlib import Path

import pytest

from drivers.errors import ConfigError
from drivers.protocols import table
from firmware_sim.devices.firmware import Firmware, Packet
from tests.support.devices import follows_pattern, over_serial, pattern, plugged_in
from tests.support.patches import eventually

GUIDE = Path(__file__).parents[3] / "docs" / "adding-a-device.md"


class AcmeFirmware(Firmware):
    is_started = False

    def receive(self, data):
        self.is_started = data.endswith(b"G")
        return []

    def _encode(self, block):
        samples = enumerate(block.samples[0] if self.is_started else (), self.sampled)
        return [Packet(struct.pack("<BBh", 0xAC, n % 256, int(value))) for n, value in samples]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (tmp_path / "acme_ecg.py").write_text(re.search(r"```python\n(.*?)```", GUIDE.read_text(), re.S)[1])
    info = tmp_path / "acme_ecg-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme-ecg\nVersion: 1.0\n")
    entries = ["acme = acme_ecg:PROTOCOL", "broken = not_there:X", "odd = acme_ecg:np", "polar = not_there:X"]
    (info / "entry_points.txt").write_text("\n".join(["[patchwatch.protocols]", *entries]))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("acme_ecg", None)


async def test_the_guides_decoder_streams(installed, tmp_path):
    async with (
        plugged_in(tmp_path / "tty", AcmeFirmware(pattern(250))) as port,
        over_serial(port.path, "acme") as sink,
    ):
        await eventually(lambda: sink.received > 100)
    assert follows_pattern(sink.chunks[-1].samples[0] if sink.gaps else sink.signal())


def test_a_broken_package_harms_only_its_own_protocol(installed):
    names = [protocol.name for protocol in table.protocols("serial")]
    assert names == ["acme", "patch", "text", "cyton", "bitalino", "protocentral"]
    assert table.find_protocol("polar", "ble").marks == ("polar h10",)
    for name in ("broken", "odd"):
        with pytest.raises(ConfigError, match="update its package"):
            table.find_protocol(name, "serial")
