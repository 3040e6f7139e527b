"""A real pipeline and store under a clock that the test moves, so that minutes pass in milliseconds."""

import asyncio
import contextlib
import functools
from dataclasses import dataclass

from drivers.chunk import Chunk
from firmware_sim.script import AT_REST
from firmware_sim.synthetic import SyntheticEcg
from monitor.analysis.stream.analyzer import Analyzer
from monitor.clock import Clock
from monitor.config import Config
from monitor.live.announcer import Announcer
from monitor.live.jobs import JobRunner
from monitor.live.local_view import LocalView
from monitor.live.pipeline import Pipeline
from monitor.live.process import MonitorProcess
from monitor.live.worker_process import WorkerLostError
from monitor.live.workers import Workers
from monitor.notify import Notifier
from monitor.result import EventLog, Result
from monitor.store.recorder import Recorder
from monitor.store.records import Recovery
from monitor.store.sqlite_archive import SqliteArchive

RATE_HZ = 250
EPOCH_S = 1_800_000_000.0


@functools.cache
def ecg(script=AT_REST, seconds=200):
    return SyntheticEcg(RATE_HZ, script=script, seed=3).read(seconds * RATE_HZ).samples


@dataclass
class Patch:
    """`clock_s` is what its clock read at index 0; without one it sends no time stamps."""

    name: str = "p1"
    script: tuple = AT_REST
    boot: str = "a"
    clock_s: float | None = None
    index: int = 0

    def chunk(self, seconds=1.0, **fields):
        first, self.index = self.index, self.index + round(seconds * RATE_HZ)
        time_s = None if self.clock_s is None else self.clock_s + first / RATE_HZ
        samples = ecg(self.script).take(range(first, self.index), axis=1, mode="wrap")
        own = {"samples": samples, "rate_hz": float(RATE_HZ), "unit": "uV", "index": first, "time_s": time_s}
        return Chunk(device=self.name, boot=self.boot, **{**own, **fields})


class LocalWorker:
    """An analysis worker without a process. It waits while `rig.may_analyse` is clear."""

    def __init__(self, rig):
        self._rig = rig
        self._runner = JobRunner()
        self.dies_at = None  # a function of the round's jobs: the key of the fatal one, 0, or None

    @property
    def is_compiled(self):
        return self._rig.is_compiled

    async def start(self, settings, on_compiling):
        if not self._rig.may_analyse.is_set():
            on_compiling()
        await self._rig.may_analyse.wait()
        self._rig.worker = self

    async def run(self, jobs, abandoned, patience_s):
        await self._rig.may_analyse.wait()
        if self.dies_at and (key := self.dies_at(jobs)) is not None:
            raise WorkerLostError("has died", key)
        self._rig.analysed_s += sum(chunk.count / chunk.rate_hz for job in jobs for chunk in job.chunks)
        self._rig.rounds += 1
        return self._runner.run(jobs, abandoned)

    def stop(self):
        pass


class _Noting(Announcer):
    def publish(self, updates):
        updates = list(updates)
        self.announced += [record for record, is_news in updates if is_news]
        super().publish(updates)


class Rig:
    def __init__(self, data_dir, *, make_worker=None, destination=None, **config):
        self.config = Config.model_validate({"data_dir": data_dir, "sources": [], **config})
        self.now_s = self.analysed_s = 0.0
        self.wall_offset_s = EPOCH_S
        self.announced = []
        self.rounds = 0
        self.may_analyse = asyncio.Event()
        self.may_analyse.set()
        self.is_compiled = True  # otherwise only the kernels behind alarms are
        self._make_worker = make_worker or (lambda: LocalWorker(self))
        self._destination = destination

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        await self.crash()

    async def start(self, *, warm=True):
        config = self.config
        self.archive = SqliteArchive(config.data_dir)
        self.archive.claim()
        clock = Clock(lambda: self.now_s, lambda: self.now_s + self.wall_offset_s)
        self.workers = Workers(config, self._make_worker)
        process = MonitorProcess(config, Notifier(config.notify, self._destination), self.workers)
        self.recorder = Recorder(self.archive, clock, config.limits.store_buffer_mb * 2**20)
        announcer = _Noting(self.recorder.queue, process.notifier)
        announcer.announced = self.announced
        self.pipeline = pipeline = Pipeline(
            config, self.recorder, self.workers, process.counters, announcer, clock
        )
        self.view = LocalView(
            pipeline, lambda: process.health([pipeline], ready=True, sources={}), self.archive.delete
        )
        pipeline.recover(await self.recorder.open() or Recovery())

        async def run():
            async with asyncio.TaskGroup() as tasks:
                for part in (self.workers, process.notifier, pipeline):
                    tasks.create_task(part.run())
                await self.recorder.run(pipeline.recover)

        self._running = asyncio.create_task(run())
        if warm:
            await self.until(self.workers.warm.is_set)

    async def crash(self):
        self._running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._running
        self.archive.close()

    async def restart(self, *, clean):
        if clean:
            await self.pipeline.close()
        await self.recorder.commit()
        await self.crash()
        await self.start()

    async def until(self, condition):
        async with asyncio.timeout(200):
            while not condition():
                if self._running.done():
                    self._running.result()
                await asyncio.sleep(0.001)

    async def settle(self, *, whole_seconds=False):
        """With `whole_seconds`, the samples of a second that is not yet whole may wait for the rest of it."""

        def is_analysed(session):
            waiting = (session.end_index - session.opening.first_index) % session.rate_hz * whole_seconds
            return session.analysis and session.analysis.index >= session.end_index - waiting

        sessions = self.pipeline.sessions.unfinished.values()
        await self.until(lambda: all(is_analysed(each) and not each.end_reason for each in sessions))
        await self.settle_live(0.999 if whole_seconds else 1e-3)

    async def settle_live(self, within_s=1e-3):
        """Wait for the analysis of the newest samples alone."""

        def is_behind(watch):
            analysis = watch.live.analysis
            return watch.unfinished and not (analysis and analysis.position_s > watch.ring.end_s - within_s)

        await self.until(lambda: not any(map(is_behind, self.pipeline.roster.watches.values())))

    async def play(self, seconds, *patches, settle=True):
        """Let time pass, with a message a second from each patch."""
        for _ in range(seconds):
            self.now_s += 1
            for patch in patches:
                self.pipeline.deliver(patch.chunk())
            self.pipeline.tick()
            if settle:
                await (self.settle_live() if settle == "live" else self.settle())
                self.pipeline.tick()

    async def burst(self, seconds, patch, *, settle=True, **last):
        """That much signal, all at once."""
        for number in range(seconds):
            self.now_s += 0.001
            self.pipeline.deliver(patch.chunk(**(last if number == seconds - 1 else {})))
        if settle:
            await self.settle()

    def status(self, name="p1"):
        return next((status for status in self.view.devices() if status.device == name), None)

    def active(self, name="p1"):
        return [alarm.kind for alarm in self.status(name).alarms]

    def told(self):
        return [(alarm.kind, alarm.state) for alarm in self.announced]

    async def last_result(self):
        return (await self.view.result((await self.view.sessions(1))[0].id)).to_dict()


def undisturbed(chunks, device="p1"):
    """The result of the same samples given straight to the core."""
    analyzer, log = Analyzer(), EventLog()
    for chunk in chunks:
        log.add(analyzer.feed(chunk))
    log.add(analyzer.finish())
    result = Result([log], source=device, rate_hz=RATE_HZ, duration_s=analyzer.duration_s, unit="uV")
    result.finish()
    return result.to_dict()


def essentials(result):
    """A result without the last digits, which depend on how windows were batched."""
    return {
        "duration_s": result["duration_s"],
        "windows": [(w["start_s"], w["usable"], w["noise"], w["heart_rate_bpm"]) for w in result["windows"]],
        "grade": result["grade"] and result["grade"]["label"],
        **{key: result[key] for key in ("beats", "alarms", "gaps", "artefacts", "shed_windows", "warnings")},
    }
