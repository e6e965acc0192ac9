"""Settings: flags first, then `STREAM_AGG_*` variables, then a TOML file, then the defaults."""

import logging
import os
import re
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from stream_agg.errors import StreamAggError
from stream_agg.events.limits import MAX_FUTURE_SECONDS
from stream_agg.events.mismatch import Mismatch
from stream_agg.inputs.topics.source import Source, check_sources
from stream_agg.kafka_properties import with_checked_properties
from stream_agg.methods import Method, create
from stream_agg.views import (
    EVERYONE,
    MAIN,
    NO_RECIPE,
    Recipe,
    ViewSettings,
    check_views,
    split_scope,
)

ENV_PREFIX = "STREAM_AGG_"
SECRETS = (
    "redis_url",
    "redis_password",
    "redis_sentinel_password",
    "sasl_password",
    "schema_registry_password",
    "http_token",
)
"""Each can also be read from the file that `NAME_file` names."""
MAX_SHARDS = 1024
_SINK_ROLE = "sink:"
_REGISTRY_URL = re.compile(r" *https?://[^\s/@?]+(/[^\s@?]*)? *")

Name = Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{1,200}\Z")]
Count = Annotated[int, Meta(ge=1)]
Positive = Annotated[float, Meta(gt=0, le=1e9)]
MethodSettings = dict[str, dict[str, Any]]

log = logging.getLogger(__name__)

_IN_THE_LOG = (
    *("method", "methods", "domains", "min_change", "training_window"),
    *("resolved_retention_days", "abandoned_retention_days", "max_forecasters", "max_domains"),
    *("min_forecasters", "views"),
)
"""The settings that can change a consensus, and so travel through the shards' logs."""


class DomainSettings(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """What one domain may override."""

    method: str | None = None
    training_window: Count | None = None
    min_forecasters: Count | None = None
    methods: MethodSettings = {}


class Sink(Struct, frozen=True, forbid_unknown_fields=True):
    """One `[[sinks]]` table."""

    topic: Name
    events: Literal["consensus", "scores"] = "consensus"
    format: Literal["json", "avro"] = "json"
    view: Name | None = None
    history: bool = False

    @property
    def role(self) -> str:
        """What `Settings.topic` knows the sink's topic by."""
        return f"{_SINK_ROLE}{self.topic}"


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    """All settings. `docs/reference/settings.md` describes each."""

    method: str = "auto"
    training_window: Count = 2000
    refit_seconds: Positive = 300
    refit_timeout_seconds: Positive = 120
    resolved_retention_days: Positive = 400
    abandoned_retention_days: Positive = 1100
    min_forecasters: Count = 1
    max_forecasters: Count = 10_000
    max_domains: Count = 1000
    min_change: Annotated[float, Meta(ge=0)] = 0
    max_future_seconds: Annotated[float, Meta(ge=0, le=1e12)] = MAX_FUTURE_SECONDS
    methods: MethodSettings = {}
    domains: dict[str, DomainSettings] = {}
    views: dict[str, ViewSettings] = {}

    broker: str = "127.0.0.1:9092"
    prefix: Name = "stream-agg"
    forecasts_topic: Name | None = None
    resolutions_topic: Name | None = None
    consensus_topic: Name | None = None
    views_topic: Name | None = None
    scores_topic: Name | None = None
    metrics_topic: Name | None = None
    dead_letters_topic: Name | None = None
    shards_topic: Name | None = None
    checkpoints_topic: Name | None = None
    pacing_topic: Name | None = None
    shards: Annotated[int, Meta(ge=1, le=MAX_SHARDS)] = 8
    partitions: Count = 4
    replication: Count | None = None
    shard_retention_days: Positive = 30
    checkpoint_seconds: Annotated[float, Meta(ge=0, le=1e9)] = 60
    tombstones: bool = False
    session_timeout_seconds: Annotated[float, Meta(ge=1, le=1800)] = 10
    connect_timeout_seconds: Positive = 10
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: str | None = None
    ssl_ca_file: str | None = None
    ssl_cert_file: str | None = None
    ssl_key_file: str | None = None
    msk_region: Name | None = None
    kafka: dict[str, Any] = {}

    sources: tuple[Source, ...] = ()
    sinks: tuple[Sink, ...] = ()
    schema_registry_url: str | None = None
    schema_registry_username: str | None = None
    schema_registry_password: str | None = None
    schema_registry_ca_file: str | None = None
    schema_registry_cert_file: str | None = None
    schema_registry_key_file: str | None = None
    schema_registry: dict[str, Any] = {}

    redis_url: str = "redis://127.0.0.1:6379/0"
    redis_password: str | None = None
    redis_cluster: bool = False
    redis_cluster_nodes: str | None = None
    redis_sentinels: str | None = None
    redis_sentinel_password: str | None = None
    redis_ca_file: str | None = None
    redis_cert_file: str | None = None
    redis_key_file: str | None = None

    http_host: str = "127.0.0.1"
    http_port: Annotated[int, Meta(ge=0, le=65535)] | None = None
    http_token: str | None = None
    http_anonymous: Literal["none", "consensus", "all"] | None = None
    stall_seconds: Positive = 120
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["json", "text"] = "json"

    def __repr__(self) -> str:
        """Show nothing that could be a secret."""
        return f"<Settings {self.prefix}>"

    def topic(self, name: str) -> str:
        """The actual name of a topic such as "dead-letters"."""
        if name.startswith(_SINK_ROLE):
            return name.removeprefix(_SINK_ROLE)
        return getattr(self, f"{name.replace('-', '_')}_topic") or f"{self.prefix}.{name}"

    def input_topics(self) -> list[str]:
        """In the order of reading: forecasts go before the resolutions that may end a question."""
        ending = {each.topic for each in self.sources if each.values.get("type") == "resolution"}
        sources = sorted(self.sources, key=lambda each: each.topic in ending)
        first, last = self.topic("forecasts"), self.topic("resolutions")
        return list(dict.fromkeys([first, *(each.topic for each in sources), last]))

    def sinks_of(self, events: str) -> list[Sink]:
        return [sink for sink in self.sinks if sink.events == events]

    def optional_roles(self) -> list[str]:
        """Those of the output topics that only some deployments have."""
        return ["views"] * bool(self.views) + [sink.role for sink in self.sinks]

    def method_for(self, scope: str) -> Method:
        """Of a domain or of one of its views. A view that is gone has one that learns nothing."""
        return self.recipe(*split_scope(scope)).method

    def require_methods(self) -> None:
        """Raise `StreamAggError` unless every method exists and takes its settings."""
        named = (domain for view in self.views.values() for domain in view.domains or ())
        for domain in {"", *self.domains, *named}:
            self.recipes(domain)

    def window_for(self, scope: str) -> int:
        override = self.domains.get(split_scope(scope)[0])
        return (override and override.training_window) or self.training_window

    def views_of(self, domain: str) -> list[str]:
        """Apart from the main consensus."""
        return list(self.recipes(domain))[1:] if self.views else []

    def require_view(self, name: str | None) -> str:
        """The view that a user asked for, or else `MAIN`."""
        if name is not None and name not in self.views:
            known = ", ".join(self.views) or "none; add a table [views.NAME]"
            raise StreamAggError(f"there is no view {name!r:.60}; the settings have {known}")
        return name or MAIN

    def recipe(self, domain: str, view: str = MAIN) -> Recipe:
        return self.recipes(domain).get(view, NO_RECIPE)

    def recipes(self, domain: str) -> dict[str, Recipe]:
        """How the main consensus is made, and then each view of the domain."""
        made: dict[str, dict[str, Recipe]] = self.__dict__.setdefault("made", {})
        if domain not in made:
            named = any(domain in (view.domains or ()) for view in self.views.values())
            if domain and not named and domain not in self.domains:
                return self.recipes("")
            views = {MAIN: EVERYONE, **dict(sorted(self.views.items()))}
            made[domain] = {
                name: self._recipe(name, view, self.domains.get(domain, DomainSettings()))
                for name, view in views.items()
                if view.domains is None or domain in view.domains
            }
        return made[domain]

    def _recipe(self, view_name: str, view: ViewSettings, domain: DomainSettings) -> Recipe:
        name = view.method or domain.method or self.method
        given = [each.methods.get(name, {}) for each in (self, domain, view)]
        quorum = view.min_forecasters or domain.min_forecasters or self.min_forecasters
        return Recipe.of(view_name, view, create(name, **given[0] | given[1] | given[2]), quorum)


TOPICS = ("forecasts", "resolutions", "consensus", "scores", "metrics", "dead-letters", "shards")
"""The topics that a worker cannot do without. It also uses "checkpoints", unless those are off."""
_TABLES = ("methods", "domains", "views", "kafka", "schema_registry", "sinks", "sources")
"""The settings that only the file can give."""
SCALAR_SETTINGS = (
    *(name for name in Settings.__struct_fields__ if name not in _TABLES),
    *(f"{name}_file" for name in SECRETS),
)


def load_settings(
    flags: Mapping[str, Any] | None = None, environ: Mapping[str, str] = os.environ
) -> Settings:
    """Merge and check the settings. The flag or variable `config` names the TOML file."""
    given = {name: value for name, value in (flags or {}).items() if value is not None}
    path = given.pop("config", None) or environ.get(f"{ENV_PREFIX}CONFIG")
    variables = {
        name: value for name in SCALAR_SETTINGS if (value := environ.get(ENV_PREFIX + name.upper()))
    }
    merged: dict[str, Any] = {}
    for layer in (_read_file(path) if path else {}, variables, given):
        merged |= _with_secrets(with_checked_properties(layer))
    check_sources(merged.get("sources", []))
    check_views(merged.get("views", {}))
    try:
        settings = msgspec.convert(merged, Settings, strict=False)
    except msgspec.ValidationError as error:
        raise StreamAggError(_explain(error, merged)) from None
    _check(settings)
    return settings


def _read_file(path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text("utf-8-sig"))
    except OSError as error:
        raise StreamAggError(f"cannot read the settings file {path}: {error.strerror}") from None
    except ValueError as error:
        raise StreamAggError(f"the settings file {path} is not TOML: {error}") from None


def _with_secrets(layer: dict[str, Any]) -> dict[str, Any]:
    layer = dict(layer)
    for name in SECRETS:
        if path := layer.pop(f"{name}_file", None):
            try:
                layer[name] = Path(str(path)).read_text("utf-8").strip()
            except (OSError, ValueError) as error:
                cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
                raise StreamAggError(f"{name}_file: cannot read {path}: {cause}") from None
            if not layer[name]:
                raise StreamAggError(f"{name}_file: {path} is empty")
    return layer


def _explain(error: msgspec.ValidationError, merged: dict[str, Any]) -> str:
    cause, path, _, unknown = mismatch = Mismatch.of(error)
    if unknown is not None:
        close = get_close_matches(unknown, SCALAR_SETTINGS, n=1)
        return f"there is no setting {unknown}" + (f"; did you mean {close[0]}?" if close else "")
    if path[:1] == ("sinks",):
        number, name = int(path[1]) + 1 if path[1:] else 1, path[2] if path[2:] else "sinks"
        return (
            f"wrong setting {name} in [[sinks]] number {number}: {cause}. A sink has a topic, "
            "events (consensus or scores), format (json or avro), view and history"
        )
    if len(path) != 1:
        return f"wrong setting: {error}"
    [name] = path
    described = msgspec.inspect.type_info(Settings.__annotations__[name])
    kind = getattr(getattr(described, "types", [described])[0], "values", None)
    if kind:
        cause = f"choose one of {', '.join(kind)}"
    elif mismatch.breaks_pattern:
        cause = "use up to 200 letters, digits, dots, underscores and hyphens"
    may_be_secret = name in (*SECRETS, *_TABLES, "schema_registry_url")
    shown = "" if may_be_secret else f" = {merged[name]!r}"
    return f"wrong setting {name}{shown} ({ENV_PREFIX}{name.upper()}): {cause}"


def _is_address(text: str) -> bool:
    match = re.fullmatch(r" *[^\s/@]+:([0-9]{1,5}) *", text)
    return bool(match and 0 < int(match[1]) < 2**16)


def _check_registry(settings: Settings) -> None:
    url = settings.schema_registry_url
    users = [f"source {each.topic}" for each in settings.sources if each.format != "json"]
    users += [f"sink {each.topic}" for each in settings.sinks if each.format != "json"]
    if users and not url:
        raise StreamAggError(f"the {users[0]} needs the setting schema_registry_url")
    if url is not None and not all(map(_REGISTRY_URL.fullmatch, url.split(","))):
        raise StreamAggError(
            "wrong setting schema_registry_url: give an http:// or https:// URL, or several with "
            "commas; credentials go in schema_registry_username and schema_registry_password"
        )
    if bool(settings.schema_registry_username) != bool(settings.schema_registry_password):
        raise StreamAggError("give both schema_registry_username and schema_registry_password")


def _check_sasl(settings: Settings) -> None:
    if settings.sasl_mechanism == "OAUTHBEARER":
        return
    if settings.msk_region:
        raise StreamAggError("msk_region needs sasl_mechanism=OAUTHBEARER")
    if "SASL" in settings.security_protocol and not (
        settings.sasl_username and settings.sasl_password
    ):
        raise StreamAggError(f"{settings.security_protocol} needs sasl_username and sasl_password")


def _check(settings: Settings) -> None:
    _check_registry(settings)
    sections = [each.methods for each in settings.domains.values()]
    for section in (settings.methods, *sections, *(x.methods for x in settings.views.values())):
        for name, values in section.items():
            create(name, **values)
    for sink in settings.sinks:
        if settings.require_view(sink.view) and sink.events != "consensus":
            raise StreamAggError(f"the sink {sink.topic} has a view, but scores have none")
        if sink.history and sink.events != "consensus":
            raise StreamAggError(f"the sink {sink.topic} has scores, which keep no history")
    settings.require_methods()
    for name in ("broker", "redis_cluster_nodes", "redis_sentinels"):
        addresses = getattr(settings, name)
        if addresses is not None and not all(map(_is_address, addresses.split(","))):
            raise StreamAggError(f"wrong setting {name}: give host:port, or several with commas")
    _check_sasl(settings)
    for name in Settings.__struct_fields__:
        path = getattr(settings, name)
        if name.endswith("_file") and path and not Path(path).is_file():
            raise StreamAggError(f"wrong setting {name}: there is no file {path}")
    # Both inputs may share a topic. Any other overlap would feed the worker its own output.
    others = map(settings.topic, (*TOPICS[2:], "checkpoints", "views", "pacing"))
    names = [*{settings.topic(name) for name in TOPICS[:2]}, *others]
    names += [*{each.topic for each in settings.sources}, *(sink.topic for sink in settings.sinks)]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise StreamAggError(f"wrong setting: the topic {min(repeated)} is given two roles")


def pack_settings(settings: Settings) -> bytes:
    """Those `_IN_THE_LOG`. Equal settings give equal bytes, however they were written."""
    given = {name: getattr(settings, name) for name in _IN_THE_LOG}
    checked = msgspec.convert(given, Settings)
    return msgspec.json.encode({name: getattr(checked, name) for name in given}, order="sorted")


@lru_cache(maxsize=8)
def unpack_settings(packed: bytes) -> Settings | None:
    """The settings, or None if they name a method that this process cannot run.

    Refusing them would leave a log unreadable for good once a method's package is removed.
    """
    try:
        settings = msgspec.json.decode(packed, type=Settings)
        settings.require_methods()
    except (StreamAggError, msgspec.ValidationError) as error:
        log.warning("the settings in the shard topic give way to this worker's own: %s", error)
        return None
    return settings


def with_settings_of(own: Settings, packed: bytes) -> Settings | None:
    """A process's settings with the packed ones in their place, if it can run on those."""
    if not (given := unpack_settings(packed)):
        return None
    return msgspec.structs.replace(own, **{name: getattr(given, name) for name in _IN_THE_LOG})
