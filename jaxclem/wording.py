"""Numbers and users' text, as people read them."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence

_WIDTH = 96
_UNITS = (
    (2.0, 1.0, "days"),
    (2 / 24, 1 / 24, "hours"),
    (1 / 1440, 1 / 1440, "minutes"),
    (1 / 86400, 1 / 86400, "seconds"),
    (0.0, 1 / 86400e3, "milliseconds"),
)


class Summary(str):
    """Text that a notebook or prompt shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


def wrapped(sentences: Iterable[str], prefix: str = "") -> list[str]:
    indent = "  " if prefix else ""
    wrapper = textwrap.TextWrapper(_WIDTH, prefix, indent, break_on_hyphens=False)
    return list(map(wrapper.fill, sentences))


def number(value: float) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "∞" if value > 0 else "-∞"
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_few(items: Sequence[str], most: int) -> str:
    return ", ".join(items if len(items) <= most else [*items[:most], "…"])


def duration(days: float) -> str:
    if not math.isfinite(days):
        return "an unknown time"
    if days == 0:
        return "0 minutes"
    _, size, unit = next((entry for entry in _UNITS if days >= entry[0] * (1 - 4e-4)), _UNITS[-1])
    shown = number(days / size)
    return f"{shown} {unit.removesuffix('s') if shown == '1' else unit}"


def minutes(count: float) -> str:
    return duration(count / 1440)


def clock_time(phase: float) -> str:
    return "{:02d}:{:02d}".format(*divmod(round(phase * 1440) % 1440, 60))


def printable(text: str) -> str:
    """Without the control characters that could rewrite a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
