"""Plots of a cohort, and of what `jaxclem.analysis` finds in it."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxclem.analysis import GROUPS, Components, Groups
from jaxclem.plots.style import (
    BLUE,
    COMPACT,
    GREY,
    LINES,
    SKY,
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
from jaxclem.results.summary import row_noun
from jaxclem.wording import minutes, number

DISTRIBUTIONS = ("episodes_per_day", "episode_size", "episode_minutes")


def distributions(
    cohort: Cohort, axes: Panels | None = None, *, names: Sequence[str] = DISTRIBUTIONS
) -> np.ndarray:
    """Histograms over the users or periods, on logarithmic axes, with their medians."""
    axes = panels(axes, len(names))
    for ax, name in zip(axes, names, strict=True):
        values = cohort.table[name].dropna()
        positive = values[values > 1e-5 * abs(values.median())]  # less is zero but for rounding
        ax.set(xlabel=title(name), ylabel=f"{row_noun(cohort.table).capitalize()}s")
        if len(positive):
            ax.hist(
                positive, np.geomspace(positive.min() / 1.05, positive.max() * 1.05, 31), color=BLUE
            )
            ax.set_xscale("log")
            ax.axvline(values.median(), color="black", linestyle="--", linewidth=1)
            plain_log(ax.xaxis)
        zeros = f"; {len(values) - len(positive)} at zero" if len(values) > len(positive) else ""
        ax.set_title(
            f"median {(minutes if 'minutes' in name else number)(values.median())}{zeros}",
            fontsize="medium",
        )
    return axes


def components(found: Components, axes: Panels | None = None) -> np.ndarray:
    """The mean hazard, and the principal components."""
    mean, modes = axes = panels(axes, 2, size=(5.4, 3.4))
    mean.plot(found.mean.index, found.mean, color="black")
    mean.set(title="Mean hazard", ylim=(0, None))
    for rank, (name, share, (color, style)) in enumerate(
        zip(found.functions, found.explained, cycle(LINES)), 1
    ):
        modes.plot(
            found.functions.index,
            found.functions[name],
            style,
            color=color,
            label=f"{rank}: {share:.0%}",
        )
    modes.axhline(0, color=GREY, linewidth=0.5)
    modes.set(title="Components, and their shares")
    modes.margins(y=0.3)
    modes.legend(frameon=False, ncols=3, loc="upper center", **COMPACT)
    for ax in axes:
        clock_axis(ax.xaxis, 6)
        ax.set(xlim=(0, 24), xlabel="Time of day")
    return axes


def groups(found: Groups, axes: Panels | None = None) -> np.ndarray:
    """A box for each group of each measure, with its share of the fits."""
    axes = panels(axes, found.values.shape[1])
    for ax, name in zip(axes, found.values, strict=True):
        members = [found.values[name][found.labels[name] == group] for group in GROUPS]
        labels = [
            f"{g}\n{len(m) / sum(map(len, members)):.1%}"
            for g, m in zip(GROUPS, members, strict=True)
        ]
        ax.boxplot(
            [values[values > 0] for values in members],
            tick_labels=labels,
            whis=(0, 100),
            patch_artist=True,
            boxprops={"facecolor": SKY},
            medianprops={"color": "black"},
        )
        ax.set_yscale("log")
        plain_log(ax.yaxis)
        ax.set_title(title(name), fontsize="medium")
    return axes


def correlations(found: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The table from `analysis.correlations`, with its bootstrap intervals."""
    measures = list(dict.fromkeys(found["measure"]))
    by_covariate = found.groupby("covariate", sort=False)
    ax = panel(ax, (8.0, 1.2 + 0.25 * len(found)))
    for at, ((covariate, rows), (color, _), marker) in enumerate(
        zip(by_covariate, cycle(LINES), cycle("osD^v"))
    ):
        height = rows["measure"].map(measures.index) + 0.7 * ((at + 0.5) / len(by_covariate) - 0.5)
        ax.hlines(height, rows["lower"], rows["upper"], color=color)
        ax.plot(rows["r"], height, marker, color=color, label=" " + literal(covariate)[:40])
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(
        range(len(measures)), [title(name, found.attrs.get("kinds", ())) for name in measures]
    )
    ax.set(ylim=(len(measures) - 0.5, -0.5), xlabel="Correlation, with its\n95% bootstrap interval")
    ax.locator_params(axis="x", nbins=4)
    # Above and framed, the legend takes no width and its markers are not read as points.
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    find_fonts(ax)
    return ax
