"""Reading tables as people save them, with no knowledge of forecasts.

`loading` recognises the format. `delimited` or `workbook` reads the cells into a `grid` of text,
and the rows below its header become a `table`. Its columns are parsed by `numbers` and `periods`.
"""
