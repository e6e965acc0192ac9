"""The listed questions as a CSV file, which is sent while it is read."""

import asyncio
from collections.abc import Iterator

from aiohttp import web

from stream_agg.engine.presenting import consensus_event
from stream_agg.outputs.spreadsheet import csv_header, csv_rows
from stream_agg.store.labels import Search
from stream_agg.store.overview import Overview
from stream_agg.store.scan import NotWholeError, whole_shards
from stream_agg.store.search import all_candidates, matching_states
from stream_agg.web.paced_reader import PacedReader
from stream_agg.web.requests import RequestError

MAX_DOWNLOADS = 4
"""Each holds the ids of all its questions in memory."""
_QUESTIONS_AT_ONCE = 32
_WRITE_SECONDS = 30
_HEADERS = {
    "Content-Type": "text/csv; charset=utf-8",
    "Content-Disposition": 'attachment; filename="consensus.csv"',
}


def csv_parts(overview: Overview, domain: str, search: Search) -> Iterator[bytes]:
    """The file, in the order of the ids. Each part takes little work, so some are empty."""
    try:
        with whole_shards(overview):
            found: set[str] = set()
            for some in all_candidates(overview, domain, search):
                found.update(some)
                yield b""
            yield csv_header()
            names = sorted(found)
            for start in range(0, len(names), _QUESTIONS_AT_ONCE):
                some = names[start : start + _QUESTIONS_AT_ONCE]
                states = matching_states(overview, domain, some, search)
                yield b"".join(csv_rows(consensus_event(each, search.view)) for each in states)
    except NotWholeError as error:
        raise RequestError("unavailable", f"{error}; try again") from None


class Downloads:
    """Sends files whose parts are made on a `PacedReader`, so other requests get their turns."""

    def __init__(self, reader: PacedReader) -> None:
        self._reader, self._slots = reader, asyncio.Semaphore(MAX_DOWNLOADS)

    async def send(self, request: web.Request, parts: Iterator[bytes]) -> web.StreamResponse:
        if self._slots.locked():
            raise RequestError("busy", f"{MAX_DOWNLOADS} downloads are under way; try again")
        response = web.StreamResponse(headers=_HEADERS)
        async with self._slots:
            try:
                while (part := await self._reader.run(lambda: next(parts, None))) is not None:
                    if part:
                        await response.prepare(request)
                        await asyncio.wait_for(response.write(part), _WRITE_SECONDS)
            except Exception as error:
                if not response.prepared:
                    raise
                # The status has been sent. Only a broken connection tells that the file is short.
                if request.transport:
                    request.transport.abort()
                if not isinstance(error, RequestError | OSError):
                    raise
        return response
