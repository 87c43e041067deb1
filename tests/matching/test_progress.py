import io
import sys

import pytest

from effmod import _progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "shown"),
    [(Terminal, 0, True), (Terminal, 60, False), (io.StringIO, 0, False)],
)
def test_bar_needs_a_terminal_and_long_work(stream, delay, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_progress, "DELAY_SECONDS", delay)
    assert list(_progress.progress(iter("abc"), "Working", total=3)) == ["a", "b", "c"]
    assert ("Working" in sys.stderr.getvalue()) == shown
