"""The report's pictures of actual episodes, chosen so that any log has something to show."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxclem.data.histories import Histories
from jaxclem.fitting.episodes import divided_events
from jaxclem.fitting.result import Result
from jaxclem.plots.single import timeline
from jaxclem.plots.style import BLUE, SHADE, clock_axis, find_fonts, literal, panel
from jaxclem.results.fit import Fit
from jaxclem.wording import duration

_CLOSE_UPS = 12
_TIMELINE_DAYS = 10
_LEGIBLE = (8, 400)  # episodes in a timeline


class Episodes(NamedTuple):
    result: Result
    first: np.ndarray  # each episode's first event
    size: np.ndarray

    @staticmethod
    def of(result: Result) -> "Episodes":
        """Return those of the fitted users."""
        fitted = result.take(np.flatnonzero(result.estimates.fitted))
        first = np.flatnonzero(divided_events(fitted)[1])
        return Episodes(fitted, first, np.diff(first, append=len(fitted.events.time)))

    @property
    def events(self) -> Histories:
        return self.result.events


def close_ups(episodes: Episodes, ax: Axes) -> None:
    """Episodes of several events, from short ones to long ones."""
    ax = panel(ax)
    time = episodes.events.time
    first, size = (field[episodes.size > 1] for field in (episodes.first, episodes.size))
    length = time[first + size - 1] - time[first]
    ranks = np.unique((len(first) * np.linspace(0.1, 0.95, _CLOSE_UPS)).astype(int))
    chosen = np.argsort(length, kind="stable")[ranks]
    longest = length[chosen].max() or 1 / 86400
    unit = duration(longest).split()[1].removesuffix("s") + "s"
    per_day = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86400}.get(unit, 86400e3)
    pad = 0.01 * longest
    for row, at in enumerate(chosen):
        ax.barh(row, (length[at] + 2 * pad) * per_day, 0.8, -pad * per_day, color=SHADE)
        since = (time[first[at] : first[at] + size[at]] - time[first[at]]) * per_day
        ax.plot(since, np.full(len(since), row), "|", color=BLUE)
    ax.set_yticks(range(len(chosen)), [f"{count:,}" for count in size[chosen]])
    ax.set(xlabel=f"{unit.capitalize()} since the episode began", ylabel="Events in it")
    ax.invert_yaxis()


def starts_by_hour(episodes: Episodes, ax: Axes) -> None:
    ax = panel(ax)
    hours = 24 * (episodes.events.wall()[episodes.first] % 1)
    ax.hist(hours, range(25), color=BLUE)
    clock_axis(ax.xaxis, 6)
    ax.set(xlim=(0, 24), xlabel="Time of day", ylabel="Episodes that start")


def legible_timelines(episodes: Episodes) -> dict[int, int]:
    """Return up to three users, from typical to busy, each with the days to skip.

    A timeline begins with the user's busiest days, and must hold neither too few nor too many.
    """
    events = episodes.events
    owner = events.owner[episodes.first]
    day = np.floor(events.wall()[episodes.first]).astype(int)
    day -= day[np.searchsorted(owner, owner)]
    keys = owner * (day.max() + _TIMELINE_DAYS + 1) + day
    shown = np.searchsorted(keys, keys + _TIMELINE_DAYS) - np.searchsorted(keys, keys)
    order = np.lexsort((-shown, owner))
    best = order[np.diff(owner[order], prepend=-1) > 0]
    best = best[(_LEGIBLE[0] <= shown[best]) & (shown[best] <= _LEGIBLE[1])]
    ranked = best[np.argsort(shown[best], kind="stable")]
    chosen = ranked[
        np.unique((len(ranked) * np.array([0.5, 0.75, 0.95])).astype(int))[: len(ranked)]
    ]
    return dict(zip(owner[chosen].tolist(), day[chosen].tolist(), strict=True))


def timelines(episodes: Episodes, chosen: dict[int, int], axes: list[Axes]) -> None:
    subjects = episodes.result.subjects
    for (at, skip), ax in zip(chosen.items(), axes, strict=True):
        timeline(Fit(episodes.result.take(at)), ax, days=_TIMELINE_DAYS, skip=skip)
        name = " in ".join(filter(None, [subjects.users[at][:24], subjects.periods[at]]))
        ax.set_xlabel(literal(f"Time of day, for {name}"))
        find_fonts(ax)
