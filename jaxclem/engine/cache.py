"""Compiled kernels kept on disk, so that a later process need not even trace them."""

import hashlib
import os
import pickle
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import platformdirs
from jax.experimental import serialize_executable

from jaxclem import _SOURCE_DIGEST, _source_digest
from jaxclem.errors import InputError, warn
from jaxclem.files import Location, written_atomically

MOST_BYTES = 1 << 30
_chosen: list[Path | None] = []  # empty until it is decided


def use_cache(folder: Location | None = None) -> Path | None:
    """Keep compiled code between processes, so that a later first fit starts at once.

    Args:
        folder: by default `JAXCLEM_CACHE_DIR`, or else the user's cache folder. Whoever can write
            there can run code as you, so a folder that others can write to is not used.

    Returns:
        Where the code is kept, or None if it cannot be.
    """
    switch_off()
    base = folder or os.environ.get("JAXCLEM_CACHE_DIR") or platformdirs.user_cache_dir("jaxclem")
    # Machines that share a home folder need not share an instruction set.
    machine_folder = Path(base).expanduser().absolute() / f"kernels-{platform.node()}"
    try:
        for path in (machine_folder.parent, machine_folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            details = path.stat()
            if hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & 0o022):
                warn(
                    f"Others can write to {path}, so compiled code is not cached. Make it private "
                    "(chmod 700)."
                )
                return None
    except OSError as error:
        if folder:  # a home folder that is read-only is no news to its owner
            warn(f"Compiled code is not cached in {base}: {error.strerror}. Choose another folder.")
        return None
    _chosen[:] = [machine_folder]
    return machine_folder


def switch_off() -> None:
    _chosen[:] = [None]


@cache
def _machine() -> tuple:
    features = ""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = (jax.__version__, jax.lib.__version__, platform.python_version())
    return *versions, platform.machine(), features, os.environ.get("XLA_FLAGS")


def _seal(contents: bytes) -> bytes:
    return hashlib.sha256(_SOURCE_DIGEST + contents).digest()


def _prune(base: Path) -> None:
    """The least recently used kernels go, of every machine, so that the cache stays bounded."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in base.glob("kernels-*/jaxclem.*")]
        total = 0
        for details, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (total := total + details.st_size) > MOST_BYTES:
                path.unlink()
                with suppress(OSError):
                    path.parent.rmdir()


def entry(name: str, description: object, device: jax.Device) -> Path | None:
    """The file for a kernel, if the cache is in use. `description` must have a faithful `repr`."""
    if not _chosen and os.environ.get("JAXCLEM_CACHE_DIR"):
        use_cache()
    if not (_chosen and _chosen[0]):
        return None
    key = (description, _machine(), device.id, device.device_kind, device.client.platform_version)
    return _chosen[0] / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"


def load(path: Path, device: jax.Device) -> jax.stages.Compiled | None:
    """None if the entry is missing, damaged or stale; `store` will then replace it."""
    with suppress(OSError, RuntimeError, ValueError):
        whole = path.read_bytes()
        if whole[:32] == _seal(whole[32:]):
            with suppress(OSError):
                path.touch()
            code, takes, gives = pickle.loads(whole[32:])
            return serialize_executable.deserialize_and_load(
                code, takes, gives, device.client, [device]
            )
    return None


def store(path: Path, compiled: jax.stages.Compiled) -> None:
    """A full disk, or a device that cannot save its code, only costs a compile next time."""
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return  # code that came from JAX's own cache is saved without its functions
    if _source_digest() != _SOURCE_DIGEST:
        return  # the package has changed under this process, which may hold parts of both
    with suppress(InputError, RuntimeError, ValueError):
        contents = pickle.dumps(serialize_executable.serialize(compiled))
        with written_atomically(path) as file:
            file.write(_seal(contents) + contents)
        _prune(path.parents[1])
