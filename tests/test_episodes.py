"""The robust preset, what users know of episodes, labels, and the evidence for episodes."""

import numpy as np
import pandas as pd
import pytest
from oracles import Enumeration, assert_rate
from samples import SECOND, boundary_f1, dated_events, write
from scipy import special

import jaxclem
from jaxclem import Model

ROBUST = Model.robust()


def nested(unit=SECOND, users=6, seed=0):
    """Bursts about a second apart inside, a minute apart in a sitting, and sittings hours apart."""
    rng, parts = np.random.default_rng(seed), []
    for user in range(users):
        level = rng.choice(3, 400, p=[0.7, 0.24, 0.06])
        gaps = np.choose(
            level,
            [
                rng.lognormal(0, 0.5, 400),
                rng.lognormal(4.2, 0.5, 400),
                600 + rng.exponential(2e4, 400),
            ],
        )
        parts.append(
            pd.DataFrame({"user": f"u{user}", "time": np.cumsum(gaps) * unit, "level": level})
        )
    return pd.concat(parts, ignore_index=True)


def f1_at(level, events, cohort):
    later = events["user"].duplicated()
    return boundary_f1(
        cohort.labels()["episode"].diff()[later] != 0, events["level"][later] >= level
    )


@pytest.fixture(scope="module")
def log():
    return nested()


@pytest.mark.slow
def test_a_rough_cutoff_chooses_the_scale_and_the_other_is_named(log):
    bursts, sittings = (jaxclem.fit_many(log, model=ROBUST, cutoff=c) for c in ("5s", "30min"))
    assert f1_at(1, log, bursts) > 0.95 and f1_at(2, log, sittings) > 0.95
    assert "also divide at about" in " ".join(sittings.summary().split())
    assert f1_at(2, log, jaxclem.fit_many(log, cutoff="30min")) > 0.95


@pytest.mark.slow
def test_any_time_scale_gives_the_same_episodes():
    found = [
        jaxclem.fit_many(nested(unit), model=ROBUST) for unit in (1e-3 * SECOND, 1e-5 * SECOND)
    ]
    assert found[0].model.hazard == "constant"
    assert boundary_f1(*(own.labels()["parent_probability"] > 0.5 for own in found)) > 0.99


@pytest.mark.parametrize("level", [1, 2])
def test_known_episodes_are_kept_and_teach_the_rest(log, level):
    known = log["user"] < "u3"
    visits = log.assign(visit=(log["level"] >= level).cumsum().where(known))
    cohort = jaxclem.fit_many(visits, model=ROBUST, episode="visit")
    starts, later = cohort.labels()["episode"].diff() != 0, log["user"].duplicated()
    assert (starts == (log["level"] >= level))[known & later].all()
    assert boundary_f1(starts[~known & later], log["level"][~known & later] >= level) > 0.9


def test_a_cutoff_weighs_labellings_as_documented(events):
    fit = jaxclem.fit(events.time, events.kind, window=1, cutoff="20min")
    day = events.time.astype(int).value_counts().loc[lambda n: n <= 11].idxmax()
    part = events[events.time.astype(int) == day]
    labels, weights = Enumeration(
        Model(), fit.params, part.time, part.kind, day, day + 1
    ).labellings()
    above = np.clip(0.5 + np.log(np.diff(part.time) * 72) / np.log(25), 0, 1)
    chance = special.softmax(weights) * np.where(labels[:, 1:], above, 1 - above).prod(1)
    np.testing.assert_allclose(
        fit.parent_probabilities()[part.index], chance @ labels / chance.sum(), atol=1e-5
    )


def test_labels_follow_the_inputs_rows(tmp_path):
    events = dated_events().assign(id=lambda d: range(len(d)))
    few = events.head(2).assign(user="few")
    rows = pd.concat([events, few, events.head(1)]).sample(frac=1, random_state=0)
    rows.index = pd.Index([f"row {n}" for n in range(len(rows))], name="key")
    cohort = jaxclem.fit_many(rows)
    labels, episodes = cohort.labels(), cohort.episodes()
    assert labels.index.equals(rows.index) and labels["episode"].isna().sum() == 3
    grouped = rows.join(labels).groupby("episode")["time"]
    assert grouped.size().tolist() == episodes["size"].tolist()
    assert (grouped.min().to_numpy() == episodes["start"].to_numpy()).all()
    own = cohort["u0002"].labels()
    pd.testing.assert_series_equal(
        own["parent_probability"], labels["parent_probability"][rows["user"] == "u0002"]
    )
    cohort.save(tmp_path / "saved")
    pd.testing.assert_frame_equal(jaxclem.load(tmp_path / "saved").labels(), labels)
    by_user = rows.join(labels).dropna().groupby("user")["parent_probability"]
    np.testing.assert_allclose(
        by_user.size() / by_user.sum(), cohort.table["observed_size"].dropna()
    )


def test_the_command_writes_labels_beside_the_columns(log, tmp_path, command):
    source = write(
        tmp_path, "log.csv", log.assign(time=log["time"] * 86400, note="-1.5").to_csv(index=False)
    )
    flags = (
        "--unit",
        "s",
        "--model",
        "robust",
        "--cutoff",
        "30min",
        "--labels",
        "--out",
        tmp_path / "o",
    )
    code, out, err = command("fit", source, *flags)
    labels, page = pd.read_csv(tmp_path / "o/labels.csv"), (tmp_path / "o/report.html").read_text()
    assert code == 0 and list(labels) == [*log, "note", "episode", "parent_probability"], err
    assert labels["note"].eq(-1.5).all() and "the robust model, pooled" in out
    assert (
        page.index("What was found") < page.index("What to distrust") < page.index("What was read")
    )


@pytest.mark.parametrize("days, tick", [(30, 60 * SECOND), (1, 60 * SECOND), (0.01, 1e-3 * SECOND)])
def test_noise_with_any_daily_rhythm_shows_no_episodes(days, tick):
    rng = np.random.default_rng(0)
    time = rng.random((300, 80)) * days
    time = (
        np.floor(time) + rng.choice([9, 10, 15], time.shape) / 24 + time % 1 / 24
        if days >= 1
        else time
    )
    noise = pd.DataFrame(
        {"user": np.repeat(range(300), 80), "time": np.floor(time.ravel() / tick) * tick}
    )
    cohort = jaxclem.fit_many(noise, start=0, end=days)
    rejected = cohort.table["episodes_p_value"] <= 0.05
    assert_rate(rejected, 0.05)
    assert 0.02 < rejected.mean() < 0.08
    assert (
        "no evidence of episodes" in cohort.summary() and "episodes a day" not in cohort.summary()
    )


def test_real_episodes_are_evident(fitted):
    assert fitted._row[
        "episodes_p_value"
    ] < 1e-4 and "likelier than not after a gap of" in " ".join(fitted.summary().split())
