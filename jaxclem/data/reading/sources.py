"""Getting at the files in a path: folders, archives and standard input."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import pyarrow as pa

from jaxclem.errors import InputError
from jaxclem.files import RESULT_FILES, is_result

MOST_BYTES = 8 << 30
MOST_EXPANSION = 200
_ALWAYS_ALLOWED = 256 << 20
DEEPEST_ARCHIVE = 3
_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    rb"\x04\x22\x4d\x18": partial(pa.CompressedInputStream, compression="lz4"),
}
_DATA_FILE = re.compile(
    r"\.(csv|tsv|tab|txt|log|log\.\d+|json|jsonl|ndjson|js|xlsx|xlsm|xls|ods|parquet|pq|feather|arrow|orc|dta|sas7bdat"
    r"|zip|gz|bz2|xz|zst|lz4)$",
    re.I,
)
_NOT_DATA = re.compile(
    r"(^|/)(\.|~\$|__MACOSX|_metadata|_common_metadata|readme\.|license\.|_SUCCESS$|_[^/=]*/.*\.parquet$)",
    re.I,
)
# An account's archive holds many other files, which are not its events.
_OWN_POSTS = re.compile(r"(^|/)(tweets?(-part\d+)?\.js|outbox\.json)$")
_DAMAGE = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
    *(RuntimeError, ValueError, OverflowError, pa.ArrowException),
)


class Source(NamedTuple):
    name: str  # for messages
    data: bytes
    member: str | None = None  # its path among several files


def data_files(
    names: list[str], notes: list[str], is_data: Callable[[str], Any] = _DATA_FILE.search
) -> list[str]:
    visible = sorted(name for name in names if not _NOT_DATA.search(name))
    chosen = [name for name in visible if _OWN_POSTS.search(name)]
    if not chosen:
        chosen = [name for name in visible if is_data(name)]
        if others := sorted({*visible} - {*chosen}):
            notes.append(f"{len(others)} file(s) of other types not read, such as {others[0]}")
    return chosen


def _is_parquet(path: Path) -> bool:
    """Hive and Athena write files without an ending."""
    if path.name.endswith((".parquet", ".pq")):
        return True
    with suppress(OSError), path.open("rb") if path.is_file() else io.BytesIO() as file:
        return file.read(4) == b"PAR1"
    return False


def folder_files(folder: Path, notes: list[str]) -> list[str]:
    names = []
    seen = set()
    for place, inner, files in os.walk(folder, followlinks=True):
        inner.sort()
        if (real := os.path.realpath(place)) in seen:  # a link leads back
            notes.append(
                f"1 link(s) to a folder that is read already passed over; the first is {place}"
            )
            inner.clear()
            continue
        seen.add(real)
        prefix = "" if place == str(folder) else f"{Path(place).relative_to(folder).as_posix()}/"
        ours = place.endswith(("parts", "episodes"))
        names += [
            prefix + name
            for name in files
            if not ((ours or name in RESULT_FILES) and is_result(Path(place, name)))
        ]
    if not (
        chosen := data_files(
            names, notes, lambda name: _DATA_FILE.search(name) or _is_parquet(folder / name)
        )
    ):
        raise InputError(
            f"{folder}: no data files in this folder. Give a CSV, JSON or Parquet file."
        )
    return chosen


def open_sources(path: Any, notes: list[str]) -> Iterator[Source]:
    """One file at a time, so that only the member in hand is in memory."""
    if hasattr(path, "read") or str(path) == "-":
        stream = path if hasattr(path, "read") else sys.stdin.buffer
        data = stream.read()
        name = "standard input" if path == "-" else "input"
        yield from _unpacked(
            name, io.BytesIO(data.encode() if isinstance(data, str) else data), None, notes
        )
        return
    path = Path(path).expanduser()
    for member in folder_files(path, notes) if path.is_dir() else [None]:
        location = os.path.join(path, member) if member else path
        try:
            file = open(location, "rb")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"{location}: {error.strerror}. Check the path.") from None
        with file:
            whole = file if file.seekable() else io.BytesIO(file.read())
            yield from _unpacked(member or path.name, whole, member, notes)


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is over the limit: {MOST_BYTES >> 30} GiB, or {MOST_EXPANSION} times its packed "
        "size. If it is genuine, unpack it and split it into Parquet files."
    )


@contextmanager
def _undamaged(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} is damaged, cut short or locked ({error}). Download it again."
        ) from None


def _unpacked(
    name: str, file: IO[bytes], member: str | None, notes: list[str], depth: int = 0, room: int = 0
) -> Iterator[Source]:
    """The plain files in a file. Contents decide what is an archive, not the name."""
    with _undamaged(name):
        size = file.seek(0, os.SEEK_END)
        room = room or min(MOST_BYTES, max(_ALWAYS_ALLOWED, MOST_EXPANSION * size))
        file.seek(0)
        start = file.read(512)
        file.seek(0)
        if (members := _members(name, file, start, room)) is None:
            if size > MOST_BYTES:
                raise _too_large(name)
            file.seek(0)
            yield Source(name, file.read(), member)
            return
    if depth >= DEEPEST_ARCHIVE:
        raise InputError(f"{name}: archives nest more than {depth} deep. Unpack it first.")
    if not (chosen := [""] if "" in members else data_files(list(members), notes)):
        raise InputError(f"{name} holds no data files. Give a CSV, JSON or Parquet file.")
    if sum(members[inner][0] for inner in chosen) > room:
        raise _too_large(name)
    for inner in chosen:
        with _undamaged(name):
            contents = members[inner][1]()
        if len(contents) > room:
            raise _too_large(name)
        inner_member = inner if len(chosen) > 1 else member
        yield from _unpacked(
            f"{name}/{inner}".removesuffix("/"),
            io.BytesIO(contents),
            inner_member,
            notes,
            depth + 1,
            room,
        )


def _members(
    name: str, file: IO[bytes], start: bytes, room: int
) -> dict[str, tuple[int, Callable[[], bytes]]] | None:
    """Each one's size and a way to read it, or None for a plain file. A compressed file has one."""
    opener = next((opener for magic, opener in _COMPRESSED.items() if re.match(magic, start)), None)
    if opener:
        stream = opener(file)
        start = stream.read(512)
        if start[257:262] != b"ustar" or isinstance(stream, pa.NativeFile):
            return {"": (0, partial(_drained, name, file, stream, start, room))}
        stream.seek(0)
        file = stream
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(file)
        files = [item for item in archive.infolist() if not item.is_dir()]
        if {item.filename for item in files} & {
            "xl/workbook.xml",
            "xl/workbook.bin",
            "content.xml",
        }:
            if sum(item.file_size for item in files) > room:
                raise _too_large(name)
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"bad checksum in {damaged}")
            return None
        return {item.filename: (item.file_size, partial(archive.read, item)) for item in files}
    if start[257:262] != b"ustar":
        return None
    bundle = tarfile.open(fileobj=file, mode="r:")  # noqa: SIM115
    return {
        item.name.removeprefix("./"): (item.size, partial(_stored, file, item))
        for item in bundle
        if item.isfile()
    }


def _drained(name: str, file: IO[bytes], stream: Any, start: bytes, room: int) -> bytes:
    pieces = [start]
    size = len(start)
    while size <= room and (piece := stream.read(1 << 24)):
        pieces.append(piece)
        size += len(piece)
        if size > max(_ALWAYS_ALLOWED, MOST_EXPANSION * file.tell()):  # before memory runs out
            raise _too_large(name)
    return b"".join(pieces)


def _stored(file: IO[bytes], item: tarfile.TarInfo) -> bytes:
    file.seek(item.offset_data)
    return file.read(item.size)


def without_extensions(name: str) -> str:
    return _DATA_FILE.sub("", re.sub(r"\.(gz|bz2|xz|zst|lz4)$", "", name))


def stem(name: str) -> str:
    return PurePosixPath(without_extensions(name)).name


def parquet_folder(source: object) -> Path | None:
    """`source`, if it is a folder that holds Parquet files alone."""
    if not isinstance(source, str | Path) or not (folder := Path(source).expanduser()).is_dir():
        return None
    return folder if all(_is_parquet(folder / name) for name in folder_files(folder, [])) else None
