"""What each command does."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.cli import cache
from jaxclem.errors import InputError
from jaxclem.events.clock import Clock
from jaxclem.events.selection import Scope, duration_in_days
from jaxclem.events.zones import ByUser
from jaxclem.reading.columns import plain
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.read import Reading, read
from jaxclem.reading.users import read_users


def _read_options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(
        **{f.name: getattr(arguments, f.name) for f in fields(ReadOptions) if f.name in arguments}
    )


def _read(arguments: Namespace, scope: Scope) -> tuple[Reading, str]:
    bounded = scope.start is not None or scope.end is not None
    reading = read(arguments.file, _read_options(arguments), keep_strays=bounded)
    print(account := reading.describe(scope.tz), file=sys.stderr)
    return reading, account


def _scope(arguments: Namespace) -> Scope:
    if arguments.tz:
        Clock.of(arguments.tz)
    resolution = arguments.resolution and duration_in_days("--resolution", arguments.resolution)
    return Scope(
        arguments.tz,
        arguments.start,
        arguments.end,
        arguments.period,
        resolution,
        arguments.merge_within,
    )


def _with_users(scope: Scope, path: str | None) -> Scope:
    if path is None:
        return scope
    table = read_users(path).rename(
        columns=lambda name: {"timezone": "tz", "zone": "tz"}.get(plain(name), plain(name))
    )
    if not (given := [name for name in ("tz", "start", "end") if name in table]):
        raise InputError(f"{path} has no column tz, start or end. Add one beside user.")
    own: dict[str, Any] = {
        name: ByUser(table[name][table[name] != ""].to_dict(), getattr(scope, name))
        for name in given
    }
    return replace(scope, **own)


def print_table(table: pd.DataFrame, format: str) -> None:
    from jaxclem.results.table import as_csv

    if format == "csv":
        sys.stdout.write(as_csv(table))
        return
    finite = table.replace([np.inf, -np.inf], np.nan)
    print(
        json.dumps(finite.astype(object).where(finite.notna(), None).to_dict("records"), indent=1)
    )


def inspect(arguments: Namespace, cautions: list[str]) -> None:
    print(read(arguments.file, _read_options(arguments)).describe(arguments.tz))


def compare(arguments: Namespace, cautions: list[str]) -> None:
    scope = _with_users(_scope(arguments), arguments.users)
    reading, _ = _read(arguments, scope)
    from jaxclem import comparing

    if not arguments.no_cache:
        cache.enable()
    models = arguments.models and arguments.models.split(",")
    found = comparing.compare(
        reading,
        models=models,
        split=arguments.split,
        min_events=arguments.min_events,
        **vars(scope),
    )
    print(found) if arguments.format == "table" else print_table(found.table, arguments.format)


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=20, set_as_default=False)
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. In the jaxclem folder, run: pip install ".[dask]"'
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address."
        ) from None
    with client:
        yield client


def fit(arguments: Namespace, cautions: list[str]) -> None:
    scope = _with_users(_scope(arguments), arguments.users)
    from jaxclem.batching.partitions import parquet_files
    from jaxclem.cli import fitting

    options, extras = fitting.options_of(arguments), fitting.extras_of(arguments)
    if arguments.scheduler and (files := parquet_files(arguments.file)):
        if arguments.gof or arguments.episodes or arguments.drift:
            raise InputError(
                "--gof, --episodes and --drift need the events in one process. Leave out "
                "--scheduler."
            )
        events, account = (
            arguments.file,
            f"source:     {len(files):,} Parquet files, read by the cluster's workers",
        )
        print(account, file=sys.stderr)
    else:
        events, account = _read(arguments, scope)
        extras.check(events.log)
    if not arguments.no_cache:
        cache.enable()
    with _client(arguments.scheduler) as client:
        cohort = fitting.run(arguments, events, _read_options(arguments), scope, options, client)
    if arguments.out:
        fitting.write_results(cohort, arguments, extras, account, cautions)
    if arguments.format == "table":
        print(fitting.as_text(cohort))
    else:
        print(cohort.summary(), file=sys.stderr)
        print_table(cohort.table, arguments.format)
