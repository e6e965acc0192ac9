"""The limits on the size of files. JSON Lines are streamed, so only each line is limited."""

MAX_FILE_BYTES = 256 * 2**20
"""The limit on anything that must be read whole, after unpacking."""
MAX_ROW_BYTES = 1_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 30_000_000
MAX_HORIZON = 10_000
HEADER_ROWS = 50
"""The header is looked for in this many rows."""
