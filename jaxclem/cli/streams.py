"""Standard output and error, which may be closed, full, or in a narrow code page."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import TextIO


def silence(stream: TextIO) -> None:
    """So that Python's own last flush does not fail again."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Forgiving(io.TextIOBase):
    """Remarks are not worth losing results for."""

    def __init__(self, stream: TextIO | None) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        try:
            if self.stream:
                self.stream.write(text)
                self.stream.flush()
        except OSError:
            silence(self.stream)  # type: ignore[arg-type]
        return len(text)

    def isatty(self) -> bool:
        return bool(self.stream and self.stream.isatty())


@contextmanager
def prepared() -> Iterator[None]:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if hasattr(sys.stderr, "reconfigure"):
        sys.stderr.reconfigure(errors="backslashreplace")
    with redirect_stderr(_Forgiving(sys.stderr)):  # type: ignore[type-var]
        yield
