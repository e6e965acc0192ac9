"""Reading events from files, and writing the consensus to files.

Start with `reading`, which recognises a file's format. `lines` reads JSON. `tables` reads CSV,
workbooks and Parquet as columns of ids, numbers and dates, from which `surveys` (any table of
forecasts) and `hubs` (a hubverse folder) make events. `spreadsheet` and `hubs.export` write the
consensus.
"""
