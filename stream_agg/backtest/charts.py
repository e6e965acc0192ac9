"""The report's charts. Each is returned as a `data:` URL, so the page needs no other file.

They are small enough for a phone, and have no background, so that the dark theme can invert them.
"""

import warnings
from base64 import b64encode
from collections.abc import Sequence
from io import BytesIO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from stream_agg.backtest.comparison import REFERENCES, Comparison
from stream_agg.backtest.example import Example
from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.events.text import printable
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.arrays import Floats

_INK, _RULE = "#4a5360", "#e4e7eb"
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
_GREYS = {"mean": "#7d8793", "median": "#2b323b"}
_MIXTURE, _MIXTURE_COLOUR = "linear_pool", "#e69f00"
_POINTS = 400
_LABELLED = 30
_LABEL_LENGTH = 22

_styled = rc_context(
    {
        "font.size": 10,
        "date.converter": "concise",
        "text.parse_math": False,
        "text.usetex": False,
        "svg.hashsalt": "stream-agg",
        "svg.image_inline": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.edgecolor": _GREYS["mean"],
        "axes.labelcolor": _INK,
        "xtick.color": _INK,
        "ytick.color": _INK,
        "grid.color": _RULE,
        "legend.frameon": False,
        "legend.columnspacing": 1,
        "savefig.transparent": True,
    }
)


def _featured(ranked: Sequence[str], recommended: str = "auto") -> dict[str, str]:
    """The colours of `auto`, the recommended method, the best others and the references."""
    others = [name for name in ranked if name not in REFERENCES]
    others.sort(key=lambda name: (name != "auto", name != recommended))
    greys = {name: grey for name, grey in _GREYS.items() if name in ranked}
    return dict(zip(others, _COLOURS, strict=False)) | greys


@_styled
def cumulative_loss(comparison: Comparison) -> str:
    """Chart each method's running loss minus the fallback pool's, as a share of its total."""
    scale, pool = comparison.scale, fallback(comparison.result.kind).name
    order = scale.cutoff.argsort(kind="stable")
    reference = scale.scaled(comparison.sheets[pool].loss)[order]
    ends = np.flatnonzero(np.diff(scale.cutoff[order], append=np.inf))
    by_date = len(ends) >= 8 and np.abs(scale.cutoff).max() < 3e10
    ends = ends if by_date else np.arange(len(order))
    ends = np.unique(ends[np.linspace(0, len(ends) - 1, _POINTS).astype(np.int64)])
    x = scale.cutoff[order][ends].astype("datetime64[s]") if by_date else ends + 1
    figure, axes = _canvas()
    extent = [0.0]
    ranked = [row.method for row in comparison.result.methods if row.ready]
    recommended = comparison.result.recommendation.method
    for name, colour in _featured(ranked, recommended).items():
        excess = scale.scaled(comparison.sheets[name].loss)[order] - reference
        line = excess.cumsum()[ends] / (reference.sum() or 1)
        axes.plot(x, line, color=colour, label=name, linewidth=2 if name == recommended else 1.2)
        if name not in REFERENCES:
            extent += [line.min(), line.max()]
    # A simple pool that is far behind runs off the chart, so that it does not flatten the others.
    if reach := max(extent) - min(extent):
        low, high = axes.get_ylim()
        top = min(high, max(extent) + 2 * reach)
        axes.set_ylim(max(low, min(min(extent), axes.dataLim.y0) - 0.1 * reach), top)
    axes.tick_params("x", labelrotation=45 * by_date)
    axes.set_xlabel("cutoff" if by_date else "questions, in order of cutoff")
    axes.set_ylabel(f"loss so far, against the {pool}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y")
    figure.legend(loc="outside lower center", ncols=2)
    return _data_url(figure)


@_styled
def calibration(comparison: Comparison) -> str | None:
    """Chart how often things happened against their stated probability, if any was stated."""
    tables = {name: sheet.calibration for name, sheet in comparison.sheets.items()}
    ranked = [row.method for row in comparison.result.methods if tables[row.method].any()]
    drawn = _featured(ranked, comparison.result.recommendation.method)
    if not drawn:
        return None
    figure, axes = _canvas()
    axes.plot([0, 1], [0, 1], color=_GREYS["mean"], linestyle=":", linewidth=1)
    for name, colour in drawn.items():
        count, stated, happened = tables[name][tables[name][:, 0] > 0].T
        x, y = stated / count, happened / count
        axes.plot(x, y, color=colour, label=name, linewidth=1.1)
        axes.scatter(x, y, 3 + 16 * np.sqrt(count / count.max()), color=colour)
    if comparison.result.kind in PROBABILITY_KINDS:
        axes.set(xlabel="stated probability", ylabel="share that happened")
    else:
        axes.set(xlabel="quantile level", ylabel="share of outcomes at or below")
    axes.grid()
    figure.legend(loc="outside lower center", ncols=2)
    return _data_url(figure)


@_styled
def distribution(example: Example, ranked: Sequence[str]) -> tuple[str, str]:
    """Two charts of one question: where some methods put the probability, and their CDFs."""
    colours = _featured(ranked)
    colours.setdefault(_MIXTURE, _MIXTURE_COLOUR)
    names = dict.fromkeys(["auto", _MIXTURE, ranked[0], "median"])
    drawn = [name for name in names if name in ranked]
    edges = example.edges(drawn)
    grid = np.linspace(edges[0], edges[-1], _POINTS)
    (left, bins), (right, cumulative) = _canvas(), _canvas()
    crowd = example.crowd.cdf(grid)[:_LABELLED].T
    members = cumulative.plot(grid, crowd, color=_GREYS["mean"], linewidth=0.6, alpha=0.7)
    members[0].set_label("forecasters")
    for name in drawn:
        curve, colour = example.pools[name], colours[name]
        shares = np.diff(curve.cdf(edges)[0])
        bins.stairs(shares, edges, color=colour, label=name, linewidth=1.4)
        bins.stairs(shares, edges, color=colour, fill=True, alpha=0.08)
        cumulative.plot(grid, curve.cdf(grid)[0], color=colour, label=name, linewidth=1.6)
    for figure, axes in ((left, bins), (right, cumulative)):
        axes.axvline(example.outcome, color=_INK, label="outcome", linestyle="--", linewidth=1)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(axis="y")
        axes.set(xlim=edges[[0, -1]], axisbelow=True)
        figure.legend(loc="outside lower center", ncols=3)
    bins.set_ylabel(f"chance in each range of {edges[1] - edges[0]:.3g}")
    cumulative.set_ylabel("chance of an outcome at or below")
    return _data_url(left), _data_url(right)


@_styled
def information_structure(sigma: Floats, names: Sequence[str]) -> str:
    """Draw partial information's Σ as a heat map, with the best informed forecasters first."""
    order = np.argsort(-sigma.diagonal(), kind="stable")
    figure, axes = _canvas()
    image = axes.imshow(
        sigma[np.ix_(order, order)], cmap="Blues", interpolation="none", aspect="auto"
    )
    figure.colorbar(image, label="share of all information", shrink=0.8)
    if len(names) <= _LABELLED:
        labels = [printable(names[at]) for at in order]
        labels = [x if len(x) <= _LABEL_LENGTH else f"{x[: _LABEL_LENGTH - 1]}…" for x in labels]
        axes.set_yticks(range(len(names)), labels, fontsize=7)
        axes.set_xticks([])
    axes.set_xlabel("forecasters, best informed first")
    return _data_url(figure)


def _canvas() -> tuple[Figure, Axes]:
    figure = Figure((4.4, 3.9), layout="constrained")
    return figure, figure.subplots()


def _data_url(figure: Figure) -> str:
    image = BytesIO()
    # Text stays text, so the browser draws any script, whatever fonts matplotlib has.
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none"}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{b64encode(image.getvalue()).decode()}"
