"""The limits on input, which `docs/reference/events.md` states.

An event past a limit on size or number is refused with the reason `limit`.
"""

MAX_RECORD_BYTES = 1_000_000
MAX_EVENT_BYTES = 65_536
MAX_SAMPLES_EVENT_BYTES = 262_144
"""For an event with `samples`: room for `MAX_SAMPLES` numbers with all their digits."""
MAX_ELEMENT_KEY_BYTES = 256
"""So much of its record's key is kept for the dead letter of an array's element."""
SCRAP_BYTES, MAX_SCRAP_LETTERS = 32, 100
"""No event is shorter. Once an array has that many letters, its shorter elements share one."""
MAX_NESTING = 32
MAX_ID_LENGTH = 256
MAX_OPTIONS = 100
MAX_TAGS = 32
MAX_TITLE_LENGTH = 1000
MAX_RATIONALE_LENGTH = 4000
MAX_ROUNDS = 100
"""The most values of `reveals` that one question may be given."""
MAX_WEIGHT = 1e12
MAX_LEVELS = 128
MAX_POINTS = 1000
"""The most points of a `cdf`, and the most `thresholds`."""
MAX_SAMPLES = 10_000
KEPT_SAMPLES = 1000
"""More draws are thinned to this many, which moves no probability by more than 0.0005."""
MAX_MAGNITUDE = 1e100
"""The largest size of a number. It leaves room to square and sum values without overflow."""

MAX_FUTURE_SECONDS = 86_400
"""The default of `max_future_seconds`: enough for a wrong time zone or a drifting clock."""

CLOCK_TOLERANCE_SECONDS = 60
"""An event that is dated more than this after its arrival is a sign of a wrong clock."""

OPTION_SUM_TOLERANCE = 0.025
"""How far from 1 a choice's probabilities may sum: enough for rounding to whole percents."""
