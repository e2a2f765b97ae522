"""What the commands draw on: the input, the cache of compiled code, and a cluster."""

import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading, read
from jaxclem.data.selection import Scope
from jaxclem.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


def read_and_describe(
    arguments: Namespace, asked: ReadOptions, scope: Scope
) -> tuple[Reading, str]:
    bounded = scope.start is not None or scope.end is not None
    reading = read(arguments.file, asked, keep_strays=bounded)
    account = reading.describe(scope.tz)
    print(account, file=sys.stderr)
    return reading, account


def choose_cache(arguments: Namespace) -> None:
    from jaxclem.engine import cache

    if arguments.no_cache:
        cache.switch_off()
    else:
        cache.use_cache()


@contextmanager
def connected(address: str | None) -> Iterator["Client | None"]:
    if address is None:
        yield None
        return
    from jaxclem.engine.cluster import check_workers

    try:
        from distributed import Client

        for name in ("distributed", "tornado"):  # we say in one line what these would log in many
            logging.getLogger(name).setLevel(logging.CRITICAL)
        client = Client(address, timeout=20, set_as_default=False)
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. In the jaxclem folder, run: pip install ".[dask]"'
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address."
        ) from None
    try:
        check_workers(client)
        yield client
    finally:
        with suppress(OSError):  # the scheduler may be gone
            client.close(timeout=2)
