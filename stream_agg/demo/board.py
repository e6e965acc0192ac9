"""What the demo shows in the terminal, from the output topics and the titles that were sent."""

from textwrap import shorten
from typing import Any

import msgspec
from rich.console import Group
from rich.table import Table
from rich.text import Text

from stream_agg.events.output import ConsensusEvent, MetricsEvent
from stream_agg.events.text import printable
from stream_agg.events.valid import Declaration, Event

_QUESTIONS_SHOWN = 8
_DOMAINS_SHOWN = 8
_TITLES_KEPT = 10_000
_TITLE_WIDTH = 40
_decode = msgspec.json.Decoder(ConsensusEvent | MetricsEvent).decode


class Board:
    def __init__(self) -> None:
        self.updates = 0
        self._questions: dict[tuple[str, str], ConsensusEvent] = {}
        self._metrics: dict[str, MetricsEvent] = {}
        self._titles: dict[tuple[str, str], str] = {}

    def note_input(self, event: object) -> None:
        if isinstance(event, Event) and isinstance(event.body, Declaration) and event.body.title:
            self._titles[event.domain, event.question] = event.body.title
            if len(self._titles) > _TITLES_KEPT:
                del self._titles[next(iter(self._titles))]

    def note(self, record: bytes) -> None:
        event = _decode(record)
        if isinstance(event, MetricsEvent):
            self._metrics[event.domain] = event
            return
        self.updates += 1
        key = (event.domain, event.question)
        self._questions.pop(key, None)
        self._questions[key] = event
        if len(self._questions) > _QUESTIONS_SHOWN:
            del self._questions[next(iter(self._questions))]

    def render(self, sent: int) -> Group:
        counts = Text(f"{sent:,} events in, {self.updates:,} consensus updates out\n")
        return Group(counts, self._consensus(), Text(), self._accuracy(), *self._views())

    def _consensus(self) -> Table:
        table = _table("question", "status", "crowd", "consensus", "outcome", "method")
        for key, event in sorted(self._questions.items()):
            name = (
                shorten(self._titles[key], _TITLE_WIDTH) if key in self._titles else event.question
            )
            method = (
                f"{event.method} v{event.model_version}" if event.model_version else event.method
            )
            outcome = "" if event.outcome is msgspec.UNSET else _plain(event.outcome)
            status = "blind round" if event.withheld == "hidden" else event.status
            cells = (name, status, event.forecasters, _forecast(event), outcome)
            table.add_row(*map(_text, (*cells, method)))
        return table

    def _accuracy(self) -> Table:
        table = _table("domain", "method", "resolved", "score", "its error", "plain mean's", "gain")
        for domain, event in sorted(self._metrics.items())[:_DOMAINS_SHOWN]:
            for metrics in event.kinds.values():
                scores = metrics.methods.get(event.method)
                if scores and (ratio := scores.loss_vs_mean):
                    losses = {"Brier": scores.brier, "MAE": scores.mae, "WIS": scores.wis}
                    name, loss = next((k, v) for k, v in losses.items() if v is not None)
                    errors = (f"{loss:.4g}", f"{loss / ratio:.4g}", f"{1 - ratio:+.0%}")
                    table.add_row(
                        *map(_text, (domain, event.method, scores.resolved, name, *errors))
                    )
        return table

    def _views(self) -> list[Text | Table]:
        table = _table("domain", "view", "resolved", "its error over the consensus's")
        for domain, event in sorted(self._metrics.items())[:_DOMAINS_SHOWN]:
            for view, kinds in (event.views or {}).items():
                for each in kinds.values():
                    if (ratio := each.loss_vs_consensus) and ratio.low and ratio.high:
                        error = f"{ratio.value:.2f} ({ratio.low:.2f} to {ratio.high:.2f})"
                        table.add_row(*map(_text, (domain, view, each.questions, error)))
        return [Text(), table] if table.row_count else []


def _table(*columns: str) -> Table:
    return Table(*columns, box=None, header_style="bold", pad_edge=False)


def _text(value: Any) -> Text:
    """Ids are never read as markup, and cannot send control codes to the terminal."""
    return Text(printable(value), no_wrap=True)


def _plain(value: bool | float | str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value if isinstance(value, str) else f"{value:.4g}"


def _forecast(event: ConsensusEvent) -> str:
    if isinstance(event.probability, float):
        return f"{event.probability:.0%}"
    if event.probabilities:
        option, probability = max(event.probabilities.items(), key=lambda item: item[1])
        return f"{option} {probability:.0%}"
    if quantiles := event.quantiles:
        low, middle, high = (
            quantiles[min(quantiles, key=lambda name: abs(float(name) - level))]
            for level in (0.05, 0.5, 0.95)
        )
        centre = event.value if isinstance(event.value, float) else middle
        return f"{centre:.4g} ({low:.4g} to {high:.4g})"
    return _plain(event.value) if isinstance(event.value, float) else "none"
