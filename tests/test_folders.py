"""Labelling a folder of Parquet files in one process. `test_scale.py` has clusters."""

import signal
import subprocess
import sys
import time

import duckdb
import pandas as pd
import polars
import pyarrow as pa
import pytest
from pyarrow import parquet

import jaxclem
from experiments.clicks import click_log
from jaxclem.data import folders


@pytest.fixture(scope="module")
def clicks():
    return click_log(users=60, visits=8, days=14).rename_axis("row").reset_index()


@pytest.fixture
def by_day(clicks, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "PARTITION_ROWS", 500)
    for day, part in clicks.groupby(clicks["time"].dt.day):
        (tmp_path / "in" / f"day={day:02d}").mkdir(parents=True)
        part.to_parquet(tmp_path / "in" / f"day={day:02d}" / "part.parquet", index=False)
    return tmp_path / "in"


def rows_in(folder):
    return pd.read_parquet(folder).sort_values("row", ignore_index=True)


def episodes_seen(folder):
    """Return the rows and the episodes that two other readers find there."""
    frame = polars.read_parquet(f"{folder}/**/*.parquet")
    counts = f"select count(*), count(distinct episode_id) from '{folder}/**/*.parquet'"
    assert duckdb.sql(counts).fetchall()[0] == (len(frame), frame["episode_id"].n_unique())
    return duckdb.sql(counts).fetchall()[0]


@pytest.mark.parametrize(
    "options", [{}, {"episode": "visit", "kind": "page"}], ids=["plain", "taught"]
)
def test_a_folder_by_day_is_labelled_as_one_file_and_each_file_is_read_once(
    options, clicks, by_day, tmp_path, command, monkeypatch
):
    read, plain = [], folders.read_parquet
    monkeypatch.setattr(folders, "read_parquet", lambda *file: read.append(file) or plain(*file))
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert command("label", by_day, "--output", f"{tmp_path}/sessions.2026-03-02/", *flags)[0] == 0
    found = rows_in(out := tmp_path / "sessions.2026-03-02").drop(columns="day")
    pd.testing.assert_frame_equal(found, jaxclem.label(clicks, **options), check_dtype=False)
    assert len(list(out.iterdir())) > 3
    assert len(read) == len(list(by_day.iterdir())) + 6  # a few show which columns to take
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", out.name]
    assert "within" in command("label", by_day, "--output", by_day / "out")[2]


def test_files_without_an_ending_and_linked_ones_are_read_and_skipped_rows_are_counted(
    clicks, by_day, tmp_path, command
):
    (by_day / "day=03" / "part.parquet").rename(by_day / "day=03" / "000000_0")
    (by_day / "day=04").rename(tmp_path / "elsewhere")
    (by_day / "day=04").symlink_to(tmp_path / "elsewhere")
    (by_day / "day=05" / "loop").symlink_to(by_day)
    (by_day / "day=05" / "notes").write_text("not a table")
    clicks.head(2).assign(time=pd.NaT).to_parquet(by_day / "day=05" / "bad.parquet", index=False)
    code, _, err = command("label", by_day, "--output", tmp_path / "out", "--skip-bad-rows")
    assert code == 0
    assert rows_in(tmp_path / "out")["episode_id"].count() == len(clicks)
    for note in ("2 bad row(s) skipped", "1 file(s) of other types", "1 link(s)"):
        assert note in err


@pytest.mark.parametrize("output", ["out", "out.parquet"])
def test_types_and_nulls_are_kept_across_files(output, tmp_path, command):
    times = pa.array([0, 10**6], pa.timestamp("us"))
    files = {
        "user=ann": {"n": [1, 2**62 + 1], "note": pa.array(["a", "b"], pa.string_view())},
        "user=bob": {"n": pa.nulls(2, pa.string()), "note": pa.nulls(2, pa.float64())},
        "user=__HIVE_DEFAULT_PARTITION__": {"n": pa.nulls(2), "note": pa.nulls(2)},
    }
    for name, columns in files.items():
        (tmp_path / "in" / name).mkdir(parents=True)
        parquet.write_table(pa.table({"time": times, **columns}), tmp_path / "in" / name / "a.pq")
    code, _, err = command("label", tmp_path / "in", "--output", tmp_path / output)
    found = parquet.read_table(tmp_path / output)
    assert found.schema.types[:3] == [times.type, pa.int64(), pa.string_view()]
    assert found["n"].drop_null().to_pylist() == [1, 2**62 + 1]
    assert found["user"].null_count == found["episode_id"].null_count == 2
    assert "2 row(s) without a user" in err


def test_a_failed_rerun_leaves_the_earlier_labels(by_day, tmp_path, command, monkeypatch):
    flags = ("label", by_day, "--output", tmp_path / "out")
    assert command(*flags)[0] == 0
    before = rows_in(tmp_path / "out")

    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pyarrow.parquet.write_table", full_disk)
    assert "No space" in command(*flags, "--cutoff", "1min")[2]
    pd.testing.assert_frame_equal(rows_in(tmp_path / "out"), before)


SLOWLY = """
import sys, time
from pyarrow import parquet
from jaxclem.cli import main
from jaxclem.data import folders
folders.PARTITION_ROWS, write = 500, parquet.write_table
parquet.write_table = lambda *arguments: (write(*arguments), time.sleep(0.1))
sys.exit(main(sys.argv[1:]))
"""


def started(by_day, output, timeout):
    flags = ["label", by_day, "--output", output, "--timeout", timeout, "--quiet"]
    return subprocess.Popen([sys.executable, "-c", SLOWLY, *flags], stderr=subprocess.DEVNULL)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_leaves_the_earlier_result_and_the_next_tidies_up(
    stop, by_day, tmp_path, command
):
    out = tmp_path / "results" / "out"
    command("label", by_day, "--output", out)
    (out / ".keep").touch()
    before = episodes_seen(out)
    with started(by_day, out, "1min") as run:
        while len(list(out.parent.glob(".out.*/parts/*.rows"))) < 8 and run.poll() is None:
            time.sleep(0.005)
        run.send_signal(stop)
    assert run.returncode != 0
    assert episodes_seen(out) == episodes_seen(out.parent) == before
    command("label", by_day, "--output", out)
    assert list(out.parent.iterdir()) == [out]
    assert (out / ".keep").exists()


def test_two_runs_at_once_leave_one_whole_result(clicks, by_day, tmp_path):
    runs = [started(by_day, tmp_path / "out", timeout) for timeout in ("1min", "1h")]
    assert [run.wait() for run in runs] == [0, 0]
    wholes = [jaxclem.label(clicks, timeout=own)["episode_id"].nunique() for own in ("1min", "1h")]
    assert episodes_seen(tmp_path / "out") in [(len(clicks), count) for count in wholes]
