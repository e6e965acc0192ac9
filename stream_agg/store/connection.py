"""A client for one Redis server, a Sentinel-managed one or a cluster."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import NoPermissionError, RedisClusterException
from redis.retry import Retry

from stream_agg.errors import StreamAggError
from stream_agg.settings import Settings
from stream_agg.store.failover import Address, cluster_client, sentinel_client

Client = Any
"""redis-py's three clients have the same commands, but no common type that says so."""

UNAVAILABLE = (redis.RedisError, RedisClusterException)
"""Redis is away, loading, read-only or full. Slow down and try again: nothing is lost."""

_COMMAND_TIMEOUT = 10
_DEFAULT_PORT = 6379


def connect(settings: Settings) -> Client:
    """Connect and check that Redis answers."""
    options = _url_options(settings)
    try:
        client = _client(settings, options)
        client.ping()
    except TypeError:
        raise StreamAggError("wrong setting redis_url: an option after ? is not known") from None
    except UNAVAILABLE as error:
        raise _unusable(settings, error) from None
    return client


@contextmanager
def connected(settings: Settings) -> Iterator[Client]:
    """A client for a command, which unlike a worker gives up when Redis fails."""
    with giving_up_on_redis(settings), closing(connect(settings)) as client:
        yield client


@contextmanager
def giving_up_on_redis(settings: Settings) -> Iterator[None]:
    """Turn any failure of Redis inside the block into an error for the user."""
    try:
        yield
    except UNAVAILABLE as error:
        raise _unusable(settings, error) from None


def require_no_eviction(client: Client, settings: Settings) -> bool:
    """Refuse a Redis that may evict state. Return False if it does not tell its policy.

    The `volatile-*` policies evict only keys that expire, which no state does. Managed servers
    often block CONFIG, so INFO is asked.
    """
    try:
        if _is_cluster(settings):
            reports = [client.info("memory", target_nodes=node) for node in client.get_primaries()]
        else:
            reports = [client.info("memory")]
    except redis.ResponseError:
        return False
    policies = {report.get("maxmemory_policy", "") for report in reports}
    for policy in policies:
        if policy.startswith("allkeys"):
            raise StreamAggError(
                f"Redis at {location(settings)} has maxmemory-policy {policy}, under which it "
                "drops state when it is full; set that to noeviction or to a volatile-* policy"
            )
    return all(policies)


def location(settings: Settings) -> str:
    """Which Redis the settings name, for messages. It holds no secret."""
    servers = settings.redis_sentinels or settings.redis_cluster_nodes or _url_address(settings)
    database = _url_options(settings).get("db")
    return f"{servers}, database {database}" if database else servers


def _url_address(settings: Settings) -> str:
    url = urlsplit(settings.redis_url)
    return url.netloc.rpartition("@")[2] or url.path


def _unusable(settings: Settings, error: Exception) -> StreamAggError:
    cause = str(error).rstrip(".")
    if isinstance(error.__cause__ or error, redis.AuthenticationError):
        advice = "Check the user and password in redis_url, or redis_password"
    elif isinstance(error, NoPermissionError):
        advice = "docs/reference/security.md lists what the Redis user needs"
    elif isinstance(error, redis.OutOfMemoryError):
        advice = "Raise its maxmemory"
    elif "SSL" in cause:
        advice = "Check redis_ca_file, redis_cert_file and redis_key_file"
    elif settings.redis_cluster_nodes:
        advice = "Check that the cluster runs, and the setting redis_cluster_nodes"
    else:
        advice = "Check that it runs, and the setting redis_url (STREAM_AGG_REDIS_URL)"
    return StreamAggError(f"cannot use Redis at {location(settings)}: {cause}. {advice}")


def _url_options(settings: Settings) -> dict[str, Any]:
    """No error here quotes the URL: in a malformed one, any part may be the password."""
    try:
        url = urlsplit(settings.redis_url)
        options: dict[str, Any] = parse_url(settings.redis_url)  # type: ignore[no-untyped-call]
        is_whole = url.scheme == "unix" or (url.hostname and re.fullmatch(r"/?\d*", url.path))
        if not is_whole or "@" in url.path + url.query + url.fragment:
            raise ValueError
    except ValueError:
        raise StreamAggError(
            "wrong setting redis_url: give redis://host:port/db, rediss://… or unix://…; "
            "percent-encode a password in it, or use redis_password"
        ) from None
    for name in ("redis_cluster", "redis_cluster_nodes"):
        if getattr(settings, name) and (settings.redis_sentinels or options.get("db")):
            raise StreamAggError(
                f"wrong setting {name}: a cluster has no sentinels and only database 0"
            )
    if url.scheme == "unix" and (settings.redis_sentinels or _is_cluster(settings)):
        raise StreamAggError(
            "wrong setting redis_url: Sentinel and Cluster need redis:// or rediss://, not unix://"
        )
    if url.scheme != "rediss" and (settings.redis_ca_file or settings.redis_cert_file):
        raise StreamAggError("TLS files are set for Redis, so redis_url must start with rediss://")
    return options


def _is_cluster(settings: Settings) -> bool:
    return settings.redis_cluster or bool(settings.redis_cluster_nodes)


def _client(settings: Settings, url_options: dict[str, Any]) -> Client:
    options = _client_options(settings, url_options)
    if not (settings.redis_sentinels or _is_cluster(settings)):
        return redis.Redis(**options)
    host, port = options.pop("host"), options.pop("port", _DEFAULT_PORT)
    if settings.redis_sentinels:
        # The URL's host is the name under which the sentinels know the master. Its case matters.
        name = _url_address(settings).partition(":")[0]
        sentinels = _addresses(settings.redis_sentinels)
        return sentinel_client(sentinels, name, settings.redis_sentinel_password, options)
    options.pop("db", None)
    nodes = settings.redis_cluster_nodes
    return cluster_client(_addresses(nodes) if nodes else [(host, port)], options)


def _client_options(settings: Settings, url_options: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `redis.Redis`. Those in the URL override the defaults."""
    defaults: dict[str, Any] = {
        "socket_timeout": _COMMAND_TIMEOUT,
        "socket_connect_timeout": min(settings.connect_timeout_seconds, 3),
        # One more try replaces a connection that was closed or whose master was replaced. After a
        # timeout it would only double the wait. Callers handle real outages.
        "retry": Retry(NoBackoff(), 1, supported_errors=(redis.ConnectionError,)),
        "protocol": 2,
    }
    options = dict(url_options)
    if options.pop("connection_class", None) is redis.SSLConnection:
        defaults |= {
            "ssl": True,
            "ssl_check_hostname": True,
            "ssl_ca_certs": settings.redis_ca_file,
            "ssl_certfile": settings.redis_cert_file,
            "ssl_keyfile": settings.redis_key_file,
        }
    if settings.redis_password:
        options["password"] = settings.redis_password
    if "path" in options:
        options["unix_socket_path"] = options.pop("path")
    return defaults | options


def _addresses(text: str) -> list[Address]:
    """The hosts and ports of a setting such as `a:26379, [::1]:26379`."""
    pairs = (each.strip().rpartition(":") for each in text.split(","))
    return [(host.strip("[]"), int(port)) for host, _, port in pairs]
