"""Compiled code kept between runs of the command."""

import os
import platform
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

from jaxclem.errors import warn

FAULT = r"Error (reading|writing) persistent compilation cache entry for '(\w+)"


def private_folder() -> Path | None:
    """Whoever can write to the cache can run code as its user, so no one else may."""
    base = Path(os.environ.get("JAXCLEM_CACHE_DIR") or platformdirs.user_cache_dir("jaxclem"))
    # Machines that share a home folder need not share an instruction set.
    folder = base / f"compiled-{platform.node()}"
    try:
        for path in (base, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            details = path.stat()
            if hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & 0o022):
                warn(
                    f"Others can write to {path}, so compiled code is not cached. Make it private "
                    "(chmod 700)."
                )
                return None
    except OSError:
        return None
    return folder


def enable() -> None:
    import jax

    if folder := private_folder():
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def mend(warning: str) -> bool:
    """JAX never replaces a damaged entry, so on its warning we remove that function's entries.

    It then stores the one that it compiles next. Returns whether the warning was of that kind.
    """
    if (found := re.match(FAULT, warning)) and (folder := private_folder()):
        for path in folder.glob(f"{found[2]}-*"):
            with suppress(OSError):
                path.unlink()
    return bool(found)
