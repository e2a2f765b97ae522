"""Web traffic, timers, bots and outages; and what users say of them."""

import numpy as np
import pandas as pd
import pytest
from oracles import assert_rate
from samples import PARAMS, SECOND, read, starts_of, write

import jaxclem
from experiments.clicks import click_log
from jaxclem import InputError, JaxclemWarning, Model

ROBUST, START = Model.robust(), pd.Timestamp("2026-03-02")


def fitted(events, **options):
    return jaxclem.fit_many(events, model=ROBUST, **options)


def timer(users, runs, length, every, pause, seed=0):
    """Runs of events `every` so many seconds, give or take a tenth."""
    rng = np.random.default_rng(seed)
    gaps = every * rng.uniform(0.9, 1.1, (users, runs, length))
    gaps[:, :, 0] = pause * (1 + rng.exponential(1, (users, runs)))
    seconds = gaps.reshape(users, -1).cumsum(1).round().ravel()
    names = np.repeat([f"timer{n}" for n in range(users)], runs * length)
    return pd.DataFrame(
        {"user": names, "time": START + pd.to_timedelta(seconds + 20_000, unit="s")}
    )


@pytest.fixture(scope="module")
def clicks():
    return click_log(users=24, visits=25, days=28)


@pytest.mark.parametrize("cutoff", [None, "10s", "40s", "99s", "100s", "200s", "20min"])
def test_regular_gaps_do_not_upset_the_pooling(cutoff):
    cohort = fitted(timer(6, 12, 90, every=25, pause=400), cutoff=cutoff)
    assert len(cohort.episodes()) == 72 and cohort.population.converged
    assert (
        cohort.table["sigma1"].nunique() == 1 and cohort.table["episodes_p_value"].median() < 0.001
    )


@pytest.mark.slow
def test_a_crawler_is_flagged_and_changes_no_ones_sessions(clicks):
    with pytest.warns(JaxclemWarning, match="seen for under half of the log"):
        cohort = fitted(pd.concat([clicks, timer(1, 2, 20_000, every=9, pause=9000)]))
    people = cohort.episodes().query("user != 'timer0'")
    assert len(people) == pytest.approx(jaxclem.label(clicks)["episode_id"].nunique(), rel=0.03)
    assert cohort.table["user"][cohort.table["note"].str.contains("machine")].tolist() == ["timer0"]


def test_each_users_cutoff_is_where_their_model_turns():
    cohort = fitted(click_log(users=60, visits=2, days=28), cutoff="30min")
    assert cohort.table["cutoff_minutes"].between(10, 90).all()


@pytest.mark.slow
def test_a_stray_third_label_changes_next_to_nothing(clicks):
    two = clicks.assign(kind=np.where(clicks["page"] == "home", "view", "click"))
    three = two.assign(kind=two["kind"].mask(two.index == 100, "oops"))
    assert (starts_of(jaxclem.label(two)) != starts_of(jaxclem.label(three))).mean() < 0.002


@pytest.mark.parametrize(
    "users, visits, days", [(200, 0.4, 30), (10, 50, 365), (2000, 1, 1), (10, 3, 7), (300, 1, 365)]
)
def test_click_logs_give_their_visits_and_rates(users, visits, days):
    log = click_log(users, visits, days)
    cohort, true = fitted(log), log["visit"].nunique()
    assert len(cohort.episodes()) == pytest.approx(true, rel=0.05)
    assert cohort.table["episodes_per_day"].sum() == pytest.approx(true / days, rel=0.1)
    assert "Everyone is taken as watched" in " ".join(cohort.summary().split())


def test_separate_recordings_keep_their_own_spans():
    weeks = [
        click_log(1, 40, 7, seed, 0, start=START + pd.Timedelta(weeks=seed)) for seed in range(5)
    ]
    with pytest.warns(JaxclemWarning, match="only while they were active.* start and end"):
        cohort = fitted(pd.concat([own.assign(user=n) for n, own in enumerate(weeks)]))
    np.testing.assert_allclose(
        cohort.table["episodes_per_day"], [w["visit"].nunique() / 7 for w in weeks], rtol=0.1
    )
    assert "separate recordings" in " ".join(cohort.summary().split())


def test_a_log_that_is_nearly_separate_recordings_is_warned_of():
    weeks = [
        click_log(1, 40, 7, seed, 0, start=START + pd.Timedelta(weeks=seed)) for seed in range(5)
    ]
    log = pd.concat([own.assign(user=min(n, 3) % 3) for n, own in enumerate(weeks[:4])])
    with pytest.warns(JaxclemWarning, match="watched throughout.* start and end"):
        fitted(pd.concat([log, weeks[4].assign(user=4)]))


@pytest.mark.slow
def test_those_who_clicked_once_neither_hide_the_episodes_nor_upset_the_pooling():
    regulars = click_log(users=150, visits=1.7, days=14)[["user", "time"]]
    seconds = np.random.default_rng(0).integers(14 * 86400, size=3000)
    once = pd.DataFrame(
        {"user": seconds.astype(str), "time": START + pd.to_timedelta(seconds, "s")}
    )
    cohort = fitted(pd.concat([regulars, once]))
    assert "no evidence" not in " ".join(cohort.summary().split())
    assert cohort.population.rounds < 60


def test_a_population_that_does_not_settle_has_a_remedy(clicks, monkeypatch):
    monkeypatch.setattr("jaxclem.estimation.memoryless.modes._MOST_PASSES", 2)
    with pytest.warns(JaxclemWarning, match="did not settle.* Raise max_iterations"):
        fitted(clicks)
    assert fitted(clicks, max_iterations=20_000).population.converged


def test_a_lone_event_in_a_short_log_has_a_rate_over_the_logs_span():
    log = timer(2, 3, 8, every=20, pause=2000)
    table = fitted(pd.concat([log, log[5:6].assign(user="once")])).table.set_index("user")
    assert table.loc["once", "episodes_per_day"] == pytest.approx(
        pd.Timedelta(days=1) / np.ptp(log["time"]), rel=0.01
    )


@pytest.mark.slow
def test_those_who_left_have_lower_rates_and_forecasts(clicks):
    left = clicks["user"] < "v00012"
    log = clicks[~left | (clicks["time"] < START + pd.Timedelta(days=9))]
    groups = pd.DataFrame({"user": clicks["user"], "left": left.astype(float)}).drop_duplicates()
    cohort = fitted(log, covariates=groups)
    effect = cohort.population.effects.set_index("parameter").loc["episodes_per_day"]
    assert effect["lower"] < np.log(9 / 28) < effect["upper"] < 0
    assert "left multiplies episodes a day by 0." in " ".join(cohort.summary().split())
    ahead, *others = (cohort.forecast(7, seed=seed, simulations=200) for seed in range(4))
    assert (ahead["now"] == START + pd.Timedelta(days=28)).all()
    assert ahead["mean"].sum() == pytest.approx(len(log) / 4, rel=0.1)
    assert all(own["mean"].sum() == pytest.approx(ahead["mean"].sum(), rel=0.04) for own in others)


OUTAGE = pd.DataFrame({"start": ["2026-03-09"], "end": ["2026-03-23"]})


def outside_outage(log):
    return log[~log["time"].between(*OUTAGE.iloc[0])]


@pytest.mark.slow
@pytest.mark.parametrize("model", [ROBUST, Model()], ids=["robust", "paper"])
def test_an_outage_is_pointed_out_and_once_named_is_left_out(model, clicks, tmp_path):
    log = outside_outage(clicks)
    with pytest.warns(JaxclemWarning, match="Nobody has any event from 2026-03-08"):
        assert "Nobody has any event" in jaxclem.fit_many(log, model=model).summary()
    jaxclem.fit_many(log, model=model, unobserved=OUTAGE, min_events=2, cutoff="30min").save(
        tmp_path / "c"
    )
    cohort, visits = jaxclem.load(tmp_path / "c"), log["visit"].nunique()
    assert cohort.table["episodes_per_day"].sum() == pytest.approx(visits / 14, rel=0.05)
    assert cohort.forecast(7, simulations=100)["mean"].sum() == pytest.approx(
        len(log) / 2, rel=0.15
    )
    simulated = cohort["v00001"].simulate(seed=0, n_users=20)
    assert len(outside_outage(simulated)) == len(simulated) > 0


def test_noise_with_an_outage_shows_no_episodes():
    seconds = np.random.default_rng(0).integers(28 * 86400, size=200 * 120)
    noise = pd.DataFrame(
        {"user": np.arange(len(seconds)) % 200, "time": START + pd.to_timedelta(seconds, unit="s")}
    )
    p_values = fitted(outside_outage(noise), unobserved=OUTAGE).table["episodes_p_value"]
    assert_rate(p_values <= 0.05, 0.05)


def test_an_event_in_an_outage_is_named_and_an_outage_may_be_one_users(clicks, tmp_path, command):
    source = write(tmp_path, "log.csv", clicks.to_csv(index=False))
    row = (clicks["user"].eq("v00003") & clicks["time"].gt("2026-03-09")).idxmax()
    outages = write(tmp_path, "out.csv", OUTAGE.assign(user="v00003").to_csv(index=False))
    code, _, err = command("label", source, "--unobserved", outages)
    assert code == 2 and f"log.csv, row {row + 2}: the event at" in err


def test_labels_land_on_their_own_rows(clicks, tmp_path):
    ordered = clicks.sort_values("page")
    joined = ordered.join(fitted(read(ordered)).labels())
    assert joined.groupby("episode")["user"].nunique().max() == 1
    untidy = pd.concat([clicks[:3].assign(time=None), clicks[:2], clicks]).assign(
        id=lambda own: own.index
    )
    events = read(source := write(tmp_path, "log.csv", untidy[3:].to_csv(index=False)))
    assert (
        events.index[2] == 4
        and read(untidy.reset_index(drop=True), skip_bad_rows=True).index[0] == 3
    )
    assert events.join(fitted(source).labels()).groupby("episode")["user"].nunique().max() == 1
    with pytest.warns(JaxclemWarning, match="index repeats"):
        fitted(clicks.set_axis(clicks.index // 2)).labels()
    renamed = clicks.rename(columns={"user": "who", "time": "at"})
    assert (
        len(fitted(renamed, user="who", time="at", episode="visit").episodes())
        == clicks["visit"].nunique()
    )


def with_ids(ids, seconds=None):
    seconds = np.arange(len(ids)) * 10 if seconds is None else seconds
    events = pd.DataFrame(
        {"time": START + pd.to_timedelta(np.add(seconds, 1001), unit="s"), "visit": ids}
    )
    return pd.factorize(jaxclem.label(events, episode="visit", cutoff="30min")["episode_id"])[
        0
    ].tolist()


def test_known_episodes_are_kept_apart_and_together():
    assert with_ids([1, 1, 1, None, 2, 2, 2], [0, 10, 20, 30, 90, 100, 110]) == [
        0,
        0,
        0,
        0,
        1,
        1,
        1,
    ]
    assert with_ids(["b", "a", "a", "b", "a", "b"], [20, 20, 0, 30, 10, 40]) == [0, 1, 1, 0, 1, 0]
    assert with_ids(["a", "a", "\\N", "(not set)", "a"]) == [0] * 5
    with pytest.warns(JaxclemWarning, match="overlap in time"):
        assert with_ids([1, 2, 1, 2, 1, 2]) == [0] * 6
    assert with_ids([1, 1, 2, 2, 1, 1], [0, 9, 9000, 9009, 20_000, 20_009]) == [0, 0, 1, 1, 2, 2]


def test_a_period_that_cuts_a_known_episode_is_noted(clicks):
    with pytest.warns(JaxclemWarning, match="from one period to the next"):
        fitted(clicks, episode="visit", period=1 / 3, min_events=12)


@pytest.mark.slow
def test_covariates_that_do_not_match_are_named(clicks):
    log = clicks.assign(user=clicks["user"].str[1:].astype(float))
    plans = pd.DataFrame({"user": np.arange(24.0), "plan": ["free", "paid", "paid"] * 8})
    population = fitted(log, covariates=plans).population
    own = log[log["user"] == 1].drop(columns="user")
    average = jaxclem.fit(own, population=population).params["mu1"]
    for value, shown in (("Paid", "'Paid'"), (None, "a missing value")):
        with pytest.warns(JaxclemWarning, match=f"does not know {shown}"):
            assert (
                jaxclem.fit(own, population=population, covariates={"plan": value}).params["mu1"]
                == average
            )
    with pytest.warns(JaxclemWarning, match="Only 4 of 24 users"):
        fitted(log, covariates=pd.DataFrame({"user": range(4), "age": [20, 31, 45, 28]}))


@pytest.mark.filterwarnings("error")
def test_cutoffs_are_read_as_people_write_them(clicks):
    with pytest.warns(JaxclemWarning, match="30 days, is longer than nearly all gaps"):
        jaxclem.label(clicks, cutoff=30)
    for usual, exact in (("1d", "24h"), ("2H", "120min")):
        assert jaxclem.label(clicks, cutoff=usual).equals(jaxclem.label(clicks, cutoff=exact))


def test_a_population_remembers_the_zone_and_the_bootstrap_the_cutoff(clicks):
    utc = clicks.assign(time=clicks["time"].dt.tz_localize("UTC"))
    population = fitted(utc, tz="Asia/Tokyo", cutoff="30min").population
    assert (
        str(jaxclem.fit_many(utc, population=population).episodes()["start"].dt.tz) == "Asia/Tokyo"
    )
    events = jaxclem.simulate(PARAMS, end=60, seed=0, resolution=SECOND)
    result = jaxclem.fit(events["time"], cutoff="1min")._result
    assert (
        result.divided(result.events.unlabelled()).pinned.tolist() == result.events.pinned.tolist()
    )


def test_blank_users_get_advice_that_works_in_python(clicks):
    with pytest.raises(InputError, match=r"dropna\(\)"):
        fitted(clicks.assign(user=clicks["user"].mask(clicks.index == 5)))
