"""Finding columns by their usual names."""

import re
from collections.abc import Sequence

from jaxclem.errors import InputError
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
        "participant memberid member traderid trader customerid customer uid users 用户id"
    ).split(),
    "kind": [
        *("kind", "kinds"),
        *KIND_OF_REPOSTS[:6],
        *("isoriginal 是否原创 是否为原创微博 eventtype posttype tweettype type side").split(),
        *KIND_OF_REPOSTS[6:],
        *["original", "action", "direction"],
    ],
    "id": ("id idstr tweetid postid statusid eventid messageid tradeid 微博id").split(),
    "tz": ["tz", "timezone"],
    "offset": ["utcoffsetminutes"],
    "pinned": ["pinned"],
    "episode": [],  # only by name
    "date": ["date", "day", "datum", "fecha", "日期"],
}
_UNIT_SUFFIX = re.compile(r"(utc|gmt|local|iso|ms|us|ns)$")


def plain(name: object) -> str:
    return re.sub(r"[\W_]+", "", str(name)).lower()


def _matches(role: str, names: Sequence[str], options: ReadOptions) -> list[int]:
    if (asked := getattr(options, role, None)) is not None:
        exact = [at for at, name in enumerate(names) if name == asked]
        return exact or [at for at, name in enumerate(names) if plain(name) == plain(asked)]
    spellings = [[plain(name) for name in names]]
    if role == "time":
        spellings.append([_UNIT_SUFFIX.sub("", name) for name in spellings[0]])
    for usual in USUAL_NAMES[role]:
        for spelled in spellings:
            if found := [at for at, name in enumerate(spelled) if name == usual]:
                return found
    return []


def header_score(cells: Sequence[str], options: ReadOptions) -> int:
    """Zero unless the cells name a time column; more for each other column they name."""
    roles = [bool(_matches(role, cells, options)) for role in ("time", "user", "kind")]
    return roles[0] * sum(roles)


def find_columns(names: Sequence[str], options: ReadOptions, source: str) -> dict[str, int]:
    found: dict[str, int] = {}
    listed = ", ".join(repr(name[:40]) for name in names[:20])
    # A column that is asked for is not taken for something else.
    for role in sorted(USUAL_NAMES, key=lambda role: role != "episode"):
        asked = getattr(options, role, None)
        if asked == "none" and "none" not in names and role != "time":
            continue
        matches = [at for at in _matches(role, names, options) if at not in found.values()]
        if len(matches) > 1 and role in ("time", "user", "kind"):
            twins = " and ".join(repr(names[at]) for at in matches[:2])
            raise InputError(f"{source}: columns {twins} could both be the {role}. Rename one.")
        if matches:
            found[role] = matches[0]
        elif asked is not None or role == "time":
            wanted = f"{role} column" if asked is None else f"column {asked!r}"
            raise InputError(f"{source}: no {wanted} among {listed}. Name it with --{role}.")
    return found
