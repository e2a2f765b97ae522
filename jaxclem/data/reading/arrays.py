"""One user's times and kinds, as `fit` and `log_likelihood` take them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem.data.clock import Clock
from jaxclem.data.histories import Histories
from jaxclem.data.log import ONLY_USER, Log
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading, read, read_tables
from jaxclem.data.reading.table import Table, from_frame
from jaxclem.data.resolution import FINEST_DAYS
from jaxclem.data.selection import Scope, select
from jaxclem.errors import InputError

_LARGEST_DAY = 1e8


class Conventions(NamedTuple):
    """How a fit's events were prepared, and so how later ones must be."""

    kind_map: KindMap = KindMap()
    merge_within: float | None = None
    follow_data: bool = False  # in the default spans
    resolution: float | None = None  # for a newcomer with too few events to show their own
    cutoff: float | None = None  # that was given, or that known episodes implied
    zone: str | None = None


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
            f"{name} must be one sequence, for one user. For many users, use fit_many or "
            f"functional.pack."
        )
    return pd.Series(array, dtype=object if array.dtype.kind in "OUS" else None)


def _numbers(column: Any) -> np.ndarray | None:
    array = np.asarray(column)
    return array if array.dtype.kind in "iuf" else None


def _check_days(days: np.ndarray, index: Any) -> None:
    if isinstance(index, pd.DatetimeIndex) and (days % 1 == 0).all():
        raise InputError(
            "times is a Series of whole numbers indexed by time. If those are kinds, pass "
            "series.index as the times and series as the kinds."
        )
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


def read_arrays(
    times: Any,
    kinds: Any,
    pinned: Any = None,
    options: ReadOptions | None = None,
    like: Clock | None = None,
    episode: Any = None,
) -> Reading:
    """`times` may also be a frame of one user's events."""
    options = options or ReadOptions()
    more = {}
    if isinstance(episode, str):
        options = replace(options, episode=episode)
    elif episode is not None:
        options = replace(options, episode="episode")
        more["episode"] = _column("episode", episode)
    if hasattr(times, "columns"):
        table = from_frame(times)
        if kinds is None and not more:
            reading = read(times, options, keep_strays=True)
        else:
            given = dict(zip(table.names, table.columns, strict=True))
            reading = _from_columns(given | more, kinds, options, len(table.rows))
        if len(np.unique(reading.log.user)) > 1:
            raise InputError(
                f"These are the events of {len(reading.log.names)} users. Use fit_many."
            )
        log = replace(
            reading.log, names=[reading.log.names[reading.log.user[0]]], user=0 * reading.log.user
        )
    elif not len(column := _column("times", times)):
        clock = Clock("UTC") if like or "datetime" in str(getattr(column, "dtype", "")) else None
        nothing = np.empty(0, np.int8)
        log = Log([ONLY_USER], nothing, np.empty(0, np.int64 if clock else float), nothing, clock)
        reading = Reading(log, {}, [], 0)
    else:
        if (days := _numbers(column)) is not None:
            _check_days(days, getattr(times, "index", None))
            options = replace(options, unit="days")
        reading = _from_columns(
            {"time": column, **more}, kinds, replace(options, user="none"), len(column)
        )
        log = reading.log
    log = log if pinned is None else replace(log, pinned=_pins(pinned, len(log.time)))
    return reading._replace(
        log=log, row_labels=times.index if isinstance(times, pd.Series | pd.DataFrame) else None
    )


def log_of_arrays(
    times: Any,
    kinds: Any,
    pinned: Any = None,
    kind_map: KindMap | None = None,
    like: Clock | None = None,
    moments: bool = False,
) -> Log:
    """`kind_map` is an earlier fit's. `moments` are times to ask about, which may be midnights."""
    options = ReadOptions(
        original=kind_map if kind_map and kind_map.codes else None, midnights=moments
    )
    return read_arrays(times, kinds, pinned, options, like).log


def check_kinds_given(log: Log, kind_map: KindMap) -> None:
    if not kind_map.one_kind and not log.labels and len(log.time):
        raise InputError("This fit has several kinds of event. Pass the kinds too.")


def zone_to_keep(fitted: Clock | None, log: Log) -> Any:
    """The zone of a fit, if other events can be read in it."""
    return fitted.tzinfo if fitted and log.clock and not (fitted.naive or fitted.changes) else None


def other_history(
    fitted: Histories, conventions: Conventions, times: Any, kinds: Any, scope: Scope
) -> Histories:
    """Other events, with the zone, resolution, labels and merging of a fitted history."""
    clock = fitted.spans[0].clock
    log = log_of_arrays(times, kinds, kind_map=conventions.kind_map, like=clock)
    check_kinds_given(log, conventions.kind_map)
    resolution = float(fitted.resolution[0]) if fitted.resolution[0] > FINEST_DAYS else None
    scope = replace(
        scope,
        tz=scope.tz or zone_to_keep(clock, log),
        resolution=resolution,
        merge_within=conventions.merge_within,
        follow_data=conventions.follow_data,
    )
    return select(log, scope, strict=True).histories


def _from_columns(columns: dict[str, Any], kinds: Any, options: ReadOptions, count: int) -> Reading:
    if kinds is not None:
        name = getattr(kinds, "name", None)  # a column named is_retweet is true for kind 0
        name = name if isinstance(name, str) and name not in ("", "time", "none") else "kind"
        columns = {**columns, name: _column("kinds", kinds)}
        options = replace(options, kind=name)
    for name, column in columns.items():
        if len(column) != count:
            what = "kinds" if name == options.kind else "episodes"
            raise InputError(
                f"There are {count} times but {len(column)} {what}. Give one for each."
            )
    if options.kind in columns and (codes := _numbers(columns[options.kind])) is not None:
        many = len(options.original.shown if options.original else np.unique(codes)) > 2
        if (bad := np.flatnonzero(codes % 1 != 0 if many else ~np.isin(codes, (0, 1)))).size:
            raise InputError(
                f"kinds[{bad[0]}] is {codes[bad[0]]}. Use 1 for an original and 0 for a repost; "
                "three or more kinds may be whole numbers or labels."
            )
        options = options if many else replace(options, original=None)
    table = Table(
        "times", "arrays", list(columns), list(columns.values()), np.arange(count), "position",
        in_file=False,
    )  # fmt: skip
    return read_tables([(table, None)], options, [], keep_strays=True)
