"""Records as aiokafka's compiled parser gives them."""

from typing import Protocol

from aiokafka.consumer.fetcher import PartitionRecords


class Record(Protocol):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


def skip_record_copies() -> None:
    """Have this process's consumers return what the parser made, not a `ConsumerRecord` copy.

    The copy is built in Python and takes several percent of a busy worker. aiokafka has no option
    for this, so its minor version is pinned.
    """
    PartitionRecords._consumer_record = lambda _self, _partition, record: record
