"""How a packet's events and its watermarks change a shard's questions."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice
from math import inf

import numpy as np

from stream_agg.engine.forecasts import Places, as_index
from stream_agg.engine.ledger import amend, predates
from stream_agg.engine.log import Packet, Run, digests_in
from stream_agg.engine.question import AnyView, QuestionState, too_many_forecasters
from stream_agg.engine.reporting import wants_peer_scores
from stream_agg.engine.resends import is_known, is_marked
from stream_agg.engine.review import Misfit, misfit, review
from stream_agg.engine.sample import Sample
from stream_agg.engine.sampling import sample_by
from stream_agg.engine.settlement import keep_final, settle
from stream_agg.engine.shard import Shard
from stream_agg.events.kinds import Kind
from stream_agg.events.rejection import Origin, RefusedError
from stream_agg.events.restating import restate
from stream_agg.events.valid import Declaration, Event, Forecast, Resolution, RowForecast
from stream_agg.views import MAIN

_Finals = list[tuple[AnyView, Sample]]


def apply(shard: Shard, packet: Packet, version: int) -> None:
    """Apply a packet's events, and then fire the timers that its watermarks have passed.

    An event that cannot be used goes to `changes.rejections`, and stops nothing.
    """
    shard.version, shard.received = version, max(shard.received, packet.received)
    shard.admit_domains(packet.watermarks)
    shard.changes.events += packet.count()
    for lead in packet.events:
        _apply_or_reject(shard, lead, packet)
        if run := packet.runs.get(lead.position):
            _apply_run(shard, lead, run, packet)
    for domain, watermark in packet.watermarks.items():
        if summary := shard.summaries.get(domain):
            summary.watermark = max(summary.watermark, watermark)
            summary.lag = min(summary.lag, max(packet.received - watermark, 0))
            if due := shard.timers.due(domain, watermark):
                fire(shard, domain, due, watermark)


def fire(shard: Shard, domain: str, questions: Iterable[str], watermark: float) -> None:
    """Close, reveal and expire all that is due in these questions."""
    watermark = max(watermark, shard.summaries[domain].watermark)
    for question in questions:
        state = shard.states.get((domain, question))
        if not state or shard.has_expired(state):
            shard.timers.remove(domain, question)
            continue
        shard.changes.states[domain, question] = state
        _catch_up(shard, state)
        finals = _settle(shard, state, None) if state.status != "open" else []
        _review(shard, state, watermark=watermark)
        _keep(finals)


def _apply_run(shard: Shard, lead: Event, run: Run, packet: Packet) -> None:
    """Apply the run of forecasts that follows the event `lead`.

    If this packet has already touched the question, most forecasts need no further checks and are
    merged in bulk. Any that remain are applied one by one.
    """
    state, merged = shard.states.get((lead.domain, lead.question)), 0
    if state and state.version == shard.version:
        merged = state.merge(run.forecasts)
    if state and state.kind and merged:
        names = run.forecasts.forecasters[:merged]
        _count(shard, state, state.kind, names)
        if shard.settings.views:
            _move_views(shard, state, names)
    if merged < len(run.forecasts.forecasters):
        for event in islice(run.events(lead), merged, None):
            _apply_or_reject(shard, event, packet)


def _apply_or_reject(shard: Shard, event: Event, packet: Packet) -> None:
    try:
        for refused, why in _apply(shard, event, packet):
            shard.reject(why, _origin_of(refused, event, packet))
    except RefusedError as refusal:
        shard.reject(refusal, packet.origin_of(event))


def _apply(shard: Shard, event: Event, packet: Packet) -> Sequence[Misfit]:
    """Apply one event to its question, which is made if it is unknown. Return what does not fit."""
    if event.domain not in shard.summaries:
        raise shard.too_many_domains()
    key, body = (event.domain, event.question), event.body
    state = shard.states.get(key)
    if type(body) is RowForecast and _is_moot(shard, event.domain, state, body):
        return ()
    if state and is_marked(event.key) and (shard.has_expired(state) or is_known(state, body)):
        return ()
    if state is None:
        state = shard.states[key] = QuestionState(*key, expires=inf)
        shard.timers.update(state)
    elif shard.has_expired(state):
        detail = "the question is past its retention; a new question needs a new id"
        raise RefusedError("expired", detail)
    elif state.version != shard.version:
        _catch_up(shard, state)
    shard.changes.states[key] = state
    finals = None if state.status == "open" else _settle(shard, state, body)
    try:
        if isinstance(body, Forecast):
            has_ledger = type(body) is RowForecast or body.forecaster in state.ledgers
            return (_apply_to_ledger if has_ledger else _apply_forecast)(shard, state, body)
        if isinstance(body, Declaration):
            return _apply_declaration(shard, state, body)
        body.origin = packet.origin_of(event)
        return _review(shard, state) if state.resolve(body) else ()
    finally:
        shard.retention.renew(state, shard.received)
        if finals:
            _keep(finals)


def _apply_declaration(shard: Shard, state: QuestionState, body: Declaration) -> Sequence[Misfit]:
    is_newest = body.time > state.definition.time
    moves_estimate = state.definition.declare(body)
    misfits = _review(shard, state, moves_estimate=moves_estimate)
    if is_newest:
        shard.touch(state)
    return misfits


def _is_moot(shard: Shard, domain: str, state: QuestionState | None, row: RowForecast) -> bool:
    """Whether a change is to a row that has gone with its question, or in an erasure."""
    if state and shard.has_expired(state):
        return row.op == "d"
    digests = digests_in(domain, row.forecaster) if shard.erased else ()
    erased_at = max((shard.erased.get(each, 0) for each in digests), default=0) / 1000
    return bool(erased_at) and predates(row, erased_at, state.ledgers if state else {})


def _apply_to_ledger(shard: Shard, state: QuestionState, forecast: Forecast) -> Sequence[Misfit]:
    """Apply what the forecaster's ledger makes of a change to a row, or of a plain event."""
    name, forecasts, misfits = forecast.forecaster, state.forecasts, []
    if name not in state.ledgers and len(state.ledgers) >= shard.settings.max_forecasters:
        raise too_many_forecasters(shard.settings.max_forecasters)
    amendment = amend(forecasts, state.ledgers.get(name), forecast)
    state.ledgers[name], refusal = amendment.ledger, amendment.doubt
    if times := list(map(forecasts.time_at, amendment.removed)):
        counted = [time for time in times if time <= state.counts_until]
        state.replaced_at = max([state.replaced_at, *counted])
        forecasts.remove(amendment.removed)
        _count_late(shard, state, -sum(time > state.cutoff for time in times))
        misfits += _review(shard, state, moves_estimate=bool(counted))
    for each in amendment.added:
        try:
            misfits += _apply_forecast(shard, state, each)
        except RefusedError as error:
            refusal = error
    return [*misfits, (forecast, refusal)] if refusal else misfits


def _apply_forecast(shard: Shard, state: QuestionState, forecast: Forecast) -> Sequence[Misfit]:
    """Apply a forecast or a withdrawal. The usual one needs no review of the whole question."""
    inserted = state.insert(forecast, shard.settings.max_forecasters)
    if inserted is None:
        return ()
    (place, replaced), kind, names = inserted, forecast.kind, (forecast.forecaster,)
    counts, is_late = forecast.time <= state.counts_until, forecast.time > state.cutoff
    if kind:
        _count(shard, state, kind, names if counts or is_late else ())
    if is_late and not replaced:
        _count_late(shard, state, 1)
    form = state.forecasts.form_at(place)
    if replaced or forecast.note or misfit(state, form) or (kind == "choice" and state.resolutions):
        # The question's kind, options or timers may have changed.
        moves_estimate, was_refused = (
            bool(replaced and counts and not replaced.refused),
            form.refused,
        )
        if moves_estimate:
            state.replaced_at = forecast.time
        misfits = _review(shard, state, moves_estimate=moves_estimate, new_place=place)
        if was_refused and (refusal := misfit(state, form)):
            misfits.append((forecast, refusal))  # The review does not report it a second time.
        return misfits
    if counts and (kind or state.withdraws_something(place)):
        if state.status == "open":
            state.outdate(MAIN)
            # A faster `touch`: the question is known to have a forecast and to be in `changes`.
            state.version, state.is_shown = shard.version, True
            shard.touched[state.domain, state.question] = state
            if shard.settings.views:
                _move_views(shard, state, names)
        else:
            if state.affects_consensus(place):
                state.outdate()
            shard.touch(state)
    return ()


def _review(
    shard: Shard,
    state: QuestionState,
    *,
    moves_estimate: bool = False,
    new_place: int = -1,
    watermark: float = -inf,
) -> list[Misfit]:
    """Work out again what follows from a question's events, and act on what has changed.

    The counts are corrected, and the question is touched if its consensus event may differ.
    `moves_estimate` says that the caller already knows the estimate to be affected. If the event
    was a forecast, `new_place` is where it was inserted. Returns what no longer fits.
    """
    kind, status, cutoff, ending = state.kind, state.status, state.cutoff, state.ending()
    counted, in_time, hidden_from = state.counted_places(), state.count_in_time(), state.hidden_from
    standing = len(state.standing(counted)) if state.forecasts.notes else None
    misfits = review(state, max(watermark, shard.summaries[state.domain].watermark))
    shard.timers.update(state)
    _count_late(shard, state, in_time - state.count_in_time())
    if (status == "open") != (state.status == "open"):
        traits = shard.profiles[state.domain].traits(state.forecasts.forecasters)
        state.traits = traits if traits and status == "open" else None
    counting = state.counted_places()
    is_recounted = _differ(counted, counting, new_place)
    if state.kind and hidden_from != state.hidden_from:
        _count(shard, state, state.kind, state.forecasts.forecasters_at(counting[len(counted) :]))
    is_another = kind != state.kind or status != state.status == "open"
    if is_another or (is_recounted and state.cutoff < cutoff):
        for own in state.all_views():
            own.settlement = None  # Its model may know what the question now must not.
    has_lapsed = standing is not None and standing != len(state.standing(counting))
    if moves_estimate := moves_estimate or is_another or is_recounted or has_lapsed:
        state.outdate()
    if moves_estimate or ending != state.ending():
        shard.touch(state)
    return misfits


def _catch_up(shard: Shard, state: QuestionState) -> None:
    """Before a question changes, give it the refresh that it is still waiting for."""
    for view in shard.outdated_views(state):
        shard.touch_view(state, view)
        if not view or view in state.views:
            state.outdate(view)


def _move_views(shard: Shard, state: QuestionState, forecasters: Sequence[str]) -> None:
    """Have the views of an open question computed again that any of the forecasters counts in."""
    profiles = shard.profiles[state.domain]
    for view, recipe in shard.settings.recipes(state.domain).items():
        if view and any(profiles.of(name).counts_in(recipe.crowd) for name in forecasters):
            shard.touch_view(state, view)
            if view in state.views:
                state.outdate(view)


def _count(shard: Shard, state: QuestionState, kind: Kind, forecasters: Sequence[str]) -> None:
    """Count a forecast by each, towards the refits of the views that they are in."""
    summary = shard.summaries[state.domain]
    before = summary.forecasts.get(kind, 0)
    summary.forecasts[kind] = count = before + len(forecasters)
    is_news = kind not in summary.outcomes and _has_grown(before, count)
    if is_news and wants_peer_scores(shard.settings.method_for(state.domain), kind, [summary]):
        summary.revision = shard.version
    for view in shard.settings.views_of(state.domain) if summary.views else ():
        recipe, profiles = shard.settings.recipe(state.domain, view), shard.profiles[state.domain]
        if recipe.method.learns_from == "forecasts":
            counts = summary.views[view].forecasts
            own = sum(profiles.of(name).counts_in(recipe.crowd) for name in forecasters)
            counts[kind] = counts.get(kind, 0) + own


def _has_grown(before: int, after: int) -> bool:
    """Whether a count has passed one of some marks that lie 3 to 6% apart."""
    shift = max(after.bit_length() - 5, 0)
    return before >> shift != after >> shift


def _count_late(shard: Shard, state: QuestionState, count: int) -> None:
    if count:
        summary = shard.summaries[state.domain]
        summary.late, summary.revision = summary.late + count, shard.version
        shard.changes.late += max(count, 0)


def _settle(
    shard: Shard, state: QuestionState, body: Forecast | Declaration | Resolution | None
) -> _Finals:
    """`settlement.settle` each view. A profile that is newer than the end holds for newcomers."""
    profiles, finals = shard.profiles[state.domain], []
    if state.stale and not state.settlement:
        state.excluded = shard.excluded_from(state)
    name = body.forecaster if isinstance(body, Forecast) else ""
    if name in profiles.by_name and not state.indexed().among({name}):
        state.traits = (state.traits or {}) | profiles.traits([name]) or None
        state.excluded = sorted({*state.excluded, *profiles.excluded & {name}})
    if state.kind and state.is_shown and len(state.counted_places()):
        for view in (MAIN, *state.views):
            own, (recipe, fits) = state.of_view(view), shard.models_for(state, view)
            before = settle(
                *(own, recipe.method, fits),
                partial(sample_by, recipe, state, profiles),
                is_declared=isinstance(body, Declaration),
            )
            finals += [(own, before)] if before else []
    return finals


def _keep(finals: _Finals) -> None:
    for own, before in finals:
        if own.stale:
            keep_final(own, before)


def _differ(before: Places, after: Places, new_place: int) -> bool:
    """Whether other forecasts count than before, when the one at `new_place` did not yet."""
    if new_place < 0 and isinstance(before, range) and isinstance(after, range):
        return before != after
    earlier = as_index(before)
    return not np.array_equal(earlier[earlier != new_place], as_index(after))


def _origin_of(refused: Forecast | Resolution, cause: Event, packet: Packet) -> Origin:
    """What to put in the dead letter for a forecast or resolution that does not fit.

    A question's state does not keep the original bytes of forecasts. So an earlier forecast, which
    `cause` has made a misfit, is written out as an event again and given the offset of `cause`.
    """
    if isinstance(refused, Resolution):
        assert refused.origin
        return refused.origin
    origin = packet.origin_of(cause)
    if refused == cause.body:
        return origin
    restated = restate(cause.domain, cause.question, refused)
    return Origin(origin.topic, origin.partition, origin.offset, None, restated, refused.timestamp)
