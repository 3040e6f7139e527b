"""One long session through the live pipeline and the store, as fast as they take it.

    python -m benchmarks.long_session --hours 336

It prints the main process's peak memory, the size of the store, and how long the session's end took
and held up the event loop, which serves the live devices.
"""

import asyncio
import contextlib
import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import click

_RATE_HZ = 250
_MESSAGE_S = 10
# The signal runs this far ahead: catching up goes at full speed, and live analysis does not.
_AHEAD_S = 1800
_SIGNAL_S = 1800  # played again and again


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


async def _longest_pause_s(work: "asyncio.Task[None]") -> float:
    longest_s = 0.0
    while not work.done():
        before_s = time.perf_counter()
        await asyncio.sleep(0.005)
        longest_s = max(longest_s, time.perf_counter() - before_s - 0.005)
    return longest_s


async def _measure(hours: float, data_dir: Path) -> dict[str, float | str | None]:
    from drivers.chunk import Chunk
    from firmware_sim.script import Scene
    from firmware_sim.synthetic import SyntheticEcg
    from monitor.clock import Clock
    from monitor.config import Config
    from monitor.live.announcer import Announcer
    from monitor.live.counters import Counters
    from monitor.live.pipeline import Pipeline
    from monitor.live.workers import Workers
    from monitor.notify import Notifier
    from monitor.store.history import History
    from monitor.store.recorder import Recorder
    from monitor.store.sqlite_archive import SqliteArchive

    script = (Scene(), Scene(600, wander_mv=0.5, mains_mv=0.1), Scene(900, motion_mv=1.5), Scene(960))
    signal = SyntheticEcg(_RATE_HZ, script=script).read(_SIGNAL_S * _RATE_HZ).samples
    size, total = _MESSAGE_S * _RATE_HZ, round(hours * 3600 / _MESSAGE_S) * _MESSAGE_S * _RATE_HZ
    with contextlib.closing(SqliteArchive(data_dir)) as archive:
        config = Config(data_dir=data_dir)
        recorder, workers = Recorder(archive, Clock(), config.limits.store_buffer_mb * 2**20), Workers(config)
        announcer = Announcer(recorder.queue, Notifier(config.notify))
        pipeline = Pipeline(config, recorder, workers, Counters(), announcer, Clock())
        await recorder.open()
        async with asyncio.TaskGroup() as tasks:
            parts = (pipeline.run(), workers.run(), recorder.run(pipeline.recover))
            running = [tasks.create_task(part) for part in parts]
            sessions = pipeline.sessions.unfinished.values()
            peak_at_a_tenth_mb = 0.0
            for index in range(0, total, size):
                samples = signal[:, index % signal.shape[1] :][:, :size].copy()
                pipeline.deliver(
                    Chunk(samples=samples, rate_hz=_RATE_HZ, unit="uV", index=index, device="long")
                )
                await pipeline.until(
                    lambda: all(
                        s.analysis and s.end_index - s.analysis.index <= _AHEAD_S * _RATE_HZ for s in sessions
                    )
                )
                if index <= total / 10:
                    peak_at_a_tenth_mb = _peak_mb()
            await pipeline.until(
                lambda: all(s.analysis and s.analysis.index == s.end_index for s in sessions)
            )
            await pipeline.checkpoint()
            (session_id,) = pipeline.sessions.unfinished
            peak_before_end_mb, began_s, began_cpu_s = _peak_mb(), time.perf_counter(), time.process_time()
            pause_s = await _longest_pause_s(tasks.create_task(pipeline.end_session(session_id)))
            end_s, end_cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
            info = await History(archive).session(session_id)
            for task in running:
                task.cancel()
    return {
        "hours": info.duration_s / 3600,
        "grade": info.grade,
        "peak_rss_at_a_tenth_mb": round(peak_at_a_tenth_mb),
        "peak_rss_before_end_mb": round(peak_before_end_mb),
        "peak_rss_mb": round(_peak_mb()),
        "end_s": round(end_s, 3),
        "end_cpu_s": round(end_cpu_s, 3),
        "longest_pause_during_end_s": round(pause_s, 3),
        "store_mb": round(sum(path.stat().st_size for path in data_dir.iterdir()) / 1e6, 1),  # noqa: ASYNC240
    }


@click.command(help=__doc__)
@click.option("--hours", type=click.FloatRange(min=0.05), default=336.0, show_default=True)
def main(hours: float) -> None:
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    with tempfile.TemporaryDirectory() as directory:
        click.echo(json.dumps(asyncio.run(_measure(hours, Path(directory)))))


if __name__ == "__main__":
    main()
