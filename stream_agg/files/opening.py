"""Opening a file or standard input, and reading it within the limit on size."""

import codecs
import gzip
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path
from typing import cast

from stream_agg.errors import StreamAggError
from stream_agg.files.limits import MAX_FILE_BYTES

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def opened(path: str) -> Iterator[BufferedReader]:
    """Open a path, or standard input for "-", and unpack it if it is gzipped.

    A failure to open or read it is raised as a `StreamAggError` that names the path.
    """
    try:
        with ExitStack() as stack:
            if path == "-":
                stream = cast(BufferedReader, sys.stdin.buffer)
                stream = stream if hasattr(stream, "peek") else BufferedReader(stream)
            else:
                stream = stack.enter_context(Path(path).open("rb"))
            if stream.peek(2).startswith(_GZIP_MAGIC):
                stream = cast(BufferedReader, gzip.GzipFile(fileobj=stream))
            yield stream
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise StreamAggError(f"cannot read {path}: {cause}") from None


def read_whole(name: str, stream: BufferedReader, head: bytes = b"") -> bytes:
    """`head` followed by the rest of the stream. More than `MAX_FILE_BYTES` is an error."""
    chunks, size = [head], len(head)
    while chunk := stream.read(_CHUNK_BYTES):
        chunks.append(chunk)
        if (size := size + len(chunk)) > MAX_FILE_BYTES:
            raise too_large(name)
    return b"".join(chunks)


def too_large(name: str) -> StreamAggError:
    return StreamAggError(
        f"{name} holds more than the limit of {MAX_FILE_BYTES >> 20} MB once unpacked; "
        "split it, or give JSON Lines with an event a line"
    )


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes show: by a byte-order mark, or by UTF-16's zeros."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None
