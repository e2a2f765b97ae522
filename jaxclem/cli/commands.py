"""What each command does."""

import json
import sys
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.cli import outputs
from jaxclem.cli.resources import choose_cache, read_and_describe
from jaxclem.data.clock import Clock
from jaxclem.data.reading.names import plain
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import read
from jaxclem.data.reading.users import read_outages, read_users
from jaxclem.data.selection import Scope, duration_in_days
from jaxclem.data.zones import ByUser
from jaxclem.errors import InputError
from jaxclem.files import as_csv

_COMPARED = ("tz", "start", "end", "period", "resolution", "merge_within")


def _read_options(arguments: Namespace) -> ReadOptions:
    given = {f.name: getattr(arguments, f.name) for f in fields(ReadOptions) if f.name in arguments}
    if getattr(arguments, "users", None):  # each may have a zone of their own
        given["tz"] = None
    return ReadOptions(**given, keep_rows=getattr(arguments, "labels", False))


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
        getattr(arguments, "cutoff", None),
        read_outages(getattr(arguments, "unobserved", None)),
    )


def _with_users(scope: Scope, path: str | None) -> Scope:
    if path is None:
        return scope
    table = read_users(path).rename(
        columns=lambda name: {"timezone": "tz", "zone": "tz"}.get(plain(name), plain(name))
    )
    if not (given := [name for name in ("tz", "start", "end") if name in table]):
        raise InputError(f"{path} has no column tz, start or end. Add one beside user.")
    by_user: dict[str, Any] = {
        name: ByUser(table[name][table[name] != ""].to_dict(), getattr(scope, name))
        for name in given
    }
    return replace(scope, **by_user)


def print_table(table: pd.DataFrame, format: str) -> None:
    if format == "csv":
        sys.stdout.write(as_csv(table))
        return
    finite = table.replace([np.inf, -np.inf], np.nan)
    print(
        json.dumps(finite.astype(object).where(finite.notna(), None).to_dict("records"), indent=1)
    )


def _read_timeouts(arguments: Namespace) -> None:
    """Turn a file of timeouts into a dict by user. The user * stands for everyone else."""
    if arguments.timeout and Path(arguments.timeout).expanduser().is_file():
        table = read_users(arguments.timeout).rename(columns=plain, index={"*": ""})
        if "timeout" not in table:
            raise InputError(f"{arguments.timeout} has no column timeout. Add one beside user.")
        arguments.timeout_file, arguments.timeout = arguments.timeout, table["timeout"].to_dict()


def sql(arguments: Namespace) -> None:
    from jaxclem.sessions.sessionizer import Sessionizer

    print(
        Sessionizer(population=arguments.rule).sql(
            arguments.table, arguments.dialect, arguments.order
        )
    )


def inspect(arguments: Namespace) -> None:
    print(read(arguments.file, _read_options(arguments)).describe(arguments.tz))


def label(arguments: Namespace) -> None:
    from jaxclem.cli import labelling

    if arguments.tz:  # faults show before the reading
        Clock.of(arguments.tz)
    _read_timeouts(arguments)
    labelling.label(arguments, _read_options(arguments))


def compare(arguments: Namespace) -> None:
    scope = _with_users(_scope(arguments), arguments.users)
    reading, _ = read_and_describe(arguments, _read_options(arguments), scope)
    from jaxclem.api import comparing

    choose_cache(arguments)
    models = arguments.models and arguments.models.split(",")
    comparison = comparing.compare(
        reading,  # type: ignore[arg-type]
        models=models,
        split=arguments.split,
        min_events=30 if arguments.min_events is None else arguments.min_events,
        pool=arguments.pool,
        **{name: getattr(scope, name) for name in _COMPARED},
    )
    print(comparison) if arguments.format == "table" else print_table(
        comparison.table, arguments.format
    )


def fit(arguments: Namespace) -> None:
    scope = _with_users(_scope(arguments), arguments.users)
    _read_timeouts(arguments)
    if arguments.out:
        outputs.refuse_to_overwrite(arguments)
    from jaxclem.cli import fitting

    cohort = fitting.fit(arguments, _read_options(arguments), scope)
    if arguments.format == "table":
        print(fitting.as_text(cohort, arguments))
    else:
        print(cohort.summary(), file=sys.stderr)
        print_table(cohort.table, arguments.format)
