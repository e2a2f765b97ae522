"""`previous`: new rows carry on the ids and the numbers of earlier ones."""

import numpy as np
import pandas as pd
import pytest
from plain_rules import options_for, random_log
from samples import write

import jaxclem
from experiments.clicks import click_log
from jaxclem import InputError, JaxclemWarning, Sessionizer

OURS = ["episode_id", "episode_number"]


def nightly(sessionizer, nights, keep_all=False):
    """Label each night's rows in turn, keeping all rows or each user's last episode."""
    kept, labelled = None, []
    for night in nights:
        labelled.append(sessionizer.transform(night, previous=kept))
        kept = pd.concat([kept, labelled[-1]])
        if not keep_all:
            kept = kept[
                kept["episode_number"] == kept.groupby("user")["episode_number"].transform("max")
            ]
    return pd.concat(labelled).sort_index()


def by_day(log):
    return [night for _, night in log.groupby(log["time"].dt.date)]


def minutes(*values, user="a"):
    return pd.DataFrame(
        {"user": user, "time": pd.Timestamp("2026-03-02") + pd.to_timedelta(values, "min")}
    )


@pytest.fixture
def exact():
    return Sessionizer(timeout="30min", details=True)


def test_night_by_night_gives_the_labels_of_one_run():
    log = click_log(users=40, visits=20, days=6)
    sessionizer = Sessionizer(timeout="3h", details=True)
    whole = sessionizer.transform(log)
    assert (whole.groupby("episode_id")["time"].agg(lambda own: own.dt.day.nunique()) > 1).any()
    pd.testing.assert_frame_equal(
        nightly(sessionizer, by_day(log))[list(whole)].drop(columns="gap"),
        whole.drop(columns="gap"),
    )


@pytest.mark.filterwarnings("ignore:.* got no label")
@pytest.mark.parametrize("seed", range(3))
def test_so_it_does_under_the_rules(seed):
    log = random_log(seed, count=200).sort_values("time", kind="stable", ignore_index=True)
    options = options_for() | {"anonymous": None}
    sessionizer = Sessionizer(timeout="20min", details=True, **options).fit(log)
    hours = [part for _, part in log.groupby(log["time"].dt.tz_convert("UTC").dt.floor("2h"))]
    found = nightly(sessionizer, hours, keep_all=True)
    pd.testing.assert_frame_equal(found[OURS], sessionizer.transform(log)[OURS], check_dtype=False)


def test_a_late_row_joins_what_it_touches_and_a_bridge_is_reported(exact):
    earlier = exact.transform(minutes(100, 150, 400))
    first, second, third = earlier["episode_id"]
    with pytest.warns(JaxclemWarning, match=f"1 late row would join .* {first} and {second}"):
        late = exact.transform(minutes(90, 125, 160, 250, 410, 600), previous=earlier)
    assert late["episode_id"][[0, 1, 2, 4]].tolist() == [first, first, second, third]
    assert late["episode_number"].tolist() == [1, 1, 2, 4, 3, 5]
    assert late["start_probability"].tolist() == [0, 0, 0, 1, 0, 1]


@pytest.mark.filterwarnings("ignore:.* would join two earlier")
def test_with_late_rows_no_id_changes_and_a_rerun_is_the_same(exact):
    log = click_log(users=20, visits=15, days=6)
    arrives = log["time"].dt.day + np.random.default_rng(0).choice(3, len(log), p=[0.8, 0.1, 0.1])
    nights = [night for _, night in log.groupby(arrives)]
    found = nightly(exact, nights, keep_all=True)
    for night in nights:
        again = exact.transform(night, previous=found)
        pd.testing.assert_frame_equal(again[OURS], found.loc[night.index, OURS])
    assert found.groupby(["user", "episode_number"])["episode_id"].nunique().max() == 1
    assert found.groupby("episode_id")["episode_number"].nunique().max() == 1


def test_an_anonymous_episode_goes_on_after_a_login():
    sessionizer = Sessionizer(timeout="30min", anonymous="device")
    earlier = sessionizer.transform(minutes(0, 5, user=None).assign(device="d"))
    later = sessionizer.transform(minutes(10).assign(device="d"), previous=earlier)
    assert later["episode_id"][0] == earlier["episode_id"][0]


def test_the_table_of_a_night_has_its_episodes_whole(exact):
    earlier = exact.transform(minutes(0, 100, 110))
    table = exact.episodes(minutes(120, 300), previous=earlier)
    assert table[["minutes", "size", "episode_number"]].values.tolist() == [[20, 3, 2], [0, 1, 3]]


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_the_command_carries_on_from_its_own_output(ending, tmp_path, command):
    files = [
        write(tmp_path, f"{at}.csv", minutes(at, user="=a").to_csv(index=False)) for at in (1, 9)
    ]
    outputs = [tmp_path / f"out{at}.{ending}" for at in (1, 2)]
    command("label", files[0], "--timeout=1h", "--output", outputs[0])
    _, _, err = command(
        "label", files[1], "--timeout=1h", "--output", outputs[1], "--previous", outputs[0]
    )
    first, second = (getattr(pd, f"read_{ending}")(output) for output in outputs)
    assert second["episode_id"].tolist() == first["episode_id"].tolist()
    assert "1 row of 1 user: 1 episode." in err


def test_empty_nights_and_bad_earlier_rows(exact):
    earlier = exact.transform(minutes(1, 2))
    assert exact.transform(minutes(1)[:0], previous=earlier).empty
    assert exact.transform(minutes(1, 2), previous=earlier[:0]).equals(earlier)
    with pytest.raises(InputError, match="previous: no column 'episode_id'"):
        exact.transform(minutes(3), previous=minutes(1))
    with pytest.raises(InputError, match="not as jaxclem wrote it"):
        exact.transform(minutes(3), previous=earlier.assign(episode_id="visit 1"))


@pytest.mark.slow
def test_collegemsg_a_day_at_a_time(exact, shared):
    log = jaxclem.read_events(shared / "collegemsg.csv", quiet=True)[["user", "time"]]
    found = nightly(exact, by_day(log))
    pd.testing.assert_frame_equal(found[OURS], exact.transform(log)[OURS])
