"""Plots of what a fit took an episode to be."""

import numpy as np
from matplotlib.axes import Axes

from jaxclem.errors import InputError
from jaxclem.fitting.episodes import divided_events
from jaxclem.plots.style import (
    BLUE,
    COMPACT,
    GREY,
    ORANGE,
    Panels,
    panel,
    panels,
    plain_log,
)
from jaxclem.results import verdict
from jaxclem.results.cohort import Cohort
from jaxclem.results.fit import Fit
from jaxclem.sessions.scale import Scale
from jaxclem.sessions.sessionizer import Sessionizer
from jaxclem.wording import duration

_MOST_EVENTS = 300_000
_MARKS = {"1 ms": 1e-3, "10 ms": 0.01, "0.1 s": 0.1, "1 s": 1, "10 s": 10, "1 min": 60}
_MARKS |= {
    "10 min": 600,
    "1 h": 3600,
    "6 h": 21600,
    "1 day": 86400,
    "1 week": 604800,
    "1 year": 3.15e7,
}


def _gap_axis(ax: Axes, low: float, high: float, name: str) -> None:
    """Seconds on a logarithmic axis, with about five marks."""
    ax.set(xscale="log", xlabel=name)
    marks = [(label, at) for label, at in _MARKS.items() if low <= at <= high]
    if len(marks) > 1:
        labels, places = zip(*marks[:: 1 + len(marks) // 7], strict=True)
        ax.set_xticks(places, labels)
        ax.minorticks_off()
    else:
        ax.set_xlabel(f"{name} (seconds)")


def sensitivity(result: Fit | Cohort, axes: Axes | Panels | None = None) -> np.ndarray:
    """The number of episodes, and their mean length, were the log cut at other cut-offs."""
    fits = result._result
    axes = panels(axes, 2, size=(4.4, 3.0))
    cutoff = verdict.scale_in(fits).cutoff
    table = verdict.sensitivity(verdict.fitted_events(fits), cutoff * np.geomspace(1 / 30, 30, 81))
    seconds = table["cutoff"] * 86400
    factor = verdict.SENSITIVITY
    unit, size = ("minutes", 1440) if table["days"].max() > 2 / 1440 else ("seconds", 86400)
    curves = {
        "Episodes": table["episodes"],
        f"Mean length ({unit})": (table["days"] * size).where(table["days"] > 0),
    }
    for ax, (name, values) in zip(axes, curves.items(), strict=True):
        ax.axvspan(
            cutoff * 86400 / factor, cutoff * 86400 * factor, color=GREY, alpha=0.15, linewidth=0
        )
        ax.axvline(cutoff * 86400, color="black", linewidth=1)
        ax.plot(seconds, values, color=BLUE)
        ax.set_ylabel(name)
        if values.max() > 10 * values.min():
            ax.set_yscale("log")
            plain_log(ax.yaxis)
        else:
            ax.set_ylim(0, 1.05 * np.nanmax(values.to_numpy(), initial=0) or 1)
        _gap_axis(ax, seconds.min(), seconds.max(), "Cut-off")
    return axes


def _blurred(gaps: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Return each gap spread over its tick, or ticks would be peaks."""
    blur = np.random.default_rng(0).triangular(-1, 0, 1, len(gaps))
    return np.maximum(np.abs(gaps + blur * ticks), ticks / 10 + 1e-13)


def _mark_levels(ax: Axes, scale: Scale) -> None:
    ax.axvline(scale.cutoff * 86400, color="black", label=f"cut-off: {duration(scale.cutoff)}")
    for at, other in enumerate(scale.others):
        ax.axvline(other * 86400, color=GREY, linestyle=":", label="" if at else "another level")
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), **COMPACT)


def hazard_ratio(result: Sessionizer | Fit | Cohort, ax: Axes | None = None) -> Axes:
    """The hazard of a next event over the background hazard, from which the cut-off is found."""
    if isinstance(result, Sessionizer):
        scale = result._saved_rule().rule.scale
        curve = scale.curve if scale else None
    else:
        scale, curve = verdict.scale_in(result._result), verdict.curve_in(result._result)
    if scale is None or curve is None:
        raise InputError("There is no curve to show. Fit a log that has gaps, without a timeout.")
    ax = panel(ax, (6.0, 3.4))
    seconds = curve.gap * 86400
    ratio = curve.ratio
    lower, upper = curve.bounds
    ax.fill_between(
        seconds,
        lower,
        upper,
        where=curve.observed > 0.5,
        color=BLUE,
        alpha=0.2,
        linewidth=0,
    )
    ax.plot(seconds, ratio, color=BLUE)
    ax.axhline(1, color=GREY, linewidth=0.8)
    if scale.has_break:
        ax.axvspan(scale.lower * 86400, scale.upper * 86400, color=GREY, alpha=0.15, linewidth=0)
    highest = max(ratio[curve.observed > 0.5].max(initial=1), 2)
    ax.set(yscale="log", ylim=(0.3, 2 * highest), ylabel="Hazard over the background")
    plain_log(ax.yaxis)
    _gap_axis(ax, seconds[0], seconds[-1], "Gap since the previous event")
    _mark_levels(ax, scale)
    return ax


def gaps(result: Fit | Cohort, ax: Axes | None = None) -> Axes:
    """The gaps on a logarithmic axis, split by whether a new episode follows."""
    fits = result._result
    ax = panel(ax, (9.0, 3.4))
    fitted = np.random.default_rng(0).permutation(np.flatnonzero(fits.estimates.fitted))
    events = np.cumsum(fits.subjects.n_events[fitted])
    part = fits.take(fitted[: np.searchsorted(events, _MOST_EVENTS) + 1])
    later = ~part.events.is_first
    if not later.any():
        raise InputError("There are no fitted gaps to show. Fit more events.")
    ticks = part.events.resolution[part.events.owner[later]]
    seconds = _blurred(part.events.gaps[later], ticks) * 86400
    parent = divided_events(part)[1][later].astype(float)
    least = max(np.quantile(seconds, 0.002), np.median(part.events.resolution) * 86400 / 4)
    edges = np.geomspace(least / 1.01, max(seconds.max(), least) * 1.01, 61)
    scale = verdict.scale_in(fits)
    if edges[1] < (cutoff := scale.cutoff * 86400) < edges[-2]:  # so that no bar straddles it
        edges[np.abs(np.log(edges / cutoff)).argmin()] = cutoff
    ax.hist(
        [np.maximum(seconds, least)] * 2, edges.tolist(), weights=[1 - parent, parent],
        stacked=True, color=[BLUE, ORANGE], label=["within an episode", "before a new episode"],
    )  # fmt: skip
    for bar in ax.containers[-1]:
        bar.set(hatch="///", edgecolor="white", linewidth=0)
    _mark_levels(ax, scale)
    _gap_axis(ax, edges[0], edges[-1], "Gap since the previous event")
    ax.set_ylabel("Gaps")
    return ax
