"""From settings to an MQTT client: address, login and TLS."""

import ssl
from typing import Any, NoReturn

import aiomqtt

from drivers.errors import ConfigError
from drivers.settings.mqtt import BrokerSettings, MqttSettings, MqttTlsSettings


def make_client(settings: BrokerSettings, identifier: str | None = None) -> aiomqtt.Client:
    """A client that connects on `async with`."""
    return aiomqtt.Client(identifier=identifier, **client_options(settings))


def client_options(settings: BrokerSettings) -> dict[str, Any]:
    return {
        "hostname": {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host),
        "port": settings.port,
        "username": settings.username,
        "password": settings.password.get_secret_value() if settings.password else None,
        "tls_context": tls_context(settings, ssl.Purpose.SERVER_AUTH),
    }


def tls_context(settings: BrokerSettings, purpose: ssl.Purpose) -> ssl.SSLContext | None:
    """For a client (`SERVER_AUTH`) or the embedded broker (`CLIENT_AUTH`). None for a plain URL."""
    if not settings.uses_tls:
        return None
    tls = settings.tls or MqttTlsSettings()
    try:
        context = ssl.create_default_context(purpose, cafile=tls.ca_file)
    except OSError as error:
        raise ConfigError(f"tls.ca_file {tls.ca_file} is no PEM certificate: {error.strerror}") from None
    if tls.cert_file:
        try:
            context.load_cert_chain(tls.cert_file, tls.key_file, _refuse_passphrase)
        except OSError as error:
            raise ConfigError(
                f"tls.cert_file {tls.cert_file} and tls.key_file {tls.key_file} are not "
                f"a PEM certificate and its key: {error.strerror}"
            ) from None
    if purpose is ssl.Purpose.CLIENT_AUTH:
        context.verify_mode = ssl.CERT_REQUIRED if tls.ca_file else ssl.CERT_NONE
    elif isinstance(settings, MqttSettings) and settings.embedded:
        # The monitor reaches its own broker by an address that the certificate need not name.
        context = ssl.create_default_context(purpose, cafile=tls.cert_file)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.check_hostname = False
        context.load_cert_chain(str(tls.cert_file), tls.key_file)
    return context


def _refuse_passphrase() -> NoReturn:
    # OpenSSL would otherwise ask at the terminal, and a service would hang.
    raise ConfigError("tls.key_file is encrypted: remove its passphrase with `openssl pkey`")
