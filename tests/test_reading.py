import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from samples import as_rows, read, write

import jaxclem
from jaxclem import InputError, JaxclemWarning
from jaxclem.data.reading.read import read as read_log
from jaxclem.data.selection import Scope, select

FRAME = pd.DataFrame(
    {
        "user": ["Zoë", "007", "7", "NA"],
        "time": pd.to_datetime(
            [
                "2021-03-04 00:00:00",
                "2021-03-04 12:30:05",
                "2021-03-14 00:09:26",
                "2021-04-03 23:59:59",
            ]
        ),
        "kind": [1, 0, 0, 1],
    }
)
CSV = FRAME.to_csv(index=False)
SECONDS = FRAME["time"].dt.as_unit("s").astype("int64")


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return packed.getvalue()


def saved(method, **options):
    target = io.BytesIO()
    getattr(FRAME, method)(target, index=False, **options)
    return target.getvalue()


def with_times(values, **options):
    values = FRAME["time"].dt.strftime(values) if isinstance(values, str) else values
    return FRAME.assign(time=values).to_csv(index=False, **options)


WAYS = {
    **{
        name: CSV.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{repr(sep): FRAME.to_csv(index=False, sep=sep) for sep in "\t;|"},
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "sep line": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "titles": "My export\nDate,2021-05-01\n\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,,\n"),
    "repeated header": FRAME[:2].to_csv(index=False) + FRAME[2:].to_csv(index=False),
    "padded": CSV.replace(",", " , "),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "other names": CSV.replace("user,time,kind", "Screen Name,Created_At,TYPE"),
    "date and time": FRAME.assign(date=FRAME.time.dt.date, time=FRAME.time.dt.time).to_csv(
        index=False
    ),
    "xlsx": saved("to_excel", startrow=2),
    "parquet": saved("to_parquet"),
    "json": FRAME.to_json(orient="records", date_format="iso"),
    "json columns": FRAME.to_json(date_format="iso"),
    "json lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "gzip": gzip.compress(CSV.encode()),
    "zip": zipped({"events.csv": CSV, "__MACOSX/._events.csv": "x", "README.txt": "hello"}),
    **{
        form: with_times(form)
        for form in (
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%Y %H:%M:%S",
            "%Y/%m/%d %H:%M:%S",
            "%Y%m%d%H%M%S",
            "%d %b %Y %H:%M:%S",
            "%B %d, %Y %I:%M:%S %p",
            "%a %b %d %H:%M:%S +0000 %Y",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%d-%b-%y %H:%M:%S",
            "%Y-%m-%dT%H:%M:%S.000Z",
        )
    },
    **{f"unix 1e{power}": with_times(SECONDS * 10**power) for power in (0, 3, 6, 9)},
    "unix grouped": with_times(SECONDS.map("{:,}".format)),
    "serial dates": with_times(SECONDS / 86400 + 25569, sep=";", decimal=",", float_format="%.8f"),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_same_events_however_they_were_saved(tmp_path, way):
    assert as_rows(read(write(tmp_path, "events", WAYS[way]))) == as_rows(FRAME)


@pytest.mark.parametrize(
    "convert",
    [lambda f: f, polars.from_pandas, pa.Table.from_pandas, lambda f: f.set_index("time")],
)
def test_frames(convert):
    assert as_rows(read(convert(FRAME))) == as_rows(FRAME)


@pytest.mark.filterwarnings("ignore:The times are plain numbers")
def test_legacy_code_pages_and_damaged_utf8(tmp_path):
    for name, encoding in (("Иван Петров", "cp1251"), ("张三和李四", "gbk")):
        text = f"user,time\n{name},0.5\n{name},0.6\n"
        assert read(write(tmp_path, "t.csv", text.encode(encoding)), unit="days")["user"][0] == name
    with pytest.raises(InputError, match="line 3: this is not valid utf-8"):
        read(write(tmp_path, "t.csv", "user,time\nÉloïse Zoë,0.5\n".encode() + b"Zo\xeb,0.6\n"))
    assert (
        read(write(tmp_path, "t.csv", "user,time\nZoë,0.5\nZoe\u0308,0.6\n"))["user"].nunique() == 1
    )


def test_a_folder_names_its_users_and_shares_one_date_order(tmp_path):
    write(tmp_path, "007.csv", "time\n03/04/2021 10:00\n")
    write(tmp_path, "b.c.csv.gz", gzip.compress(b"Time\n13/04/2021 11:00\n"))
    assert as_rows(read(tmp_path)) == [
        ("007", "2021-04-03 10:00:00", 1),
        ("b.c", "2021-04-13 11:00:00", 1),
    ]


def test_unix_seconds_are_said_and_exact(tmp_path, capsys):
    found = jaxclem.read_events(
        write(tmp_path, "t.csv", "time\n1700000000\n1700000001\n1700000060\n")
    )
    assert (
        found["time"].diff().dt.total_seconds().tolist()[1:] == [1, 59]
        and "Unix seconds" in capsys.readouterr().err
    )
    with pytest.warns(JaxclemWarning, match="UTC"):
        jaxclem.fit_many(found)


def test_named_columns_units_and_date_order(tmp_path):
    path = write(tmp_path, "t.csv", "who,at,what\na,30,call\na,90,text\nb,1440,mail\n")
    found = read(path, user="who", time="at", kind="what", original=["call", "mail"], unit="min")
    assert found.to_dict("list") == {
        "user": ["a", "a", "b"],
        "time": [30 / 1440, 90 / 1440, 1.0],
        "kind": [1, 0, 1],
    }
    path = write(tmp_path, "d.csv", "time\n03/04/2021 10:00\n")
    assert [read(path, day_first=first)["time"][0].month for first in (True, False)] == [4, 3]


@pytest.mark.parametrize(
    "column, labels, kinds",
    [
        ("kind", ["sell", "buy"], [0, 1]),
        ("kind", ["True", "False"], [1, 0]),
        ("type", ["Retweet", "tweet"], [0, 1]),
        ("is_retweet", ["TRUE", "false"], [0, 1]),
        ("isRetweet", ["0", "1"], [1, 0]),
        ("kind", ["text", "call"], [0, 1]),
    ],
)
def test_kinds_are_mapped_and_shown(tmp_path, capsys, column, labels, kinds):
    path = write(tmp_path, "t.csv", f"time,{column}\n0.1,{labels[0]}\n0.2,{labels[1]}\n")
    assert jaxclem.read_events(path, unit="days")["kind"].tolist() == kinds
    assert f"{labels[0].lower()!r} = {kinds[0]}" in capsys.readouterr().err


GOOD = "".join(f"a,2021-03-0{day} 10:00:01,post\n" for day in range(1, 7))
HEAD = "user,time,kind\n"
BAD_ROWS = {
    "a,yesterday,post": "row 8: 'yesterday'",
    "a,2021-02-30 10:00,post": "row 8",
    "a,2021-03-08,post": "row 8.*no time of day",
    "a,,post": "row 8: the time is missing",
    ",2021-03-08 10:00,post": "row 8: the user is missing",
    "a,2021-03-08 10:00": "row 8: the kind is missing",
    "a,2021-03-08 10:00,post,extra": "row 8: it has 4 fields",
    "a,2021-03-08 10:00Z,post": "row 8",
    "a,1970-01-01 00:00:00,post": "row 8: 1970-01-01 is years from",
}


@pytest.mark.parametrize("row", BAD_ROWS)
def test_a_bad_row_is_named_or_counted(tmp_path, capsys, row):
    path = write(tmp_path, "t.csv", f"{HEAD}{GOOD}{row}\n")
    with pytest.raises(InputError, match=BAD_ROWS[row]):
        read(path)
    assert (
        len(jaxclem.read_events(path, skip_bad_rows=True)) == 6
        and "skipped" in capsys.readouterr().err
    )


REFUSED = {
    "": "empty",
    HEAD: "no events",
    "a,b\n1,2\n": "no time column.*--time",
    "time,Time\n0.1,0.2\n": "could both be the time",
    "time\n2021-03-01\n2021-03-02\n": "no time of day",
    "time\n2021-03-01 00:00\n2021-03-02 00:00\n": "no time of day",
    "time\n03/04/2021 10:00\n": "3 April or 4 March.*--day-first",
    "time\n13/04/2021 10:00\n04/13/2021 10:00\n": "row 2.*day first.*row 3.*month first",
    "time\n21-03-04 10:00\n21-03-09 10:00\n": "year could come first or last",
    "time\n1.61E+09\n1.62E+09\n": "scientific notation",
    "time\n5\n65\n": "--unit",
    "time,kind\n0.1,post\n0.2,repost\n0.3,rep": "'rep' looks cut short",
    "id,time\n1,0.1\n1,0.2\n1,0.3\n2,0.4\n2,0.5\n": "--user id",
    f'{HEAD}a,2021-03-01 10:00,"post\n{GOOD}': "quotation mark",
    '[{"time": 0.1}, {"time": 0.': "damaged",
    "[" * 100_000: "nests",
    "time\n" + "".join(f"{year}-01-01 10:00\n" for year in range(1850, 2020, 40)): "100 years",
}


@pytest.mark.parametrize("contents", REFUSED, ids=REFUSED.values())
@pytest.mark.filterwarnings("ignore:The times are plain numbers")
def test_refusals_name_the_cause(tmp_path, contents):
    with pytest.raises(InputError, match=REFUSED[contents]):
        read(write(tmp_path, "t.csv", contents))


def test_limits_on_unpacking(tmp_path, monkeypatch):
    nested = CSV
    for _ in range(5):
        nested = zipped({"inner.zip": nested})
    with pytest.raises(InputError, match="nest"):
        read(write(tmp_path, "deep.zip", nested))
    monkeypatch.setattr("jaxclem.data.reading.sources._ALWAYS_ALLOWED", 1 << 20)
    for bomb in (gzip.compress(b"0" * (1 << 24)), zipped({"a.csv": "0" * (1 << 24)})):
        with pytest.raises(InputError, match="over the limit"):
            read(write(tmp_path, "bomb", bomb))


def histories_of(frame, **scope):
    return select(read_log(frame).log, Scope(**scope)).histories


def test_the_night_the_clocks_go_back():
    stamps = pd.to_datetime(["2023-11-05 05:50Z", "2023-11-05 06:10Z"])
    own = pd.DataFrame({"time": ["2023-11-05T01:50:00-04:00", "2023-11-05T01:10:00-05:00"]})
    with pytest.warns(JaxclemWarning, match="twice"):
        naive = histories_of(
            own.assign(time=own["time"].str[:19]).pipe(
                lambda f: pd.concat([f, pd.DataFrame({"time": ["2023-11-05T09:00:00"]})])
            ),
            tz="America/New_York",
        )
    for found in (
        histories_of(pd.DataFrame({"time": stamps}), tz="America/New_York"),
        histories_of(own),
        histories_of(read(own)),
        naive,
    ):
        assert found.gaps[1] * 1440 == pytest.approx(20) and found.days[0] * 24 == pytest.approx(25)
        assert found.wall()[:2] % 1 * 1440 == pytest.approx([110, 70])
    with pytest.raises(InputError, match="never happened"):
        histories_of(pd.DataFrame({"time": ["2023-03-12 02:30:00"]}), tz="America/New_York")


def test_each_user_may_have_a_zone_and_a_span():
    frame = pd.DataFrame(
        {"user": ["a", "b"], "time": ["2021-06-02T09:00:00+09:00", "2021-06-02T09:00:00-03:00"]}
    )
    for found in (histories_of(frame), histories_of(read(frame))):
        assert found.wall() % 1 * 24 == pytest.approx([9, 9]) and found.days.tolist() == [1, 1]
    found = histories_of(frame, tz={"a": "UTC"}, start={"a": "2021-05-30"}, end={"b": "2021-06-10"})
    assert found.wall() % 1 * 24 == pytest.approx([0, 9]) and found.days.tolist() == [4, 8]
    assert histories_of(frame.assign(tz=["Europe/Paris", "UTC"])).wall() % 1 * 24 == pytest.approx(
        [2, 12]
    )


@pytest.mark.parametrize(
    "order, kinds",
    [([0, 1, 2, 3], [1, 1, 0, 1]), ([3, 2, 1, 0], [1, 1, 0, 1]), ([3, 0, 1, 2], [1, 0, 1, 1])],
)
def test_the_order_of_ties(order, kinds):
    frame = pd.DataFrame({"time": [0.1, 0.2, 0.2, 0.3], "kind": [1, 1, 0, 1]})
    assert histories_of(frame.iloc[order]).kind.tolist() == kinds


def test_months_follow_the_local_calendar():
    frame = pd.DataFrame({"time": pd.to_datetime(["2021-02-01 02:00Z", "2021-03-20 12:00Z"])})
    found = select(read_log(frame).log, Scope(tz="America/New_York", period="month"))
    assert found.subjects.periods == [
        "2021-01",
        "2021-02",
        "2021-03",
    ] and found.histories.counts.tolist() == [1, 0, 1]
    np.testing.assert_allclose(found.histories.days, [1, 28, 20 - 1 / 24])
