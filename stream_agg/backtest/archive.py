"""Reading a file's events with the engine, so that a backtest judges them as a worker would."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from stream_agg.backtest.history import DomainHistory
from stream_agg.engine import packets
from stream_agg.engine.applying import follow
from stream_agg.engine.consensus import recompute
from stream_agg.engine.log import Packet
from stream_agg.engine.question import QuestionState
from stream_agg.engine.replay import moments
from stream_agg.engine.reporting import DomainReport
from stream_agg.engine.shard import Shard
from stream_agg.engine.track_records import BY_FORECASTER
from stream_agg.events.batch import EventBatch
from stream_agg.events.kinds import Kind
from stream_agg.events.output import ScoreEvent
from stream_agg.events.rejection import Rejection
from stream_agg.methods.pools import Mean
from stream_agg.settings import Settings


class EventArchive:
    """All the events of a backtest. Exhaust `read` for every file, and then call `histories`.

    Events may come in any order, because no consensus is computed until all have been read.
    """

    def __init__(self, settings: Settings) -> None:
        self._shard = Shard(
            replace(settings, method=Mean.name, domains={}, views={}, min_forecasters=1)
        )
        self.exclusions = 0
        """How many exclusions were passed over, as a backtest excludes nobody."""

    def read(self, topic: str, batches: Iterable[EventBatch]) -> Iterator[Rejection]:
        """Add a file's events, and yield those that are rejected."""
        for item in moments(topic, batches):
            if isinstance(item, Packet):
                packets.apply(self._shard, item, self._shard.version + 1)
                yield from self._shard.take_changes().rejections
            elif isinstance(item, Rejection):
                yield item
            else:
                self.exclusions += item.excluded is not None
                follow(self._shard, replace(item, excluded=None), self._shard.version + 1)

    def histories(self) -> list[DomainHistory]:
        """A history for each domain and kind that has a resolved question."""
        recompute([self._shard])
        self._shard.take_changes()
        groups: defaultdict[tuple[str, Kind], list[QuestionState]] = defaultdict(list)
        for state in self._shard.states.values():
            if state.kind and state.forecasts:
                groups[state.domain, state.kind].append(state)
        histories = (DomainHistory(*key, states) for key, states in sorted(groups.items()))
        return [history for history in histories if history.cases]

    def ranking(self, history: DomainHistory) -> list[ScoreEvent]:
        """The final `score` events of the history's domain and kind, in a leaderboard's order."""
        domain, kind, shard = history.domain, history.kind, self._shard
        tables = {(kind, x): shard.track_records(domain, kind, x) for x in BY_FORECASTER}
        recipes, summaries = shard.settings.recipes(domain), [shard.summaries[domain]]
        return DomainReport(domain, recipes, summaries, tables, {}).leaderboard("rating").scores
