"""Writing a file so that it is never seen half written."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from stream_agg.errors import StreamAggError


@contextmanager
def replacing(path: Path, mode: int = 0o600) -> Iterator[BinaryIO]:
    """A new file, by default a private one. It takes the path's place if the block succeeds."""
    with blaming_for_writing(path):
        if path.exists() and not path.is_file():
            raise StreamAggError(f"cannot write {path}: it is not a regular file")
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".stream-agg-") as folder:
            draft = Path(folder, "draft")
            draft.touch(mode)
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Like opening a file to write it, but a failure leaves what was there.

    So the file keeps its permissions, a link stays a link, and a pipe is written as it is.
    """
    with blaming_for_writing(path):
        if path.exists() and not path.is_file():
            with path.open("wb") as pipe:
                yield pipe
            return
        with replacing(path.resolve() if path.is_symlink() else path, 0o666) as file:
            if path.exists():
                shutil.copymode(path, file.name)
            yield file


@contextmanager
def blaming_for_writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StreamAggError(f"cannot write {path}: {error.strerror or error}") from None
