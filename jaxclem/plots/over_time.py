"""Plots of one user's fits over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes

from jaxclem.analysis import smooth
from jaxclem.arguments import Moment
from jaxclem.errors import InputError, check_choice
from jaxclem.model.parameters import Role
from jaxclem.plots.cohorts import DISTRIBUTIONS
from jaxclem.plots.style import (
    BLUE,
    RED,
    Panels,
    clock_axis,
    find_fonts,
    literal,
    panel,
    panels,
    plain_log,
    title,
)
from jaxclem.results.cohort import Cohort

_Z = 1.96


def default_names(cohort: Cohort) -> list[str]:
    names = (*cohort.model.headline, *DISTRIBUTIONS)
    return [
        n for n in names if n not in cohort.model.layout.constants and cohort.table[n].notna().any()
    ]


def _rows(cohort: Cohort, user: str | None) -> np.ndarray:
    users = cohort.table["user"]
    if user is None and users.nunique() > 1:
        raise InputError(f"There are {users.nunique()} users. Choose one, as in user={users[0]!r}.")
    rows = (users == (users[0] if user is None else str(user))).to_numpy()
    if rows.sum() < 2:
        raise InputError(
            "This plot needs several periods of one user. Fit with period=, or fit_drift."
        )
    return rows


def time_axis(
    ax: Axes, times: pd.Index, marks: Mapping[str, Any] | None, named: bool, color: str = RED
) -> None:
    dated = isinstance(times, pd.DatetimeIndex)
    if dated:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("Day")
    for name, when in (marks or {}).items():
        when = pd.Timestamp(when).tz_localize(None) if dated else when
        ax.axvline(when, color=color, linestyle="--", linewidth=1)
        if named:
            backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
            ax.annotate(
                literal(name),
                (when, 0.03),
                (3, 0),
                ("data", "axes fraction"),
                "offset points",
                rotation=90,
                bbox=backing,
                zorder=5,
            )
    find_fonts(ax)


def _with_interval(table: pd.DataFrame, name: str, role: Role) -> tuple[np.ndarray, ...]:
    """Values and 95% limits on a scale that keeps them in range; rates become minutes."""
    value = table[name].to_numpy()
    reach = _Z * table[f"se_{name}"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if role is Role.OPENING:
            return value, np.clip(value - reach, 0, 1), np.clip(value + reach, 0, 1)
        if role is Role.RATE or "minutes" in name:
            factor = np.exp(reach / value)
            value = 1440 / value if role is Role.RATE else np.where(value > 0, value, np.nan)
            return value, value / factor, value * factor
    return (
        value,
        np.maximum(value - reach, 0.0 if np.nanmin(value, initial=0) >= 0 else -np.inf),
        value + reach,
    )


def parameters_over_time(
    cohort: Cohort,
    axes: Panels | None = None,
    *,
    names: Sequence[str] | None = None,
    user: str | None = None,
    marks: Mapping[str, Moment] | None = None,
    bandwidth: float | None = None,
) -> np.ndarray:
    """A panel for each of `names`: estimates, 95% intervals and a Gaussian-kernel smooth.

    A hollow point has no standard error, as on a boundary. `marks` maps labels to dates, and
    `bandwidth` is the smooth's, in days.
    """
    rows = _rows(cohort, user)
    names = names or default_names(cohort)
    table = cohort.table[rows]
    times = cohort.midpoints()[rows]
    axes = panels(axes, len(names))
    for ax, name in zip(axes, names, strict=True):
        check_choice("names", name, [column for column in table if f"se_{column}" in table])
        layout = cohort.model.layout
        role = layout.entries[layout.index(name)].role if name in layout.names else Role.OTHER
        value, lower, upper = _with_interval(table, name, role)
        logged = (role is Role.RATE or "minutes" in name) and np.isfinite(value).any()
        ax.set_yscale("log" if logged else "linear")
        ax.scatter(
            times,
            value,
            s=12,
            edgecolors=BLUE,
            facecolors=np.where(np.isnan(lower), "white", BLUE),
            linewidths=0.8,
            zorder=3,
        )
        ax.plot(
            times,
            np.exp(smooth(times, np.log(value), bandwidth))
            if logged
            else smooth(times, value, bandwidth),
            color="black",
            zorder=4,
        )
        ax.margins(y=0.15)
        limits = ax.get_ylim()  # one wide interval must not flatten the rest
        ax.vlines(times, lower, upper, color=BLUE, alpha=0.35, linewidth=1)
        ax.set(ylim=limits)
        shown = title(name, cohort.kinds)
        if role is Role.RATE and cohort.model.axis.labels:
            shown += " as a gap (minutes)"
        ax.set_title(shown, fontsize="medium")
        if logged:
            plain_log(ax.yaxis)
        time_axis(ax, times, marks, named=ax is axes[0])
    return axes


def hazard_over_time(
    cohort: Cohort,
    ax: Axes | None = None,
    *,
    user: str | None = None,
    marks: Mapping[str, Moment] | None = None,
) -> Axes:
    """The parent hazard by period and hour."""
    rows = _rows(cohort, user)
    ax = panel(ax, (9.0, 4.0))
    hazards = cohort.hazards()[rows]
    times = cohort.midpoints()[rows]
    top = hazards.stack().quantile(0.995)
    mesh = ax.pcolormesh(
        times,
        hazards.columns,
        hazards.to_numpy().T,
        cmap="cividis",
        vmin=0,
        vmax=top,
        shading="nearest",
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label="Episode starts per idle day", extend="max")
    clock_axis(ax.yaxis)
    ax.set(ylim=(0, 24), ylabel="Time of day")
    time_axis(ax, times, marks, named=True, color="white")
    return ax
