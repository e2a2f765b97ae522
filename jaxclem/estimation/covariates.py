"""Users' covariates as the columns of a regression."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.errors import InputError, warn
from jaxclem.wording import counted

_MOST_LEVELS = 30


class Column(NamedTuple):
    """A number, or whether a covariate has some level. Columns are centred, and scaled alike."""

    covariate: str
    level: str | None  # None for a number, and "" for "is missing"
    mean: float = 0.0
    scale: float = 1.0
    reference: str = ""  # the level that others are compared with

    @property
    def name(self) -> str:
        if self.level is None:
            return self.covariate
        return f"{self.covariate}={self.level}" if self.level else f"{self.covariate} missing"

    def raw(self, values: pd.Series) -> np.ndarray:
        if self.level is None:
            return pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
        return (_texts(values) == self.level).to_numpy(float)


def _text(value: object) -> str:
    """A whole number is the same whether it is stored as 7 or as 7.0."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _texts(values: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(values)
    return pd.Series(np.array([*map(str, distinct), ""], object)[codes], values.index)


def is_of_time(covariates: object) -> bool:
    """Return whether this is a table of periods. Other tables have one row for each user."""
    return isinstance(covariates, pd.DataFrame) and "start" in covariates


def of_users(covariates: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return what can shift a population: a table with no more than one row for each user."""
    if covariates is None or not is_of_time(covariates):
        return covariates
    table = covariates.set_index("user") if "user" in covariates else covariates
    usable = [name for name in table if not fault_of(table[name])]
    return (
        table[usable] if usable and table.index.name == "user" and table.index.is_unique else None
    )


def with_user_index(covariates: pd.DataFrame, users: Sequence[str]) -> pd.DataFrame:
    """Return it indexed by user, spelled as in `users`, of whom it must have at least one."""
    if not isinstance(covariates, pd.DataFrame):
        raise InputError("covariates must be a pandas DataFrame with a `user` column or index.")
    table = covariates.set_index("user") if "user" in covariates else covariates
    # The events may have come from a file that wrote their ids as 7.0.
    spelled = {user.removesuffix(".0"): user for user in users} | {user: user for user in users}
    codes, given = pd.factorize(table.index, use_na_sentinel=False)
    names = [spelled.get(n, spelled.get(n.removesuffix(".0"), n)) for n in map(_text, given)]
    if spelled.keys().isdisjoint(names):
        raise InputError(
            "No covariates match. Give a `user` column with the cohort's users, and other columns."
        )
    index = pd.Index(np.array(names, object)[codes], object, name="user")
    return table.set_axis(index).rename(columns=str).replace([np.inf, -np.inf], np.nan)


def by_user(covariates: pd.DataFrame, users: Sequence[str]) -> pd.DataFrame:
    """Return the table indexed by user. No user may have several rows."""
    table = with_user_index(covariates, users)
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()][0]
        raise InputError(f"User {twice!r} has several rows of covariates. Keep one.")
    return table


def _is_numeric(known: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(known.infer_objects())


def fault_of(values: pd.Series) -> str:
    """Return why a regression cannot use this covariate, or else nothing."""
    known = values.dropna()
    if (levels := known.nunique()) < 2:
        return "does not vary"
    if not _is_numeric(known) and levels > min(_MOST_LEVELS, max(len(known) // 2, 2)):
        return f"has {levels:,} levels"
    return ""


def columns_of(name: str, values: pd.Series) -> list[Column]:
    """Return the regression's columns for a covariate that `fault_of` accepts."""
    known = values.dropna()
    missing = [Column(name, "")] if values.isna().any() else []
    if _is_numeric(known):
        return [Column(name, None), *missing]
    ordered = known.astype("category").cat.remove_unused_categories().cat.categories
    return [Column(name, str(x), reference=str(ordered[0])) for x in ordered[1:]] + missing


def choose_columns(covariates: pd.DataFrame | None, users: Sequence[str]) -> list[Column]:
    if covariates is None:
        return []
    table = by_user(covariates, users)
    columns = list[Column]()
    if (covered := table.index.isin(users).sum()) < len(set(users)) / 2:
        warn(
            f"Only {covered:,} of {len(set(users)):,} users have covariates, so the effects rest "
            "on those few. Check that both tables spell the users alike."
        )
    table = table.reindex(users)
    kept = [np.ones(len(users))]
    faults = {name: fault_of(table[name]) for name in table}
    for name, fault in faults.items():
        if fault:
            warn(f"The covariate {name!r} {fault} among the fitted users, so it is left out.")
    for column in (c for name in table if not faults[name] for c in columns_of(name, table[name])):
        raw = column.raw(table[column.covariate])
        column = column._replace(mean=float(np.nanmean(raw)), scale=float(np.nanstd(raw)))
        values = np.nan_to_num((raw - column.mean) / column.scale)
        if np.linalg.matrix_rank(np.column_stack([*kept, values]), tol=1e-6) > len(kept):
            columns.append(column)
            kept.append(values)
        elif column.level != "":  # users who lack one covariate often lack them all
            warn(f"The covariate {column.name!r} follows from the others, so it is left out.")
    if columns and len(kept) >= len(set(users)):
        raise InputError(f"{len(set(users))} users are too few for these covariates. Use fewer.")
    return columns


def design_matrix(
    columns: Sequence[Column],
    covariates: pd.DataFrame | None,
    users: Sequence[str],
    new: bool = False,
) -> np.ndarray:
    """(user, 1 + column). Without covariates, everyone is average. `new` users did not choose
    the columns."""
    matrix = np.zeros((len(users), 1 + len(columns)))
    matrix[:, 0] = 1.0
    if covariates is None or not columns:
        return matrix
    table = by_user(covariates, users).reindex(users)
    for at, column in enumerate(columns, 1):
        if column.covariate not in table:
            raise InputError(f"The covariates lack {column.covariate!r}. Add that column.")
        matrix[:, at] = (column.raw(table[column.covariate]) - column.mean) / column.scale
    for name in dict.fromkeys(column.covariate for column in columns):
        positions = [at for at, column in enumerate(columns) if column.covariate == name]
        matrix[
            np.ix_(
                _unfamiliar([columns[at] for at in positions], table[name], new),
                np.add(positions, 1),
            )
        ] = 0
    return np.nan_to_num(matrix)


def _unfamiliar(columns: list[Column], values: pd.Series, new: bool) -> np.ndarray:
    """The newcomers whose value the population never met. They are taken as average."""
    levels = {column.level for column in columns}
    if not new or "" in levels and values.isna().all():
        return np.zeros(len(values), bool)
    if None in levels:
        unknown = pd.to_numeric(values, errors="coerce").isna() & (
            values.notna() | ("" not in levels)
        )
    else:
        unknown = ~_texts(values).isin(levels | {columns[0].reference})
    if unknown.any():
        shown = ", ".join(
            repr(text) if text else "a missing value"
            for text in _texts(values[unknown]).unique()[:5]
        )
        warn(
            f"The population does not know {shown} for the covariate {columns[0].covariate!r}, so "
            f"{counted(int(unknown.sum()), 'user')} will be taken as average in it."
        )
    return unknown.to_numpy()
