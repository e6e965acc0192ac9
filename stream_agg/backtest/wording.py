"""The columns, figures and sentences that the terminal and the report share."""

from collections.abc import Sequence

from stream_agg.backtest.losses import CEILING, MIN_UNITS
from stream_agg.backtest.results import KindResult, MethodResult, Ratio, Revisions, SeasonResult
from stream_agg.events.kinds import NUMBER_KINDS
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.auto import Auto

MISSING = "–"
DOMAINS_NAMED = 5
LOSS_NAMES = {"binary": "Brier", "choice": "Brier", "numeric": "MAE", "quantile": "WIS"}
_LOSSES = {
    "binary": "the Brier score",
    "choice": "the Brier score",
    "numeric": "the absolute error",
    "quantile": "the weighted interval score",
}
_HEADINGS = {
    "brier": "Brier",
    "log_score": "log",
    "asymmetric_log_score": "asym. log",
    "auc": "AUC",
    "wis": "WIS",
    "mae": "MAE",
    "rmse": "RMSE",
    "r_squared": "R²",
    "coverage_50": "in 50%",
    "coverage_90": "in 90%",
}


def figure(value: float | None) -> str:
    """A number with as many digits as suit its size."""
    if value is None:
        return MISSING
    if value == 0 or 0.01 <= abs(value) < 10:
        return f"{value:.3f}"
    return f"{value:,.1f}" if 10 <= abs(value) < 1e7 else f"{value:.2g}"


def signed(value: float) -> str:
    return f"{value:+z.3f}".replace("-", "−")


def percent(share: float | None) -> str:
    """A share as a percentage, which is never rounded up to 100% or down to 0%."""
    if share is None:
        return MISSING
    return f"{min(max(share, 0.01), 0.99) if 0 < share < 1 else share:.0%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def interval(ratio: Ratio) -> str:
    """The ratio's interval as text, or nothing if it has none."""
    if ratio.low is None or figure(ratio.low) == figure(ratio.high):
        return ""
    return f"{figure(ratio.low)}–{figure(ratio.high)}"


def _with_interval(ratio: Ratio) -> str:
    return figure(ratio.value) + (f" ({interval(ratio)})" if interval(ratio) else "")


def verdict(ratio: Ratio) -> str:
    """Give "better" if the whole interval is below 1, "worse" if above, and otherwise nothing."""
    return "better" if ratio.is_better else "worse" if ratio.is_worse else ""


def title(result: KindResult) -> str:
    questions = counted(result.questions, f"{result.kind} question")
    return f"{questions} in {counted(len(result.domains), 'domain')}"


def _some(names: Sequence[str]) -> str:
    rest = len(names) - DOMAINS_NAMED
    return ", ".join(names[:DOMAINS_NAMED]) + (f" and {rest:,} more" if rest > 0 else "")


def on_choice(result: KindResult, kinds: int) -> str:
    """The one sentence that says what to use for one of `kinds` kinds, and how sure that is."""
    choice, text = result.recommendation, ""
    if kinds > 1:
        text += f"for the {result.kind} questions, "
    if choice.benchmark != Auto.name:
        text += "of the methods compared, which do not include auto, "
    text += f"use {choice.method}"
    if choice.exceptions:
        better = _some([f"{name} in {domain}" for domain, name in choice.exceptions.items()])
        text += f", except where another method is clearly better ({better}): over all domains, "
    else:
        text += ": "
    return f"{text[0].upper()}{text[1:]}{_grounds(result)}."


def _grounds(result: KindResult) -> str:
    choice = result.recommendation
    ratio = result.row(choice.rival).loss_vs_benchmark
    if result.resampled is None:
        return f"it takes at least {MIN_UNITS} questions to tell whether another method is better"
    is_tie = round(ratio.value or 0, 3) == 1 and not interval(ratio)
    if is_tie or ratio.value is None or ratio.low is None or ratio.high is None:
        return "no other method did better"
    others = len(result.methods) - 1
    lead = f"had {_change(ratio.value)} loss"
    luck = f", allowing for the luck of the best of {others} rivals" if others > 1 else ""
    span = f"(95% interval: {_change(ratio.low)} to {_change(ratio.high)}{luck})"
    if choice.method != choice.benchmark:
        return f"it {lead} than {choice.benchmark}, which is too much for chance {span}"
    rival = f"its best rival, {choice.rival}, {lead}"
    if ratio.is_better:
        return (
            f"{rival} {span}, but with fewer than {MIN_UNITS} different cutoffs that may be "
            "chance, unless the questions are unrelated to each other"
        )
    is_clear = ratio.is_worse and result.resampled == "moments"
    return f"{rival}, which {'is too much for' if is_clear else 'may be'} chance {span}"


def _change(ratio: float) -> str:
    return f"{abs(ratio - 1):.1%} {'less' if ratio < 1 else 'more'}"


def on_switching(result: KindResult, results: Sequence[KindResult]) -> str:
    """How to follow the recommendation for one of the kinds, if it is not the default."""
    choice = result.recommendation
    if choice.benchmark != Auto.name:
        is_failed = any(each.method == Auto.name for each in result.skipped)
        return "" if is_failed else "To compare them with the default, add --method auto."
    chosen = _by_domain(result)
    switched = {domain: name for domain, name in chosen.items() if name != Auto.name}
    if not switched:
        return ""
    if len(results) == 1 and not choice.exceptions:
        text = f'To switch, set method = "{choice.method}" in the settings file.'
    else:
        text = "To switch a domain, set its method under [domains.NAME] in the settings file."
    kinds = [_by_domain(each) for each in results]
    if torn := [x for x, name in switched.items() if any(k.get(x, name) != name for k in kinds)]:
        text += (
            f" A domain has one method for all kinds, so first move the {result.kind} questions "
            f"out of {_some(torn)}."
        )
    names = dict.fromkeys(switched.values())
    bare = [name for name in names if result.row(name).scores.get("coverage_90") is None]
    if result.kind == "numeric" and bare:
        text += f" With {_some(bare)}, the consensus has no band of quantiles."
    return text


def _by_domain(result: KindResult) -> dict[str, str]:
    choice = result.recommendation
    return {each.domain: choice.method for each in result.domains} | choice.exceptions


def _is_scaled(result: KindResult) -> bool:
    """Whether to show scaled scores: for numbers of several series, or if any loss was capped."""
    is_capped = any(row.capped for row in result.methods)
    return result.kind in NUMBER_KINDS and (result.series > 1 or is_capped)


def score_columns(result: KindResult) -> dict[str, str]:
    """The heading of each score worth showing."""
    columns = {}
    for name, heading in _HEADINGS.items():
        if _is_scaled(result) and f"scaled_{name}" in result.methods[0].scores:
            columns[f"scaled_{name}"] = f"{heading}*"
        elif any(row.scores.get(name) is not None for row in result.methods):
            columns[name] = heading
    return columns


def score(row: MethodResult, name: str) -> str:
    return (percent if name.startswith("coverage") else figure)(row.scores[name])


def on_ratios(result: KindResult) -> str:
    """What a reader needs to know before the table, but for its colours."""
    return (
        f"Each ratio divides a method's loss ({_LOSSES[result.kind]}, out of sample) by another's, "
        "so under 1 is better: 0.900 means 10% less loss."
    )


def notes(result: KindResult) -> list[str]:
    """The table's footnotes."""
    lines = [
        "Ready is the share of questions that a method answered itself. On the rest, the "
        f"{fallback(result.kind).name} stood in.",
        {
            "moments": "The 95% intervals resample blocks of questions with neighbouring cutoffs.",
            "questions": "The questions have too few different cutoffs to resample in blocks. The "
            "95% intervals treat questions as independent, so they may be too narrow.",
            None: "There are too few questions for intervals.",
        }[result.resampled],
    ]
    if _is_scaled(result):
        lines.append("* In units of the median forecaster's loss in each series.")
    if capped := [f"{row.method} ({row.capped})" for row in result.methods if row.capped]:
        lines.append(
            f"Losses over {CEILING} times a series' usual worst were capped: {', '.join(capped)}."
        )
    return lines


def on_season(season: SeasonResult) -> str:
    """The sentences that say whether a season helps, and how to set it."""
    ratio, days = season.loss_vs_none, f"{season.season_days:g}"
    answer = {"better": "helps", "worse": "hurts", "": "makes no clear difference"}[verdict(ratio)]
    text = (
        f"A season of {days} days {answer}: in "
        f"{counted(len(season.domains), 'domain')}, auto had {_with_interval(ratio)} times "
        "the loss with it that it had without."
    )
    if verdict(ratio) == "worse" and season.in_use:
        text += " To turn it off, set season_days = 0 under [methods.auto]."
    if verdict(ratio) == "better":
        setting = f" To use it, set season_days = {days} under [methods.auto]."
        text += " It is already in use." if season.in_use else setting
        if others := [name for name, own in season.domains.items() if own is None or own >= 1]:
            text += f" It did not help in {_some(others)}."
    return text


def on_revising(revisions: Revisions | None) -> str:
    """The sentences that say whether revising helped."""
    if revisions is None:
        return "Nobody revised a forecast."
    ratio = revisions.last_vs_first
    answer = {"better": "helped", "worse": "hurt", "": "made no clear difference"}[verdict(ratio)]
    return (
        f"Revising {answer}: on the {counted(revisions.questions, 'question')} with a revision, "
        f"the {revisions.pool} of last forecasts had {_with_interval(ratio)} times the loss "
        f"of the {revisions.pool} of first ones. "
        f"Of {counted(revisions.revised, 'changed forecast')}, "
        f"{revisions.improved:,} got better and {revisions.worsened:,} worse."
    )
