import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from samples import dated_events, write

import jaxclem


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    events = dated_events()
    names = {"u0001": "=1+1", "u0002": "007", "u0003": "7"}
    return write(
        tmp_path_factory.mktemp("in"),
        "events.csv",
        events.assign(user=events["user"].map(names)).to_csv(index=False),
    )


def test_csv_and_json_hold_the_table_and_nothing_else(command, path):
    code, out, err = command("fit", path, "--format", "csv", "--window", 7)
    table, expected = (
        pd.read_csv(io.StringIO(out), dtype={"user": str}),
        jaxclem.fit_many(path, window=7).table,
    )
    assert code == 0 and "users:      3" in err and table["user"].tolist() == ["007", "7", "'=1+1"]
    pd.testing.assert_frame_equal(
        table[["alpha", "se_rho0", "beta_6"]], expected[["alpha", "se_rho0", "beta_6"]]
    )
    rows = json.loads(command("fit", path, "--format", "json", "--min-events", 9999)[1])
    assert [(row["user"], row["alpha"]) for row in rows] == [
        ("007", None),
        ("7", None),
        ("=1+1", None),
    ]


def test_flags_choose_the_model_and_each_users_span(command, path, tmp_path):
    users = write(tmp_path, "users.csv", "user;start;tz\n007;2021-02-13;\n")
    flags = (
        "--counts",
        "geometric",
        "--users",
        users,
        "--end",
        "2021-02-20",
        "--gof",
        "--format",
        "json",
    )
    rows = json.loads(command("fit", path, *flags)[1])
    expected = jaxclem.fit_many(
        path, model=jaxclem.Model(counts="geometric"), start={"007": "2021-02-13"}, end="2021-02-20"
    )
    assert [row["log_likelihood"] for row in rows] == expected.table[
        "log_likelihood"
    ].tolist() and rows[0]["gof_p_value"] > 0


def test_compare_ranks(command, path):
    code, out, _ = command("compare", path, "--models", "poisson,hawkes", "--format", "json")
    assert code == 0 and [row["model"] for row in json.loads(out)] == ["hawkes", "poisson"]


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--tz", "Mars/Olympus"], "Unknown time zone"),
        (["--start", "soon"], "2021-03-14"),
        (["--start", "2022-01-01"], "empty"),
        (["--period", "fortnight"], "month"),
        (["--knots", "2"], "at least 4"),
        (["--penalty", "-1"], "zero or more"),
        (["--merge-within", "60"], "unit"),
        (["--time", "when"], "no column 'when'"),
        (["--format", "xml"], "invalid choice"),
        (["--episodes"], "--out"),
        (["--drift", "auto"], "one user"),
    ],
)
def test_bad_input_gets_one_line_and_a_nonzero_exit(command, path, flags, message):
    code, out, err = command("fit", path, *flags)
    assert code == 2 and not out and message in err.splitlines()[-1] and err.count("jaxclem: ") == 1


def test_a_missing_file(command):
    assert command("fit", "nowhere.csv")[::2] == (
        2,
        "jaxclem: nowhere.csv: No such file or directory. Check the path.\n",
    )


@pytest.mark.parametrize(
    "arguments, says", [(["--help"], "inspect"), (["inspect", "-"], "1 second")]
)
def test_help_and_inspect_do_not_import_jax(path, arguments, says):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxclem", *arguments],
        input=path.read_text(),
        capture_output=True,
        text=True,
        check=True,
    )
    assert says in done.stdout and "jax" not in {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }
