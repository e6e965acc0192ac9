"""The settings that can change a consensus, packed to travel through the shards' logs."""

import logging
from functools import lru_cache

import msgspec

from stream_agg.errors import StreamAggError
from stream_agg.settings import Settings

log = logging.getLogger(__name__)

_IN_THE_LOG = (
    *("method", "methods", "domains", "min_change", "training_window"),
    *("resolved_retention_days", "abandoned_retention_days", "max_forecasters", "max_domains"),
)


def pack_settings(settings: Settings) -> bytes:
    """Equal settings give equal bytes, however they were written."""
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
        for domain in ("", *settings.domains):
            settings.method_for(domain)
    except (StreamAggError, msgspec.ValidationError) as error:
        log.warning("the settings in the shard topic give way to this worker's own: %s", error)
        return None
    return settings


def is_same_method(one: Settings, other: Settings, domain: str) -> bool:
    """Whether both give a domain the same method, with the same settings of its own."""
    first, second = one.method_for(domain), other.method_for(domain)
    values = msgspec.structs.astuple
    return first.name == second.name and repr(values(first)) == repr(values(second))
