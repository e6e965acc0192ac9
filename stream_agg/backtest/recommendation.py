"""Which method to use, allowing for the luck of the best among many.

Of twenty equally good methods one comes first, and its own interval often calls that lead clear. So
all are compared at once with one *benchmark*, which is `auto` if it ran, and the benchmark is given
up only for a method whose `Bootstrap.simultaneous` interval is wholly below 1.

That is decided once over all domains of a kind of question. Each domain is then tested in the same
way against that choice, and may become an exception. Both steps allow for how many tests there are,
and each errs towards a switch about 2.5% of the time where no method is better.
"""

from collections.abc import Callable, Mapping, Sequence

from stream_agg.backtest.losses import Bootstrap
from stream_agg.backtest.results import Ratio, Recommendation
from stream_agg.events.kinds import Kind
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.auto import Auto


def benchmark_of(kind: Kind, names: Sequence[str]) -> str:
    """The method to keep unless another is clearly better."""
    return Auto.name if Auto.name in names else fallback(kind).name


def recommend(
    names: Sequence[str],
    benchmark: str,
    overall: Bootstrap,
    domains: Mapping[str, Callable[[], Bootstrap]],
    kinds: int,
) -> tuple[Recommendation, dict[str, Ratio]]:
    """The recommendation for one of `kinds` kinds, and each method's loss against the benchmark.

    The bootstraps have a column for each of `names`. Those of the domains are made one at a time,
    to bound the memory. Of equal methods, the first is chosen.
    """

    def against(incumbent: str, bootstrap: Bootstrap, tests: int) -> tuple[str, dict[str, Ratio]]:
        found = bootstrap.simultaneous(names.index(incumbent), tests)
        ratios = dict(zip(names, found, strict=True))
        # Questions of one moment share their surprises, so only many moments can show a lead.
        clear = [x for x in names if ratios[x].is_better and bootstrap.resampled == "moments"]
        return _best(clear or [incumbent], ratios), ratios

    method, ratios = against(benchmark, overall, kinds)
    tests = kinds * len(domains)
    own = {name: against(method, make(), tests)[0] for name, make in domains.items()}
    others = [name for name in names if name != benchmark]
    leading = [name for name in others if ratios[name].is_better]
    return Recommendation(
        method=method,
        benchmark=benchmark,
        rival=_best(leading or others, ratios),
        exceptions={domain: name for domain, name in own.items() if name != method},
    ), ratios


def _best(names: Sequence[str], ratios: Mapping[str, Ratio]) -> str:
    """Rounded, so that a method which only repeats a plain pool does not come before it."""
    known = {name: round(x, 9) for name in names if (x := ratios[name].value) is not None}
    return min(known, key=known.__getitem__, default=names[0])
