"""The Prometheus exposition, built afresh from the view at each scrape.

Nothing is remembered between scrapes, so a device that has left takes its series with it, and a number
that cannot be trusted has no series rather than a zero or its last value. A wearer's name and
team stay out: a label is kept for years, and by others.

The lines are written here because prometheus_client takes several times as long over each, and with a
thousand devices there are fifty thousand.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from math import inf, isfinite
from typing import Literal, cast

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.utils import floatToGoString

from monitor.alarms.kinds import ALARM_KINDS
from monitor.model.events import BEAT_KINDS, NOISE_KINDS
from monitor.model.status import DeviceStatus, FleetHealth, Health
from monitor.web.view import MonitorView

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_Reading = float | Mapping[str, float] | None


@dataclass(frozen=True, slots=True)
class _Family:
    """One metric. With a `label`, a reading maps each value of that label to a number."""

    name: str
    help: str
    label: str = ""

    @property
    def type(self) -> Literal["counter", "gauge"]:
        return "counter" if self.name.endswith("_total") else "gauge"

    def lines(self, readings: Iterable[tuple[str, _Reading]]) -> Iterator[str]:
        """Each reading comes with the label that says whose it is, or with an empty text."""
        name = f"patchwatch_{self.name}"
        yield f"# HELP {name} {self.help}\n# TYPE {name} {self.type}\n"
        for whose, reading in readings:
            if reading is None:
                continue
            if not (self.label and isinstance(reading, Mapping)):
                if isfinite(number := cast(float, reading)):
                    yield f"{name}{{{whose}}} {_number(number)}\n" if whose else f"{name} {_number(number)}\n"
            elif reading:
                start = f"{name}{{{whose}," if whose else f"{name}{{"
                yield start + start.join(_line_ends(self.label, tuple(reading.items())))


@lru_cache(maxsize=64)
def _line_ends(label: str, values: tuple[tuple[str, float], ...]) -> list[str]:
    """Most devices have the same alarms and the same noises: none."""
    return [f"{_label(label, key)}}} {_number(value)}\n" for key, value in values]


@lru_cache(maxsize=1024)
def _label(name: str, value: str) -> str:
    escaped = value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
    return f'{name}="{escaped}"'


_number: Callable[[float], str] = lru_cache(maxsize=1024)(floatToGoString)


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def _state(name: str | None) -> _Reading:
    return {name: 1} if name else None


def _beats(device: DeviceStatus) -> _Reading:
    return {kind: device.beats_total.get(kind, 0) for kind in BEAT_KINDS} if device.has_waveform else None


def _noise(device: DeviceStatus) -> _Reading:
    noise = device.window.noise if device.window else None
    return None if noise is None else {kind: kind in noise for kind in NOISE_KINDS}


def _active(device: DeviceStatus) -> _Reading:
    active = {alarm.kind for alarm in device.alarms}
    return {kind: kind in active for kind in ALARM_KINDS}


def _acknowledged(device: DeviceStatus) -> _Reading:
    return {alarm.kind: alarm.state == "acknowledged" for alarm in device.alarms}


_WHILE_LIVE: dict[_Family, Callable[[DeviceStatus], _Reading]] = {
    _Family("heart_rate_bpm", "Heart rate. Absent when it cannot be trusted."): lambda d: d.heart_rate_bpm,
    _Family("breathing_rate_per_min", "Breaths a minute. Absent when it cannot be trusted."): (
        lambda d: d.window.breathing_rate_per_min if d.window else None
    ),
    _Family("signal_quality_ratio", "Probability that the newest window is usable."): (
        lambda d: d.window.quality if d.window else None
    ),
    _Family("signal_usable", "Whether the rhythm can be read from the newest window."): (
        lambda d: d.window.usable if d.window else None
    ),
    _Family("noise_present", "Whether the newest window carries this noise.", "kind"): _noise,
    _Family("rhythm_state", "1 for what the rhythm looks like.", "state"): (
        lambda d: _state(d.second.rhythm if d.second else None)
    ),
    _Family("atrial_fibrillation", "Whether the newest window looks like atrial fibrillation."): (
        lambda d: d.window.atrial_fibrillation if d.window else None
    ),
    _Family("activity_state", "1 for how the wearer is moving.", "state"): (
        lambda d: _state(d.second.activity if d.second else None)
    ),
    _Family("posture_state", "1 for the wearer's posture.", "state"): (
        lambda d: _state(d.second.posture if d.second else None)
    ),
    _Family("hrv_rmssd_seconds", "RMSSD over the last 5 minutes."): (
        lambda d: _scaled(d.hrv.rmssd_ms, 0.001) if d.hrv else None
    ),
    _Family("hrv_sdnn_seconds", "SDNN over the last 5 minutes."): (
        lambda d: _scaled(d.hrv.sdnn_ms, 0.001) if d.hrv else None
    ),
    _Family("hrv_beats_used_ratio", "Share of the detected beats that the HRV figures rest on."): (
        lambda d: d.hrv.beat_share if d.hrv else None
    ),
    _Family("battery_ratio", "Battery charge, if the device reports it."): (
        lambda d: _scaled(d.battery_pct, 0.01)
    ),
}

_ALWAYS: dict[_Family, Callable[[DeviceStatus], _Reading]] = {
    _Family("device_live", "Whether data is arriving on time and its analysis is current."): lambda d: d.live,
    _Family("link_state", "1 for the state that the link is in.", "state"): lambda d: {d.link: 1},
    _Family("data_age_seconds", "Age of the newest sample."): lambda d: d.data_age_s,
    _Family("alarm_active", "Whether this alarm is active, acknowledged or not.", "kind"): _active,
    _Family("alarm_acknowledged", "Whether an active alarm has been acknowledged.", "kind"): _acknowledged,
    _Family("on_break", "Whether the wearer is on a break, which mutes technical alarms."): (
        lambda d: d.wearer.is_on_break(time.time())
    ),
    _Family("beats_total", "Beats found.", "kind"): _beats,
    _Family("samples_total", "Samples received."): lambda d: d.samples_total,
    _Family("samples_lost_total", "Samples that never arrived."): lambda d: d.samples_lost_total,
    _Family("windows_total", "Windows judged."): lambda d: d.windows_total,
    _Family("windows_shed_total", "Windows left unjudged to keep up."): lambda d: d.windows_shed_total,
    _Family("link_events_total", "Link faults that were mended.", "event"): lambda d: d.link_events,
}

_MONITOR: dict[_Family, Callable[[Health], _Reading]] = {
    _Family("ready", "Whether the monitor can take and analyse data."): lambda h: h.ready,
    _Family("problems", "Faults of the monitor itself that the dashboard shows."): lambda h: len(h.problems),
    _Family("store_ok", "Whether samples and results are being stored."): lambda h: h.store_ok,
    _Family("source_ready", "Whether this source would receive data sent now.", "source"): (
        lambda h: h.sources
    ),
    _Family("messages_rejected_total", "Messages and frames skipped.", "reason"): lambda h: h.rejected,
    _Family("queue_dropped_total", "Items dropped from a bounded queue.", "queue"): lambda h: h.dropped,
    _Family("analysis_errors_total", "Times that a device's analysis failed."): (
        lambda h: h.analysis_errors_total
    ),
}
_FLEET: dict[_Family, Callable[[FleetHealth], _Reading]] = {
    _Family("fleet_workers", "Workers that hold a lease, as this one sees it."): lambda f: f.workers,
    _Family("fleet_partitions_owned", "Partitions that this worker owns."): lambda f: f.partitions_owned,
    _Family("fleet_partitions_unowned", "Partitions whose owner is not heard."): lambda f: (
        f.partitions_unowned
    ),
    _Family("fleet_lag_seconds", "How far this worker is behind the stream."): lambda f: f.lag_s,
}
_DEVICES = _Family("devices", "Devices that this process watches.")
_BUILD = _Family("build_info", "1 for the running version.", "version")


@cache
def _version() -> str:
    return version("patchwatch")


def _latency_lines(health: Health) -> Iterator[str]:
    name = "patchwatch_verdict_latency_seconds"
    yield f"# HELP {name} Time from a window's last sample to its verdict.\n# TYPE {name} histogram\n"
    buckets = dict(health.latency_buckets)
    count = buckets.setdefault(inf, max(buckets.values(), default=0))
    for bound_s, cumulative in buckets.items():
        yield f'{name}_bucket{{le="{_number(bound_s)}"}} {_number(cumulative)}\n'
    yield f"{name}_count {_number(count)}\n{name}_sum {_number(health.latency_sum_s)}\n"


def _lines(health: Health, devices: Sequence[DeviceStatus]) -> Iterator[Iterator[str]]:
    labelled = [(_label("device", device.device), device) for device in devices]
    for family, read in _WHILE_LIVE.items():
        yield family.lines((label, read(device)) for label, device in labelled if device.live)
    for family, read in _ALWAYS.items():
        yield family.lines((label, read(device)) for label, device in labelled)
    for family, read_health in _MONITOR.items():
        yield family.lines([("", read_health(health))])
    if fleet := health.fleet:
        yield from (family.lines([("", read(fleet))]) for family, read in _FLEET.items())
    yield _DEVICES.lines([("", len(devices))])
    yield _BUILD.lines([("", {_version(): 1})])
    yield _latency_lines(health)


def metric_families(view: MonitorView) -> Iterator[bytes]:
    """The body of `/metrics` in pieces, all of one moment, to be served as `CONTENT_TYPE`."""
    for lines in _lines(view.health(), view.own_devices()):
        yield "".join(lines).encode()
    yield generate_latest(ProcessCollector(registry=None))
