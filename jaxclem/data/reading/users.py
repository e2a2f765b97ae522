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


def read_users(path: Any) -> pd.DataFrame:
    """Text columns, indexed by user."""
    source = next(open_sources(path, []))
    table = read_table(source, ReadOptions(of_users=True), [])
    if table.faults:
        at, why = next(iter(table.faults.items()))
        raise InputError(f"{source.name}, row {table.rows[at]}: {why}.")
    user = next(
        (name for usual in USUAL_NAMES["user"] for name in table.names if plain(name) == usual),
        None,
    )
    if user is None:
        raise InputError(f"{source.name} has no user column. Name one `user`.")
    frame = pd.DataFrame(
        {name: as_strings(table.columns[at]).to_pylist() for at, name in enumerate(table.names)}
    )
    frame = frame[frame[user] != ""].set_index(user).rename_axis("user")
    if frame.index.has_duplicates:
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
    for name, text in read_users(path).items():
        text = text.mask(text.str.lower().isin(["", "na", "n/a", "nan", "null"]))
        text = text.str.replace(r"^(-?\d+),(\d{1,2}|\d{4,})$", r"\1.\2", regex=True)
        numbers = pd.to_numeric(text, errors="coerce")
        unread = text[numbers.isna() & text.notna()]
        if len(unread) and numbers.count() > len(unread):
            raise InputError(
                f"{path}: {name} of user {unread.index[0]!r} is {unread.iloc[0]!r}. Write a plain "
                "number."
            )
        if text.count():
            columns[name] = numbers if unread.empty else text
    return pd.DataFrame(columns)
