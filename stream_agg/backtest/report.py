"""The results as one self-contained HTML page."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from stream_agg import __version__
from stream_agg.backtest import charts, wording
from stream_agg.backtest.comparison import Comparison
from stream_agg.backtest.results import KindResult, Ratio, Results
from stream_agg.events.text import printable
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.base import Model
from stream_agg.methods.partial_information.structure import InformationStructure

DOMAINS_IN_DETAIL = 30
FORECASTERS_SHOWN = 15
_WIDEST = log(1.5)


@dataclass(frozen=True)
class _Axis:
    """Places ratios on a bar, in percent of its width: on a log scale, with 1 in the middle."""

    reach: float

    @classmethod
    def around(cls, ratios: Sequence[Ratio]) -> "_Axis":
        """An axis that holds the best three quarters of the ratios, which come best first."""
        leading = ratios[: max(3, len(ratios) * 3 // 4)]
        ends = [abs(log(x)) for each in leading for x in (each.low, each.value, each.high) if x]
        return cls(min(1.1 * max(ends, default=0), _WIDEST) or _WIDEST)

    def place(self, ratio: float | None) -> float:
        offset = 1 if ratio is None else log(max(ratio, 1e-9)) / self.reach
        return round(50 + 50 * min(max(offset, -1), 1), 1)


def render(results: Results, comparisons: Sequence[Comparison], sources: Sequence[str]) -> str:
    """The page's HTML. `sources` are the names of the files, for its heading."""
    environment = Environment(
        loader=PackageLoader("stream_agg.backtest", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.jinja").render(
        results=results,
        comparisons=comparisons,
        sources=sources,
        version=__version__,
        words=wording,
        charts=charts,
        pool_of=lambda kind: fallback(kind).name,
        axis_of=_axis_of,
        heat_map=_heat_map,
        domains_in_detail=DOMAINS_IN_DETAIL,
        forecasters_shown=FORECASTERS_SHOWN,
    )


def _axis_of(result: KindResult) -> _Axis:
    return _Axis.around([row.loss_vs_benchmark for row in result.methods])


def _heat_map(model: Model | None) -> str | None:
    if not isinstance(model, InformationStructure):
        return None
    return charts.information_structure(model.sigma, model.roster.names)
