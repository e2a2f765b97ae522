"""One user's times and kinds, as `fit` and `log_likelihood` take them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem.errors import InputError
from jaxclem.events.clock import Clock
from jaxclem.events.histories import Histories
from jaxclem.events.log import FINEST_DAYS, ONLY_USER, Log
from jaxclem.events.selection import Scope, select
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.read import read, read_tables
from jaxclem.reading.table import Table

_LARGEST_DAY = 1e8


def _column(name: str, values: Any) -> Any:
    if hasattr(values, "to_arrow"):
        return values.to_arrow()
    if isinstance(values, pd.Series | pd.Index | pa.Array | pa.ChunkedArray):
        return values
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise InputError(
            f"{name} must be one sequence, for one user. For many users, use fit_many."
        )
    return pd.Series(array, dtype=object if array.dtype.kind in "OUS" else None)


def _numbers(column: Any) -> np.ndarray | None:
    array = np.asarray(column)
    return array if array.dtype.kind in "iuf" else None


def _check_days(days: np.ndarray) -> None:
    if (bad := np.flatnonzero(~np.isfinite(days))).size:
        value = "NaN" if np.isnan(days[bad[0]]) else days[bad[0]]
        raise InputError(
            f"times[{bad[0]}] is {value}. Every event needs a finite time: drop this one."
        )
    if np.abs(days).max() > _LARGEST_DAY:
        raise InputError(
            f"times[0] is {days[0]:.0f}, which looks like a Unix time, but numbers are days. "
            'Convert them with pandas.to_datetime(times, unit="s", utc=True).'
        )
    if (
        days.dtype.itemsize < 8
        and days.dtype.kind == "f"
        and np.spacing(np.abs(days).max()) > 0.1 / 86400
    ):
        raise InputError(
            f"times are {days.dtype}, which rounds away short gaps. Keep them in a float64 NumPy "
            "array from the start; jax.numpy makes float32 unless jax_enable_x64 is on."
        )


def _pins(pinned: Any, count: int) -> np.ndarray:
    pins = np.asarray(pinned)
    if pins.dtype == bool and pins.shape == (count,):
        return pins
    is_mask = pins.shape == (count,) and count > 2 and np.isin(pins, (0, 1)).all()
    positions = pins.size == 0 or (
        pins.dtype.kind in "iu" and 0 <= pins.min() <= pins.max() < count
    )
    if pins.ndim != 1 or not (is_mask or positions):
        raise InputError(f"pinned must be {count} booleans, or positions from 0 to {count - 1}.")
    return pins.astype(bool) if is_mask else np.isin(np.arange(count), pins)


def log_of_arrays(
    times: Any,
    kinds: Any,
    pinned: Any = None,
    labels: Mapping[str, int] | None = None,
    like: Clock | None = None,
    moments: bool = False,
) -> Log:
    """`times` may also be a frame of one user's events. `labels` are those of an earlier fit.

    `moments` are times to ask about, which may well all be midnights.
    """
    options = ReadOptions(original=dict(labels) if labels else None, midnights=moments)
    if hasattr(times, "columns"):
        log = read(times, options, keep_strays=True).log
        if len(np.unique(log.user)) > 1:
            raise InputError(f"These are the events of {len(log.names)} users. Use fit_many.")
        log = replace(log, names=[log.names[log.user[0]]], user=np.zeros_like(log.user))
    else:
        log = _from_columns(_column("times", times), kinds, options, like)
    return log if pinned is None else replace(log, pinned=_pins(pinned, len(log.time)))


def other_history(
    fitted: Histories, prepared: Mapping[str, Any], times: Any, kinds: Any, scope: Scope
) -> Histories:
    """Other events, with the zone, resolution, labels and merging of a fitted history."""
    clock, labels = fitted.spans[0].clock, prepared.get("labels")
    log = log_of_arrays(times, kinds, labels=labels, like=clock)
    if labels and not log.labels and len(log.time) and not all(labels.values()):
        raise InputError("This fit has two kinds of event. Pass the kinds too.")
    own_zone = clock and log.clock and not (clock.naive or clock.changes) and clock.tzinfo
    resolution = fitted.resolution if fitted.resolution > FINEST_DAYS else None
    scope = replace(
        scope,
        tz=scope.tz or own_zone or None,
        resolution=resolution,
        merge_within=prepared.get("merge_within"),
    )
    return select(log, scope, strict=True).histories


def _from_columns(times: Any, kinds: Any, options: ReadOptions, like: Clock | None) -> Log:
    if not len(times):
        clock = Clock("UTC") if like or "datetime" in str(getattr(times, "dtype", "")) else None
        nothing = np.empty(0, np.int8)
        return Log([ONLY_USER], nothing, np.empty(0, np.int64 if clock else float), nothing, clock)
    if (days := _numbers(times)) is not None:
        _check_days(days)
        options = replace(options, unit="days")
    columns = {"time": times}
    if kinds is not None:
        name = getattr(kinds, "name", None)  # a column named is_retweet is true for kind 0
        name = name if isinstance(name, str) and name not in ("", "time", "none") else "kind"
        columns[name] = _column("kinds", kinds)
        if len(columns[name]) != len(times):
            raise InputError(
                f"There are {len(times)} times but {len(columns[name])} kinds. Give one kind for "
                "each."
            )
        if (codes := _numbers(columns[name])) is not None:
            if (bad := np.flatnonzero(~np.isin(codes, (0, 1)))).size:
                raise InputError(
                    f"kinds[{bad[0]}] is {codes[bad[0]]}. Use 1 for an original and 0 for a repost."
                )
            options = replace(options, original=None)
        options = replace(options, kind=name, user="none")
    table = Table(
        "times",
        "arrays",
        list(columns),
        list(columns.values()),
        np.arange(len(times)),
        "position",
        in_file=False,
    )
    return read_tables([(table, None)], options, [], keep_strays=True).log
