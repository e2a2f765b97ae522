"""Plots of what covariates do to the rate, size and length of episodes."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxclem.arguments import Moment
from jaxclem.effects.comparison import OUTCOMES, Effect, outcome_of
from jaxclem.effects.days import Days
from jaxclem.effects.periods import DAY
from jaxclem.errors import InputError, check_choice
from jaxclem.plots.over_time import time_axis
from jaxclem.plots.style import (
    BLUE,
    COMPACT,
    GREY,
    LINES,
    RED,
    TITLES,
    Panels,
    find_fonts,
    literal,
    panels,
    plain_log,
)
from jaxclem.results.cohort import Cohort
from jaxclem.results.effects import Comparison, units_of
from jaxclem.results.population import Population
from jaxclem.wording import number

_MOST_DAYS = 120  # a longer log is shown by the week
_MOST_LINES = 6  # of changes; more are ticks on the axis
_CHANGING = "changing"
_LARGEST_LOG = 20.0  # of a ratio that an axis can show


def effects(
    population: Cohort | Population,
    axes: Axes | Panels | None = None,
    *,
    covariates: pd.DataFrame | None = None,
) -> np.ndarray:
    """The ratios of `Cohort.effects`, or of a population's, with their 95% intervals."""
    if isinstance(population, Cohort):
        return draw_effects(population._comparison(covariates).by_column, axes)
    if not (by_column := population._by_column()):
        raise InputError("The population has no covariates. Pass the cohort, with covariates=.")
    return draw_effects(by_column, axes)


def draw_effects(by_column: Sequence[Sequence[Effect]], axes: Axes | Panels | None) -> np.ndarray:
    axes = panels(axes, len(OUTCOMES), size=(3.6, 1.4 + 0.3 * len(by_column)))
    columns = [of_column[0].column for of_column in by_column]
    units = np.array(list(map(units_of, columns)))
    names = [
        literal(column.name[:30]) + (f", +{number(unit)}" if unit != 1 else "")
        for column, unit in zip(columns, units, strict=True)
    ]
    rows = range(len(names))
    for ax, of_outcome in zip(axes, zip(*by_column, strict=True), strict=True):
        logs = units * np.array([[effect.estimate, *effect.limits()] for effect in of_outcome]).T
        ratio, lower, upper = np.exp(np.where(np.abs(logs) < _LARGEST_LOG, logs, np.nan))
        ax.hlines(rows, lower, upper, color=BLUE)
        ax.plot(ratio, rows, "o", color=BLUE)
        ax.axvline(1, color=GREY, linewidth=0.8)
        ax.set(xscale="log", ylim=(len(rows) - 0.5, -0.5), xlabel="Ratio")
        is_beside_first = ax is not axes[0] and ax.figure is axes[0].figure
        ax.set_yticks(rows, [""] * len(rows) if is_beside_first else names)
        ax.set_title(TITLES[of_outcome[0].outcome].split(" (")[0], fontsize="medium")
        plain_log(ax.xaxis)
        find_fonts(ax)
    return axes


def by_day(
    cohort: Cohort,
    axes: Axes | Panels | None = None,
    *,
    covariates: pd.DataFrame | None = None,
    by: str | None = None,
    marks: Mapping[str, Moment] | None = None,
) -> np.ndarray:
    """The rate, size and length of episodes by day, with a line for each group of users.

    The groups are those of the covariate `by`, by default the first. Its changes are marked in red.
    """
    return draw_days(cohort._comparison(covariates), axes, by, marks)


def draw_days(
    comparison: Comparison,
    axes: Axes | Panels | None,
    by: str | None = None,
    marks: Mapping[str, Moment] | None = None,
) -> np.ndarray:
    if not comparison.result.subjects.has_events:
        raise InputError("These fits do not hold their events. Fit without a client.")
    days = comparison.days
    by = by or comparison.design.columns[0].covariate
    check_choice("by", by, list(comparison.periods.values))
    group, changes = _groups(days, comparison.periods.values[by])
    step = 7 if days.day.max() >= _MOST_DAYS else 1
    count = days.day.max() // step + 1
    cell = group.codes.astype(int) * count + days.day // step

    def moments(day: np.ndarray) -> pd.Index:
        wall = days.first + day * days.length
        dated = comparison.result.histories.spans[0].clock
        return pd.to_datetime(wall, unit="us") if dated else pd.Index(wall / DAY)

    times = moments(step * (np.arange(count) + 0.5))
    axes = panels(axes, len(OUTCOMES), size=(4.0, 3.2))
    for ax, outcome in zip(axes, OUTCOMES, strict=True):
        total, exposure = (
            np.bincount(cell, part, len(group.categories) * count).reshape(-1, count)
            for part in outcome_of(days, outcome)
        )
        means = total / np.where(exposure > 0, exposure, np.nan)
        for name, mean, (color, style) in zip(group.categories, means, cycle(LINES)):
            ax.plot(times, mean, style, color=color, linewidth=1.3, label=f" {literal(name[:20])}")
        reach = 1.0 if len(changes) <= _MOST_LINES else 0.05
        ax.vlines(moments(changes), 0, reach, RED, linewidth=1, transform=ax.get_xaxis_transform())
        ax.set(
            ylim=(0, 1.1 * np.nanmax(means, initial=0) or 1),
            ylabel=TITLES[outcome] + ", by week" * (step > 1),
        )
        if ax is axes[0] or ax.figure is not axes[0].figure:
            ax.legend(
                title=literal(by[:30]), frameon=False, ncols=2, loc="lower center",
                bbox_to_anchor=(0.5, 1), **COMPACT,
            )  # fmt: skip
        time_axis(ax, times, marks, named=ax is axes[0], color=GREY)
    return axes


def _groups(days: Days, values: pd.Series) -> tuple[pd.Categorical, np.ndarray]:
    """Return each row's group, and the days on which the covariate changes for anyone.

    Users for whom it changes are one group. The others are grouped by their value.
    """
    codes = pd.factorize(values)[0][days.row]
    turns = 1 + np.flatnonzero((days.user[1:] == days.user[:-1]) & (codes[1:] != codes[:-1]))
    changing = np.isin(days.user, days.user[turns])
    names = (("always " if changing.any() else "") + _names(values)).astype("category")
    group = names.array.take(days.row)
    if not changing.any():
        return group.remove_unused_categories(), turns
    group = group.add_categories([_CHANGING])
    group[changing] = _CHANGING
    if changing.all():
        group = group.rename_categories({_CHANGING: "everyone"})
    return group.remove_unused_categories(), np.unique(days.day[turns])


def _names(values: pd.Series) -> pd.Series:
    """Numbers of many values are split at their median, and the rarest of many levels joined."""
    known = values.dropna().infer_objects()
    if not pd.api.types.is_numeric_dtype(known):
        usual = known.value_counts().index[: len(LINES) - (known.nunique() > len(LINES))]
        names = known.astype(str).where(known.isin(usual), "the rest")
    elif known.nunique() > len(LINES):
        middle = known.median()
        names = (known > middle).map({True: "over ", False: "up to "}) + number(middle)
    else:
        names = known.astype(float).map("{:g}".format)
    return names.reindex(values.index, fill_value="missing")
