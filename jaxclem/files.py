"""Writing files safely, and knowing our own results when we meet them again."""

import json
import os
import re
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxclem.errors import InputError

Location: TypeAlias = str | os.PathLike[str]
# What reading a damaged or foreign file can raise.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, tokenize.TokenError),
    *(ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError),
    *(SyntaxError, MemoryError),
)
Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Any]
FORMAT_VERSION = 4
SAVED_NAME = "fits.npz"
MANIFEST = "parts/manifest.json"
# Text that a spreadsheet would run; but for a lone sign, a number, or a key such as -4f2a.
FORMULA = r"^[=+\-@\t\r]"
NO_FORMULA = r"^[=+\-@]$|^[+-]\d\w*$|^[+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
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
    path = Path(path).expanduser()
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


def write_archive(path: Location, header: Header, arrays: Mapping[str, Any]) -> None:
    with written_atomically(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_archive(path: Location) -> tuple[Header, Arrays]:
    with zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > 200 * Path(path).stat().st_size:
            raise ValueError("it unpacks to far more than its size")
        if archive.testzip():
            raise ValueError("a checksum fails")
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    return json.loads(arrays.pop("header").tobytes()), arrays


def saved_file(path: Location) -> Path:
    """Return the file that `save` wrote, or the one in a folder that `--out` wrote."""
    path = Path(path).expanduser()
    path = path / SAVED_NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give a file that save() or --out wrote.")
    return path


@contextmanager
def undamaged(path: Location) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a saved fit ({error}). Save it again."
        ) from None


def check_format(header: Header, path: Location) -> None:
    if header["format"] != "jaxclem":
        raise ValueError("another program wrote it")
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {header['format_version']}. Upgrade jaxclem to open it."
        )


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
        risky = isinstance(text, str) and re.match(FORMULA, text) and not re.match(NO_FORMULA, text)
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
