"""The corrections that `season_days` adds, for series that repeat a pattern such as an epidemic's.

`history` keeps a few numbers of each question long after it has left the training window, and
`profile` sums them up for each time of the season. `acceleration` finds whether the domain's series
are all turning up or down just now. Both measure change on the scale of `growth`. `season` puts
them together.
"""

from stream_agg.methods.auto.numbers.seasons.history import SeasonHistory
from stream_agg.methods.auto.numbers.seasons.season import Season, learn_season

__all__ = ["Season", "SeasonHistory", "learn_season"]
