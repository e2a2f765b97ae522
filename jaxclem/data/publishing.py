"""Replacing a folder of labelled files at one stroke, so that no reader sees work in progress."""

import ctypes
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxclem.errors import InputError

_PART = re.compile(r"\.?labelled-\d{6}\.parquet(\.[0-9a-f]+)?")
_WORK = re.compile(r"\..*\.jaxclem-[0-9a-f]{8}")
_HERE, _EXCHANGE = -100, 2  # for Linux's renameat2


def unfinished_part(work: Path, number: int) -> Path:
    """Return where to write a part. Its ending keeps it out of any search for Parquet files."""
    return work / f"labelled-{number:06d}.unfinished"


@contextmanager
def replacing(output: Path) -> Iterator[Path]:
    """Yield a folder to work in. When the block ends, its `unfinished_part`s are the output."""
    output = output.resolve()
    visible = output.glob("[!.]*") if output.is_dir() else ()
    if output.is_file() or not all(_PART.fullmatch(path.name) for path in visible):
        raise InputError(f"{output} is not a folder of earlier labels. Choose a new --output.")
    output.parent.mkdir(parents=True, exist_ok=True)
    movable = not (os.path.ismount(output) or output == Path.cwd())
    home = output.parent if movable and os.access(output.parent, os.W_OK) else output
    prefix = f".{output.name}.jaxclem-"
    for left in (path for path in home.iterdir() if path.name.startswith(prefix)):
        with suppress(OSError), _locked(left):  # so the run that made it is dead
            if any(left.iterdir()):
                shutil.rmtree(left)
    work = home / f"{prefix}{secrets.token_hex(4)}"
    work.mkdir()
    try:
        with _locked(work, wait=True):
            (parts := work / "parts").mkdir()
            yield parts
            _publish(parts, output, by_file=home == output)
    finally:
        shutil.rmtree(work, ignore_errors=True)


@contextmanager
def _locked(folder: Path, wait: bool = False) -> Iterator[None]:
    """The lock ends with its process. Where there are no locks, only a waiting caller goes on."""
    handle = None
    try:
        try:
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except (ImportError, OSError) as error:
            if not wait:
                raise OSError(error) from None
        yield
    finally:
        if handle is not None:
            os.close(handle)


def _publish(work: Path, output: Path, by_file: bool) -> None:
    for path in list(work.iterdir()):
        path.rename(path.with_suffix(".parquet")) if path.suffix == ".unfinished" else path.unlink()
    if by_file:  # the folder itself cannot move
        new = {path.replace(output / path.name) for path in list(work.iterdir())}
        for path in {path for path in output.iterdir() if _PART.fullmatch(path.name)} - new:
            path.unlink()
        return
    if output.is_dir():
        shutil.copymode(output, work)
        for path in output.glob(".*"):  # such as .gitignore
            if not (_PART.fullmatch(path.name) or _WORK.fullmatch(path.name)):
                (shutil.copytree if path.is_dir() else shutil.copy2)(path, work / path.name)
    try:
        work.rename(output)
    except OSError:
        _exchange(work, output)


def _exchange(first: Path, second: Path) -> None:
    """Swap two folders: at once on Linux, and elsewhere with a moment in which one is missing."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if swap is None or swap(_HERE, bytes(first), _HERE, bytes(second), _EXCHANGE):
        aside = second.rename(first.with_name("earlier"))
        try:
            first.rename(second)
        except BaseException:
            aside.rename(second)
            raise
