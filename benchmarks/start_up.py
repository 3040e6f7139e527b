"""Seconds until `--help` has answered and `run` is ready: the median of five, and a first start."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

from monitor.fleet.local_cluster import free_ports

_PATCHWATCH = [sys.executable, "-m", "patchwatch"]
_LONGEST_S = 300


def _help_s() -> float:
    started_s = time.perf_counter()
    subprocess.run([*_PATCHWATCH, "--help"], check=True, capture_output=True)
    return time.perf_counter() - started_s


def _ready_s(cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as directory:
        port, config = free_ports(1)[0], Path(directory, "config.yaml")
        config.write_text(
            f"data_dir: {directory}/data\nhttp: {{port: {port}}}\n"
            f"sources: [{{type: mqtt, url: 'mqtt://127.0.0.1:{free_ports(1)[0]}', embedded: true}}]\n"
        )
        environment = {**os.environ, **({"NUMBA_CACHE_DIR": f"{directory}/kernels"} if cold else {})}
        started_s = time.perf_counter()
        with subprocess.Popen(
            [*_PATCHWATCH, "run", "-c", config], env=environment, stderr=subprocess.DEVNULL
        ) as monitor:
            try:
                while monitor.poll() is None and time.perf_counter() - started_s < _LONGEST_S:
                    try:
                        urllib.request.urlopen(f"http://127.0.0.1:{port}/readyz", timeout=5).close()
                        return time.perf_counter() - started_s
                    except OSError:
                        time.sleep(0.02)
                raise SystemExit("the monitor did not get ready")
            finally:
                monitor.terminate()


def main() -> None:
    print(f"--help: {statistics.median(_help_s() for _ in range(5)):.2f} s")
    print(f"ready, warm cache: {statistics.median(_ready_s() for _ in range(5)):.2f} s")
    print(f"ready, first start: {_ready_s(cold=True):.1f} s")


if __name__ == "__main__":
    main()
