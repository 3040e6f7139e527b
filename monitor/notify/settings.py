"""The `notify` section of the configuration."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from drivers.section import Section
from drivers.transports.mqtt.settings import BrokerSettings
from monitor.alarms.kinds import ALARM_KINDS
from monitor.model.events import AlarmKind

_NTFY_TOPIC = re.compile(r"[A-Za-z0-9_-]{1,64}")


def _is_http_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _check_address(url: SecretStr) -> SecretStr:
    if not _is_http_address(url.get_secret_value()):
        raise ValueError("must be an address such as https://example.org/alarms")
    return url


def _check_token(token: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]+", token.get_secret_value()):
        raise ValueError("must be ASCII characters without spaces or line breaks")
    return token


def _check_one_login(url: SecretStr, token: SecretStr | None) -> None:
    if token and "@" in urlsplit(url.get_secret_value()).netloc:
        raise ValueError("a login in the url and a token both need the Authorization header: keep one")


_Token = Annotated[SecretStr, AfterValidator(_check_token)]


class MqttNotifySettings(Section):
    enabled: bool = True
    """Publish alarms on `patchwatch/<device>/alarm`, at QoS 1 and not retained."""
    broker: BrokerSettings | None = None
    """By default, that of the first MQTT source, or a fleet's MQTT port."""


class WebhookSettings(Section):
    url: SecretStr
    """Each message is POSTed here. It is never logged, as it often holds a credential."""
    token: _Token | None = None
    """Sent as `Authorization: Bearer`."""
    ca_file: Path | None = None
    """Signs the receiver's certificate, in place of the system's authorities."""
    timeout_s: float = Field(5.0, gt=0, le=60)
    """The time allowed for one attempt."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        return _check_address(url)

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        _check_one_login(self.url, self.token)
        return self


class DestinationSettings(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)  # a team may be called 2

    type: Literal["webhook", "ntfy", "apprise"]
    """How it is reached."""
    url: SecretStr
    """The address of a webhook or of an ntfy topic, or an Apprise URL. It is never logged."""
    name: str | None = None
    """For the dashboard, the log and the metrics. By default its type and its place in the list: `ntfy-2`."""
    teams: tuple[str, ...] | None = None
    """It gets only the alarms of these teams. By default it gets everyone's."""
    kinds: tuple[AlarmKind, ...] | None = None
    """It gets these alarms. By default, those of `notify.kinds`."""
    after_s: float = Field(0.0, ge=0)
    """It gets an alarm only once that has been unacknowledged for this long."""
    token: _Token | None = None
    """Sent to a webhook or to ntfy as `Authorization: Bearer`."""
    ca_file: Path | None = None
    """Signs the certificate of a webhook or of ntfy, in place of the system's authorities."""
    timeout_s: float = Field(5.0, gt=0, le=60)
    """The time allowed for one attempt."""

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"\w[\w .-]{0,39}", name):
            raise ValueError("must be 1-40 letters, digits, spaces, points and dashes")
        return name

    @field_validator("teams", "kinds")
    @classmethod
    def _check_not_empty(cls, chosen: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if chosen == ():
            raise ValueError("an empty list would let no alarm through: name some, or leave the key out")
        return chosen

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr, info: ValidationInfo) -> SecretStr:
        kind, address = info.data.get("type"), url.get_secret_value()
        if kind == "webhook":
            _check_address(url)
        elif kind == "ntfy" and not (
            _is_http_address(address) and _NTFY_TOPIC.fullmatch(urlsplit(address).path.rpartition("/")[2])
        ):
            raise ValueError("must be the address of a topic, such as http://192.168.1.5:2586/alarms")
        return url

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if self.type == "apprise" and (self.token or self.ca_file):
            raise ValueError("Apprise takes all that it needs from the url: remove token and ca_file")
        _check_one_login(self.url, self.token)
        return self


class NotifySettings(Section):
    mqtt: MqttNotifySettings = MqttNotifySettings()
    webhook: WebhookSettings | None = None
    destinations: tuple[DestinationSettings, ...] = ()
    kinds: tuple[AlarmKind, ...] = ALARM_KINDS
    """The alarms to send, unless a destination names its own. The default is all of them."""
    repeat_every_s: float = Field(60.0, ge=0)
    """An emergency is sent again this often until it is acknowledged or over. 0 turns that off."""
    monitor_url: str | None = None
    """Where phones reach this monitor, for ntfy's Acknowledge button. By default `http.host` and its port."""
    queue_size: int = Field(2000, ge=1, le=100_000)
    """The messages that may wait for each destination."""
    retry_for_s: float = Field(3600.0, ge=0)
    """A message that still fails after this long is dropped."""

    @property
    def named_destinations(self) -> dict[str, DestinationSettings]:
        return {each.name or f"{each.type}-{n}": each for n, each in enumerate(self.destinations, 1)}

    @field_validator("monitor_url")
    @classmethod
    def _check_monitor_url(cls, url: str | None) -> str | None:
        if url is not None and (not _is_http_address(url) or re.search(r"[@?#\s]", url)):
            raise ValueError("must be an address such as http://192.168.1.5:9180, without a login or a query")
        return url

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        taken = {"mqtt", "webhook"} if self.webhook else {"mqtt"}
        if len(self.named_destinations.keys() - taken) < len(self.destinations):
            raise ValueError(f"give each destination a name of its own, and not {' or '.join(sorted(taken))}")
        return self
