"""Columns are judged by their values and their names, and people are never merged in silence."""

import gzip
import json
import string
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from samples import read, write

import jaxclem
from experiments.clicks import click_log
from jaxclem import InputError, JaxclemWarning

T = ["2023-05-17 08:30:05", "2023-05-17 08:31:40", "2023-05-18 14:02:11"]
FIRST = pd.Timestamp(T[0])


def table(header, *columns, separator=","):
    return (
        "\n".join([header, *(separator.join(map(str, row)) for row in zip(*columns, strict=True))])
        + "\n"
    )


def nested(value, depth):
    return value if not depth else {f"level{depth}": nested(value, depth - 1)}


LINE = '{} - - [17/May/2023:{} +0200] "GET /a,b HTTP/1.1" 200 51{}\n'
READ = {
    "a person's full name": (
        table("Time,Affected user,Student full name", T, "---", ["Al B", "Cy D", "Al B"]),
        {},
        2,
    ),
    "an analytics id": (table("ts,user_pseudo_id", T, ["1.2e", "7.1f", "1.2e"]), {}, 2),
    "a nearly empty user": (table("time,user_id,anonymous_id", T, ["", "", "7"], "aba"), {}, 2),
    "an animal and its logger": (table("logger_id,time,bird_id", "112", T, "xyz"), {}, 3),
    "moments beside a numeric time": (table("user,time,noted", "aab", [0.5, 1.25, 3], T), {}, 2),
    "a start and an end": (table("user,End time,Start time", "aab", T[::-1], T), {}, 2),
    "a link with a port": (table("Link,Seen", ["http://10.0.0.1:8080/a"] * 3, T), {}, 1),
    "text with commas last": (
        f"f1,Al,{T[0]},Do this\nf2,Bo,{T[1]},One, two, three\nf3,Al,{T[2]},Do that\n",
        {"user": "2"},
        2,
    ),
    "a logger's name first": (
        "BOX-3\r" + "".join(f"0B{n % 2} {t}\r" for n, t in enumerate(T)),
        {"user": "1"},
        2,
    ),
    "runs of tabs": (
        f"Start time\t\tuser\tRoom\n-----\t\t----\t---\n"
        f"{T[0]}\tal\t\tHall\n{T[1]}\tbo\tAttic\n{T[2]}\t\tal\tHall\n",
        {},
        2,
    ),
    "remarks with dates": ("# Made: 2020-01-14\n" + table("user,time", "aab", T), {}, 2),
    "a title over unusual names": ("Report,\n,\n" + table("Player,Seen", "aab", T), {}, 2),
    "a pasted block": ("```csv\n" + table("user,time", "aab", T) + "```\n", {}, 2),
    "one NUL": (table("user,time,text", "aab", T, ["a\0b", "c", "d"]), {}, 2),
    "deep records": (json.dumps(nested([{"user": "a", "time": t} for t in T], 40)), {}, 1),
    "records with another name for time": (
        json.dumps({"History": [{"seen_time_usec": pd.Timestamp(t).value // 1000} for t in T]}),
        {},
        1,
    ),
    "a mostly empty field": (
        json.dumps(
            [
                {"sender_name": u, "time": t, **({"users": "x"} if u == "b" else {})}
                for u, t in zip("aab", T, strict=True)
            ]
        ),
        {},
        2,
    ),
    "Chrome's epoch": (
        table("visit_time", [pd.Timestamp(t).value // 1000 + 11_644_473_600 * 10**6 for t in T]),
        {},
        1,
    ),
    "Apple's epoch": (
        table("date", [pd.Timestamp(t).value - 978_307_200 * 10**9 for t in T]),
        {"epoch": 2001},
        1,
    ),
    "a server's log": (
        LINE.format("10.0.0.1", "10:30:05", "")
        + LINE.format("::1", "10:31:40", ' "-" "a \\"b\\""') * 2,
        {},
        2,
    ),
    "a header in UTC": (table("time (UTC)", T), {"tz": "Asia/Tokyo"}, 1),
    "written in UTC": (table("time", T), {"tz": "Asia/Tokyo", "written_in": "UTC"}, 1),
}


@pytest.mark.parametrize("name", READ)
def test_ordinary_files_are_read(name, tmp_path):
    text, options, users = READ[name]
    events = read(write(tmp_path, "file", text), **options)
    first = events["time"].min()
    assert (len(events), events["user"].nunique()) == (3, users)
    assert (first.tz_convert(None) if first.tz else first) == FIRST


@pytest.mark.parametrize("header", ["Onset (ms)", "start_msec"])
def test_a_headers_unit_is_used_and_a_constant_date_is_not_the_time(header, tmp_path):
    text = table(f"Recorded,Subject,{header}", T[:1] * 3, "aab", [500, 2500, 86_400_000])
    assert read(write(tmp_path, "file", text))["time"].iloc[-1] == 1


@pytest.mark.parametrize(
    "text, message",
    [
        (table("time", [1.5, 2.25, 7]), "--unit"),
        (table("date", [706_005_005, 706_005_100, 706_105_005]), "--epoch 2001"),
        (table("time,rq", T, ["k1", "k2", "k1"]), "If 'rq' tells people apart"),
    ],
)
def test_a_doubtful_reading_is_named(text, message, tmp_path):
    with pytest.warns(JaxclemWarning, match=message):
        read(write(tmp_path, "file", text))


@pytest.mark.parametrize(
    "text, message",
    [
        (table("a,b,c", T, T, T), "'a', 'b' and 'c' all hold times"),
        (table("Recorded,x", T[:1] * 3, [1.5, 2, 9]), "same in every row.*'x'"),
        ("commit 0123456789abcdef\nAuthor: A <a@example.org>\n", "git log --pretty"),
        (json.dumps(nested([{"colour": "red", "shape": "round"}], 9)), "'colour', 'shape'"),
        (
            table("user,time", ["", "", "a"], T),
            "Most rows are so, with time = 'time', user = 'user'",
        ),
        (table("time", [*T, "1600-01-01 10:00:00"]), "years 1692 to 2247"),
        (table("time", [*T, "1899-03-01 10:00:00"]), "100 years. Remove any placeholder"),
    ],
)
def test_a_refusal_gives_the_true_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=message) as refusal:
        read(write(tmp_path, "file", text))
    assert "Most rows" not in str(refusal.value) or "skip" not in str(refusal.value)


def test_sparks_last_day_is_out_of_range(tmp_path):
    times = pa.array(np.array([T[0], "9999-12-31"], "M8[us]"))
    parquet.write_table(
        pa.table({"time": times}), tmp_path / "f", use_deprecated_int96_timestamps=True
    )
    with pytest.raises(InputError, match="9999-12-31.* is out of range"):
        read(tmp_path / "f")


def test_records_in_two_formats_are_read_once(tmp_path):
    for user in "ab":
        write(tmp_path, f"{user}.csv", table("time", T))
        write(tmp_path, f"{user}.json", json.dumps([{"time": t} for t in T]))
    with pytest.warns(JaxclemWarning, match="taken as copies"):
        assert read(tmp_path)["user"].tolist() == list("aaabbb")


def test_a_bomb_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxclem.data.reading.sources._ALWAYS_ALLOWED", 1 << 20)
    source, sizes, plain = (
        write(tmp_path, "f.gz", gzip.compress(bytes(1 << 24)) * 40),
        [],
        gzip.GzipFile.read,
    )
    monkeypatch.setattr(
        gzip.GzipFile, "read", lambda self, size: sizes.append(size) or plain(self, size)
    )
    with pytest.raises(InputError, match="200 times its packed size"):
        read(source)
    assert sum(sizes) < 50 * source.stat().st_size


def test_long_json_lines_are_read_as_short_ones_are(tmp_path):
    lines = [
        json.dumps({"user": n % 7, "time": f"2023-05-17T08:{n % 60:02d}:05+02:00"})
        for n in range(9000)
    ]
    whole, few = (read(write(tmp_path, "f", "\n".join(own))) for own in (lines, lines[:50]))
    pd.testing.assert_frame_equal(whole[:50], few)
    with pytest.raises(InputError, match="line 8001"):
        read(write(tmp_path, "f", "\n".join([*lines[:8000], '{"user": 1, "ti', *lines[8000:]])))


def test_one_persons_history_is_one_user_without_a_word():
    history = {
        "page_transition": ["LINK", "TYPED", "LINK"],
        "title": list("aba"),
        "client_id": list("xxy"),
    }
    music = {"artistName": list("aba"), "trackName": list("ccd"), "msPlayed": [10, 10, 7]}
    assert all(set(read({"time": T, **own})["user"]) == {"all"} for own in (history, music))


@pytest.mark.parametrize("seed", range(40))
def test_unknown_names_are_read_rightly_or_named(seed, tmp_path):
    rng = np.random.default_rng(seed)
    log = click_log(users=int(rng.choice([3, 30, 400])), visits=3, days=5, seed=seed)
    codes, count = pd.factorize(log["user"])[0], len(log)
    spellings = [
        log["user"],
        codes + 1000,
        log["user"] + "@example.org",
        [f"10.0.{n // 99}.{n % 99}" for n in codes],
    ]
    times = [
        log["time"],
        log["time"].dt.as_unit("ms").astype("int64"),
        log["time"].dt.strftime("%d %b %Y %H:%M:%S"),
    ]
    padding = [
        np.arange(count),
        rng.random(count).round(3),
        log["page"],
        ["same"] * count,
        rng.integers(9, size=count),
    ]
    columns = [
        spellings[rng.integers(4)],
        times[rng.integers(3)],
        *(p for p in padding if rng.random() < 0.5),
    ]
    names = ["".join(rng.choice(list(string.ascii_lowercase), 7)) for _ in columns]
    frame = pd.DataFrame(dict(zip(names, columns, strict=True)))[rng.permutation(names)]
    source = write(tmp_path, "log.csv", frame.to_csv(index=False)) if seed % 2 else frame
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        events = read(source)
    assert (events["time"].dt.tz_localize(None) == log["time"]).all()
    assert any(repr(names[0]) in str(own.message) for own in given)


def visits(**columns):
    """Eight people with five events each. Each further column is a function of those."""
    person = np.repeat(np.arange(8), 5)
    time = pd.Timestamp("2026-03-02 09:00") + pd.to_timedelta(np.arange(40) * 137, "s")
    return pd.DataFrame({name: make(person, time) for name, make in columns.items()})


def chosen(events, tmp_path):
    source = write(tmp_path, "log.csv", events.to_csv(index=False))
    return jaxclem.Sessionizer(timeout="30min").fit(source)._fitted.columns


def person(person, time):
    return [f"p{at}" for at in person]


def when(person, time):
    return time


@pytest.mark.parametrize("blank", ["", "\\N"])
def test_a_blank_user_column_is_no_candidate(blank, tmp_path):
    events = visits(time=when, user_id=lambda *_: blank, **{"request.client_ip": person})
    assert chosen(events, tmp_path)["user"] == "request.client_ip"
    with pytest.warns(JaxclemWarning, match="'session_id' tells people apart"):
        chosen(events.rename(columns={"request.client_ip": "session_id"}), tmp_path)


def test_a_column_that_groups_anothers_people_is_passed_over(tmp_path):
    events = visits(account_id=lambda person, _: person // 4, time=when, visitor_id=person)
    assert chosen(events, tmp_path)["user"] == "visitor_id"


def test_a_runner_up_is_named_only_if_it_divides_differently(tmp_path):
    events = visits(user_id=lambda person, _: person // 2, time=when, anonymous_id=person)
    with pytest.warns(JaxclemWarning, match="--user 'anonymous_id'"):
        assert chosen(events, tmp_path)["user"] == "user_id"
    assert (
        chosen(events.assign(user_id=events["anonymous_id"] + "x"), tmp_path)["user"] == "user_id"
    )


def test_of_several_times_the_first_in_each_row_is_taken(tmp_path):
    def later(person, time):
        return time + pd.Timedelta("90s")

    def lagging(person, time):
        return time + pd.to_timedelta(person * 600, "s")

    events = visits(
        user=person, closed_at=later, opened_at=when, member_no_id=lambda p, _: 1412345678 + p
    )
    assert chosen(events, tmp_path)["time"] == "opened_at"
    with pytest.warns(JaxclemWarning, match="--time 'loaded_at'"):
        chosen(visits(user=person, loaded_at=lagging, opened_at=when), tmp_path)


@pytest.mark.parametrize("name", ["tagged_on_date_time", "created_at"])
def test_a_time_that_is_constant_for_each_user_is_an_attribute(name, tmp_path):
    events = visits(
        user=person, seen_at=when, **{name: lambda p, time: time[p] - pd.Timedelta("400D")}
    )
    assert chosen(events, tmp_path)["time"] == "seen_at"


@pytest.mark.parametrize("code", ["NB00{}_2025-04-01", "192.0.2.1{}:5432"])
def test_codes_and_addresses_are_not_times(code, tmp_path):
    events = visits(origin=lambda person, _: list(map(code.format, person)), seen_at=when)
    with pytest.warns(JaxclemWarning, match="'origin' tells people apart"):
        assert chosen(events, tmp_path) == {"time": "seen_at"}


@pytest.mark.parametrize("code", ["123456789{}.1700000000", "1{}.25"])
def test_a_few_rows_with_ids_like_numbers_have_users(code, tmp_path):
    events = visits(user_pseudo_id=lambda person, _: list(map(code.format, person)), seen_at=when)
    assert chosen(events[::7], tmp_path)["user"] == "user_pseudo_id"


def test_a_w3c_log_is_read_by_its_fields(tmp_path):
    lines = [
        "#Software: Example",
        "#Fields: date time s-ip cs-username c-ip",
        "2026-03-02 10:00:00 198.51.100.2 - 192.0.2.1",
        "#Fields: c-ip date time sc-status",
        "192.0.2.2 2026-03-02 10:00:05 200",
    ]
    source = write(tmp_path, "u_ex.log", "\r\n".join(lines))
    assert read(source)["user"].tolist() == ["192.0.2.1", "192.0.2.2"]
    assert read(source)["time"][1] == pd.Timestamp("2026-03-02 10:00:05Z")
    assert jaxclem.label(source)["date"].tolist() == ["2026-03-02"] * 2


def test_one_persons_lists_are_not_users(tmp_path):
    lists = {
        name: [{"Date": f"2026-03-02 10:0{at}:00"} for at in range(3)]
        for name in ("Likes", "Saved")
    }
    with pytest.warns(JaxclemWarning, match="'list' tells people apart"):
        events = read(write(tmp_path, "export.json", json.dumps({"Activity": lists})))
    assert events["user"].tolist() == ["all"] * 6


@pytest.mark.parametrize(
    "body, advice", [("<div>a</div>", "as JSON or CSV"), ("<table>", "read_html")]
)
def test_a_web_page_gets_advice_that_can_work(body, advice, tmp_path):
    with pytest.raises(InputError, match=advice):
        read(write(tmp_path, "page.html", f"<html><body>{body}"))
