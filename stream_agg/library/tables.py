"""What `replay`, `backtest` and `leaderboard` do for a file, for a data frame."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from difflib import get_close_matches
from operator import index
from typing import Any, TypeVar, overload

import narwhals.stable.v2 as nw
from narwhals.typing import IntoDataFrame

from stream_agg.backtest import comparison
from stream_agg.backtest.archive import EventArchive
from stream_agg.backtest.results import KindResult, MethodResult, Ratio
from stream_agg.engine.leaderboard import Selection, chosen_domains, require_order
from stream_agg.engine.replay import Replay
from stream_agg.engine.shard import Key
from stream_agg.errors import StreamAggError, StreamAggWarning
from stream_agg.events.output import ConsensusEvent
from stream_agg.events.rejection import Rejection
from stream_agg.inputs.files import Input, Source
from stream_agg.inputs.load.arrow import arrow_grid, pandas_grid
from stream_agg.inputs.load.grid import Grid
from stream_agg.inputs.messages import InputError, Message, Offer, Weight
from stream_agg.inputs.options import FIELDS, ReadOptions, several
from stream_agg.library.encoding import plain_settings
from stream_agg.methods import create
from stream_agg.outputs.frames import consensus_table, leaderboard_table, typed_table
from stream_agg.settings import SCALAR_SETTINGS, Settings, load_settings

log = logging.getLogger(__name__)

Frame = TypeVar("Frame", bound=IntoDataFrame)
Methods = Sequence[str] | Mapping[str, Mapping[str, Any]]

_FRAME, _OUTCOMES = "frame", "outcomes"
_SETTINGS = {"config", *SCALAR_SETTINGS, *Settings.__struct_fields__}
_REJECTIONS_SHOWN = 10


@overload
def consensus(
    frame: Frame, method: str | None = None, *, view: str | None = None, **options: Any
) -> Frame: ...
@overload
def consensus(
    frame: object, method: str | None = None, *, view: str | None = None, **options: Any
) -> Any: ...
def consensus(
    frame: Any, method: str | None = None, *, view: str | None = None, **options: Any
) -> Any:
    """Each question's final consensus, as a table of the same library as `frame`.

    `frame` is a pandas, Polars or Arrow table, which is read as `stream-agg replay` reads a file.
    `options` are that command's file flags and settings, and `outcomes` may be a second frame. The
    default method is "auto", and `view` names one of the `views` to give in place of the main
    consensus. A table that cannot be read raises `StreamAggError`, and an invalid forecast is left
    out with a `StreamAggWarning`.
    """
    final: dict[Key, ConsensusEvent] = {}
    with _Call(frame, options | {"method": method}).reading() as (call, source):
        view = call.settings.require_view(view)
        for changes in Replay(call.settings).run(source.topic, source.batches, "last"):
            final |= {(each.domain, each.question): each for each in changes.consensus_in(view)}
            call.rejections += changes.rejections
    return consensus_table([final[key] for key in sorted(final)], call.backend)


@overload
def compare(
    frame: Frame, methods: Methods = (), *, refits: int | None = None, seed: int = 0, **options: Any
) -> Frame: ...
@overload
def compare(
    frame: object,
    methods: Methods = (),
    *,
    refits: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Any: ...
def compare(
    frame: Any, methods: Methods = (), *, refits: int | None = None, seed: int = 0, **options: Any
) -> Any:
    """The table of `stream-agg backtest`: each method's scores out of sample, the best first.

    `methods` names those to compare with the mean and the median, or maps each to its settings. The
    default is all that serve the questions. `refits` limits a method's refits in a domain, and
    `seed` is that of the bootstrap. `frame` and `options` are as for `consensus`. The first row may
    be first by luck: use the one that is `recommended`, whose `recommendation` says why.
    """
    if isinstance(methods, Mapping):
        options["methods"] = methods
    given = several(methods) + several(options.pop("method", None))
    names = [create(name).name for name in given]
    if index(seed) < 0 or (refits is not None and index(refits) < 1):
        raise StreamAggError("wrong argument: refits is at least 1, and seed at least 0")
    with _Call(frame, options).reading() as (call, source):
        archive = EventArchive(call.settings)
        call.rejections += archive.read(source.topic, source.batches)
        plan = comparison.Plan(settings=call.settings, methods=names, refits=refits, seed=seed)
        results = [each.result for each in comparison.compare(archive, plan)]
        call.notes += [skipped.detail for result in results for skipped in result.skipped]
    return _comparison_table(results, call.backend)


def leaderboard(
    frame: Any,
    *,
    domain: str | None = None,
    since: Any = None,
    until: Any = None,
    tag: str | None = None,
    series: str | None = None,
    sort: str = "rating",
    **options: Any,
) -> Any:
    """The table of `stream-agg leaderboard`: each forecaster's rank and scores, the best first.

    It counts the questions whose cutoff is at or after `since` and before `until`, which are dates,
    times or their text, and that have the `tag` and the `series`. Without `domain`, each domain is
    ranked by itself. `frame` and `options` are as for `consensus`.
    """
    require_order(sort)
    since, until = (x.isoformat() if isinstance(x, date) else x for x in (since, until))
    selection = Selection.of(since, until, tag, series)
    with _Call(frame, options).reading() as (call, source):
        replay = Replay(call.settings)
        for changes in replay.run(source.topic, source.batches, "last"):
            call.rejections += changes.rejections
        names = chosen_domains(replay.shard.summaries, domain)
    return leaderboard_table([replay.leaderboard(x, selection, sort) for x in names], call.backend)


class _Call:
    """A frame with the arguments that say how to read it, and what the caller is to be told."""

    def __init__(self, frame: Any, keywords: Mapping[str, Any]) -> None:
        for name in sorted(keywords.keys() - FIELDS.keys() - _SETTINGS):
            close = get_close_matches(name, [*FIELDS, *_SETTINGS], n=1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise TypeError(f"unexpected keyword argument {name!r}{hint}")
        self._frames = {_FRAME: frame}
        if not isinstance(keywords.get(_OUTCOMES), str | os.PathLike | None):
            self._frames[_OUTCOMES] = keywords[_OUTCOMES]
            keywords = {**keywords, _OUTCOMES: _OUTCOMES}
        self._options = ReadOptions.of({k: each for k, each in keywords.items() if k in FIELDS})
        settings = {name: value for name, value in keywords.items() if name not in FIELDS}
        self.settings = load_settings(plain_settings(settings), environ={})
        self.notes: list[str] = []
        self.rejections: list[Rejection] = []

    @contextmanager
    def reading(self) -> Iterator[tuple["_Call", Source]]:
        """Around the use of the frame: add the notes to an error, or else warn of them."""
        grids: dict[str, bytes | Grid] = {}
        given = Input([_FRAME], self._options, self.settings.max_future_seconds, self._tell, grids)
        try:
            for name, frame in reversed(self._frames.items()):
                grids[name], self.backend = _grid(name, frame)
            with given.sources() as [source]:
                grids.clear()
                yield self, source
        except StreamAggError as error:
            failure = error
            if isinstance(error, InputError):
                failure = StreamAggError(error.message.text(Offer.as_keywords))
            for message in self._warnings(given):
                failure.add_note(message)
            raise failure from None
        for message in self._warnings(given):
            warnings.warn(message, StreamAggWarning, stacklevel=4)

    def _warnings(self, given: Input) -> Iterator[str]:
        yield from self.notes
        if self.rejections:
            shown = map(given.describe, self.rejections[:_REJECTIONS_SHOWN])
            yield "\n".join([f"events rejected and left out: {len(self.rejections)}", *shown])

    def _tell(self, weight: Weight, note: Message) -> None:
        (log.info if weight == Weight.READ else self.notes.append)(note.text(Offer.as_keywords))


def _grid(name: str, frame: Any) -> tuple[Grid, nw.Implementation]:
    """A frame's cells, and its library. Narwhals takes no frame that has a label twice."""
    if nw.dependencies.is_pandas_dataframe(frame):
        return pandas_grid(name, frame), nw.Implementation.PANDAS
    if nw.dependencies.is_pyarrow_table(frame):
        return arrow_grid(name, frame, 0, "row"), nw.Implementation.PYARROW
    wrapped = nw.from_native(frame, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, nw.DataFrame):
        raise TypeError(f"{name} is a {type(frame).__name__}; give a pandas, Polars or Arrow table")
    return arrow_grid(name, wrapped.to_arrow(), 0, "row"), wrapped.implementation


def _comparison_table(results: Sequence[KindResult], backend: nw.Implementation) -> Any:
    """A row for each kind of question and method. A score that a kind lacks is null."""
    pairs = [(result, method) for result in results for method in result.methods]
    types: dict[str, type] = {"questions": int, "capped": int, "recommended": bool}
    types |= dict.fromkeys(("kind", "method", "recommendation"), str)
    columns = {
        name: ([row.get(name) for row in rows], types.get(name, float))
        for rows in ([_cells(*each) for each in pairs], [_advice(*each) for each in pairs])
        for name in dict.fromkeys(name for row in rows for name in row)
    }
    return typed_table(columns, backend)


def _cells(result: KindResult, row: MethodResult) -> dict[str, Any]:
    cells: dict[str, Any] = {"kind": result.kind, "method": row.method}
    cells |= _ends("loss_vs_mean", row.loss_vs_mean) | _ends("loss_vs_median", row.loss_vs_median)
    counts = {"questions": result.questions, "ready": row.ready, "capped": row.capped}
    return cells | counts | row.scores


def _advice(result: KindResult, row: MethodResult) -> dict[str, Any]:
    is_chosen = row.method == result.recommendation.method
    sentence = result.recommendation.sentence if is_chosen else None
    cells = _ends("loss_vs_benchmark", row.loss_vs_benchmark)
    return cells | {"recommended": is_chosen, "recommendation": sentence}


def _ends(name: str, ratio: Ratio) -> dict[str, Any]:
    return {name: ratio.value, f"{name}_low": ratio.low, f"{name}_high": ratio.high}
