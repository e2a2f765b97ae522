"""Finding columns by their usual names, and by their values."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

from jaxclem.errors import InputError
from jaxclem.reading.looks import Look, usual_look
from jaxclem.reading.options import ReadOptions

# In order of preference, and spelled as `plain` leaves them.
KIND_OF_REPOSTS = (
    "isretweet isrepost isreblog isreshare isshare isrt retweet repost reblog retweeted issell"
).split()
USUAL_NAMES = {
    "time": (
        "time timestamp datetime createdat 完整日期 发布时间 created createdutc createdtime "
        "creationtime publishedat published postedat eventtime eventtimestamp tweettime posttime "
        "sentat occurredat tradetime unixtime epoch ts t date when times zeit zeitstempel datum "
        "fecha 时间 日期"
    ).split(),
    "user": (
        "user userid useridstr username userscreenname screenname authorid author authorname "
        "accountid account handle actor sender senderid personid person subjectid participantid "
        "participant memberid member traderid trader customerid customer uid users 用户id "
        "fromid from sendername"
    ).split(),
    "kind": [
        *("kind", "kinds"),
        *KIND_OF_REPOSTS[:6],
        *("isoriginal 是否原创 是否为原创微博 eventtype posttype tweettype type side").split(),
        *KIND_OF_REPOSTS[6:],
        *["original", "action", "direction"],
    ],
    "id": ("id idstr tweetid postid statusid eventid messageid tradeid 微博id").split(),
    "source": "retweetedstatusid retweetid retweetedtweetid reblogofid repostid".split(),
    "tz": ["tz", "timezone"],
    "offset": ["utcoffsetminutes"],
    "pinned": ["pinned"],
    "episode": [],  # only by name
    "date": ["date", "day", "datum", "fecha", "日期"],
}
_UNIT_SUFFIX = re.compile(r"(utc|gmt|local|iso|ms|us|ns)$")

# Of an object that is named like a user, as in `actor.login`.
_USER_FIELDS = ("idstr", "id", "did", "login", "username", "screenname", "acct", "handle", "name")


class NoEvents(InputError):
    """A file without a time column, or without rows. Among several, it is passed over."""


@lru_cache(4096)
def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", str(name)).lower()


@lru_cache(4096)
def _ranked(role: str, names: tuple[str, ...], asked: str | None) -> list[list[int]]:
    """The columns that are named for a role, the likeliest first. Equal names share a list."""
    if asked is not None:
        exact = [at for at, name in enumerate(names) if name == asked]
        found = exact or [at for at, name in enumerate(names) if plain(name) == plain(asked)]
        by_position = asked.isdecimal() and 0 < int(asked) <= len(names)
        return [found] if found else [[int(asked) - 1]] if by_position else []
    spellings, usual = [list(map(plain, names))], USUAL_NAMES[role]
    if role == "time":
        spellings.append([_UNIT_SUFFIX.sub("", name) for name in spellings[0]])
    ranked = [
        [at for at, own in enumerate(spelled) if own == name]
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
    return [list(own) for own in dict.fromkeys(map(tuple, ranked)) if own]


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
        role: own[0][0]
        for role in ("time", "user", "kind")
        if (own := ranked(role, names, options))
    }


def _time_columns(
    names: Sequence[str], look: Callable[[int], Look], options: ReadOptions, source: str
) -> list[int]:
    """The best-named column that holds moments; else the best-named; else any sole such one."""
    named = ranked("time", names, options)
    if options.time is not None or len(named) == 1:
        return named[0] if named else []
    if named:
        return next((own for own in named if look(own[0]) is Look.MOMENT), named[0])
    ids = {at for role in ("user", "id") for own in ranked(role, names, options) for at in own}
    moments = [at for at in range(len(names)) if at not in ids and look(at) is Look.MOMENT]
    if len(moments) > 1:
        both = " and ".join(repr(names[at]) for at in moments[:2])
        raise NoEvents(
            f"{source}: columns {both} both hold times. Name the one to use with --time."
        )
    return moments or [0] * (len(names) == 1 and names[0] == "1" and look(0) is not Look.OTHER)


def find_columns(
    names: Sequence[str], sample: Callable[[int], list[str]], options: ReadOptions, source: str
) -> dict[str, int]:
    """`sample` gives a column's first cells."""
    found: dict[str, int] = {}

    def look(at: int) -> Look:
        return usual_look(sample(at))

    # A column that is asked for is not taken for something else.
    for role in sorted(USUAL_NAMES, key=lambda role: _asked(role, options) is None):
        asked = _asked(role, options)
        choices = (
            [_time_columns(names, look, options, source)]
            if role == "time"
            else ranked(role, names, options)
        )
        matches = next(
            filter(None, ([at for at in own if at not in found.values()] for own in choices)), []
        )
        if len(matches) > 1 and role in ("time", "user", "kind"):
            twins = " and ".join(repr(names[at]) for at in matches[:2])
            raise InputError(f"{source}: columns {twins} could both be the {role}. Rename one.")
        if matches:
            found[role] = matches[0]
        elif role == "time" or asked not in (None, "none"):
            wanted = f"{role} column" if asked is None else f"column {asked!r}"
            listed = ", ".join(repr(name[:40]) for name in names[:20])
            fault = (
                InputError
                if "time" in found or named_columns(names, options).get("time") is not None
                else NoEvents
            )
            raise fault(f"{source}: no {wanted} among {listed}. Name it with --{role}.")
    if "kind" in found or options.kind is not None:
        found.pop("source", None)
    return _with_date(found, look, options)


def _with_date(
    found: dict[str, int], look: Callable[[int], Look], options: ReadOptions
) -> dict[str, int]:
    """A date is joined to a time of day, which may be a clock or a number."""
    if "date" not in found:
        return found
    date, time = found.pop("date"), found["time"]
    numeric = look(date) is Look.DATE and look(time) is Look.NUMBER and options.time is None
    return found | {"date": date} if numeric or look(time) is Look.CLOCK else found
