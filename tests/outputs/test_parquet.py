import pyarrow.csv
import pyarrow.parquet

import stream_agg
from stream_agg.outputs import parquet

TABLE = """question,forecaster,time,option,probability,outcome
=b,ada,2025-01-01,x,0.5,
=b,ada,2025-01-01,y,0.5,
c,ada,2025-01-02,x,0.25,z
c,ada,2025-01-02,y,0.25,z
c,ada,2025-01-02,z,0.5,z
"""


def test_the_file_is_the_data_frame_though_a_group_has_only_nulls_in_a_column(desk, monkeypatch):
    monkeypatch.setattr(parquet, "_GROUP_ROWS", 2)
    desk.write("t.csv", TABLE)
    assert desk.run("replay t.csv --method mean --parquet out.parquet") == []
    frame = stream_agg.consensus(pyarrow.csv.read_csv("t.csv"), method="mean")
    written = pyarrow.parquet.ParquetFile("out.parquet")
    assert (written.num_row_groups, written.read()) == (3, frame)
    assert frame["outcome"].to_pylist() == [None, None, 0, 0, 1]
