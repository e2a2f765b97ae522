"""Plots of one fit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxclem.errors import check_count
from jaxclem.plots.style import (
    BLUE,
    COMPACT,
    GREEN,
    GREY,
    ORANGE,
    RED,
    SHADE,
    clock_axis,
    find_fonts,
    literal,
    panel,
)
from jaxclem.results.fit import Fit

_LEAST_WIDTH = 0.004  # of the axis, so that a single event shows as an episode

_UNOBSERVED: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": GREY,
    "hatch": "///",
    "linewidth": 0,
}
_STYLES: tuple[dict[str, Any], ...] = (
    {"marker": "|", "color": BLUE, "s": 45},
    {"marker": "x", "color": RED, "s": 14},
    {"marker": "+", "color": GREEN, "s": 22},
    {"marker": "1", "color": ORANGE, "s": 30},
    {"marker": ".", "color": GREY, "s": 6},
)


def _groups(fit: Fit) -> list[tuple[str, np.ndarray]]:
    """The events of each kind. Of more kinds than there are styles, the rarest go together."""
    kind = fit._result.events.kind
    labels = fit._result.kinds
    codes = list(fit.model.axis.codes)
    if len(codes) > len(_STYLES):
        codes = np.argsort(-np.bincount(kind), kind="stable")[: len(_STYLES) - 1].tolist()
    return [*((labels[code], kind == code) for code in codes), ("the rest", ~np.isin(kind, codes))]


def _wall_days(times: pd.Series) -> np.ndarray:
    if not pd.api.types.is_datetime64_any_dtype(times):
        return times.to_numpy(float)
    return ((times.dt.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()


def timeline(fit: Fit, ax: Axes | None = None, *, days: int = 21, skip: int = 0) -> Axes:
    """Events by day and clock time, with the likeliest episodes shaded.

    It shows `days` days, after the first `skip`.
    """
    check_count("days", days)
    check_count("skip", skip, least=0)
    ax = panel(ax, (9.0, 4.8))
    events = fit.events()
    episodes = fit.episodes()
    time, starts, ends = map(_wall_days, (events["time"], episodes["start"], episodes["end"]))
    first = int(np.floor(time.min())) + skip
    shown = range(first, max(min(first + days, int(np.floor(time.max())) + 1), first + 1))
    hours = (
        (0.0, 24.0)
        if np.ptp(time) > 0.25 or len(shown) > 1
        else (24 * (time.min() % 1), 24 * (time.max() % 1) + 1e-3)
    )
    pad = _LEAST_WIDTH * (hours[1] - hours[0])
    for day in shown:
        on_day = (ends >= day) & (starts < day + 1)
        bars = np.column_stack(
            [24 * (starts[on_day] - day) - pad, 24 * (ends - starts)[on_day] + 2 * pad]
        )
        ax.broken_barh(bars.tolist(), (day - 0.42, 0.84), color=SHADE, linewidth=0)
    span = fit._result.histories.spans[0]
    hidden = [_wall_days(pd.Series(span.times(period))) for period in span.holes.T]
    for day in shown if hidden else ():
        bars = np.array([(24 * (a - day), 24 * (b - a)) for a, b in hidden])
        ax.broken_barh(bars.tolist(), (day - 0.5, 1), **_UNOBSERVED)
    visible = (time >= shown[0]) & (time < shown[-1] + 1)
    for (name, of_kind), style in zip(_groups(fit), _STYLES, strict=False):
        if (of_kind := of_kind & visible).any():
            ax.scatter(
                24 * (time[of_kind] % 1),
                np.floor(time[of_kind]),
                linewidths=1.0,
                label=f" {literal(name[:20])}",
                **style,
            )
    dated = pd.api.types.is_datetime64_any_dtype(events["time"])
    ticks = shown[:: -(-len(shown) // 21)]
    ax.set_yticks(
        ticks,
        [f"{pd.Timestamp(day, unit='D'):%a %d %b}" if dated else f"day {day}" for day in ticks],
    )
    narrow, width = ax.get_figure().bbox_inches.width < 6, hours[1] - hours[0]  # type: ignore[union-attr]
    if width > 3:
        clock_axis(ax.xaxis, (3 if width > 6 else 1) * (1 + narrow))
    else:  # a short recording
        marks = np.linspace(hours[0], hours[1], 4)
        ax.set_xticks(marks, [f"{pd.Timestamp(mark, unit='h'):%H:%M:%S}" for mark in marks])
    spare = 0.6 + max(4 - len(shown), 0) / 2  # or one day's episodes would be huge blocks
    ax.set(
        xlim=hours if hours == (0, 24) else (hours[0] - 5 * pad, hours[1] + 5 * pad),
        ylim=(shown[-1] + spare, shown[0] - spare),
        xlabel="Time of day",
    )
    handles = [*ax.get_legend_handles_labels()[0], Patch(color=SHADE, label="episode")]
    if hidden:
        handles.append(Patch(label="unobserved", **_UNOBSERVED))
    place: dict[str, Any] = {
        "ncols": 3 if narrow else 7,
        "loc": "lower right",
        "bbox_to_anchor": (1, 1),
    }
    ax.legend(handles=handles, frameon=False, **place, **COMPACT)
    find_fonts(ax)
    return ax


def hazard(fit: Fit, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """The daily hazard of starting an episode, with its pointwise band."""
    ax = panel(ax)
    curve = fit.hazard(level=level)
    ax.fill_between(
        curve["hour"],
        curve["lower"],
        curve["upper"],
        color=BLUE,
        alpha=0.2,
        linewidth=0,
        label=f"{level:.0%} band",
    )
    ax.plot(curve["hour"], curve["hazard"], color=BLUE, label="estimate")
    clock_axis(ax.xaxis, 6)
    top = np.fmin(curve["upper"].fillna(curve["hazard"]).max(), 2.5 * curve["hazard"].max())
    ax.set(
        xlim=(0, 24),
        ylim=(0, 1.05 * top),
        xlabel="Time of day",
        ylabel="Episode starts per idle day",
    )
    ax.legend(frameon=False)
    return ax
