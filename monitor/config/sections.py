"""The keys of the configuration. Sources, HTTP and notifications bring their own sections."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from drivers.chunk import DEVICE_NAME
from drivers.section import Section
from drivers.transports.ble.settings import BleSettings
from drivers.transports.mqtt.settings import MqttSettings
from drivers.transports.nats.settings import NatsSettings
from drivers.transports.replay.settings import ReplaySettings
from drivers.transports.serial.settings import SerialSettings
from monitor.analysis.settings import EXERTION_LIMITS, AlarmLimits, AnalysisSettings, WindowSettings
from monitor.notify.settings import NotifySettings
from monitor.web.settings import HttpSettings

SourceSettings = Annotated[
    MqttSettings | SerialSettings | BleSettings | ReplaySettings | NatsSettings, Field(discriminator="type")
]


class DeviceSettings(Section):
    """What differs for single devices, each under its name. Limits that a device leaves out come from the
    top-level `alarms`, unless it has another `profile`, which then brings its own defaults.

    A device with a source of its own is always expected. It is given 15 s to be found and 60 s to begin
    streaming.
    """

    alarms: AlarmLimits = AlarmLimits()
    """Limits for this device alone."""
    expected: bool = False
    """Show the device from the start, and raise `no_data` even if it never sends."""


class SessionSettings(Section):
    idle_timeout_s: float = Field(default=300.0, ge=1)
    """The silence after which a session is ended and graded."""
    forget_after_s: float = Field(default=86400.0, ge=1)
    """The silence after which a device leaves, unless it has a named wearer or an open emergency."""
    retention_days: float | None = Field(default=None, gt=0)
    """Delete sessions this long after their last data. Without it, nothing is deleted."""


class Limits(Section):
    devices: int = Field(default=2000, ge=1)
    """The most devices watched at once. One that has idled out makes room for a newcomer."""
    store_buffer_mb: float = Field(default=256.0, ge=1)
    """The compressed data that may wait in memory while the disk fails."""
    analysis_workers: int | None = Field(default=None, ge=1)
    """The most analysis processes, by default one a core (in a fleet, one). One starts per 64 devices."""


class Config(Section):
    data_dir: Path = Path("patchwatch-data")
    """Where sessions are stored. Only one monitor may use a directory."""
    model_dir: Path | None = None
    """Models from `patchwatch train`. One that is missing there is taken from the package."""
    artefact_rule: Literal["adaptive", "percentile"] = "adaptive"
    """How artefacts are chosen: by a fitted cut, or as the lowest 5 % of segments, as in the paper."""
    http: HttpSettings = HttpSettings()
    window: WindowSettings = WindowSettings()
    alarms: AlarmLimits = AlarmLimits()
    devices: dict[str, DeviceSettings] = Field(default_factory=dict)
    sources: tuple[SourceSettings, ...] = (
        MqttSettings(type="mqtt", url="mqtt://127.0.0.1:1883", embedded=True),
    )
    """A list, in which each source names its `type`. The default is the embedded MQTT broker."""
    notify: NotifySettings = NotifySettings()
    sessions: SessionSettings = SessionSettings()
    limits: Limits = Limits()

    def alarm_limits(self, device: str) -> AlarmLimits:
        own = self.devices.get(device)
        return own.alarms if own and "alarms" in own.model_fields_set else self.alarms

    def analysis(self, device: str, window_phase_s: int = 0) -> AnalysisSettings:
        return AnalysisSettings(
            window=self.window,
            alarms=self.alarm_limits(device),
            model_dir=self.model_dir,
            artefact_rule=self.artefact_rule,
            window_phase_s=window_phase_s,
        )

    @property
    def linked_devices(self) -> list[str]:
        """Those that have a source to themselves."""
        return [name for source in self.sources if (name := getattr(source, "device", None))]

    @model_validator(mode="before")
    @classmethod
    def _inherit_alarm_limits(cls, values: Any) -> Any:
        if not isinstance(values, dict) or not isinstance(devices := values.get("devices"), dict):
            return values
        shared = values.get("alarms", {})
        return {**values, "devices": {name: _inheriting(own, shared) for name, own in devices.items()}}

    @field_validator("devices")
    @classmethod
    def _check_names(cls, devices: dict[str, DeviceSettings]) -> dict[str, DeviceSettings]:
        for name in devices:
            if not DEVICE_NAME.fullmatch(name):
                raise ValueError(f"{name!r} is not a device name: use 1-64 of A-Z, a-z, 0-9, _ and -")
        return devices

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        for name, count in Counter(self.linked_devices).items():
            if count > 1:
                raise ValueError(f"{count} sources are for device {name}: give each its own `device`")
        if len(self.sources) > 1 and any(source.type == "nats" for source in self.sources):
            raise ValueError(
                "a nats source must be the only source: run the others in a monitor of their own"
            )
        return self


def _inheriting(device: Any, shared: Any) -> Any:
    if not (isinstance(device, dict) and isinstance(shared, dict) and isinstance(device.get("alarms"), dict)):
        return device
    if device["alarms"].get("profile") not in (None, shared.get("profile", "rest")):
        # A device's own profile says more about its wearer than a limit meant for everyone.
        shared = {key: value for key, value in shared.items() if key not in EXERTION_LIMITS}
    return {**device, "alarms": {**shared, **device["alarms"]}}
