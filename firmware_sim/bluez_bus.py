"""A D-Bus daemon of our own. Programs reach it in place of the system bus through DBUS_SYSTEM_BUS_ADDRESS."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

_CONFIGURATION = """<busconfig>
  <listen>{address}</listen>
  <auth>EXTERNAL</auth>
  <policy context="default">
    <allow own="*"/>
    <allow send_destination="*"/>
    <allow receive_sender="*"/>
  </policy>
</busconfig>
"""


@contextlib.contextmanager
def private_bus() -> Iterator[str]:
    """Gives the bus's address. Only our own user can reach it. Raises OSError if it cannot start."""
    daemon = shutil.which("dbus-daemon")
    if daemon is None:
        raise OSError("simulating BLE needs Linux and dbus-daemon: install the dbus-daemon package")
    with tempfile.TemporaryDirectory(prefix="patchwatch-") as folder:
        address = f"unix:path={quote(folder)}/bus"
        configuration = Path(folder, "bus.conf")
        configuration.write_text(_CONFIGURATION.format(address=address))
        command = [daemon, f"--config-file={configuration}", "--nofork", "--print-address"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            try:
                if not (process.stdout and process.stdout.readline()):
                    raise OSError(f"dbus-daemon cannot listen in {folder}: set TMPDIR to a shorter path")
                yield address
            finally:
                process.terminate()
