"""Many forecasters' predictions in, one live consensus out.

The public Python interface is what this module and `stream_agg.methods` list in `__all__`, and
`docs/reference/python.md` describes it. Each name is imported when it is first used, so that
importing the package takes no time.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.3.0"
__all__ = [
    "Engine",
    "StreamAggError",
    "StreamAggWarning",
    "attach",
    "compare",
    "consensus",
    "leaderboard",
]

if TYPE_CHECKING:
    from stream_agg.errors import StreamAggError, StreamAggWarning
    from stream_agg.library.attaching import attach
    from stream_agg.library.engine import Engine
    from stream_agg.library.tables import compare, consensus, leaderboard
else:
    _MODULES = {
        "Engine": "library.engine",
        "StreamAggError": "errors",
        "StreamAggWarning": "errors",
        "attach": "library.attaching",
        "compare": "library.tables",
        "consensus": "library.tables",
        "leaderboard": "library.tables",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
