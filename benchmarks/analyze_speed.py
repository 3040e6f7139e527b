"""The speed and memory of `patchwatch analyze`, and the time to end a session.

    python -m benchmarks.analyze_speed [--hours 24] [--factor 10] [--json]

The recording is the first channel of the MIT-BIH records, one after another and again from the start.
Each run is the whole command with `--json`, start-up included, in a process of its own. The figures:

real_time_per_core  seconds of signal for each second of wall time, divided by the cores in use
cpu_cores           CPU time over wall time
peak_rss_mb         of the command and its workers together
session_end_s       from the last sample to the stored form of the artefacts and the grade: reading the
                    session's events back from their stored form, the ACF graph and the classifier
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

from drivers.files import open_recording
from monitor.analysis.stream.analyzer import Analyzer
from monitor.analysis.stream.warm_up import warm_up
from monitor.result import EventLog, Result
from monitor.training.data.corpus import require
from monitor.training.data.splits import data_dir

_RATE_HZ = 360
_LEVELS_PER_MV = 200
# About what the live monitor stores at a time, since many small logs are slower to read than a few.
_LOG_S = 10.0

Figures = dict[str, float]


def _signal(hours: float, skipped: int) -> Iterator[NDArray[np.float64]]:
    left = round(hours * 3600 * _RATE_HZ)
    headers = sorted(require(data_dir() / "mitdb").glob("*.hea"))
    for header in itertools.islice(itertools.cycle(headers), skipped, None):
        samples = open_recording(header, channels=["1"]).read()[0, :left]
        yield samples
        if not (left := left - samples.size):
            return


def write_record(directory: Path, name: str, hours: float, skipped: int = 0) -> Path:
    with (directory / f"{name}.dat").open("wb") as file:
        for samples in _signal(hours, skipped):
            file.write(np.round(samples * _LEVELS_PER_MV).astype("<i2").tobytes())
    header = directory / f"{name}.hea"
    header.write_text(f"{name} 1 {_RATE_HZ}\n{name}.dat 16 {_LEVELS_PER_MV}/mV 16 0 0 0 0 ECG\n")
    return header


def write_table(directory: Path, hours: float) -> Path:
    path, position = directory / "table.csv", 0
    with path.open("w") as file:
        file.write("time_s,ecg_mV\n")
        for samples in _signal(hours, 0):
            rows = np.column_stack([(position + np.arange(samples.size)) / _RATE_HZ, samples])
            file.write(("%.4f,%.3f\n" * samples.size) % tuple(rows.ravel().tolist()))
            position += samples.size
    return path


def run_command(files: list[Path], hours: float, cores: int) -> Figures:
    command = [sys.executable, "-m", "patchwatch", "analyze", "--json", f"--jobs={cores}", *map(str, files)]
    before, began, peak_bytes = os.times(), time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            try:
                family = [process, *process.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.05)
    wall_s, after = time.perf_counter() - began, os.times()
    if process.returncode:
        sys.exit(f"analyze ended with {process.returncode}")
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return {
        "hours": hours,
        "wall_s": round(wall_s, 1),
        "real_time_per_core": round(hours * 3600 / wall_s / cores),
        "cpu_cores": round(cpu_s / wall_s, 2),
        "peak_rss_mb": round(peak_bytes / 1e6),
    }


def end_session(header: Path) -> Figures:
    analyzer = Analyzer()
    stored = [EventLog(analyzer.feed(chunk)).to_bytes() for chunk in open_recording(header).chunks(_LOG_S)]
    began = time.perf_counter()
    stored.append(EventLog(analyzer.finish()).to_bytes())
    logs = map(EventLog.from_bytes, stored)
    Result(logs, source="", rate_hz=_RATE_HZ, duration_s=analyzer.duration_s).finish().to_bytes()
    return {"hours": analyzer.duration_s / 3600, "session_end_s": round(time.perf_counter() - began, 2)}


def measure(directory: Path, hours: float, factor: float) -> Iterator[tuple[str, Figures]]:
    warm_up()
    record = write_record(directory, "one", hours)
    yield "one record", run_command([record], hours, 1)
    yield "one CSV", run_command([write_table(directory, hours)], hours, 1)
    yield "one long record", run_command([write_record(directory, "long", hours * factor)], hours * factor, 1)
    cores = len(psutil.Process().cpu_affinity())
    many = [write_record(directory, f"part{number}", hours / 8, 3 * number) for number in range(8 * cores)]
    yield f"{len(many)} records on {cores} cores", run_command(many, hours * cores, cores)
    yield "session end", end_session(record)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--hours", type=float, default=24.0, help="the length of the recording")
    parser.add_argument("--factor", type=float, default=10.0, help="how many times longer the long one is")
    parser.add_argument("--json", action="store_true", help="print one object at the end")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="patchwatch-speed-") as directory:
        runs = measure(Path(directory), arguments.hours, arguments.factor)
        if arguments.json:
            print(json.dumps(dict(runs)))
        for name, figures in runs:
            print(f"{name:<24}", "  ".join(f"{key} {value:g}" for key, value in figures.items()), flush=True)


if __name__ == "__main__":
    main()
