"""`label` gives people their own rows back, whatever they hold and however they are stored."""

import datetime as dt
import decimal
import io
import json
import uuid

import duckdb
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from pyarrow import feather, parquet
from samples import write

import jaxclem
from jaxclem import JaxclemWarning

OURS = ["episode_id", "start_probability"]
TIMES = [f"2026-03-02 {clock}" for clock in ("10:00:00", "10:00:20", "15:00:00", "15:00:09")]
TEXTS = ["", " a ", "007", "1.10", "1e5", "-", "-4f2a", "=1+1", 'a "b", c', "é😀", "a\nb", "NULL"]
FLAT = {
    "text": (pa.large_string(), TEXTS),
    "digits": (pa.string(), ["1", "01", "1.0", "12345678901234567890"]),
    "whole": (pa.int64(), [0, -1, 2**62 + 1]),
    "real": (pa.float64(), [0.1, -2.0, 1e-300, 1 / 3]),
    "flag": (pa.bool_(), [True, False]),
    "collect": (pa.int8(), [1, 2]),
}
NESTED = {
    "items": (pa.list_(pa.int64()), [[], [1, None], [3]]),
    "more": (pa.list_(pa.struct({"sku": pa.string()})), [[], [{"sku": "A"}, {"sku": "B"}]]),
}
TYPED = {
    "view": (pa.string_view(), TEXTS),
    "money": (pa.decimal128(20, 2), [decimal.Decimal("1.10"), decimal.Decimal("-3.00")]),
    "bytes": (pa.binary(), [b"\x00\xff", b""]),
    "unsigned": (pa.uint64(), [2**64 - 1, 0]),
    "lasted": (pa.duration("ms"), [dt.timedelta(seconds=1.5)]),
    "born": (pa.date32(), [dt.date(1999, 12, 31)]),
    "nothing": (pa.null(), [None]),
    "point": (pa.struct({"x": pa.int32(), "y": pa.string()}), [{"x": 1, "y": None}]),
}


def label(events, **options):
    return jaxclem.label(events, timeout="30min", quiet=True, **options)


def awkward(seed, columns):
    """The users and the times depend on the seed alone. Some rows have no user."""
    rng, count = np.random.default_rng(seed), 40
    users = rng.choice(np.array(["1.1", "1.10", "007", "7", "é", "Nan", None], object), count)
    seconds = (
        rng.integers(0, 20_000, count)
        + np.datetime64("2026-03-02T10:00:00", "us").astype(int) // 10**6
    )
    table = {
        "user": pa.array(users, pa.string()),
        "time": pa.array(seconds * 10**6, pa.timestamp("us")),
    }
    for name, (kind, values) in columns.items():
        picks = rng.integers(-1, len(values), count)
        table[name] = pa.array([None if at < 0 else values[at] for at in picks], kind)
    return pa.table(table | {"row": np.arange(count)}, metadata={"origin": "test"})


@pytest.mark.filterwarnings("ignore:.* got no label")
@pytest.mark.parametrize("seed", range(4))
class TestEveryFormat:
    @pytest.fixture
    def ids(self, seed):
        found = label(awkward(seed, {}))
        assert found["episode_id"].is_null().equals(found["user"].is_null())
        return found["episode_id"].to_pylist()

    def test_frames(self, seed, ids):
        table = awkward(seed, FLAT | NESTED | TYPED)
        for source in (table, table.to_reader(7)):
            found = label(source)
            assert found.drop_columns(OURS).equals(table, check_metadata=True)
            assert found["episode_id"].to_pylist() == ids
        found = label(frame := polars.from_arrow(table))
        assert found.drop(OURS).equals(frame)
        assert found["episode_id"].to_list() == ids
        found = label(frame := table.to_pandas())
        pd.testing.assert_frame_equal(found.drop(columns=OURS), frame)
        assert pa.array(found["episode_id"]).to_pylist() == ids

    @pytest.mark.parametrize("save", [parquet.write_table, feather.write_feather])
    def test_typed_files(self, seed, ids, save, tmp_path, command):
        save(table := awkward(seed, FLAT | NESTED | TYPED), tmp_path / "in")
        assert (
            command("label", tmp_path / "in", "--timeout=30min", "--output", tmp_path / "out.pq")[0]
            == 0
        )
        found = parquet.read_table(tmp_path / "out.pq")
        assert found.drop_columns(OURS).equals(table)
        assert found.schema.metadata[b"origin"] == b"test"
        assert found["episode_id"].to_pylist() == ids
        assert pa.array(label(tmp_path / "in")["whole"]).equals(table["whole"].chunk(0))

    def test_a_folder(self, seed, ids, tmp_path, command, monkeypatch):
        monkeypatch.setattr("jaxclem.data.folders.PARTITION_ROWS", 12)
        table = awkward(seed, FLAT | NESTED | TYPED)
        (tmp_path / "in").mkdir()
        for at in range(0, 40, 8):
            parquet.write_table(table.slice(at, 8), tmp_path / "in" / f"{at:02d}.parquet")
        assert (
            command("label", tmp_path / "in", "--timeout=30min", "--output", tmp_path / "out")[0]
            == 0
        )
        found = parquet.read_table(tmp_path / "out")
        assert found.drop_columns(OURS).schema.equals(table.schema)
        rows = sorted(found.to_pylist(), key=lambda row: row["row"])
        assert [row["episode_id"] for row in rows] == ids
        assert [
            {name: row[name] for name in table.column_names} for row in rows
        ] == table.to_pylist()

    def test_csv(self, seed, ids, tmp_path, command):
        texts = awkward(seed, FLAT).to_pandas(integer_object_nulls=True).to_csv(index=False)
        code, out, _ = command(
            "label", write(tmp_path, "in", texts), "--timeout=30min", "--verbatim"
        )
        found, wanted = (
            pd.read_csv(io.StringIO(t), dtype=str, na_filter=False) for t in (out, texts)
        )
        pd.testing.assert_frame_equal(found.drop(columns=OURS), wanted)
        assert found["episode_id"].tolist() == [own or "" for own in ids]
        assert label(tmp_path / "in").drop(columns=OURS).to_csv(index=False) == texts

    def test_json(self, seed, ids, tmp_path):
        records = awkward(seed, FLAT | NESTED).to_pylist()
        lines = "\n".join(json.dumps(record, default=str) for record in records)
        found = label(write(tmp_path, "in", lines)).astype(object)
        found = found.where(found.notna(), None)
        assert found["episode_id"].tolist() == ids
        assert found.drop(columns=[*OURS, "time"]).to_dict("records") == [
            {name: value for name, value in record.items() if name != "time"} for record in records
        ]

    def test_a_workbook(self, seed, ids, tmp_path):
        plain = {
            "digits": FLAT["digits"],
            "id": (pa.int64(), [1234567890123456, 5]),
            "flag": FLAT["flag"],
        }
        frame = (table := awkward(seed, plain)).to_pandas(integer_object_nulls=True)
        frame.to_excel(tmp_path / "in.xlsx", index=False)
        found = pa.Table.from_pandas(label(tmp_path / "in.xlsx"))
        assert found.drop_columns(OURS).to_pylist() == table.to_pylist()
        assert found["episode_id"].to_pylist() == ids


def test_a_query_is_run_once():
    query = duckdb.sql(
        "select range % 50 as user, timestamp '2026-03-02' + to_hours(range) as time "
        "from range(5000) using sample 500"
    )
    found = label(query)
    assert found["episode_id"].equals(label(found.drop_columns(OURS))["episode_id"])


@pytest.mark.parametrize("items", [[], [{"sku": "A"}, {"sku": "B"}]])
@pytest.mark.parametrize("count", [1, 4])
def test_a_record_with_its_own_time_is_one_row(items, count, tmp_path):
    lines = [json.dumps({"user_id": "a", "ts": time, "items": items}) for time in TIMES[:count]]
    assert label(write(tmp_path, "in", "\n".join(lines)))["items"].tolist() == [items] * count


def test_posts_keep_their_fields_and_nested_cells_are_json_in_csv(tmp_path, command):
    deep = {"a": {"b": {"c": {"d": [1, None]}}}}
    posts = [
        {"id": at, "author_id": "a", "created_at": time, "likes": 4, "tags": ["x"], "ctx": deep}
        for at, time in enumerate(TIMES)
    ]
    source = write(tmp_path, "in", "\n".join(map(json.dumps, [*posts, {"limit": 7}])))
    found = pd.read_csv(io.StringIO(command("label", source, "--timeout=30min")[1]))
    assert found["episode_id"].notna().tolist() == [True] * 4 + [False]
    assert found["likes"][0] == 4
    assert json.loads(found["tags"][0]) == ["x"]
    assert json.loads(found["ctx.a.b"][0]) == deep["a"]["b"]


def test_a_chat_keeps_its_text_and_its_notices(tmp_path):
    lines = [
        f"[{TIMES[0]}] ann: hello",
        "again",
        f"[{TIMES[1]}] bob left",
        f"[{TIMES[2]}] bob: bye",
    ]
    found = label(write(tmp_path, "chat.txt", "\n".join(lines)))
    assert found["text"].tolist() == ["hello\nagain", "bob left", "bye"]
    assert found["episode_id"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("host", ["", "example.org:443 "])
def test_a_server_log_keeps_every_field(host, tmp_path):
    line = (
        '{}192.0.2.1, 192.0.2.9 - ann lee [02/Mar/2026:10:00:0{} +0100] "GET /" 304 - "-" "x" 0.12'
    )
    found = label(write(tmp_path, "log", "\n".join(line.format(host, at) for at in range(3))))
    wanted = {"ip": "192.0.2.1", "via": "192.0.2.9", "login": "ann lee", "bytes": "-", "rest": 0.12}
    assert found.iloc[0][list(wanted)].to_dict() == wanted
    assert found.get("host", [""])[0] == host.strip()


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this Arrow has no such type")
def test_uuids_can_be_users_and_are_written_as_text(tmp_path, command):
    users = pa.array([uuid.UUID(int=5).bytes] * 4, pa.uuid())
    parquet.write_table(pa.table({"user": users, "time": TIMES}), tmp_path / "in")
    out = command("label", tmp_path / "in", "--timeout=30min")[1]
    assert out.splitlines()[1].startswith(str(uuid.UUID(int=5)))
    assert label(tmp_path / "in")["time"].tolist() == TIMES


def test_formulas_are_guarded_and_counted_but_signs_and_keys_are_not(tmp_path, command):
    events = pd.DataFrame({"time": TIMES, "note": ["-", "-4f2a", "=1+1", "-1+2"]})
    _, out, err = command("label", write(tmp_path, "in", events.to_csv(index=False)), "--user=none")
    assert pd.read_csv(io.StringIO(out))["note"].tolist() == ["-", "-4f2a", "'=1+1", "'-1+2"]
    assert "2 cells" in err
    assert "--verbatim" in err


def test_a_short_row_or_a_blank_one_changes_no_other(tmp_path):
    text = f"user,time, note \na,{TIMES[0]},  x \na,{TIMES[1]}\n\n,,\na,{TIMES[2]}, y\n"
    assert label(write(tmp_path, "in", text))[" note "].fillna("").tolist() == [
        "  x ",
        "",
        "",
        " y",
    ]


@pytest.mark.parametrize("stray", ["0001-01-01", "1900-01-01", "1970-01-01", "9999-12-31"])
def test_a_placeholder_date_changes_no_other_row(stray, events, tmp_path):
    times = pd.Timestamp("2026-03-02") + pd.to_timedelta(events["time"], "D").dt.round("s")
    text = pd.DataFrame({"user": "a", "time": times}).to_csv(index=False)
    wanted = jaxclem.label(write(tmp_path, "plain", text), quiet=True)[OURS]
    with pytest.warns(JaxclemWarning, match="1 row"):
        found = jaxclem.label(write(tmp_path, "in", f"{text}a,{stray} 00:00:00\n"), quiet=True)
    assert found["episode_id"][:-1].tolist() == wanted["episode_id"].tolist()


def test_words_for_nothing_are_no_users():
    events = pd.DataFrame({"user": ["NULL", "\\N", "(not set)", "Nan"], "time": TIMES})
    with pytest.warns(JaxclemWarning, match="3 row"):
        assert label(events)["episode_id"].notna().tolist() == [False, False, False, True]
    with pytest.warns(JaxclemWarning, match="3 row"):
        assert jaxclem.read_events(events, quiet=True)["user"].tolist() == ["Nan"]


def test_a_pinned_column_counts_in_a_file_too(tmp_path):
    events = pd.DataFrame({"user": "a", "time": TIMES, "pinned": [False, True, False, False]})
    assert label(write(tmp_path, "in", events.to_csv(index=False)))["episode_id"].nunique() == 3


def test_a_travellers_rows_keep_their_own_zones():
    zones = ["Europe/London", "Europe/London", "Asia/Karachi", "Asia/Karachi"]  # five hours ahead
    events = pd.DataFrame({"user": "a", "time": TIMES, "timezone": zones})
    assert label(events)["episode_id"].nunique() == 1
    assert label(events.assign(time=pd.to_datetime(TIMES, utc=True)))["episode_id"].nunique() == 2


@pytest.mark.parametrize("text", ["user,time,page\n", "[]", ""])
def test_an_empty_day_gives_an_empty_result(text, tmp_path, command, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write(tmp_path, "in", text)
    assert command("label", "~/in", "--output", "~/out.parquet")[0] == 0
    for found in (jaxclem.label("~/in", quiet=True), pd.read_parquet(tmp_path / "out.parquet")):
        assert found.empty
        assert list(found)[-2:] == OURS
    assert list(label(pd.DataFrame({"user": [], "time": []}))) == ["user", "time", *OURS]


def test_periods_are_times(tmp_path):
    events = pd.DataFrame({"user": "a", "time": pd.PeriodIndex(TIMES, freq="min")})
    events.to_parquet(tmp_path / "in")
    wanted = label(events.assign(time=events["time"].dt.start_time))["episode_id"].tolist()
    assert label(events)["episode_id"].tolist() == wanted
    assert label(tmp_path / "in")["episode_id"].tolist() == wanted
