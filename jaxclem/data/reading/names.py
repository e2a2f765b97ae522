"""What a column's name says: by the whole name where it is a usual one, and else by its words."""

import re
from functools import lru_cache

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
        "fromid from sendername distinctid anonymousid"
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
_PEOPLE = frozenset(
    "user userid visitor customer student learner subject participant person patient player member "
    "account profile author sender actor animal bird individual employee respondent".split()
)
_DEVICES = frozenset("client device cookie ip".split())
_IDENTIFYING = frozenset(
    "id ids name full no nr number num code key hash uuid guid anon anonymous pseudo unique domain "
    "address login email properties".split()
)
# What one person's own export is full of. These values repeat, but do not name people.
_CONTENT = frozenset(
    "url uri link href title text message body content comment description page path query search "
    "referrer referer transition artist album track song episode show video channel app package "
    "product products item category type kind event action activity behavior behaviour status "
    "state "
    "count duration ms played size length amount price value score rating place location country "
    "city language platform os browser agent source medium domain host site header command visit "
    "session reason shuffle offline skipped mode fps day month year hour weekday date time zone "
    "parent label tag tags likes favorites retweets replies version format unit folder file "
    "probability client".split()
)
_TIMES = frozenset("time timestamp tstamp ts datetime start onset begin".split())
_ENDS = frozenset("end ended stop stopped finish finished offset until updated modified".split())
_UNITS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us usec micros microseconds",
    "ns": "ns nsec nanos nanoseconds",
    "min": "min mins minutes",
    "h": "h hr hrs hours",
    "days": "days",
}


@lru_cache(4096)
def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", str(name)).lower()


@lru_cache(4096)
def words(name: str) -> frozenset[str]:
    """Of snake case, camel case or plain words."""
    return frozenset(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def names_people(name: str) -> bool:
    """Like "Profile Name" or `animal_id`, but not "Affected user" or `user_agent`."""
    return bool(words(name) & _PEOPLE) and words(name) <= _PEOPLE | _IDENTIFYING


def names_devices(name: str) -> bool:
    name = name.rpartition(".")[2] if "ip" in words(name) else name  # as in `request.client_ip`
    rest = words(name) - _DEVICES
    return rest != words(name) and rest <= _IDENTIFYING and bool(rest or "ip" in words(name))


def names_content(name: str) -> bool:
    return bool(words(name) & {*_CONTENT, "is", "has"}) and not words(name) & _PEOPLE - {"user"}


def is_browser_history(names: tuple[str, ...]) -> bool:
    """Its devices all belong to one person."""
    return any("transition" in words(name) for name in names)


def names_time(name: str) -> bool:
    return bool(words(name) & _TIMES) and not names_end(name)


def names_end(name: str) -> bool:
    return bool(words(name) & _ENDS)


def names_utc(name: str) -> bool:
    return bool(words(name) & {"utc", "gmt"}) and not re.search(r"[+-]\s*\d", name)


def unit_in(name: str) -> str | None:
    return next(
        (unit for unit, spellings in _UNITS.items() if words(name) & set(spellings.split())), None
    )
