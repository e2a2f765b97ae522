"""What a cell looks like. A column's name counts only where its values agree."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from itertools import islice


class Look(Enum):
    MOMENT = auto()  # a date with a time of day, or a number of the size of Unix times
    DATE = auto()
    CLOCK = auto()  # a time of day alone
    NUMBER = auto()
    OTHER = auto()


_CLOCK = r"\d{1,2}[:.h]\d\d([:.]\d\d([.,]\d+)?)?\s*([ap]\.? ?m\.?)?\s*(Z|[+-][\d:]+)?"
_MONTH = r"[^\W\d]{3,9}\.?"
_DATE = (
    r"\d{1,4}([-/.:年] ?)\d{1,2}[-/.:月] ?\d{1,4}|^\d{8}[t_ ]"
    rf"|\d\.?[- /]?{_MONTH}[- /,]*\d\d|{_MONTH} +\d"
)
_COMPACT = r"(19|20)\d\d[01]\d[0-3]\d"
_UNIX = r"(1\d{9}|[6-9]\d{8})(\d{3}){0,3}([.,]\d+)?"
_PATTERNS = {
    Look.MOMENT: rf"{_UNIX}|{_COMPACT}[t_]?\d{{4}}(\d\d)?z?",
    Look.DATE: (
        _COMPACT + r"|\d{1,4}[-/.]\d{1,2}[-/.]\d{4}|\d{4}[-/.]\d\d?[-/.]\d\d?([ t]00:00:00(\.0+)?)?"
    ),
    Look.NUMBER: r"[+-]?[.,]?\d[\d.,' ]*(e[+-]?\d+)?",
    Look.CLOCK: _CLOCK,
}
_COMPILED = [(look, re.compile(pattern, re.I)) for look, pattern in _PATTERNS.items()]
_HAS_DATE = re.compile(_DATE, re.I)
_HAS_CLOCK = re.compile(r"\d[:h]\d\d|[t ]\d\d?\.\d\d", re.I)
# In a time. Addresses, codes that hold a date, and wrongly split rows have them.
_NEVER = re.compile(r'[";|\t\n@]|://|^#|^\d{1,3}(\.\d{1,3}){3}(:\d+)?$|^[^\W\d_]+\d*_')
_NOT_A_NAME = re.compile(
    r"://|^[/\[{]|(\S+\s+){4}|^-?\d{1,6}[.,]\d{1,9}$|^(true|false|yes|no)$", re.I
)
_OF_TIME = (Look.MOMENT, Look.DATE, Look.CLOCK)
MISSING = ("", "na", "n/a", "nan", "null", "#n/a", "\\n", "<na>", "(not set)")
# Among users only those count that could be nobody's name or initials.
NO_USER = {"NULL", "\\N", "(not set)", "<NA>", "#N/A", "N/A"}
_LONGEST = 80  # characters; anything longer is prose


def look_of(cell: str) -> Look:
    cell = cell.strip()
    if len(cell) > _LONGEST or _NEVER.search(cell):
        return Look.OTHER
    if matched := next((look for look, pattern in _COMPILED if pattern.fullmatch(cell)), None):
        return matched
    if (
        not _HAS_DATE.search(cell)
        or len(re.findall(r"[^\W\d]{2,}", re.sub(r"\(.*\)", "", cell))) > 4
    ):
        return Look.OTHER
    return Look.MOMENT if _HAS_CLOCK.search(cell) else Look.DATE


def usual_look(cells: Iterable[str]) -> Look:
    """Of most cells. Among moments, some may be midnights, which look like dates."""
    looks = Counter(map(look_of, islice(filter(None, cells), 100)))
    if looks[Look.MOMENT]:
        looks[Look.MOMENT] += looks.pop(Look.DATE, 0)
    return max(looks, key=looks.__getitem__, default=Look.OTHER)


def fullness(cells: Sequence[str]) -> float:
    """The share of cells that hold something."""
    return sum(cell.lower() not in (*MISSING, "-", "[]") for cell in cells) / max(len(cells), 1)


def could_name_people(cells: Sequence[str]) -> bool:
    """Names and codes could; prose, links, measurements, times and yes or no could not."""
    filled = [cell for cell in cells if cell.lower() not in (*MISSING, "-")]
    unlike = sum(bool(_NOT_A_NAME.search(cell)) for cell in filled)
    dated = (
        usual_look(cell for cell in filled if not cell.replace(".", "", 1).isdecimal()) in _OF_TIME
    )
    return fullness(cells) >= 0.5 and unlike < len(filled) / 2 and not dated
