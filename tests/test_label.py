"""`label` and `jaxclem label`."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from samples import starts_of, write

import jaxclem
from experiments.clicks import click_log
from jaxclem import InputError, JaxclemWarning, Model

COLUMNS = ["episode_id", "start_probability"]


@pytest.fixture(scope="module")
def clicks():
    return click_log(users=60, visits=8, days=14)


@pytest.fixture(scope="module")
def labelled(clicks):
    return jaxclem.label(clicks)


def test_the_callers_own_frame_comes_back(clicks, labelled):
    rows = np.random.default_rng(0).permutation(len(clicks))
    own = clicks.iloc[rows].rename(columns={"user": "who", "time": "at"}).set_axis(rows // 3)
    before, found = own.copy(), jaxclem.label(own, user="who", time="at")
    pd.testing.assert_frame_equal(found.drop(columns=COLUMNS), before)
    pd.testing.assert_frame_equal(own, before)
    assert found["episode_id"].tolist() == labelled["episode_id"].iloc[rows].tolist()
    assert labelled.groupby("episode_id")["user"].nunique().max() == 1


@pytest.mark.parametrize(
    "convert", [polars.from_pandas, pa.Table.from_pandas, pa.RecordBatch.from_pandas]
)
def test_other_frames_come_back_as_their_own_kind(convert, clicks, labelled):
    found = jaxclem.label(own := convert(clicks))
    assert type(found) is type(own)
    pd.testing.assert_frame_equal(found.to_pandas(), labelled, check_dtype=False)


@pytest.mark.parametrize("options", [{}, {"cutoff": "20min"}, {"timeout": "3min"}], ids=str)
def test_it_divides_as_fit_many_does_and_as_its_population_will(options, tmp_path):
    clicks = click_log(users=150, visits=15, days=14, pauses=0.3)
    cohort = jaxclem.fit_many(clicks, model=Model.robust(), **options)
    cohort.population.save(tmp_path / "population")
    labels, episodes = cohort.labels(), cohort.episodes()
    for found in (
        jaxclem.label(clicks, **options),
        jaxclem.label(clicks, population=tmp_path / "population"),
    ):
        np.testing.assert_allclose(
            found["start_probability"], labels["parent_probability"], atol=1e-9
        )
        assert found["episode_id"].tolist() == episodes["episode_id"][labels["episode"]].tolist()
    assert (
        episodes["episode"].tolist() == episodes.index.tolist() and episodes["episode_id"].is_unique
    )
    np.testing.assert_allclose(cohort.score(clicks), cohort.table["log_likelihood"], rtol=1e-6)


def test_ids_outlast_a_longer_log(clicks, labelled):
    early = jaxclem.label(clicks[clicks["time"] < "2026-03-14"])
    assert (early["episode_id"] == labelled["episode_id"][early.index]).mean() >= 0.97


def test_every_row_with_a_user_and_a_time_is_labelled(clicks):
    odd = clicks.head(5).assign(user=["lone", None, "v00001", "v00001", "v00002"])
    odd["time"] = [
        odd["time"][0],
        odd["time"][1],
        pd.NaT,
        pd.Timestamp("1970-01-01"),
        odd["time"][4],
    ]
    events = pd.concat([clicks, odd, clicks.head(1)], ignore_index=True).rename(
        columns={"page": "kind"}
    )
    events = events.assign(
        id=[*range(len(events) - 1), 0], kind=events["kind"].mask(events.index == 7)
    )
    with pytest.warns(
        JaxclemWarning, match="2 row.* without a user or a time|1 row.* years from the others"
    ):
        found = jaxclem.label(events)
    assert (
        found["episode_id"].isna().tolist()
        == (events["user"].isna() | events["time"].isna()).tolist()
    )
    assert found["episode_id"].iloc[-1] == found["episode_id"][0]


@pytest.mark.parametrize(
    "rows, episodes", [([0], 1), ([0, 0, 0], 1), ([0, 20, 45, 90_000, 90_030], 2)]
)
def test_tiny_logs_are_labelled(rows, episodes):
    events = pd.DataFrame(
        {"time": pd.Timestamp("2026-01-05 09:00:01") + pd.to_timedelta(rows, unit="s")}
    )
    assert jaxclem.label(events, cutoff="30min")["episode_id"].nunique() == episodes
    assert jaxclem.label(events)["episode_id"].nunique() == episodes


def test_labelling_again_keeps_the_first_labels(labelled):
    with pytest.warns(JaxclemWarning, match="now named input_episode_id"):
        again = jaxclem.label(labelled, cutoff="1min")
    assert again["input_episode_id"].equals(labelled["episode_id"])


@pytest.mark.slow
def test_changes_that_should_not_matter_do_not(clicks):
    clicks = clicks.rename(columns={"page": "kind"})
    wanted = starts_of(jaxclem.label(clicks))
    stranger = click_log(users=1, visits=9, days=14, seed=5).rename(columns={"page": "kind"})
    changes = {
        "shuffled": clicks.sample(frac=1, random_state=1),
        "users renamed": clicks.assign(user=clicks["user"].str[::-1]),
        "kinds renamed": clicks.assign(kind=clicks["kind"].str[::-1]),
        "a week later": clicks.assign(time=clicks["time"] + pd.Timedelta(weeks=1)),
        "a stranger": pd.concat([clicks, stranger.assign(user="x")], ignore_index=True),
    }
    for name, events in changes.items():
        found = starts_of(jaxclem.label(events).sort_index()[: len(clicks)])
        assert (found != wanted).mean() <= 0.002 * (name == "a stranger"), name


def test_the_command_gives_back_the_cells_as_they_were(clicks, labelled, tmp_path, command):
    notes = np.resize(["  indented ", "=1+1", "-1.5", 'a "b", c', "007", "é"], len(clicks))
    source = write(tmp_path, "log.csv", clicks.assign(note=notes).to_csv(index=False))
    code, out, err = command("label", source)
    table = pd.read_csv(io.StringIO(out), dtype=str)
    assert code == 0 and table["episode_id"].tolist() == labelled["episode_id"].tolist()
    assert table["note"].tolist() == [note.replace("=", "'=") for note in notes]
    assert (
        f"60 users: {labelled['episode_id'].nunique()} episodes" in err
        and len(err.splitlines()) < 12
    )
    assert command("label", source, "--output", tmp_path / "out.parquet")[:2] == (0, "")
    assert pd.read_parquet(tmp_path / "out.parquet")["note"].tolist() == notes.tolist()
    from_path = jaxclem.label(source)
    pd.testing.assert_frame_equal(from_path.drop(columns="note"), labelled, check_dtype=False)


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--output", "log.csv"], "is, or is within, an input"),
        (["--save", "log.csv"], "is, or is within, an input"),
        (["--timeout", "30"], "Add a unit"),
        (["--timeout", "1h", "--cutoff", "1h"], "Give one of the two"),
        (["--output", "link.csv"], "is, or is within, an input"),
        (["--output", "out.xlsx"], "End it in .csv or .parquet"),
        (["--output", "no/out.csv"], "There is no folder"),
        (["--cutoff", "30"], "Add a unit"),
        (["--user", "who"], "no column 'who'"),
        (["--evidence", "page"], "Give episode"),
        (["--episode", "visit", "--evidence", "pgae"], "no column 'pgae'"),
        (["--population", "log.csv"], "not a saved fit"),
        (["--unobserved", "log.csv"], "start and end"),
    ],
)
def test_bad_input_gets_one_line(flags, message, clicks, tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = write(tmp_path, "log.csv", text := clicks.to_csv(index=False))
    (tmp_path / "link.csv").symlink_to(source)
    code, out, err = command("label", source, *flags)
    assert (
        (code, out, source.read_text()) == (2, "", text) and message in err and err.count("\n") == 1
    )


@pytest.mark.slow
def test_another_models_population_labels_too(clicks):
    cohort = jaxclem.fit_many(clicks, pool=True, cutoff="30min")
    found = jaxclem.label(clicks, population=cohort.population)
    assert (
        starts_of(found) == starts_of(clicks.assign(episode_id=cohort.labels()["episode"]))
    ).all()
    with pytest.raises(InputError, match="Agreement needs"):
        cohort.agreement()


@pytest.mark.parametrize("cutoff", ["40s", "1min", "20min"])
def test_a_timer_beside_the_cutoff_is_not_doubtful(cutoff):
    rng = np.random.default_rng(0)
    gaps = np.where(np.arange(2400) % 40, rng.normal(30, 1, 2400), rng.uniform(4e3, 9e4, 2400))
    time = pd.Timestamp("2026-03-02") + pd.to_timedelta(np.cumsum(gaps).round(), "s")
    found = jaxclem.label(pd.DataFrame({"user": "ann", "time": time}), cutoff=cutoff)
    assert found["episode_id"].nunique() == 60
    assert found["start_probability"].sum() == pytest.approx(60, rel=0.06)


@pytest.mark.filterwarnings("ignore:The log shows no episodes")
def test_the_cutoff_does_not_jump_as_a_log_without_a_break_grows():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"user": 0, "time": np.cumsum(rng.lognormal(-9, 2, 20_000))})
    counts = []
    for size in range(10_000, 10_500, 25):
        counts.append(jaxclem.label(log[:size])["episode_id"][:10_000].nunique())
    assert np.abs(np.diff(np.log(counts))).max() < 0.03
