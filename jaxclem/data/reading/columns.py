"""Finding columns by their names and their values together."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
import pandas as pd

from jaxclem.data.reading import names as naming
from jaxclem.data.reading.looks import Look, could_name_people, fullness, usual_look
from jaxclem.data.reading.names import USUAL_NAMES, plain
from jaxclem.data.reading.options import ReadOptions
from jaxclem.errors import InputError, warn

_UNIT_SUFFIX = re.compile(r"(utc|gmt|local|iso|ms|us|ns)$")

# Of an object that is named like a user, as in `actor.login`.
_USER_FIELDS = ("idstr", "id", "did", "login", "username", "screenname", "acct", "handle", "name")


_MANY_EACH = 4  # people in an account, say; a person seldom has so many devices
_STEADY_SECONDS = 60.0  # two times whose difference varies by less divide a log alike


class Columns(Protocol):
    names: list[str]
    source: str
    usual_user: str | None

    @property
    def sample(self) -> Callable[[int], list[str]]:
        """Cells from all through a column."""

    @property
    def codes(self) -> Callable[[int], np.ndarray]:
        """A code for each of a column's first values, or -1 where it is missing."""


class NoEvents(InputError):
    """A file without a time column, or without rows. Among several, it is passed over."""


@lru_cache(4096)
def _ranked(role: str, names: tuple[str, ...], asked: str | None) -> list[list[int]]:
    """The columns that are named for a role, the likeliest first. Equal names share a list."""
    if asked is not None:
        exact = [at for at, name in enumerate(names) if name == asked]
        matches = exact or [at for at, name in enumerate(names) if plain(name) == plain(asked)]
        by_position = asked.isdecimal() and 0 < int(asked) <= len(names)
        return [matches] if matches else [[int(asked) - 1]] if by_position else []
    spellings = [list(map(plain, names))]
    usual = USUAL_NAMES[role]
    if role == "time":
        spellings.append([_UNIT_SUFFIX.sub("", name) for name in spellings[0]])
    ranked = [
        [at for at, spelling in enumerate(spelled) if spelling == name]
        for name in usual
        for spelled in spellings
    ]
    nested = {
        at: [plain(part) for part in name.split(".")]
        for at, name in enumerate(names)
        if "." in name
    }
    if role == "user":
        ranked += [
            [at]
            for name in usual
            for f in _USER_FIELDS
            for at, parts in nested.items()
            if parts[-2:] == [name, f]
        ]
    if role == "time":
        ranked += [[at] for name in usual for at, parts in nested.items() if parts[1:] == [name]]
    return [list(group) for group in dict.fromkeys(map(tuple, ranked)) if group]


def _asked(role: str, options: ReadOptions) -> str | None:
    if role == "user":  # of several, the first stands for all
        return next(iter(options.user_columns), None)
    return getattr(options, role) if role in ("time", "kind", "episode") else None


def ranked(role: str, names: Sequence[str], options: ReadOptions) -> list[list[int]]:
    asked = _asked(role, options)
    if asked == "none" and role != "time" and "none" not in names:
        return []
    return _ranked(role, tuple(names), None if asked is None else str(asked))


def named_columns(names: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """The time, user and kind, by their names alone."""
    return {
        role: groups[0][0]
        for role in ("time", "user", "kind")
        if (groups := ranked(role, names, options))
    }


def _listed(names: Sequence[str], columns: Sequence[int]) -> str:
    *rest, last = (repr(names[at]) for at in columns)
    return f"{', '.join(rest)} and {last}" if rest else last


def _counts(first: np.ndarray, second: np.ndarray) -> list[int]:
    """Return how many values each has, and how many pairs, in the rows where both have one."""
    both = (first >= 0) & (second >= 0)
    pairs = first.astype(np.int64) * (second.max(initial=0) + 1) + second
    return [len(pd.unique(codes[both])) for codes in (first, second, pairs)]


def _varies_within(columns: Columns, at: int, user: int | None) -> bool:
    """Return whether a column may hold times of events, and not an attribute of each user."""
    cells = columns.sample(at)
    if user is None or len(set(cells) - {""}) < 2:
        return len(set(cells) - {""}) > 1
    users = columns.sample(user)
    if len(set(zip(users, cells, strict=True))) > len(set(users)):
        return True
    people, _, pairs = _counts(columns.codes(user), columns.codes(at))
    return pairs > people or people == np.count_nonzero(columns.codes(user) >= 0)


def _earliest(columns: Columns, candidates: list[int]) -> list[int]:
    """Return the column whose time comes first in nearly every row, if any does; else all."""

    def seconds(at: int) -> pd.Series:
        cells = pd.Series(columns.sample(at), dtype=object)
        if (numbers := pd.to_numeric(cells, errors="coerce")).notna().any():
            return numbers / 1000 ** np.floor(np.log10(numbers.abs().median() / 1e8 + 1) / 3)
        moments = pd.to_datetime(cells, format="mixed", errors="coerce", utc=True)
        return (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds()

    times = pd.DataFrame({at: seconds(at) for at in candidates})
    for at in candidates:
        later = times.drop(columns=at).sub(times[at], axis=0)
        comes_first = ((later >= 0).sum() > 0.95 * later.count()) & (later > 0).any()
        if comes_first.all() and times[at].count() == times.count().max():
            for other, spread in (later.quantile(0.9) - later.quantile(0.1)).items():
                if spread > _STEADY_SECONDS and not naming.names_end(columns.names[other]):
                    _warn_of_runner_up(columns, "time", at, other)
            return [at]
    return candidates


def _warn_of_runner_up(columns: Columns, role: str, chosen: int, other: int) -> None:
    name = columns.names[other]
    warn(
        f"{columns.source}: {columns.names[chosen]!r} is taken as the {role}, but {name!r} could "
        f"be, "
        f"and would divide the log differently. To use that, pass --{role} {name!r} "
        f"({role}={name!r})."
    )


def _time_columns(columns: Columns, options: ReadOptions, user: int | None) -> list[int]:
    """Moments beat plain numbers, and a time that varies within a user beats one that does not."""
    names, sample, source = columns.names, columns.sample, columns.source
    named = ranked("time", names, options)
    if options.time is not None:
        return named[0] if named else []
    reserved = {
        at for at, name in enumerate(names) if name in (options.anonymous, options.duration)
    }
    named = [group for group in named if group[0] not in reserved]

    def look(at: int) -> Look:
        return usual_look(sample(at))

    def distinct(at: int) -> int:
        return len(set(sample(at)) - {""})

    timed = [group for group in named if look(group[0]) is Look.MOMENT]
    if varied := next((group for group in timed if _varies_within(columns, group[0], user)), None):
        return varied
    if any(look(group[0]) is Look.CLOCK for group in named):  # it goes with a date
        return named[0]
    ids = {at for role in ("user", "id") for group in ranked(role, names, options) for at in group}
    ids |= reserved
    others = [
        at
        for at, name in enumerate(names)
        if at not in ids and not naming.names_people(name) and "id" not in naming.words(name)
    ]
    moments = [at for at in others if look(at) is Look.MOMENT]
    varying = [at for at in moments if _varies_within(columns, at, user)]
    numbers = [group[0] for group in named if look(group[0]) is Look.NUMBER] or [
        at for at in others if naming.names_time(names[at]) and look(at) is Look.NUMBER
    ]
    numbers = [at for at in numbers if distinct(at) > 1 or not moments]
    starts = [at for at in varying if not naming.names_end(names[at])]
    if len(starts) == 1 and (named or naming.names_time(names[starts[0]])):
        varying = starts
    elif len(varying) > 1:
        varying = _earliest(columns, varying)
    # A moment that many events share may be the start of a recording, from which numbers count.
    rivals = [at for at in numbers[:1] if varying and distinct(at) > 2 * distinct(varying[0])]
    if len(varying + rivals) > 1 or (len(moments) > 1 and not (varying or named or numbers)):
        raise (InputError if named else NoEvents)(
            f"{source}: columns {_listed(names, sorted(moments + rivals))} "
            f"{'both' if len(moments + rivals) == 2 else 'all'} hold times. Name the one to use "
            "with --time."
        )
    if varying or (numbers and not named) or (numbers and timed):
        return varying or numbers[:1]
    if named:
        return (timed or named)[0]
    if len(moments) == 1 and len(sample(moments[0])) > 2:
        counting = [at for at in others if look(at) is Look.NUMBER and distinct(at) > 1]
        if counting:
            raise InputError(
                f"{source}: {names[moments[0]]!r} is the same in every row. If the times are in "
                f"{_listed(names, counting)}, name that with --time."
            )
    if moments:
        return moments[:1]
    one_bare_column = len(names) == 1 and names[0] == "1"
    return [0] if one_bare_column and look(0) is not Look.OTHER else []


def _user_columns(columns: Columns, options: ReadOptions) -> list[list[int]]:
    """Usual names come first, then names of people, then of devices. Patchy columns come last."""
    names, sample = columns.names, columns.sample
    choices = ranked("user", names, options)
    if options.user is not None:
        return choices
    if columns.usual_user:
        return [[names.index(columns.usual_user)]]
    tests = [naming.names_people]
    if not naming.is_browser_history(tuple(names)):
        tests.append(naming.names_devices)

    def could_be(at: int) -> bool:
        is_id = "id" in naming.words(names[at]) and fullness(sample(at)) >= 0.5
        return bool(options.anonymous) or is_id or could_name_people(sample(at))

    def is_blank(at: int) -> bool:
        return bool(sample(at)) and not fullness(sample(at)) and columns.codes(at).max() < 0

    by_words = [at for test in tests for at, name in enumerate(names) if test(name)]
    choices = choices + [[at] for at in by_words if [at] not in choices and could_be(at)]
    choices = [group for group in choices if not is_blank(group[0])]
    if options.anonymous:  # the user is then blank in many rows, and no device stands in for it
        named = ((group, names[group[0]]) for group in choices)
        return [
            group
            for group, name in named
            if name != options.anonymous and not naming.names_devices(name)
        ]
    if len(choices) < 2:
        return choices
    return _by_values(columns, sorted(choices, key=lambda group: fullness(sample(group[0])) < 0.9))


def _by_values(columns: Columns, choices: list[list[int]]) -> list[list[int]]:
    """Pass over a column that only groups another's people, and warn of any rival that is left."""
    first = choices[0][0]
    is_device = naming.names_devices(columns.names[first])
    rivals = []
    for group in choices[1:]:
        other = group[0]
        if (
            naming.names_devices(columns.names[other]) > is_device
            or fullness(columns.sample(other)) < 0.9
        ):
            continue
        ours, theirs, pairs = _counts(columns.codes(first), columns.codes(other))
        if (
            pairs == theirs >= _MANY_EACH * ours
            and not is_device
            and 2 * theirs < len(columns.codes(other))
        ):
            return _by_values(columns, [group, *(g for g in choices[1:] if g is not group)])
        if pairs > ours:  # so it is neither the same people under other names, nor groups of them
            rivals.append(other)
    if rivals:
        _warn_of_runner_up(columns, "user", first, rivals[0])
    return choices


def find_columns(columns: Columns, options: ReadOptions) -> dict[str, int]:
    names, sample, source = columns.names, columns.sample, columns.source
    roles: dict[str, int] = {}
    users = _user_columns(columns, options)

    def choices(role: str) -> list[list[int]]:
        if role == "time":
            return [_time_columns(columns, options, users[0][0] if users else None)]
        return users if role == "user" else ranked(role, names, options)

    # A column that is asked for is not taken for something else.
    for role in sorted(USUAL_NAMES, key=lambda role: _asked(role, options) is None):
        asked = _asked(role, options)
        matches = next(
            filter(
                None, ([at for at in group if at not in roles.values()] for group in choices(role))
            ),
            [],
        )
        if len(matches) > 1 and role in ("time", "user", "kind"):
            twins = _listed(names, matches[:2])
            raise InputError(f"{source}: columns {twins} could both be the {role}. Rename one.")
        if matches:
            roles[role] = matches[0]
        elif role == "episode" and options.episode_optional:
            continue
        elif role == "time" or asked not in (None, "none"):
            wanted = f"{role} column" if asked is None else f"column {asked!r}"
            listed = ", ".join(repr(name[:40]) for name in names[:20])
            has_time = "time" in roles or "time" in named_columns(names, options)
            fault = InputError if has_time else NoEvents
            raise fault(f"{source}: no {wanted} among {listed}. Name it with --{role}.")
    if "kind" in roles or options.kind is not None:
        roles.pop("source", None)
    return _with_date(roles, lambda at: usual_look(sample(at)), options)


def _with_date(
    roles: dict[str, int], look: Callable[[int], Look], options: ReadOptions
) -> dict[str, int]:
    """A date is joined to a time of day, which may be a clock or a number."""
    if "date" not in roles:
        return roles
    date = roles.pop("date")
    time = roles["time"]
    numeric = look(date) is Look.DATE and look(time) is Look.NUMBER and options.time is None
    return roles | {"date": date} if numeric or look(time) is Look.CLOCK else roles
