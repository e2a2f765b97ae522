"""The JSON that social platforms export, recognised by its shape."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

HAND_QUOTED = re.compile(r'\s*(RT @|["“]@)')


class Post(NamedTuple):
    user: Any
    time: Any
    repost: bool | None  # None if the record does not say
    id: Any
    text: str = ""  # only where reposts may be quoted by hand


def dig(record: Any, *keys: str) -> Any:
    for key in keys:
        record = record.get(key) if isinstance(record, dict) else None
    return record


def _x_archive(record: dict) -> Post:
    tweet = record.get("tweet", record)
    text = dig(tweet, "full_text")
    repost = text.startswith("RT @") if isinstance(text, str) else None
    return Post(None, dig(tweet, "created_at"), repost, dig(tweet, "id_str") or dig(tweet, "id"))


def _twitter_v1(tweet: dict) -> Post:
    user = dig(tweet, "user", "id_str") or dig(tweet, "user", "id") or ""
    repost = tweet.get("retweeted_status") is not None
    return Post(user, tweet.get("created_at"), repost, tweet.get("id_str") or tweet.get("id"))


def _trump_archive(tweet: dict) -> Post:
    repost = {"true": True, "false": False}.get(str(tweet.get("is_retweet")).lower())
    return Post(None, tweet.get("created_at"), repost, tweet.get("id_str"), str(tweet.get("text")))


def _twitter_v2(tweet: dict) -> Post:
    references = tweet.get("referenced_tweets")
    repost = isinstance(references, list) and any(dig(r, "type") == "retweeted" for r in references)
    return Post(tweet.get("author_id"), tweet.get("created_at"), repost, tweet.get("id"))


def _mastodon(activity: dict) -> Post:
    repost = {"Announce": True, "Create": False}.get(str(activity.get("type")))
    actor = dig(activity, "actor", "id") or activity.get("actor")
    return Post(actor, activity.get("published"), repost, activity.get("id"))


def _mastodon_api(status: dict) -> Post:
    repost = status.get("reblog") is not None
    return Post(dig(status, "account", "id"), status.get("created_at"), repost, status.get("id"))


def _bluesky(item: dict) -> Post:
    uri = dig(item, "post", "uri")
    if str(dig(item, "reason", "$type")).endswith("#reasonRepost"):
        return Post(dig(item, "reason", "by", "did"), dig(item, "reason", "indexedAt"), True, uri)
    return Post(
        dig(item, "post", "author", "did"), dig(item, "post", "record", "createdAt"), False, uri
    )


class Platform(NamedTuple):
    name: str
    recognises: Callable[[dict], Any]
    post: Callable[[dict], Post]


def _twitter_date(record: dict) -> Any:
    return re.match(r"[A-Z][a-z]{2} [A-Z][a-z]{2} ", str(record.get("created_at")))


PLATFORMS = (
    Platform("X archive", lambda r: dig(r, "tweet", "created_at"), _x_archive),
    Platform(
        "Mastodon outbox",
        lambda r: "actor" in r and r.get("type") in ("Create", "Announce"),
        _mastodon,
    ),
    Platform("Mastodon API", lambda r: "reblog" in r and dig(r, "account", "id"), _mastodon_api),
    Platform("Bluesky feed", lambda r: dig(r, "post", "record"), _bluesky),
    Platform(
        "Twitter API v1.1",
        lambda r: _twitter_date(r) and (isinstance(r.get("user"), dict) or "retweeted_status" in r),
        _twitter_v1,
    ),
    Platform(
        "Trump Twitter Archive",
        lambda r: _twitter_date(r) and "is_retweet" in r and "user" not in r,
        _trump_archive,
    ),
    Platform("X archive", lambda r: _twitter_date(r) and "full_text" in r, _x_archive),
    Platform(
        "Twitter API v2",
        lambda r: (
            "referenced_tweets" in r
            or (
                r.keys() >= {"author_id", "created_at", "id"}
                and not r.keys() & {"kind", "type", "is_retweet"}
            )
        ),
        _twitter_v2,
    ),
)


def is_notice(record: dict) -> bool:
    """Messages of a stream or an outbox that are not posts."""
    notices = {"delete", "limit", "meta", "errors", "scrub_geo", "status_withheld", "__twarc"}
    others = ("Like", "Follow", "Update", "Delete", "Undo", "Block", "Move")
    return (
        bool(record)
        and record.keys() <= notices
        or ("actor" in record and record.get("type") in others)
    )


def recognise(records: list[Any]) -> Platform | None:
    sample = [record for record in records[:200] if isinstance(record, dict)]
    return next((p for p in PLATFORMS if any(map(p.recognises, sample))), None)
