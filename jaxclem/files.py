"""Writing files safely, and knowing our own results when we meet them again."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from jaxclem.errors import InputError

Location: TypeAlias = str | os.PathLike[str]
SAVED_NAME = "fits.npz"
MANIFEST = "parts/manifest.json"
_EPISODES = rb"user,period,start,end,minutes,"
# How each file that `--out` writes begins.
RESULT_FILES = {
    SAVED_NAME: rb"PK.{20,40}header\.npy",
    "fits.csv": rb"user,period,n_events,status,",
    "episodes.csv": _EPISODES,
    "labels.csv": rb'[^\n]*parent_probability"?\n',
    "report.html": rb"<!doctype html>.*<title>Episodes of activity</title>",
}


@contextmanager
def written_atomically(path: Location, exclusive: bool = False) -> Iterator[IO[bytes]]:
    """The file at `path` is the old one or the whole new one, whenever the process dies.

    If `exclusive`, a file that is there already is left as it is.
    """
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        # No more open than the umask, the folder, or the file that it replaces.
        mode = (path if path.is_file() else path.parent).stat().st_mode & 0o644 | 0o600
        try:
            with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _claim(scratch, path) if exclusive else os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _claim(scratch: Path, path: Path) -> None:
    try:
        os.link(scratch, path)
    except OSError:  # it is taken, or this file system has no links
        if not path.exists():
            os.replace(scratch, path)


def is_result(path: Path) -> bool:
    """Whether an earlier run wrote this file."""
    folder = path.parent
    start = RESULT_FILES.get(path.name)
    if path.name == "manifest.json" and folder.name == "parts":
        folder = folder.parent
        start = rb'\{\s*"format_version": \d+,\s*"data"'
    elif folder.name == "episodes" and re.fullmatch(r"\d{6}\.csv", path.name):
        folder = folder.parent
        start = _EPISODES
    elif folder.name == "parts" and path.suffix == ".npz":
        folder = folder.parent
        start = b"PK"
    if start is None or not (folder / MANIFEST).is_file() or not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.match(start, file.read(1 << 16).removeprefix(b"\xef\xbb\xbf"), re.S))


def as_csv(table: pd.DataFrame) -> str:
    """With an apostrophe before text that a spreadsheet would run as a formula."""

    def inert(text: object) -> object:
        risky = isinstance(text, str) and re.match(r"[=+\-@\t\r]", text)
        return f"'{text}" if risky else text

    texts = {
        name: table[name].map(inert) for name in table if table[name].dtype.kind not in "biufM"
    }
    return table.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def write_csv(path: Location, table: pd.DataFrame) -> None:
    text = as_csv(table)
    with written_atomically(path) as file:
        # Spreadsheets need the mark to read names that are not ASCII.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
