"""The consensus as Parquet, with the columns and types of a data frame's."""

from collections.abc import Iterable
from itertools import chain, islice
from pathlib import Path

import narwhals.stable.v2 as nw
import pyarrow.parquet

from stream_agg.atomic import writing
from stream_agg.events.output import ConsensusEvent
from stream_agg.outputs.frames import rows_table
from stream_agg.outputs.rows import consensus_rows

_GROUP_ROWS = 20_000
"""So many rows are in memory together."""


def write_parquet(events: Iterable[ConsensusEvent], path: Path) -> None:
    rows, arrow = chain.from_iterable(map(consensus_rows, events)), nw.Implementation.PYARROW
    schema = rows_table([], arrow).schema
    with writing(path) as file, pyarrow.parquet.ParquetWriter(file, schema) as writer:
        while group := list(islice(rows, _GROUP_ROWS)):
            writer.write_table(rows_table(group, arrow))
