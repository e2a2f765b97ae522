"""Which comparison each covariate allows, and the ratio that it gives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxclem.effects.days import Days
from jaxclem.effects.errors import rank_among_dates, sandwich
from jaxclem.effects.periods import DAY, Periods
from jaxclem.effects.regression import Regression, Totals, independent_columns, regress
from jaxclem.errors import InputError, warn
from jaxclem.estimation.covariates import Column, columns_of, fault_of
from jaxclem.model.moments import MINUTES
from jaxclem.wording import counted

OUTCOMES = ("episodes_per_day", "episode_size", "episode_minutes")
_WEEK = 7
_FEW_CLUSTERS = 20  # below this the sandwich is itself a rough estimate
_VERY_FEW = 5  # for the clusters that only add to the error


class Effect(NamedTuple):
    """Of one unit of a column, on the log of an outcome."""

    outcome: str
    column: Column
    estimate: float = np.nan
    std_error: float = np.nan
    degrees: float = np.nan
    within_users: bool = False
    cautions: tuple[str, ...] = ()

    def limits(self, level: float = 0.95) -> np.ndarray:
        reach = scipy.special.stdtrit(self.degrees, (1 + level) / 2) * self.std_error
        return self.estimate + np.array([-reach, reach])

    @property
    def p_value(self) -> float:
        return float(2 * scipy.special.stdtr(self.degrees, -abs(self.estimate) / self.std_error))


class Design(NamedTuple):
    columns: list[Column]
    matrix: np.ndarray  # a row for each of the covariates' rows; centred and scaled
    within_users: np.ndarray  # by column: it changes for some user
    users_differ: np.ndarray  # by column: at some moment, it is not the same for everyone


def design_of(periods: Periods, days: Days, strict: bool) -> Design:
    """A column that cannot be used is an error if `strict`, and is else left out."""

    def refuse(name: str, fault: str) -> None:
        if strict:
            raise InputError(f"The covariate {name!r} {fault}. Mend it, or leave that column out.")
        warn(f"The covariate {name!r} {fault}, so it is left out.")

    used = np.bincount(days.row, minlength=len(periods.values)) > 0
    columns, values = [], []
    for name, given in periods.values.items():
        if fault := fault_of(given[used]):
            refuse(name, fault + " within the log" * (periods.has_times and not fault_of(given)))
            continue
        for column in columns_of(name, given[used]):
            raw = column.raw(given)
            column = column._replace(mean=np.nanmean(raw[used]), scale=np.nanstd(raw[used]))
            columns.append(column)
            values.append(np.nan_to_num((raw - column.mean) / column.scale))
    if not columns:
        raise InputError("There is no covariate to compare by. Add a column, such as `arm`.")
    matrix = np.column_stack(values)
    kept = independent_columns(matrix[used].T @ matrix[used], used.sum())
    for at in np.flatnonzero(~kept):
        if columns[at].level != "":  # users who lack one covariate often lack them all
            refuse(columns[at].name, "follows from the others")
    matrix = np.ascontiguousarray(matrix[:, kept])
    turns = np.flatnonzero((days.user[1:] == days.user[:-1]) & (days.row[1:] != days.row[:-1]))
    within = [(x[days.row[turns]] != x[days.row[turns + 1]]).any() for x in matrix.T]
    differ = [_users_differ(periods, x, used) for x in matrix.T]
    columns = [columns[at] for at in np.flatnonzero(kept)]
    return Design(columns, matrix, np.array(within), np.array(differ))


def _users_differ(periods: Periods, x: np.ndarray, used: np.ndarray) -> bool:
    """By the variance among the periods that hold at each moment."""
    at = used[periods.row]
    moments, codes = np.unique([periods.start[at], periods.end[at]], return_inverse=True)
    signed = np.array([[1.0], [-1.0]]) * np.ones(at.sum())
    count, total, squares = (
        np.bincount(codes.ravel(), (signed * x[periods.row[at]] ** power).ravel()).cumsum()
        for power in range(3)
    )
    return bool((squares - total**2 / np.maximum(count, 1) > 1e-7 * at.sum()).any())


def outcome_of(days: Days, outcome: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the totals and the exposures, of which an outcome is the ratio."""
    episodes = days.total(days.episodes.number)
    if outcome == "episodes_per_day":
        return episodes, days.observed
    if outcome == "daily_hazard":
        return episodes, days.observed - days.total(days.episodes.minutes) / MINUTES
    by_episode = days.episodes.events if outcome == "episode_size" else days.episodes.minutes
    return days.total(by_episode), episodes


def _intercepts(days: Days, periods: Periods) -> Iterator[tuple[bool, str]]:
    """Yield whether users have intercepts, and which days share one; the most careful first."""
    has_weeks = days.length == DAY and days.day.max() + 1 >= 2 * _WEEK
    for within_users in (True, False):
        # Groups that were watched over the same days need no allowance for them.
        if within_users or periods.has_times or not days.same_spans:
            yield within_users, "day"
            if has_weeks:
                yield within_users, "weekday"
        yield within_users, "none"


def effects_on(outcome: str, days: Days, periods: Periods, design: Design) -> list[Effect]:
    """Each column's effect comes from the most careful regression that leaves anything of it."""
    y, exposure = outcome_of(days, outcome)
    found: dict[int, Effect] = {}
    same_days = days.same_spans and not periods.has_times
    for within_users, time in _intercepts(days, periods):
        wanted = (design.within_users == within_users) & (design.users_differ | (time != "day"))
        if not (open_columns := [at for at in np.flatnonzero(wanted).tolist() if at not in found]):
            continue
        first = days.user if within_users else np.zeros_like(days.user)
        second = days.day if time == "day" else days.day % (_WEEK if time == "weekday" else 1)
        totals = Totals(y, exposure, first, second, days.row)
        if not (kept := _informative(totals)).any():
            break
        rows = slice(None) if kept.all() else kept
        regression = regress(Totals(*(field[rows] for field in totals)), design.matrix)
        by_user = time == "day" or (same_days and not within_users)
        for at in open_columns:
            if not np.isnan(regression.coefficients[at]):
                effect = Effect(outcome, design.columns[at], within_users=within_users)
                found[at] = _judged(
                    effect, regression, at, days.user[rows], days.day[rows], by_user, time
                )
    unknown = ("The episodes hold nothing to compare.",)
    return [
        found.get(at, Effect(outcome, column, cautions=unknown))
        for at, column in enumerate(design.columns)
    ]


def _informative(totals: Totals) -> np.ndarray:
    """An intercept whose totals are all zero fits them whatever the covariates do."""
    kept = totals.exposure > 0
    for codes in (totals.first, totals.second):
        kept &= (np.bincount(codes, totals.y * kept) > 0)[codes]
    return kept


def _judged(
    effect: Effect,
    regression: Regression,
    at: int,
    user: np.ndarray,
    day: np.ndarray,
    by_user: bool,
    time: str,
) -> Effect:
    """Return the effect with its estimate, its error and its cautions."""
    scale = effect.column.scale
    effect = effect._replace(estimate=regression.coefficients[at] / scale)
    if np.isinf(effect.estimate):
        return effect._replace(cautions=("One side has none at all, so there is no interval.",))
    parts = sandwich(regression, at, user, day)
    shared = np.isfinite(regression.coefficients).sum() + (_WEEK if time == "weekday" else 1)
    error, degrees = parts.error(by_user, int(shared))
    cautions = []
    if not by_user and (rank := rank_among_dates(regression, at, day)):
        cautions.append(
            "Users do not differ on the same day, so a trend or the news cannot be told from an "
            "effect, and the interval is too narrow."
            + f" Of {counted(rank.dates, 'other date')}, {rank.as_large:,} show as large a change."
            * bool(rank.dates)
        )
    if not by_user and time == "none":
        cautions.append("The weekday cannot be allowed for.")
    fewest = {"user": _FEW_CLUSTERS, "day": _VERY_FEW * effect.within_users}
    if not by_user:
        fewest = {"user": _VERY_FEW, "day": _FEW_CLUSTERS}
    for noun, clusters in (("user", parts.users), ("day", parts.days)):
        if (count := round(clusters.effective)) < fewest[noun]:
            so = "there is no interval" if np.isnan(error) else "it may not hold for others"
            cautions.append(f"It rests on too few {noun}s, in effect {count}, so {so}.")
    return effect._replace(std_error=error / scale, degrees=degrees, cautions=tuple(cautions))
