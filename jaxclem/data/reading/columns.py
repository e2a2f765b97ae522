"""Finding columns by their names and their values together."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

from jaxclem.data.reading import names as naming
from jaxclem.data.reading.looks import Look, could_name_people, fullness, usual_look
from jaxclem.data.reading.names import USUAL_NAMES, plain
from jaxclem.data.reading.options import ReadOptions
from jaxclem.errors import InputError

Sample = Callable[[int], list[str]]  # cells from all through a column
_UNIT_SUFFIX = re.compile(r"(utc|gmt|local|iso|ms|us|ns)$")

# Of an object that is named like a user, as in `actor.login`.
_USER_FIELDS = ("idstr", "id", "did", "login", "username", "screenname", "acct", "handle", "name")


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
    return getattr(options, role) if role in ("time", "user", "kind", "episode") else None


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


def _time_columns(
    names: Sequence[str], sample: Sample, options: ReadOptions, source: str
) -> list[int]:
    """Moments beat plain numbers, and a column that varies beats one that does not."""
    named = ranked("time", names, options)
    if options.time is not None:
        return named[0] if named else []

    def look(at: int) -> Look:
        return usual_look(sample(at))

    def distinct(at: int) -> int:
        return len(set(sample(at)) - {""})

    timed = [group for group in named if look(group[0]) is Look.MOMENT]
    if varied := next((group for group in timed if distinct(group[0]) > 1), None):
        return varied
    if any(look(group[0]) is Look.CLOCK for group in named):  # it goes with a date
        return named[0]
    ids = {at for role in ("user", "id") for group in ranked(role, names, options) for at in group}
    others = [
        at for at in range(len(names)) if at not in ids and not naming.names_people(names[at])
    ]
    moments = [at for at in others if look(at) is Look.MOMENT]
    varying = [at for at in moments if distinct(at) > 1]
    numbers = [group[0] for group in named if look(group[0]) is Look.NUMBER] or [
        at for at in others if naming.names_time(names[at]) and look(at) is Look.NUMBER
    ]
    numbers = [at for at in numbers if distinct(at) > 1 or not moments]
    starts = [at for at in varying if not naming.names_end(names[at])]
    if len(starts) == 1 and (named or naming.names_time(names[starts[0]])):
        varying = starts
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


def _user_columns(names: Sequence[str], sample: Sample, options: ReadOptions) -> list[list[int]]:
    """Usual names come first, then names of people, then of devices. Empty columns come last."""
    choices = ranked("user", names, options)
    if options.user is not None:
        return choices
    tests = [naming.names_people]
    if not naming.is_browser_history(tuple(names)):
        tests.append(naming.names_devices)
    by_words = [at for test in tests for at, name in enumerate(names) if test(name)]
    choices = choices + [[at] for at in by_words if could_name_people(sample(at))]
    return (
        sorted(choices, key=lambda group: fullness(sample(group[0])) < 0.9)
        if choices[1:]
        else choices
    )


def find_columns(
    names: Sequence[str], sample: Sample, options: ReadOptions, source: str
) -> dict[str, int]:
    roles: dict[str, int] = {}
    sample = lru_cache(None)(sample)

    def choices(role: str) -> list[list[int]]:
        if role == "time":
            return [_time_columns(names, sample, options, source)]
        return (
            _user_columns(names, sample, options)
            if role == "user"
            else ranked(role, names, options)
        )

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
