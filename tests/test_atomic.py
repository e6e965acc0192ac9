import os
import stat

import pytest

from stream_agg.atomic import writing
from stream_agg.errors import StreamAggError


def test_a_failure_leaves_what_was_there_and_nothing_else(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")

    def fill_the_disk():
        with writing(path) as file:
            file.write(b"half")
            raise OSError(28, os.strerror(28))

    with pytest.raises(StreamAggError, match=r"cannot write .*out\.csv: No space"):
        fill_the_disk()
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("out.csv", "old")]


def test_permissions_links_and_pipes_are_as_after_a_plain_write(tmp_path):
    plain, new, private, link, pipe = (tmp_path / name for name in "abcde")
    plain.touch()
    private.touch(0o600)
    link.symlink_to(private)
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as piped:
        for path in (new, link, pipe):
            with writing(path) as file:
                file.write(b"x")
        assert (piped.read(), private.read_bytes(), link.is_symlink()) == (b"x", b"x", True)
    assert (new.stat().st_mode, stat.S_IMODE(private.stat().st_mode)) == (
        plain.stat().st_mode,
        0o600,
    )
