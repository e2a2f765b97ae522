"""Files that could be misread, refused though ordinary, or refused for no clear reason."""

import bz2
import csv
import datetime as dt
import gzip
import io
import json
import sqlite3
import tarfile
import uuid
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from samples import as_rows, read, write

import jaxclem
from jaxclem import InputError, JaxclemWarning

A, B = "2022-05-17 08:15:00", "2022-05-18 21:40:00"
BOTH, ONE = [("ada", A, 1), ("bo", B, 1)], [("all", A, 1), ("all", B, 1)]
CSV = f"user,time\nada,{A}\nbo,{B}\n"
UNIX = [int(pd.Timestamp(time).timestamp()) for time in (A, B)]
TWITTER = ["Tue May 17 08:15:00 +0000 2022", "Wed May 18 21:40:00 +0000 2022"]
FRAME = pd.DataFrame({"user": ["ada", "bo"], "time": pd.to_datetime([A, B])})


def packed(data, codec):
    with pa.CompressedOutputStream(sink := pa.BufferOutputStream(), codec) as stream:
        stream.write(data)
    return sink.getvalue().to_pybytes()


def saved(method, **options):
    getattr(FRAME, method)(target := io.BytesIO(), **options)
    return target.getvalue()


def spelled(format):
    return FRAME.assign(time=FRAME["time"].dt.strftime(format)).to_csv(index=False)


def messages(key, wrap=str, time="date"):
    return [{"id": n, time: t, key: wrap(user)} for n, (user, t, _) in enumerate(BOTH)]


TWEETS = json.dumps(
    [
        {"created_at": TWITTER[0], "id_str": "1", "user": {"id_str": "8", "screen_name": "ada"}},
        {
            "created_at": TWITTER[1],
            "id_str": "2",
            "user": {"id_str": "9", "screen_name": "bo"},
            "retweeted_status": {},
        },
    ]
)
ARCHIVE = "window.YTD.tweets.part0 = " + json.dumps(
    [{"tweet": {"created_at": t, "full_text": "RT @x: y"}} for t in TWITTER]
)
READ = {
    "a flag on an export": (TWEETS, {"user": "user.screen_name"}, [("ada", A, 1), ("bo", B, 0)]),
    "an export without kinds": (ARCHIVE, {"kind": "none"}, ONE),
    "a repost's source": (
        f"time,retweeted_status_id\n{A},\n{B},77\n",
        {},
        [("all", A, 1), ("all", B, 0)],
    ),
    "unpaired marks": (f'user\ttime\ttext\nada\t{A}\t"so\nbo\t{B}\t7" single\n', {}, BOTH),
    "marks that are plain": (
        f'user\ttime\ttext\nada\t{A}\t"so\nbo\t{B}\t7"\n',
        {"quotes": False},
        BOTH,
    ),
    "a duration named time": (f"user,time,timestamp\nada,3.5,{A}\nbo,9.25,{B}\n", {}, BOTH),
    "a fraction of the day": (
        "user,date,time\nada,2022-05-17,0.34375\nbo,2022-05-18,0.9027778\n",
        {},
        BOTH,
    ),
    "seconds of the day": (
        "user,date,time\nada,2022-05-17,29700\nbo,2022-05-18,78000\n",
        {"unit": "s"},
        BOTH,
    ),
    "an id that is a type": (
        f"time,EventId,text\n{A},E5,x\n{A},E5,y\n{A},E5,y\n",
        {},
        [("all", A, 1)] * 2,
    ),
    "a second crawl": (f"time,id,likes\n{A},5,1\n{B},6,1\n{A},5,2\n", {}, ONE),
    "a nested user": (
        "\n".join(map(json.dumps, messages("actor", lambda u: {"login": u}, "created_at"))),
        {},
        BOTH,
    ),
    "JSON under a comment": (
        "# my export\n" + FRAME.to_json(orient="records", lines=True, date_format="iso"),
        {},
        BOTH,
    ),
    "the year first": (spelled("%y/%m/%d %H:%M:%S"), {"year_first": True}, BOTH),
    "prose like a header": (
        f'id,created_at,text\n1,{A},my account has no time\n2,{B},"a ""user"" time"\n',
        {},
        ONE,
    ),
    "records under a key": (json.dumps({"id": 1, "messages": messages("from")}), {}, BOTH),
    "records deeper down": (
        json.dumps(
            {"chats": {"list": [{"said": [m]} for m in messages("author", lambda u: {"id": u})]}}
        ),
        {},
        BOTH,
    ),
    "records under their user": (
        json.dumps([{"user": u, "posts": [{"time": t}]} for u, t, _ in BOTH]),
        {},
        BOTH,
    ),
    "records keyed by user": (json.dumps({u: [{"time": t}] for u, t, _ in BOTH}), {}, BOTH),
    "Mastodon's API": (
        json.dumps(
            [
                {"created_at": t, "account": {"id": u}, "reblog": r}
                for (u, t, _), r in zip(BOTH, [None, {}], strict=True)
            ]
        ),
        {},
        [("ada", A, 1), ("bo", B, 0)],
    ),
    "WhatsApp on Android": (
        "17/05/2022, 08:14 - Chat opened\n17/05/2022, 08:15 - ada: a, b\nand: "
        "more\n18/05/2022, 21:40 - bo: c\n",
        {},
        BOTH,
    ),
    "WhatsApp on iOS": (
        "[5/17/22, 8:15:00\u202fAM] ada: a\n\n[5/18/22, 9:40:00\u202fPM] bo: c\n",
        {},
        BOTH,
    ),
    "no header": (f"{UNIX[0]},4\n{UNIX[1]},7\n", {}, ONE),
    "columns by position": (CSV.split("\n", 1)[1], {"user": "1", "time": "2"}, BOTH),
    "a zone's abbreviation": (
        "user,time\nada,2022-05-17 13:45 IST\nbo,2022-05-19 03:10 IST\n",
        {"tz": "Asia/Kolkata"},
        BOTH,
    ),
    "git": (spelled("%a %b %d %H:%M:%S %Y +0000"), {}, BOTH),
    "Apache": (spelled("[%d/%b/%Y:%H:%M:%S +0000]"), {}, BOTH),
    "EXIF": (spelled("%Y:%m:%d %H:%M:%S"), {}, BOTH),
    "JavaScript": (spelled("%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)"), {}, BOTH),
    "SAS": (spelled("%d%b%Y:%H:%M:%S"), {}, BOTH),
    "a compact date": (spelled("%Y%m%d %H:%M:%S"), {}, BOTH),
    "any other spelling": (
        spelled("%Hh%M on day %j of %Y"),
        {"time_format": "%Hh%M on day %j of %Y"},
        BOTH,
    ),
    "bzip2 at level 1": (bz2.compress(CSV.encode(), 1), {}, BOTH),
    "zstd": (packed(CSV.encode(), "zstd"), {}, BOTH),
    "Stata": (saved("to_stata"), {}, BOTH),
    "Feather": (saved("to_feather"), {}, BOTH),
    **{
        f"pandas' {orient} by time": (
            FRAME.set_index("time").to_json(orient=orient, date_format="iso"),
            {},
            BOTH,
        )
        for orient in ("columns", "index", "split")
    },
}


@pytest.mark.parametrize("name", READ)
def test_read_rightly(tmp_path, name):
    contents, options, rows = READ[name]
    assert as_rows(read(write(tmp_path, "events", contents), **options)) == rows


ASKED = {
    "seconds after midnight.*--unit": "time\n40100.25\n40177.125\n41000.5\n",
    "--year-first": "time\n18/07/10 20:10:40\n18/07/10 20:11:11\n",
    "--quotes or --no-quotes": READ["marks that are plain"][0],
    "row 3: the kind is missing": f"time,is_retweet\n{A},FALSE\n{B},NA\n",
    "IST.*--tz": READ["a zone's abbreviation"][0],
    "both hold times.*--time": f"opened,closed\n{A},{B}\n",
    "row 4: it is a row of totals": f"user,time,likes\nada,{A},1\nbo,{B},2\nTotal,,3\n",
    "row 2: it is a row of units": f"user,time,depth\n,UTC,m\nada,{A},1\nbo,{B},2\n",
    "R data file.*write.csv": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "XES event log.*CSV": '<?xml version="1.0"?>\n<log xes.version="1.0"><trace/></log>',
    "IRC log.*CSV": "--- Log opened\n08:15 <ada> hello\n08:16 <bo> hi\n",
}


@pytest.mark.parametrize("message", ASKED)
def test_refused_with_the_right_reason(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "events", ASKED[message]))


def test_a_database_is_named(tmp_path):
    with sqlite3.connect(tmp_path / "events.csv") as database:
        database.execute("create table events (time)")
    database.close()
    with pytest.raises(InputError, match="SQLite.*sqlite3 -header -csv"):
        read(tmp_path / "events.csv")


def half_converted():
    times = [dt.datetime(2022, 9, 5, 10), "13/05/2022 10:00"]
    pd.DataFrame({"time": times}).to_excel(target := io.BytesIO(), index=False)
    return target.getvalue()


@pytest.mark.parametrize(
    "contents, message",
    [
        (
            "time\n2008-01-02 00:00:00\n2008-01-03 00:00:00\n2008-01-04 09:15:01\n",
            "2 of 3 times are exactly midnight",
        ),
        (f"user,time\n4.56E+18,{A}\n4.56E+18,{B}\n", "rounded by a spreadsheet"),
        (half_converted(), "day and month swapped"),
    ],
    ids=["midnights", "ids", "dates"],
)
def test_read_with_a_warning(tmp_path, contents, message):
    with pytest.warns(JaxclemWarning, match=message):
        read(write(tmp_path, "events", contents))


def test_offsets_that_flap_give_one_clock():
    times = [f"2022-05-17T{hour:02d}:10:00{'+09:00' if hour % 2 else 'Z'}" for hour in range(10)]
    with pytest.warns(JaxclemWarning, match="flap"):
        assert set(read(pd.DataFrame({"time": times}))["utc_offset_minutes"]) == {540}


def test_parquet_from_spark(tmp_path):
    ids = [uuid.UUID(int=255 << shift) for shift in (0, 8)]
    for users in (
        pa.array([own.bytes for own in ids]),
        pa.array([own.bytes for own in ids], pa.binary(16)),
    ):
        table = pa.table({"user": users, "time": FRAME["time"]})
        parquet.write_table(
            table,
            tmp_path / "part.parquet",
            use_deprecated_int96_timestamps=True,
            store_schema=False,
        )
        found = read(tmp_path / "part.parquet", tz="Asia/Tokyo")
        assert as_rows(found) == [
            (str(own), time, 1) for own, time in zip(ids, (A, B), strict=True)
        ]
    for folder in ("user=ada", "user=__HIVE_DEFAULT_PARTITION__", "_temporary/user=bo"):
        write(tmp_path / "set", f"{folder}/0.parquet", FRAME[["time"]][:1].to_parquet())
    with pytest.raises(InputError, match="user is missing"):
        read(tmp_path / "set")
    assert as_rows(read(tmp_path / "set", skip_bad_rows=True)) == BOTH[:1]


def test_files_without_events_are_passed_over_and_counted(tmp_path, capsys):
    files = {
        "general/2022-05-17.json": json.dumps(
            [
                {"type": "message", "user": u, "ts": f"{t}.000"}
                for u, t in zip(["ada", "bo"], UNIX, strict=True)
            ]
        ),
        "general/2022-05-19.json": "[]",
        "channels.json": json.dumps([{"name": "general", "created": 1600000000}]),
        "users.csv": "user,followers\nada,3\n",
        "notes.txt": 'Crawled on a Monday.\n"So far" so good\n',
    }
    for name, text in files.items():
        write(tmp_path, name, text)
    assert as_rows(jaxclem.read_events(tmp_path)) == BOTH
    assert "4 file(s) without events passed over" in capsys.readouterr().err


def test_a_folder_of_bare_times(tmp_path):
    for user, time, _ in BOTH:
        write(tmp_path, f"{user}.txt", f"{time}\n")
    assert as_rows(read(tmp_path)) == BOTH


def test_a_real_old_post_is_kept_until_a_fit_needs_a_span(tmp_path):
    found = read(
        write(tmp_path, "t.csv", f"user,time\nbo,2011-02-03 04:05\nada,{A}\nada,{B}\nada,{B}\n")
    )
    with pytest.raises(InputError, match="give start and end"):
        jaxclem.fit_many(found)
    assert len(found) == 4 and len(jaxclem.fit_many(found, start="2022-05-01")) == 2


def test_a_time_that_the_clocks_skipped_is_a_bad_row(tmp_path, command):
    path = write(tmp_path, "t.csv", "time\n2022-03-27 01:50\n2022-03-27 02:30\n2022-03-27 03:10\n")
    for name in ("inspect", "fit"):
        assert (
            "row 3: 2022-03-27 02:30 never happened"
            in command(name, path, "--tz", "Europe/Paris")[2]
        )
        assert command(name, path, "--tz", "Europe/Paris", "--skip-bad-rows")[0] == 0


def test_only_the_posts_of_a_huge_archive_are_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxclem.data.reading.sources.MOST_BYTES", 10_000)
    members = {
        "data/tweets.js": ARCHIVE.encode(),
        "data/media/film.mp4": np.random.default_rng(0).bytes(50_000),
    }
    with (
        zipfile.ZipFile(tmp_path / "x.zip", "w") as archive,
        tarfile.open(tmp_path / "x.tgz", "w:gz") as bundle,
    ):
        for name, data in members.items():
            archive.writestr(name, data)
            bundle.add(write(tmp_path, name, data), name)
    assert len(read(tmp_path / "x.zip")) == len(read(tmp_path / "x.tgz")) == 2


def test_every_row_is_an_event_or_counted(tmp_path, command):
    text = f"My export\nid,time\n1,{A}\n\n1,{A}\nid,time\n2,soon\n3,{B}\n"
    said = command("inspect", write(tmp_path, "t.csv", text), "--skip-bad-rows")[1]
    counts = [
        int(line.split()[1])
        for line in said.splitlines()
        if line.startswith("note") and line.split()[1].isdigit()
    ]
    assert "2 events of 7 rows" in said and sum(counts) == 5


WORDS = [
    "time",
    "user",
    "account",
    "date",
    '"',
    '12"',
    '"so"',
    ",",
    ";",
    "\t",
    "|",
    "\n",
    "\r\n",
    " ",
    A,
]


@pytest.mark.parametrize("separator", ",;\t| ")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONE])
def test_events_beside_free_text_come_back_exactly(separator, quoting):
    words = (
        WORDS if quoting != csv.QUOTE_NONE else [w for w in WORDS if not set(w) & {separator, "\n"}]
    )
    for seed in range(40):
        rng = np.random.default_rng(seed)
        times = pd.to_datetime(rng.integers(1.6e9, 1.7e9, rng.integers(1, 12)), unit="s")
        rows = [
            (f"u{rng.integers(3)}", time.isoformat(), "".join(rng.choice(words, rng.integers(6))))
            for time in times
        ]
        if separator == " ":  # runs of spaces are padding, so no cell can be empty
            rows = [(user, time, text or "x") for user, time, text in rows]
        order, text = rng.permutation(3), io.StringIO()
        table = np.array([("user", "time", "text"), *rows], object)[:, order].tolist()
        if quoting == csv.QUOTE_NONE:
            # Such a file is told from a quoted one only if a mark inside a cell gives it away.
            text.write(
                "".join(separator.join(c.strip('"') or "x" for c in row) + "\n" for row in table)
            )
        else:
            csv.writer(text, delimiter=separator, quoting=quoting).writerows(table)
        expected = [(user, time.replace("T", " "), 1) for user, time, _ in rows]
        assert as_rows(read(io.BytesIO(text.getvalue().encode()))) == expected, text.getvalue()
