"""The version of everything stored: Redis state, the shard topic and backups."""

from stream_agg.errors import StreamAggError

FORMAT = 1


def require_known(version: int, what: str) -> None:
    if version > FORMAT:
        raise StreamAggError(
            f"{what} has format version {version}, and this stream-agg reads up to {FORMAT}; "
            "upgrade it"
        )
