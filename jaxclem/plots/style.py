"""What the plots share. Colours are Okabe and Ito's, and never the only cue."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from matplotlib import font_manager, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxclem.errors import InputError
from jaxclem.wording import clock_time

Panels: TypeAlias = Sequence[Axes] | np.ndarray
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
SKY = "#56B4E9"
GREY = "#666666"
SHADE = "#c9c9c9"  # of an episode
LINES = ((BLUE, "-"), (ORANGE, "--"), (GREEN, ":"), (RED, "-."))
COMPACT: dict[str, Any] = {"columnspacing": 0.8, "handlelength": 1.2, "handletextpad": 0.4}
TITLES = {
    "observed_size": "Events in an episode",
    "observed_minutes": "Episode length (minutes)",
    "alpha": "Opens with an original (α)",
    "gamma": "Switches of kind (γ)",
    "mu1": "Further originals in a run (μ₁)",
    "mu0": "Further reposts in a run (μ₀)",
    "rho1": "Gap before an original (minutes)",
    "rho0": "Gap before a repost (minutes)",
    "episodes_per_day": "Episodes a day",
    "daily_hazard": "Episode starts per idle day",
    "episode_size": "Events in an episode",
    "episode_minutes": "Episode length (minutes)",
    "paper_episode_minutes": "The paper's length (minutes)",
}


def title(name: str, kinds: Sequence[str] = ()) -> str:
    """With the user's own labels for two kinds."""
    text = TITLES.get(name, name)
    if len(kinds) == 2 and tuple(kinds) != ("repost", "original"):
        labels = {"original": kinds[1][:20], "repost": kinds[0][:20]}
        text = re.sub(r"(?:an? )?(original|repost)s?", lambda match: f"“{labels[match[1]]}”", text)
    return literal(text)


def panels(
    axes: Axes | Panels | None, count: int, columns: int = 3, size: tuple[float, float] = (3.6, 3.0)
) -> np.ndarray:
    """Return `count` axes: the given ones, the parts of a single one, or those of a new figure."""
    if axes is None:
        from matplotlib import pyplot

        axes = grid(pyplot.figure(), count, columns, size)
    elif isinstance(axes, Axes) and count > 1 and (place := axes.get_subplotspec()):
        columns, figure = min(columns, count), axes.figure
        cells = place.subgridspec(
            -(-count // columns), columns, wspace=0.15 if figure.get_constrained_layout() else 0.45
        )
        axes.remove()
        axes = [figure.add_subplot(cells[at]) for at in range(count)]
    flat = np.ravel(np.asarray(axes, object))
    if len(flat) < count:
        raise InputError(f"This plot needs {count} axes, but got {len(flat)}. Pass more, or none.")
    for ax in flat[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return flat[:count]


def panel(ax: Axes | None, size: tuple[float, float] = (7.2, 3.4)) -> Axes:
    return panels(ax, 1, 1, size)[0]


def grid(figure: Figure, count: int, columns: int, size: tuple[float, float]) -> list[Axes]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure.set_size_inches(size[0] * columns, size[1] * rows)
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, at + 1) for at in range(count)]


def clock_axis(axis: Axis, every: int = 3) -> None:
    hours = range(0, 25, every)
    axis.set_ticks(hours, [clock_time(hour / 24) if hour < 24 else "24:00" for hour in hours])


def plain_log(axis: Axis) -> None:
    """Ordinary numbers on a logarithmic axis."""
    low, high = sorted(axis.get_view_interval())
    steps = (1.0,) if high > 300 * low else (1.0, 3.0) if high > 30 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps, numticks=5 if len(steps) == 1 else 9)
        if high > 4 * low
        else ticker.MaxNLocator(4)
    )
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _covered(path: str) -> set[int]:
    try:
        return set(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return set()


@cache
def _usual() -> set[int]:
    return _covered(font_manager.findfont(font_manager.FontProperties())) | {ord("\n")}


@cache
def _family_with(character: str) -> str | None:
    """Fonts installed since matplotlib made its list count too."""
    for path in sorted(
        font_manager.findSystemFonts(), key=lambda path: ("bold" in path.lower(), path)
    ):
        if ord(character) in _covered(path):
            try:
                font_manager.fontManager.addfont(path)
            except (OSError, RuntimeError):  # such as a font of bitmaps
                continue
            return font_manager.get_font(path).family_name
    return None


def _rare(text: str) -> list[str]:
    return [character for character in text if ord(character) not in _usual()]


def literal(text: object) -> str:
    """Users' text, which is no mathematics. A character that no font has is given by its number."""
    lacking = {ord(c): f"‹U+{ord(c):04X}›" for c in _rare(str(text)) if not _family_with(c)}
    return str(text).translate(lacking).replace("$", r"\$")


def find_fonts(ax: Axes) -> None:
    """For axes that hold `literal` text."""
    for text in ax.findobj(Text):
        if families := sorted({f for c in _rare(text.get_text()) if (f := _family_with(c))}):
            text.set_fontfamily([*rcParams["font.family"], *families])
