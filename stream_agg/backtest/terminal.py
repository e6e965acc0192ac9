"""The results as tables in a terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stream_agg.backtest import wording
from stream_agg.backtest.results import KindResult, Ratio, Results
from stream_agg.events.text import printable

_STYLES = {"better": "green", "worse": "red", "": ""}
_COLOURS = " Green and red mark 95% intervals that are wholly below or above 1."
_UNLIMITED = 1000
_LINES_AROUND_A_TABLE = 15


def show(results: Results, console: Console) -> None:
    """Print what to use, and a table for each kind without the score columns that do not fit."""
    _advise(results, console)
    for result in results.kinds:
        console.print(Text(f"\n{wording.title(result)}", "bold"))
        key = _COLOURS if console.color_system and result.resampled else ""
        console.print(Text(wording.on_ratios(result) + key), soft_wrap=True)
        columns = wording.score_columns(result)
        hidden: list[str] = []
        while console.is_terminal and columns and _width(console, result, columns) > console.width:
            hidden.insert(0, columns.popitem()[1])
        table = _table(result, columns)
        table.width = _width(console, result, columns)
        console.print(table, crop=False)
        lines = wording.notes(result)
        if hidden:
            lines.append(f"A wider terminal, --json or --html also shows {', '.join(hidden)}.")
        for line in lines:
            console.print(Text(printable(line), "dim"))
        for skipped in result.skipped:
            console.print(Text(printable(skipped.detail), "yellow"), soft_wrap=True)
        for season in result.seasons:
            console.print(Text(printable(wording.on_season(season))), soft_wrap=True)
        console.print(Text(wording.on_revising(result.revisions)))
    rows = sum(len(result.methods) + _LINES_AROUND_A_TABLE for result in results.kinds)
    if console.is_terminal and rows > console.height:  # The beginning has scrolled away.
        console.line()
        _advise(results, console)


def _advise(results: Results, console: Console) -> None:
    for result in results.kinds:
        console.print(Text(printable(result.recommendation.sentence), "bold"), soft_wrap=True)
        if steps := wording.on_switching(result, results.kinds):
            console.print(Text(printable(steps)), soft_wrap=True)


def _width(console: Console, result: KindResult, columns: dict[str, str]) -> int:
    options = console.options.update_width(_UNLIMITED)
    return console.measure(_table(result, columns), options=options).maximum


def _table(result: KindResult, columns: dict[str, str]) -> Table:
    table = Table("method", "vs mean", "vs median", box=box.SIMPLE_HEAD, pad_edge=False)
    table.collapse_padding, table.show_edge = True, False
    for heading in ("ready", *columns.values()):
        table.add_column(heading, justify="right")
    for row in result.methods:
        table.add_row(
            Text(printable(row.method)),
            _ratio(row.loss_vs_mean),
            _ratio(row.loss_vs_median),
            wording.percent(row.ready),
            *(wording.score(row, name) for name in columns),
        )
    return table


def _ratio(ratio: Ratio) -> Text:
    text = Text.assemble((wording.figure(ratio.value), _STYLES[wording.verdict(ratio)]))
    if span := wording.interval(ratio):
        text.append(f" ({span})", "dim")
    return text
