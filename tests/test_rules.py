"""Who and when, the rules, their reasons, and the table of episodes."""

import io
from collections import Counter

import numpy as np
import pandas as pd
import polars
import pytest
from plain_rules import ZONE, by_loop, combinations, options_for, random_log
from samples import starts_of, write

import jaxclem
from experiments.clicks import click_log
from jaxclem import InputError, Model, Sessionizer

pytestmark = pytest.mark.filterwarnings("ignore:.* got no label")
ALL = options_for()
TIMES = pd.Timestamp("2026-03-02 10:00") + pd.to_timedelta([0, 40, 45, 120], "min")


def label(events, **options):
    return jaxclem.label(events, **{"timeout": "20min", "user": "user", "quiet": True} | options)


def plain(column):
    return column.astype(object).where(column.notna(), None).tolist()


def test_every_combination_of_rules_equals_a_plain_loop():
    for seed, options in enumerate(combinations(ALL)):
        log = random_log(seed)
        log.loc[:2, ["user", "kind"]] = [["cy", kind] for kind in ("push", "login", "logout")]
        users, numbers, reasons = zip(*by_loop(log, "20min", **options), strict=True)
        found = label(log, details=True, **options)
        assert plain(found["episode_number"]) == list(numbers), options
        # Of tied rows, any may be the start, unless a rule reads their contents.
        pairs = (
            zip(users, numbers, map(str, own), strict=True)
            for own in (plain(found["start_reason"]), reasons)
        )
        ours, theirs = map(list if "split_on" in options else Counter, pairs)
        assert ours == theirs, options
        episodes = pd.Series([own if own[0] else None for own in zip(users, numbers, strict=True)])
        assert found["episode_id"].factorize()[0].tolist() == episodes.factorize()[0].tolist()


def test_the_rules_combine_with_a_found_scale_and_survive_saving(tmp_path):
    log = random_log(0, count=400)
    options = {"cutoff": "20min", **ALL}
    fitted = Sessionizer(details=True, **options).fit(log)
    fitted.save(tmp_path / "rule.json")
    _, numbers, _ = zip(*by_loop(log, fitted.cutoff_, **ALL), strict=True)
    for again in (
        jaxclem.load(tmp_path / "rule.json"),
        Sessionizer(population=fitted, details=True),
    ):
        assert plain(again.transform(log)["episode_number"]) == list(numbers)


def test_wall_times_are_divided_by_the_time_that_really_passed():
    log = random_log(0)
    naive = log.assign(time=log["time"].dt.tz_localize(None))
    utc = log.assign(time=log["time"].dt.tz_convert("UTC"))
    for same in (naive, utc):
        assert label(same, tz=ZONE, **ALL)["episode_id"].equals(label(log, **ALL)["episode_id"])


@pytest.mark.parametrize(
    "name, values",
    [
        ("played", ["00:30:00", "", "PT1M", "0s"]),
        ("played", pd.to_timedelta([30, None, 1, 0], "min")),
        ("played_ms", [1_800_000, np.nan, 60_000, 0]),
        ("until", TIMES + pd.to_timedelta([30, None, 1, 0], "min")),
        ("ended_at", (TIMES + pd.to_timedelta([30, 0, 1, 0], "min")).astype(str)),
    ],
)
def test_a_duration_may_be_a_length_a_number_or_an_end(name, values):
    log = pd.DataFrame({"user": "a", "began": TIMES, name: values})
    found = label(log, duration=name, details=True)
    assert plain(found["gap"]) == [None, *pd.to_timedelta([10, 5, 74], "min")]
    assert found["episode_number"].tolist() == [1, 1, 1, 2]


def test_the_scale_is_found_from_the_gaps_that_durations_and_passive_rows_leave():
    clicks = click_log(users=100, visits=8, days=14).assign(kind="tap", played_s=0.0)
    pushes = clicks.assign(time=clicks["time"].sample(frac=1, random_state=0).array, kind="push")
    wanted = Sessionizer().fit(clicks).cutoff_
    assert Sessionizer(passive="push").fit(pd.concat([clicks, pushes])).cutoff_ == wanted

    played = pd.Series(np.random.default_rng(0).integers(600, 3000, len(clicks)))
    delay = pd.to_timedelta(played.groupby(clicks["user"]).cumsum() - played, "s")
    slow = clicks.assign(time=clicks["time"] + delay, played_s=played)
    assert 0.7 < Sessionizer(duration="played_s").fit(slow).cutoff_ / wanted < 1.4


def test_teaching_learns_only_where_no_rule_decides():
    clicks = click_log(users=60, visits=8, days=14)
    kind = np.where(np.arange(len(clicks)) % 9 == 0, "login", "view")
    visit = (~clicks["visit"].duplicated() | (kind == "login")).groupby(clicks["user"]).cumsum()
    known = clicks.assign(kind=kind, visit=visit)
    taught = Sessionizer(episode="visit", opens="login").fit(known)
    found = taught.transform(known.drop(columns="visit"))
    assert taught.cutoff_ > pd.Timedelta("3min")
    assert (starts_of(found) == ~known.duplicated(["user", "visit"])).mean() > 0.99


def test_each_user_may_have_a_timeout(tmp_path, command):
    log = pd.DataFrame({"user": np.repeat([1, 2, 3], 4), "time": np.tile(TIMES, 3)})
    timeouts = {1: "1min", "2": "2h", None: "10min"}
    found = label(log, timeout=timeouts, details=True)
    assert found.groupby("user")["episode_number"].max().tolist() == [4, 1, 3]
    cohort = jaxclem.fit_many(log, model=Model.robust(), timeout=timeouts)
    assert cohort.table["cutoff_minutes"].tolist() == [1, 120, 10]
    file = write(tmp_path, "timeouts.csv", "user,timeout\n1,1min\n2,2h\n*,10min\n")
    out = command("label", write(tmp_path, "log.csv", log.to_csv(index=False)), "--timeout", file)[
        1
    ]
    assert pd.read_csv(io.StringIO(out))["episode_id"].tolist() == found["episode_id"].tolist()


@pytest.mark.parametrize("model", [Model.robust(), Model()], ids=["robust", "paper"])
def test_fit_many_divides_by_the_same_rules(model):
    log = random_log(1, count=300).dropna(subset=["kind", "device"])
    log["kind"] = log["kind"].replace({"view": "logout"})
    options = {name: value for name, value in ALL.items() if name != "closes"}
    cohort = jaxclem.fit_many(log, model=model, timeout="20min", min_events=2, **options)
    wanted = Sessionizer(timeout="20min", **options).episodes(log)
    assert (cohort.table["status"] == "converged").all()
    assert cohort.episodes()["episode_id"].tolist() == wanted["episode_id"].tolist()
    assert cohort.labels()["episode"][log["kind"] == "push"].isna().all()


def test_the_table_has_a_row_for_each_episode():
    log = random_log(2).sort_values("time", kind="stable")
    sessionizer = Sessionizer(timeout="20min", details=True, **ALL)
    table = sessionizer.episodes(log, first="row", last=["row"]).set_index("episode_id")
    rows = sessionizer.transform(log)
    active = rows[rows["kind"] != "push"].assign(
        end=log["time"] + log["played"].fillna(pd.Timedelta(0))
    )
    wanted = active.groupby("episode_id").agg(
        start=("time", "min"), end=("end", "max"), episode_number=("episode_number", "max"),
        first_row=("row", "first"), last_row=("row", "last"),
    )  # fmt: skip
    wanted["size"] = rows.groupby("episode_id").size()
    wanted["minutes"] = (wanted["end"] - wanted["start"]) / pd.Timedelta("1min")
    pd.testing.assert_frame_equal(table[list(wanted)].sort_index(), wanted, check_dtype=False)
    assert "ann|a" in set(table["user"])
    assert sessionizer.episodes(polars.from_pandas(log))["episode_id"].to_list() == list(
        table.index
    )


@pytest.mark.parametrize("folder", [False, True])
def test_the_command_has_a_flag_for_each(folder, tmp_path, command, monkeypatch):
    monkeypatch.setattr("jaxclem.data.folders.PARTITION_ROWS", 40)
    (source := tmp_path / "in").mkdir()
    (log := random_log(3)).to_parquet(source / "all.parquet")
    flags = (
        "--timeout 20min --user user,site --duration played --passive push --opens login "
        "--closes logout --split-on campaign --midnight --longest 50min --details"
    ).split()
    if not folder:
        flags += [
            "--anonymous",
            "device",
            "--episodes",
            tmp_path / "episodes.csv",
            "--first",
            "kind",
        ]
    output = tmp_path / ("out" if folder else "out.parquet")
    code, _, err = command("label", source, "--output", output, *flags)
    wanted = label(log, details=True, **ALL | {"anonymous": None if folder else "device"})
    found = pd.read_parquet(output).sort_values("row", ignore_index=True)
    assert code == 0, err
    for name in ("episode_id", "gap", "start_reason", "episode_number"):
        assert plain(found[name]) == plain(wanted[name])
    assert (
        folder
        or len(pd.read_csv(tmp_path / "episodes.csv")["first_kind"])
        == wanted["episode_id"].nunique()
    )


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"played": ["1s", "-5s", "", ""]}, {"duration": "played"}, "row 1: .* is negative"),
        ({"played": ["1s", "soon", "", ""]}, {"duration": "played"}, "row 1: .* cannot be read"),
        ({"played": 5}, {"duration": "played"}, "Name it like played_s"),
        ({"kind": "view"}, {"opens": "lgoin"}, "'lgoin', which never occurs. The kinds are 'view'"),
        ({}, {"closes": "logout"}, "closes needs a kind column"),
        ({"kind": "push"}, {"passive": "push", "opens": "push"}, "is passive, so it cannot"),
        ({}, {"anonymous": "user"}, "both the user and anonymous"),
        ({}, {"split_on": "campaign"}, "no column 'campaign'"),
        ({}, {"user": ["user", "agent"]}, "no column 'agent'"),
        ({}, {"timeout": {"b": "1h"}}, "no value for the user 'a'"),
        ({}, {"longest": "0s"}, "above zero"),
    ],
)
def test_bad_input_gets_one_clear_line(changes, options, message):
    with pytest.raises(InputError, match=message):
        label(pd.DataFrame({"user": "a", "time": TIMES, **changes}), **options)


@pytest.mark.parametrize(
    "name, options, episodes",
    [
        ("long_plays.csv", {"duration": "Duration"}, 78),
        ("two_keys.csv", {"user": ["station", "species"]}, 63),
        ("background_pushes.csv", {"passive": ["push_received"]}, 21),
        ("login_midway.jsonl", {"anonymous": "anonymousId"}, 24),
    ],
)
def test_the_shared_examples(name, options, episodes, shared):
    found = jaxclem.label(shared.parent / "inputs/rules" / name, timeout="20min", **options)
    assert found["episode_id"].nunique() == episodes
    assert "passive" in options or found["episode_id"].notna().all()


def test_the_shared_example_of_mixed_paces(shared):
    log = pd.read_csv(shared.parent / "inputs/rules/mixed_paces.csv", parse_dates=["time"])
    pace = log.sort_values("time").groupby("device_id")["time"].agg(lambda own: own.diff().median())
    timeouts = (pace > pd.Timedelta("30s")).map({True: "1h", False: "30s"})
    assert jaxclem.label(log, timeout=timeouts)["episode_id"].nunique() == 78
