"""Passing over what a hub has sent before.

A hub is sent whole each week, but its old events do not all come out the same. What lay ahead at
first, such as the deadline of an open round, was dated at the time of sending and now has its own
date. A baseline may have been revised, and a question may have expired. So the sender marks a hub's
records by their keys, and a marked event counts only if it says something new.
"""

from msgspec.structs import asdict, replace

from stream_agg.engine.question import QuestionState
from stream_agg.events.valid import Declaration, Forecast, Resolution

_MARK = b'{"if_new":'


def marked(key: bytes) -> bytes:
    return b"%b%b}" % (_MARK, key)


def is_marked(key: bytes | None) -> bool:
    return key is not None and key.startswith(_MARK)


def is_known(state: QuestionState, body: Forecast | Declaration | Resolution) -> bool:
    """Whether the event only says what already stood at its time."""
    if isinstance(body, Forecast):
        places = state.forecasts.places_of(body.forecaster, until=body.time)
        last = state.forecasts[places[-1]] if places else None
        return bool(last and replace(last, time=body.time, timestamp=body.timestamp) == body)
    if isinstance(body, Resolution):
        verdicts = [(x.void, x.outcome) for x in state.resolutions if x.time <= body.time]
        return verdicts[-1:] == [(body.void, body.outcome)]
    definition, given = state.definition, asdict(body)
    del given["time"], given["timestamp"]
    if state.status != "open" and definition.dated:
        del given["baseline"]  # The forecasters did not know its revision.
    return definition.declared.keys() >= set(given.pop("options")) and all(
        value in (None, getattr(definition, name)) for name, value in given.items()
    )
