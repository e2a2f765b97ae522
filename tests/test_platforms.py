"""Each platform's export, on small fixtures in its shape."""

import io
import json
import zipfile

import pytest
from samples import as_rows, read, write

import jaxclem

EARLY, LATE = "2021-12-15 15:08:28", "2021-12-16 09:30:00"
TWITTER = ("Wed Dec 15 15:08:28 +0000 2021", "Thu Dec 16 09:30:00 +0000 2021")
ISO = ("2021-12-15T15:08:28.000Z", "2021-12-16T09:30:00.000Z")
OLD = "Mon Jan 05 01:00:00 +0000 2015"


def expected(user):
    return [(user, EARLY, 1), (user, LATE, 0)]


def rows(path, **options):
    return sorted(as_rows(read(path, **options)))


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def x_part(number, *which):
    texts = ("hello RT @ann", "RT @bob: hello")
    tweets = [
        {
            "tweet": {
                "id_str": str(n),
                "retweeted": False,
                "full_text": texts[n],
                "created_at": TWITTER[n],
            }
        }
        for n in which
    ]
    return f"window.YTD.tweets.part{number} = {json.dumps(tweets, indent=2)}"


def test_x_archive_as_a_file_a_folder_and_a_zip(tmp_path):
    assert rows(write(tmp_path, "tweets.js", x_part(0, 1, 0))) == expected("all")
    parts = {
        "data/tweets.js": x_part(0, 1),
        "data/tweets-part1.js": x_part(1, 0),
        "data/like.js": "window.YTD.like.part0 = []",
        "data/tweet-headers.js": x_part(0, 0),
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
            write(tmp_path / "unpacked", name, text)
    assert (
        rows(write(tmp_path, "archive.zip", packed.getvalue()))
        == rows(tmp_path / "unpacked")
        == expected("all")
    )


@pytest.mark.parametrize("dump", [json.dumps, lines])
def test_twitter_v1(tmp_path, dump):
    user = {"id_str": "007", "created_at": OLD}
    tweets = [
        {"created_at": TWITTER[0], "id_str": "1", "user": user},
        {
            "retweeted_status": {"created_at": OLD, "user": {"id_str": "9"}},
            "created_at": TWITTER[1],
            "id_str": "2",
            "user": user,
        },
        {"delete": {"status": {"id_str": "1"}}},
    ]
    assert rows(write(tmp_path, "tweets.json", dump(tweets))) == expected("007")


def test_trump_twitter_archive(tmp_path, capsys):
    tweets = [
        {"text": '"@fan: so true"', "created_at": TWITTER[0], "is_retweet": False, "id_str": "1"},
        {"text": "RT @x: y", "created_at": TWITTER[1], "is_retweet": True, "id_str": "2"},
    ]
    path = write(tmp_path, "condensed.json", json.dumps(tweets))
    assert as_rows(jaxclem.read_events(path)) == expected("all")
    assert "1 retweet(s) quoted by hand" in capsys.readouterr().err
    assert read(path, quoted_reposts=True)["kind"].tolist() == [0, 0]


@pytest.mark.parametrize("paged", [True, False])
def test_twitter_v2(tmp_path, paged):
    tweets = [
        {
            "id": str(n),
            "author_id": "12",
            "created_at": ISO[n],
            "referenced_tweets": [{"type": kind, "id": "7"}],
        }
        for n, kind in enumerate(["quoted", "retweeted"])
    ]
    includes = {
        "tweets": [{"id": "7", "author_id": "99", "created_at": "2020-01-01T01:00:00.000Z"}]
    }
    pages = [
        *({"data": [tweet], "includes": includes} for tweet in tweets),
        {"meta": {"result_count": 0}},
    ]
    assert rows(write(tmp_path, "twarc.jsonl", lines(pages if paged else tweets))) == expected("12")


def test_mastodon(tmp_path):
    actor = "https://social.example/users/a"
    items = [
        {
            "id": kind,
            "type": kind,
            "actor": actor,
            "published": time,
            "object": {"published": ISO[0]},
        }
        for kind, time in zip(["Create", "Announce"], ISO, strict=True)
    ]
    assert rows(
        write(tmp_path, "outbox.json", json.dumps({"totalItems": 9, "orderedItems": items}))
    ) == expected(actor)


def test_bluesky(tmp_path):
    def post(uri, did, time):
        return {
            "uri": uri,
            "author": {"did": did},
            "record": {"createdAt": time},
            "indexedAt": "2022-01-01T01:00:00Z",
        }

    feed = [
        {"post": post("a", "did:me", ISO[0]), "reason": {"$type": "app.bsky.feed.defs#reasonPin"}},
        {
            "post": post("b", "did:other", "2020-01-01T01:00:00Z"),
            "reason": {
                "$type": "app.bsky.feed.defs#reasonRepost",
                "by": {"did": "did:me"},
                "indexedAt": ISO[1],
            },
        },
        {"post": post("a", "did:me", ISO[0])},
    ]
    assert rows(
        write(tmp_path, "feed.json", json.dumps({"feed": feed, "cursor": "x"}))
    ) == expected("did:me")


def test_weibo_crawler(tmp_path):
    header = ["id", "正文", *(f"c{n}" for n in range(11)), "日期", "完整日期", "是否原创"]

    def row(number, time, original, extra):
        return [
            f"{number}\t",
            '"一行\n又一行, 完"',
            *[""] * 11,
            time[:10],
            time,
            original,
            *["2015-01-01 01:00:00"] * extra,
        ]

    text = "\r\n".join(map(",".join, [header, row(1, EARLY, "True", 0), row(2, LATE, "False", 17)]))
    assert rows(write(tmp_path, "1669879400.csv", text.encode("utf-8-sig"))) == expected(
        "1669879400"
    )
    with pytest.raises(jaxclem.InputError, match="no time of day"):
        read(write(tmp_path, "old.csv", "\ufeffid,正文,日期,是否原创\n1,好,2019-01-01,True\n"))


def test_weibo_spider(tmp_path, capsys):
    header, first = "微博id,微博正文,是否为原创微博,发布时间\n", "A1,好,True,2021-12-15 15:08\n"
    path = write(
        tmp_path,
        "7.csv",
        f"\ufeff{header}{first}\ufeff{header}{first}B2,转,False,2021-12-16 09:30\n",
    )
    assert as_rows(jaxclem.read_events(path)) == [("7", "2021-12-15 15:08:00", 1), ("7", LATE, 0)]
    said = capsys.readouterr().err
    assert "1 row(s) with duplicate ids dropped" in said and "1 minute" in said
    assert read(write(tmp_path, "8.csv", "\ufeff微博id,发布时间\nA1,2021-12-15 15:08\n"))[
        "kind"
    ].tolist() == [1]
