"""The query gives the starts that `transform` gives, on DuckDB and on PostgreSQL."""

import glob
import io
import os
import shutil
import subprocess
import tempfile

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot
from plain_rules import HOSTILE, HOSTILE_WORDS, ZONE, combinations, options_for, random_log
from samples import write

from experiments.clicks import click_log
from jaxclem import InputError, Sessionizer

pytestmark = pytest.mark.filterwarnings("ignore:.* got no label")
TABLE = "events\"; SELECT 'x"
ALL = options_for(HOSTILE, HOSTILE_WORDS)
COLUMNS = {role: HOSTILE[role] for role in ("user", "time", "kind")}


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


class DuckDB:
    dialect = "duckdb"

    def __init__(self):
        self.connection = duckdb.connect()

    def run(self, query, log):
        self.connection.register("frame", log)
        self.connection.execute(f"create or replace table {quoted(TABLE)} as from frame")
        return self.connection.sql(query).df()


class PostgreSQL:
    """A server of its own, which listens on a socket in its folder and nowhere else."""

    dialect = "postgres"

    def __init__(self, programs, folder):
        self.programs, self.folder = programs, folder
        self.user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        if self.user:
            shutil.chown(folder, self.user)
        self.call("initdb", "-D", "data", "-U", "test", "-E", "UTF8", "--no-sync")
        self.call(
            "pg_ctl",
            "-D",
            "data",
            "-l",
            "log",
            "-o",
            f"-h '' -k {folder} -c jit=off -F",
            "-w",
            "start",
        )

    def call(self, program, *arguments, text=None):
        line = [f"{self.programs}/{program}", *arguments]
        done = subprocess.run(
            line, cwd=self.folder, user=self.user, input=text, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def run(self, query, log):
        def type_of(column):
            if getattr(column.dtype, "tz", None):
                return "timestamptz"
            known = {"M": "timestamp", "m": "interval", "i": "bigint", "f": "float8", "b": "bool"}
            return known.get(column.dtype.kind, "text")

        columns = ", ".join(f"{quoted(name)} {type_of(log[name])}" for name in log)
        script = (
            f"create temporary table {quoted(TABLE)} ({columns});\n"
            f"copy {quoted(TABLE)} from stdin (format csv);\n"
            f"{log.to_csv(index=False, header=False)}\\.\n{query};"
        )
        flags = (
            "-h",
            self.folder,
            "-U",
            "test",
            "-qX",
            "--csv",
            "-v",
            "ON_ERROR_STOP=1",
            "postgres",
        )
        return pd.read_csv(
            io.StringIO(self.call("psql", *flags, text=script)),
            true_values=["t"],
            false_values=["f"],
        )


@pytest.fixture(scope="module", params=["duckdb", pytest.param("postgres", marks=pytest.mark.slow)])
def engine(request):
    if request.param == "duckdb":
        yield DuckDB()
        return
    found = [*glob.glob("/usr/lib/postgresql/*/bin/initdb"), shutil.which("initdb")][0]
    if not (found or os.environ.get("JAXCLEM_NEEDS_POSTGRESQL")):
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as folder:
        server = PostgreSQL(os.path.dirname(found), folder)
        yield server
        server.call("pg_ctl", "-D", "data", "-m", "immediate", "stop")


def assert_same(engine, sessionizer, log, order="row"):
    wanted = sessionizer.set_params(details=True).transform(log)
    found = engine.run(sessionizer.sql([TABLE], engine.dialect, order), log).sort_values("row")
    assert list(found) == [*log, "episode_start", "episode_number"]
    np.testing.assert_array_equal(
        found["episode_number"].astype(float), wanted["episode_number"].astype(float)
    )
    np.testing.assert_array_equal(
        found["episode_start"].eq(True).fillna(False), wanted["start_reason"].notna()
    )


def hostile_log(seed):
    return random_log(seed, HOSTILE, HOSTILE_WORDS)


def test_combinations_of_rules_with_hostile_names_and_values(engine):
    for seed, options in enumerate(list(combinations(ALL))[::-13]):
        log = hostile_log(seed % 4)
        assert_same(engine, Sessionizer(timeout="20min", **COLUMNS | options).fit(log), log)


def test_ties_follow_the_tables_order_and_a_timeout_needs_no_fit(engine):
    options = COLUMNS | {name: ALL[name] for name in ("opens", "closes", "longest")}
    assert_same(engine, Sessionizer(timeout="20min", **options), hostile_log(0), order=None)


@pytest.mark.parametrize("zone", [ZONE, "+05:30"])
@pytest.mark.parametrize("form", ["naive", "utc", "unix"])
def test_times_of_any_type_with_a_zone(form, zone, engine):
    log = hostile_log(0)
    time = log[HOSTILE["time"]]
    log[HOSTILE["time"]] = {
        "naive": time.dt.tz_localize(None),
        "utc": time.dt.tz_convert("UTC"),
        "unix": time.dt.as_unit("ms").astype("int64"),
    }[form]
    log["ended"] = log[HOSTILE["time"]] + (60_000 if form == "unix" else pd.Timedelta("1min"))
    log["played_s"] = log["row"] * 7.5
    for duration in ("ended", "played_s"):
        options = COLUMNS | ALL | {"duration": duration}
        assert_same(engine, Sessionizer(timeout="20min", tz=zone, **options).fit(log), log)


def test_the_table_may_be_a_common_table_expression_as_in_dbt(engine):
    query = Sessionizer(timeout="20min").sql("events", engine.dialect)
    model = f"with events as (select * from {quoted(TABLE)}) select * from ({query}) as sessions"
    log = random_log(0).dropna(subset="user")
    assert engine.run(model, log)["episode_start"].sum() == len(
        Sessionizer(timeout="20min", user="user").episodes(log)
    )


def test_a_timeout_for_each_user(engine):
    timeouts = {(HOSTILE_WORDS["ann"], "a"): "5min", "d4": "1h", None: "20min"}
    log = hostile_log(1)
    assert_same(engine, Sessionizer(timeout=timeouts, **COLUMNS | ALL).fit(log), log)


@pytest.fixture(scope="module")
def taught():
    """Visits that the gaps alone divide poorly, and the rule that was learnt from them."""
    log = click_log(users=40, visits=12, days=4, pauses=0.5).sort_values("time", ignore_index=True)
    rng, start = np.random.default_rng(0), ~log["visit"].duplicated()
    hint = start ^ (rng.random((4, len(log))) < 0.15)[0]
    log["kind"] = np.where(hint, "home'", rng.choice(["a", "b", "c"], len(log)))
    log["source"] = pd.Series(np.where(start & (rng.random(len(log)) < 0.7), "ad';--", "007")).mask(
        rng.random(len(log)) < 0.1
    )
    log["depth"] = (rng.normal(size=len(log)) - start).mask(rng.random(len(log)) < 0.1)
    log["mobile"], log["code"] = (
        start ^ (rng.random(len(log)) < 0.3),
        1.0 * hint + rng.integers(0, 2, len(log)),
    )
    sessionizer = Sessionizer(
        episode="visit", evidence=["source", "depth", "mobile", "code"], longest="10min"
    )
    return sessionizer.fit(log), log.drop(columns="visit").assign(row=log.index)


def test_a_taught_rule(engine, taught):
    sessionizer, log = taught
    assert len(sessionizer._fitted.rule.taught.terms) > 20
    assert_same(engine, sessionizer, log)


def test_a_found_scale_by_the_command(tmp_path, command):
    log = click_log(users=40, visits=8, days=7).assign(row=lambda own: own.index)
    command(
        "label", write(tmp_path, "log.csv", log.to_csv(index=False)), "--save", tmp_path / "rule"
    )
    code, query, _ = command("sql", tmp_path / "rule", "--table", "log")
    assert code == 0
    assert duckdb.sql(query).df()["episode_start"].sum() == len(Sessionizer().episodes(log))


@pytest.mark.parametrize("dialect", ["spark", "bigquery", "snowflake"])
def test_the_other_dialects_parse_as_one_select_whose_values_stay_text(dialect, taught):
    log = hostile_log(0).assign(played_s=1)
    ruled = Sessionizer(timeout="20min", **COLUMNS | ALL | {"duration": "played_s"}).fit(log)
    for sessionizer, word in ((ruled, HOSTILE_WORDS["push"].lower()), (taught[0], "ad';--")):
        [tree] = sqlglot.parse(sessionizer.sql("shop.events", dialect), dialect)
        assert isinstance(tree, sqlglot.exp.Select)
        assert word in {literal.this for literal in tree.find_all(sqlglot.exp.Literal)}
    names = {
        column.name
        for column in sqlglot.parse_one(ruled.sql("e", dialect), dialect).find_all(
            sqlglot.exp.Column
        )
    }
    assert HOSTILE["campaign"] in names


@pytest.mark.parametrize(
    "options, dialect, message",
    [
        (
            {"unobserved": {"start": ["2020-01-01"], "end": ["2020-01-02"]}},
            "duckdb",
            "with unobserved",
        ),
        ({"tz": {"ann": ZONE}, "midnight": True}, "duckdb", "A time zone for each user cannot"),
        ({"duration": "played"}, "bigquery", "a duration that is an interval cannot"),
        ({}, "oracle", "is not one of duckdb"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(options, dialect, message):
    with pytest.raises(InputError, match=message):
        Sessionizer(timeout="1h", user="user", **options).fit(random_log(0)).sql("events", dialect)
