"""Users' covariates as the columns of a regression."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.errors import InputError, warn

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
        text = values.astype(object).where(values.notna(), "").map(str)
        return (text == self.level).to_numpy(float)


def by_user(covariates: pd.DataFrame, users: Sequence[str]) -> pd.DataFrame:
    """Indexed by user, of whom at least one must be among `users`."""
    if not isinstance(covariates, pd.DataFrame):
        raise InputError("covariates must be a pandas DataFrame with a `user` column or index.")
    table = covariates.set_index("user") if "user" in covariates else covariates
    table = table.set_axis(table.index.map(str)).rename(columns=str)
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()][0]
        raise InputError(f"User {twice!r} has several rows of covariates. Keep one.")
    if table.empty or not table.index.isin(users).any():
        raise InputError(
            "No covariates match. Give a `user` column with the cohort's users, and other columns."
        )
    return table.replace([np.inf, -np.inf], np.nan)


def _columns_of(name: str, values: pd.Series) -> list[Column]:
    known, missing = values.dropna(), [Column(name, "")] * bool(values.isna().any())
    if known.nunique() < 2:
        warn(f"The covariate {name!r} does not vary among the fitted users, so it is left out.")
        return []
    if pd.api.types.is_numeric_dtype(known.infer_objects()):
        return [Column(name, None), *missing]
    ordered = known.astype("category").cat.remove_unused_categories().cat.categories
    if len(ordered) > min(_MOST_LEVELS, max(len(known) // 2, 2)):
        warn(f"The covariate {name!r} has {len(ordered)} levels, so it is left out. Join some.")
        return []
    return [Column(name, str(x), reference=str(ordered[0])) for x in ordered[1:]] + missing


def choose_columns(covariates: pd.DataFrame | None, users: Sequence[str]) -> list[Column]:
    if covariates is None:
        return []
    table, columns = by_user(covariates, users).reindex(users), list[Column]()
    kept = [np.ones(len(users))]
    for column in (own for name in table for own in _columns_of(name, table[name])):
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


def design(
    columns: Sequence[Column], covariates: pd.DataFrame | None, users: Sequence[str]
) -> np.ndarray:
    """(user, 1 + column). Without covariates, everyone is average."""
    matrix = np.zeros((len(users), 1 + len(columns)))
    matrix[:, 0] = 1.0
    if covariates is None or not columns:
        return matrix
    table = by_user(covariates, users).reindex(users)
    for at, column in enumerate(columns, 1):
        if column.covariate not in table:
            raise InputError(f"The covariates lack {column.covariate!r}. Add that column.")
        matrix[:, at] = (column.raw(table[column.covariate]) - column.mean) / column.scale
    return np.nan_to_num(matrix)
