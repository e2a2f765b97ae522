"""Tables with a row for each user: covariates, their own zones and spans, or outages."""

from dataclasses import replace
from typing import Any

import pandas as pd

from jaxclem.data.outages import Outages
from jaxclem.data.reading.formats import read_table
from jaxclem.data.reading.names import USUAL_NAMES, plain
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import is_file
from jaxclem.data.reading.sources import open_sources
from jaxclem.data.reading.table import as_arrow, as_strings, from_frame
from jaxclem.errors import InputError

_BOUNDS = ("start", "end")


def read_users(path: Any) -> pd.DataFrame:
    """Text columns, indexed by user."""
    return _read_text(path, may_have_periods=False)


def _read_text(path: Any, may_have_periods: bool) -> pd.DataFrame:
    """A table of periods, which has `start`, needs no users and may repeat them."""
    source = next(open_sources(path, []))
    table = read_table(source, ReadOptions(of_users=True), [])
    if table.faults:
        at, why = next(iter(table.faults.items()))
        raise InputError(f"{source.name}, row {table.rows[at]}: {why}.")
    user = next(
        (name for usual in USUAL_NAMES["user"] for name in table.names if plain(name) == usual),
        None,
    )
    frame = pd.DataFrame(
        {name: as_strings(table.columns[at]).to_pylist() for at, name in enumerate(table.names)}
    )
    if of_time := may_have_periods and "start" in map(plain, table.names):
        frame = frame.rename(columns=lambda name: plain(name) if plain(name) in _BOUNDS else name)
    if user is None and of_time:
        return frame[(frame != "").any(axis=1)]
    if user is None:
        raise InputError(f"{source.name} has no user column. Name one `user`.")
    frame = frame[frame[user] != ""].set_index(user).rename_axis("user")
    if frame.index.has_duplicates and not of_time:
        raise InputError(
            f"{source.name}: user {frame.index[frame.index.duplicated()][0]!r} has several rows. "
            "Keep one."
        )
    return frame


def read_outages(source: Any) -> Outages:
    """From a frame or a file of `start`, `end` and perhaps `user`. A blank user means everyone."""
    if source is None:
        return ()
    if is_file(source):
        table = read_table(next(open_sources(source, [])), ReadOptions(of_users=True), [])
    else:
        table = replace(from_frame(source), source="unobserved")
    names = [plain(name) for name in table.names]
    if not {"start", "end"} <= set(names):
        raise InputError(f"{table.source} needs the columns start and end, and may have user.")
    starts, ends = (as_arrow(table.columns[names.index(n)]).to_pylist() for n in ("start", "end"))
    named = [names.index(name) for name in USUAL_NAMES["user"] if name in names]
    users = as_strings(table.columns[named[0]]).to_pylist() if named else [""] * len(starts)
    return tuple(zip([user or None for user in users], starts, ends, strict=True))


def read_covariates(path: Any) -> pd.DataFrame:
    """Numbers and categories. A column of numbers with some other text is an error."""
    columns = {}
    table = _read_text(path, may_have_periods=True)
    for name, text in table.items():
        text = text.mask(text.str.lower().isin(["", "na", "n/a", "nan", "null"]))
        if name in _BOUNDS and "start" in table:
            columns[name] = text
            continue
        if text.str.lower().dropna().isin(["true", "false"]).all():
            text = text.str.lower().replace({"true": "1", "false": "0"})
        text = text.str.replace(r"^(-?\d+),(\d{1,2}|\d{4,})$", r"\1.\2", regex=True)
        numbers = pd.to_numeric(text, errors="coerce")
        unread = text[numbers.isna() & text.notna()]
        if len(unread) and numbers.count() > len(unread):
            whose = f" of user {unread.index[0]!r}" if table.index.name == "user" else ""
            raise InputError(f"{path}: {name}{whose} is {unread.iloc[0]!r}. Write a plain number.")
        if text.count():
            columns[name] = numbers if unread.empty else text
    return pd.DataFrame({name: column.array for name, column in columns.items()}, table.index)
