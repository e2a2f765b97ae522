"""Getting at the files in a path: folders, archives and standard input."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from jaxclem.errors import InputError
from jaxclem.files import is_result

MOST_BYTES = 8 << 30
MOST_EXPANSION, _ALWAYS_ALLOWED = 200, 256 << 20
DEEPEST_ARCHIVE = 3
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_DATA_FILE = re.compile(
    r"\.(csv|tsv|tab|txt|json|jsonl|ndjson|js|xlsx|xlsm|xls|ods|parquet|pq|zip|gz|bz2|xz)$", re.I
)
_NOT_DATA = re.compile(
    r"(^|/)(\.|~\$|__MACOSX|_metadata|_common_metadata|readme\.|license\.)", re.I
)
# An account's archive holds many other files, which are not its events.
_OWN_POSTS = re.compile(r"(^|/)(tweets?(-part\d+)?\.js|outbox\.json)$")
_DAMAGE = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
    *(RuntimeError, ValueError, OverflowError),
)


class Source(NamedTuple):
    name: str  # for messages
    data: bytes
    member: str | None = None  # its path among several files


def data_files(names: list[str], notes: list[str]) -> list[str]:
    visible = sorted(name for name in names if not _NOT_DATA.search(name))
    chosen = [name for name in visible if _OWN_POSTS.search(name)]
    if not chosen:
        chosen = [name for name in visible if _DATA_FILE.search(name)]
        if others := [name for name in visible if not _DATA_FILE.search(name)]:
            notes.append(f"{len(others)} file(s) of other types not read, such as {others[0]}")
    return chosen


def folder_files(folder: Path, notes: list[str]) -> list[str]:
    names = [
        path.relative_to(folder).as_posix()
        for path in folder.rglob("*")
        if path.is_file() and not is_result(path)
    ]
    if not (chosen := data_files(names, notes)):
        raise InputError(
            f"{folder}: no data files in this folder. Give a CSV, JSON or Parquet file."
        )
    return chosen


def open_sources(path: Any, notes: list[str]) -> Iterator[Source]:
    if hasattr(path, "read") or str(path) == "-":
        stream = path if hasattr(path, "read") else sys.stdin.buffer
        data, name = stream.read(), "standard input" if path == "-" else "input"
        yield from _unpacked(Source(name, data.encode() if isinstance(data, str) else data), notes)
        return
    path = Path(path).expanduser()
    if not path.is_dir():
        yield from _unpacked(Source(path.name, _file_bytes(path)), notes)
        return
    for name in folder_files(path, notes):
        yield from _unpacked(Source(name, _file_bytes(path / name), name), notes)


def _file_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise _too_large(path.name)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is over the limit: {MOST_BYTES >> 30} GiB, or {MOST_EXPANSION} times its packed "
        "size. If it is genuine, unpack it and split it into Parquet files."
    )


def _unpacked(source: Source, notes: list[str], depth: int = 0, room: int = 0) -> Iterator[Source]:
    room = room or min(MOST_BYTES, max(_ALWAYS_ALLOWED, MOST_EXPANSION * len(source.data)))
    try:
        inner = _contents(source, notes, room)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source.name} is damaged, cut short or locked ({error}). Download it again."
        ) from None
    if inner is None:
        yield source
        return
    if depth >= DEEPEST_ARCHIVE:
        raise InputError(f"{source.name}: archives nest more than {depth} deep. Unpack it first.")
    for item in inner:
        yield from _unpacked(item, notes, depth + 1, room)


def _contents(source: Source, notes: list[str], room: int) -> list[Source] | None:
    """What an archive holds, or None for a plain file. Contents decide, not the name."""
    data = source.data
    for magic, opener in _COMPRESSED.items():
        if data.startswith(magic):
            unpacked = opener(io.BytesIO(data)).read(room + 1)
            if len(unpacked) > room:
                raise _too_large(source.name)
            return [source._replace(data=unpacked)]
    members: dict[str, tuple[int, Callable[[], bytes]]]
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(io.BytesIO(data))
        files = [item for item in archive.infolist() if not item.is_dir()]
        members = {item.filename: (item.file_size, partial(archive.read, item)) for item in files}
        if members.keys() & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}:
            if sum(size for size, _ in members.values()) > room:
                raise _too_large(source.name)
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"bad checksum in {damaged}")
            return None
    elif data[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(data)) as bundle:
            members = {
                item.name.removeprefix("./"): (item.size, partial(_slice, data, item))
                for item in bundle
                if item.isfile()
            }
    else:
        return None
    chosen = data_files(list(members), notes)
    if not chosen:
        raise InputError(f"{source.name} holds no data files. Give a CSV, JSON or Parquet file.")
    if sum(members[name][0] for name in chosen) > room:
        raise _too_large(source.name)
    return [
        Source(
            f"{source.name}/{name}", members[name][1](), name if len(chosen) > 1 else source.member
        )
        for name in chosen
    ]


def _slice(data: bytes, item: tarfile.TarInfo) -> bytes:
    return data[item.offset_data : item.offset_data + item.size]


def without_extensions(name: str) -> str:
    return _DATA_FILE.sub("", re.sub(r"\.(gz|bz2|xz)$", "", name))


def stem(name: str) -> str:
    return PurePosixPath(without_extensions(name)).name
