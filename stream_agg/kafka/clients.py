"""The settings of the two Kafka client libraries, from ours.

Faust consumes through aiokafka. Producing and administration use librdkafka, which batches,
compresses and retries in its own threads, outside the interpreter's lock.
"""

import logging
import ssl
from typing import Any

from stream_agg.errors import StreamAggError
from stream_agg.settings import Settings

CLIENT_ID = "stream-agg"
MAX_MESSAGE_BYTES = 8 * 2**20
"""The record limit of the topics that the worker creates. It also bounds the size of a model."""

QUIET = logging.Logger("librdkafka.quiet", logging.CRITICAL + 1)
"""At start-up and in commands, a failure is told once, in our words."""


def librdkafka_config(settings: Settings) -> dict[str, Any]:
    _require_protocol(settings)
    config: dict[str, Any] = {
        "bootstrap.servers": settings.broker,
        "client.id": CLIENT_ID,
        "security.protocol": settings.security_protocol,
        "ssl.ca.location": settings.ssl_ca_file,
        "ssl.certificate.location": settings.ssl_cert_file,
        "ssl.key.location": settings.ssl_key_file,
        "reconnect.backoff.max.ms": 2000,
        "enable.metrics.push": False,
        "logger": logging.getLogger("librdkafka"),
    }
    if settings.security_protocol.startswith("SASL"):
        config["sasl.mechanism"] = settings.sasl_mechanism
        config["sasl.username"] = settings.sasl_username
        config["sasl.password"] = settings.sasl_password
    return {name: value for name, value in config.items() if value is not None}


def aiokafka_config(settings: Settings) -> dict[str, Any]:
    context = None
    if settings.security_protocol.endswith("SSL"):
        try:
            context = ssl.create_default_context(cafile=settings.ssl_ca_file)
            if settings.ssl_cert_file:
                # Without a password given, OpenSSL would prompt for that of an encrypted key.
                context.load_cert_chain(settings.ssl_cert_file, settings.ssl_key_file, password="")
        except OSError as error:
            raise StreamAggError(
                f"cannot load the TLS files for Kafka: {error}. ssl_ca_file, ssl_cert_file and "
                "ssl_key_file must be PEM, and the key unencrypted"
            ) from None
    return {
        "bootstrap_servers": [address.strip() for address in settings.broker.split(",")],
        "client_id": CLIENT_ID,
        "security_protocol": settings.security_protocol,
        "ssl_context": context,
        "sasl_mechanism": settings.sasl_mechanism,
        "sasl_plain_username": settings.sasl_username,
        "sasl_plain_password": settings.sasl_password,
    }


def _require_protocol(settings: Settings) -> None:
    """Someone who gives a certificate or a password does not mean to go without it."""
    protocol = settings.security_protocol
    for name, needed in (
        ("ssl_ca_file", "SSL"),
        ("ssl_cert_file", "SSL"),
        ("sasl_password", "SASL"),
    ):
        if getattr(settings, name) and needed not in protocol:
            raise StreamAggError(
                f"{name} is set, but security_protocol is {protocol}; choose one with {needed}"
            )
