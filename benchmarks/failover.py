"""A fleet on three real NATS servers loses a worker, then a server, while real ECG flows.

    python -m benchmarks.failover --json

Patches play MIT-BIH records at 360 Hz, two messages a second. One has its beats cut out from the tenth
second on, so that an alarm is active throughout. Both victims get SIGKILL: the worker that has that patch,
and the server that leads the stream named by --leader-of. The patches are connected to another server.
Simulated fibrillation begins with each kill and lasts 15 s: in one patch of each of the worker's partitions,
and in one patch when the server dies. With --busy-cores, other processes spin through both kills.

sent, lost, duplicated   samples: published; not read back equal from the store; stored more than once
takeover_s               from the worker's death until a survivor exports each of its devices as live
alarms_back_s            from the worker's death until the last of its fibrillations has been told
server_outage_s          from the server's death until every device is live again for good
sessions                 finished ones; as many as patches if each ended once
results_differing        sessions whose result is not the one that the same samples give undisturbed
windows_shed             left unjudged under overload, which makes a result differ
alarms_sent, alarms_repeated      alarm messages seen, and those seen before
alarms_missed            fibrillations for which no ventricular_rhythm message came
alarm_delay_max_s        the longest time from a fibrillation's start to its message
exported_twice           times that two workers exported one device
cost                     of one patch before the first kill, with the idle fleet's share taken off
"""

import asyncio
import json
import math
import tempfile
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from nats.aio.msg import Msg

import patchwatch
from benchmarks.failover_rig import RATE_HZ, Rig, real_signals, running_fleet
from drivers.errors import PatchwatchError
from drivers.transports.nats import ingest
from firmware_sim.mqtt import Broker, Publisher
from firmware_sim.patch import Firmware, Patch
from firmware_sim.script import Scene
from firmware_sim.signals import Replay
from firmware_sim.synthetic import SyntheticEcg
from monitor.analysis.settings import AnalysisSettings
from monitor.fleet import layout
from monitor.fleet.fence import patiently
from monitor.fleet.local_cluster import HOST
from monitor.store.chunks import from_blocks
from monitor.store.history import History

_STREAMS = {"ingest": ingest.STREAM, "mqtt": "$MQTT_msgs", "store": layout.STREAM}
_ALARMED = "patch-0"
_COMPARED = ("duration_s", "windows", "beats", "alarms", "artefacts", "grade", "hrv")
_STEADY_S = 5.0  # every device must be live this long before an outage counts as over
_LONGEST_S = 900.0
_FIBRILLATION_S = 15
_MISSED_AFTER_S = 60.0
_PATCHES_A_CONNECTION, _MOST_CONNECTIONS = 20, 32


@dataclass(frozen=True)
class Plan:
    patches: int = 60
    workers: int = 3
    partitions: int = 16
    kill_after_s: float = 75.0
    checkpoint_s: float = 30.0
    idle_s: float = 10.0  # over which the fleet's cost without patches is taken
    leader_of: str = "ingest"
    busy_cores: int = 0


class _Arrests:
    """Starts fibrillations in the signals that are being played, and times their alarms."""

    def __init__(self, patches: list[Patch], signals: dict[str, Any]) -> None:
        self._patches = {patch.name: patch for patch in patches}
        self._signals = signals
        self._began_s: dict[str, float] = {}
        self._told_s: dict[str, float] = {}
        ecg = SyntheticEcg(RATE_HZ, script=(Scene(rhythm="vf"),))
        self._fibrillation = ecg.read(_FIBRILLATION_S * RATE_HZ).samples[0]

    def start(self, among: set[str], partitions: int) -> list[str]:
        """In one patch of each partition. Returns their names."""
        free = sorted(among - self._began_s.keys(), key=lambda name: (name != _ALARMED, name))
        names = list({ingest.partition_of(name, partitions): name for name in free}.values())
        for name in names:
            self._start(name)
        return names

    def _start(self, name: str) -> None:
        # A second past its last message, as another thread may be sending the next: at least 0.5 s from now.
        first, signal = self._patches[name].samples_taken + RATE_HZ, self._signals[name]
        signal[first : first + len(self._fibrillation)] = self._fibrillation + signal[first - 1]
        self._began_s[name] = time.monotonic() + 0.5

    def hear(self, alarm: dict[str, Any]) -> None:
        is_arrest = (alarm["kind"], alarm["state"]) == ("ventricular_rhythm", "raised")
        if is_arrest and alarm["device"] in self._began_s:
            self._told_s.setdefault(alarm["device"], time.monotonic())

    def told_after_s(self, names: list[str], since_s: float) -> float | None:
        """Until the last of them; None if one was missed."""
        if not self._told_s.keys() >= set(names):
            return None
        return round(max(self._told_s[name] for name in names) - since_s, 2)

    async def figures(self) -> dict[str, float | None]:
        give_up_s = max(self._began_s.values()) + _MISSED_AFTER_S
        while len(self._told_s) < len(self._began_s) and time.monotonic() < give_up_s:  # noqa: ASYNC110
            await asyncio.sleep(0.2)
        delays_s = [told_s - self._began_s[name] for name, told_s in self._told_s.items()]
        return {
            "alarms_missed": len(self._began_s) - len(delays_s),
            "alarm_delay_max_s": round(max(delays_s), 2) if delays_s else None,
        }


@asynccontextmanager
async def _playing(patches: list[Patch], broker: Broker) -> AsyncIterator[list[Publisher]]:
    """Over several connections: the server stores one's messages in turn, which would hold all of them up."""

    def play(publisher: Publisher, own: list[Patch]) -> None:
        publisher.play(own, stop)
        publisher.close()

    count, stop = min(math.ceil(len(patches) / _PATCHES_A_CONNECTION), _MOST_CONNECTIONS), threading.Event()
    publishers = [Publisher(broker) for _ in range(count)]
    for publisher in publishers:
        await asyncio.to_thread(publisher.connect)
    with ThreadPoolExecutor(count) as threads:
        playing = [threads.submit(play, each, patches[n::count]) for n, each in enumerate(publishers)]
        try:
            yield publishers
        finally:
            stop.set()
            await asyncio.gather(*map(asyncio.wrap_future, playing))


async def measure(plan: Plan, directory: Path) -> dict[str, Any]:
    signals = real_signals(plan.patches, _LONGEST_S)
    beating, rest = np.split(signals[_ALARMED], [10 * RATE_HZ])
    signals[_ALARMED] = np.append(
        beating, beating[-1] + np.random.default_rng(0).integers(-15, 16, len(rest))
    )
    patches = [Patch(name, Replay(samples, RATE_HZ), Firmware()) for name, samples in signals.items()]
    source = {"partitions": plan.partitions, "checkpoint_s": plan.checkpoint_s}
    async with running_fleet(directory, plan.workers, source) as rig:
        alarms: Counter[tuple[str, str, int]] = Counter()
        arrests = _Arrests(patches, signals)

        async def count_alarm(message: Msg) -> None:
            alarm = json.loads(message.data)
            alarms[alarm["id"], alarm["state"], alarm["repeat"]] += 1
            arrests.hear(alarm)

        doomed = await rig.leader_of(_STREAMS[plan.leader_of])
        spared = (doomed + 1) % len(rig.local.servers)
        await rig.observe_through(spared)
        await rig.cluster.client.subscribe("patchwatch.*.alarm", cb=count_alarm)
        idle = await rig.usage_over(plan.idle_s)
        async with _playing(patches, Broker(HOST, rig.local.mqtt_ports[spared])) as publishers:
            figures = await _disturb(rig, plan, set(signals), doomed, idle, arrests)
        await rig.until_finished()
        sent = {patch.name: signals[patch.name][: patch.samples_taken] for patch in patches}
        return {
            "patches": plan.patches,
            "workers": plan.workers,
            "busy_cores": plan.busy_cores,
            "sent": sum(publisher.samples_sent for publisher in publishers),
            **await patiently(lambda: _audit(rig, sent)),
            "alarms_sent": alarms.total(),
            "alarms_repeated": alarms.total() - len(alarms),
            "exported_twice": rig.exported_twice,
            **figures,
        }


async def _disturb(
    rig: Rig, plan: Plan, names: set[str], doomed: int, idle: dict[str, float], arrests: _Arrests
) -> dict[str, Any]:
    began_s = time.monotonic()
    await rig.until_live(names)
    # Whole checkpoint periods, so that each partition's snapshots count equally.
    periods = max((plan.kill_after_s - _STEADY_S) // plan.checkpoint_s, 1)
    await asyncio.sleep(max(began_s + plan.kill_after_s - periods * plan.checkpoint_s - time.monotonic(), 0))
    busy = await rig.usage_over(periods * plan.checkpoint_s)
    cost = {name: (busy[name] - idle[name]) / plan.patches for name in busy}
    cost |= await patiently(lambda: rig.sizes(_ALARMED))

    with rig.spinning(plan.busy_cores):
        victim, orphans = await rig.owner_of(_ALARMED)
        worker_killed_s = time.monotonic()
        victim.kill()
        unwatched = arrests.start(orphans, plan.partitions)
        takeover_s = await rig.until_live(orphans) - worker_killed_s

        await rig.until_live(names, for_s=_STEADY_S)
        server_killed_s = time.monotonic()
        rig.local.servers[doomed].kill()
        arrests.start(names, partitions=1)
        outage_s = await rig.until_live(names, for_s=_STEADY_S) - server_killed_s
        alarms = await arrests.figures()
    return {
        "taken_over": len(orphans),
        "takeover_s": round(takeover_s, 2),
        "alarms_back_s": arrests.told_after_s(unwatched, worker_killed_s),
        "server_outage_s": round(outage_s, 2),
        **alarms,
        "cost": {name: float(f"{value:.3g}") for name, value in cost.items()},
    }


async def _audit(rig: Rig, sent: dict[str, Any]) -> dict[str, int]:
    """Reads the blocks themselves, as joining them would hide one that is there twice."""
    copies = {name: np.zeros(len(samples), int) for name, samples in sent.items()}
    sessions, differing, shed = await rig.store.sessions(10**6, None, None), 0, 0
    for session in sessions:
        samples = sent[session.device]
        for chunk in from_blocks(session, await rig.store.sample_blocks(session.id, 0, 2**53, 10**6)):
            place = slice(chunk.index, chunk.end_index)
            copies[session.device][place] += chunk.samples[0] == samples[place]
        settings = AnalysisSettings.model_validate_json(session.settings)
        expected = await asyncio.to_thread(
            patchwatch.analyze, samples, rate_hz=RATE_HZ, unit="uV", settings=settings
        )
        found, wanted = (await History(rig.store).result(session.id)).to_dict(), expected.to_dict()
        differing += any(found[key] != wanted[key] for key in _COMPARED)
        shed += len(found["shed_windows"])
    counts = np.concatenate(list(copies.values()))
    return {
        "lost": int((counts == 0).sum()),
        "duplicated": int(np.maximum(counts - 1, 0).sum()),
        "sessions": sum(session.ended_at_s is not None for session in sessions),
        "results_differing": differing,
        "windows_shed": shed,
    }


@click.command(help=__doc__.partition("\n")[0])
@click.option("--patches", type=click.IntRange(1, 2000), default=Plan.patches, show_default=True)
@click.option("--workers", type=click.IntRange(2, 8), default=Plan.workers, show_default=True)
@click.option("--kill-after-s", type=click.FloatRange(10, 600), default=Plan.kill_after_s, show_default=True)
@click.option("--leader-of", type=click.Choice(list(_STREAMS)), default=Plan.leader_of, show_default=True)
@click.option("--busy-cores", type=click.IntRange(0, 16), default=0, help="So many processes spin meanwhile.")
@click.option(
    "--keep",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Keep logs and stores in this new directory.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def _main(keep: Path | None, as_json: bool, **plan: Any) -> None:
    with tempfile.TemporaryDirectory(prefix="patchwatch-failover-") as directory:
        try:
            figures = asyncio.run(measure(Plan(**plan), keep or Path(directory)))
        except PatchwatchError as error:
            raise click.ClickException(str(error)) from None
    lines = (f"{name:<20}{value}" for name, value in figures.items())
    click.echo(json.dumps(figures) if as_json else "\n".join(lines))


if __name__ == "__main__":
    _main()
