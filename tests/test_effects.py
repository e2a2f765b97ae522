"""Effects of covariates: against sums by hand and statsmodels, and on planted changes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from oracles import assert_rate
from samples import write

import jaxclem
from experiments import effects as experiment
from experiments.clicks import click_log
from jaxclem import InputError, JaxclemWarning, Model, plots
from jaxclem.effects import comparison

OUTCOMES = experiment.OUTCOMES
DAYS = pd.date_range("2026-03-02", periods=35)
SPAN = {"start": DAYS[0], "end": "2026-04-06"}


def divided(events, **options):
    return jaxclem.fit_many(events, timeout="30min", min_events=10**9, **SPAN | options)


@pytest.fixture(scope="module")
def log():
    return click_log(users=150, visits=12, days=35, spread=1.2)[["user", "time"]]


@pytest.fixture(scope="module")
def cohort(log):
    return divided(log, tz="UTC")


@pytest.fixture(scope="module")
def people():
    """Some of them never came."""
    rng = np.random.default_rng(0)
    users = [f"v{number:05d}" for number in range(170)]
    return pd.DataFrame(
        {"user": users, "arm": rng.choice(["A", "B"], 170), "age": rng.normal(40, 9, 170)}
    )


def episodes_by_hand(log):
    rows = []
    for user, times in log.groupby("user")["time"]:
        for time in sorted(times):
            if not rows or rows[-1][0] != user or time - rows[-1][2] > pd.Timedelta("30min"):
                rows.append([user, time, time, 0])
            rows[-1][2:] = time, rows[-1][3] + 1
    table = pd.DataFrame(rows, columns=["user", "start", "end", "size"])
    return table.assign(minutes=(table["end"] - table["start"]).dt.total_seconds() / 60)


def means_by_hand(episodes, days):
    return np.array([len(episodes) / days, episodes["size"].mean(), episodes["minutes"].mean()])


def test_groups_give_the_ratios_by_hand_with_everyone_enrolled(log, cohort, people):
    episodes = episodes_by_hand(log)
    a, b = (
        means_by_hand(episodes[episodes["user"].isin(users)], len(users))
        for _, users in people.groupby("arm")["user"]
    )
    table = cohort.effects(people[["user", "arm"]])
    assert table["outcome"].tolist() == OUTCOMES
    assert table["covariate"].unique().tolist() == ["arm=B"]
    np.testing.assert_allclose(table["ratio"], b / a, rtol=1e-6)
    absent = len(people) - log["user"].nunique()
    assert f"of whom {absent} had no events" in cohort.summary(people)


def user_days(log, users):
    episodes = episodes_by_hand(log).assign(number=1, day=lambda own: own["start"].dt.floor("D"))
    totals = episodes.groupby(["user", "day"])[["number", "size", "minutes"]].sum()
    grid = pd.MultiIndex.from_product([users, DAYS], names=["user", "day"])
    return totals.reindex(grid, fill_value=0).reset_index()


@pytest.mark.parametrize(
    "design, intercepts",
    [
        ("groups", "1"),
        ("random_days", "C(user) + C(day.dt.day_of_week)"),
        ("own_dates", "C(user) + C(day)"),
    ],
)
def test_estimates_and_clustered_errors_are_those_of_statsmodels(
    design, intercepts, log, monkeypatch
):
    formulas = pytest.importorskip("statsmodels.formula.api")
    from statsmodels.genmod.families import Poisson

    users = log["user"].value_counts().index[:40]
    log = log[log["user"].isin(users)]
    table = getattr(experiment, design)(users, DAYS, np.random.default_rng(0))
    sandwiches, sandwich = [], comparison.sandwich
    monkeypatch.setattr(
        comparison, "sandwich", lambda *given: sandwiches.append(sandwich(*given)) or sandwiches[-1]
    )
    compared = divided(log, tz="UTC")._comparison(table)

    rows = user_days(log, users).assign(one=1)
    rows["x"] = 1.0 * experiment.is_treated(table, rows["user"], rows["day"])
    outcomes = [("number", "one"), ("size", "number"), ("minutes", "number")]
    for effect, ours, (total, exposure) in zip(compared.effects, sandwiches, outcomes, strict=True):
        own = rows[rows[exposure] > 0]
        model = formulas.glm(
            f"{total} ~ x + {intercepts}", own, family=Poisson(), exposure=own[exposure]
        )
        for name, clusters in (("user", ours.users), ("day", ours.days)):
            options = {"groups": pd.factorize(own[name])[0], "use_correction": False}
            theirs = model.fit(cov_type="cluster", cov_kwds=options, tol=1e-11)
            assert effect.estimate == pytest.approx(theirs.params["x"], abs=1e-6)
            error = np.sqrt(clusters.variance) / effect.column.scale
            assert error == pytest.approx(theirs.bse["x"], rel=1e-4)
        main = ours.days if design == "random_days" else ours.users
        assert 1 <= effect.std_error * effect.column.scale / np.sqrt(main.variance) < 1.7


def test_the_error_of_two_groups_is_near_the_jackknifes(log, cohort, people):
    counts = episodes_by_hand(log)["user"].value_counts().reindex(people["user"], fill_value=0)
    counts, arm = counts.to_numpy(), people["arm"].to_numpy()
    left_out = [
        np.diff(np.log(pd.Series(np.delete(counts, at)).groupby(np.delete(arm, at)).mean()))
        for at in range(len(arm))
    ]
    [rate, *_] = cohort._comparison(people[["user", "arm"]]).effects
    assert rate.std_error == pytest.approx(np.std(left_out) * np.sqrt(len(arm) - 1), rel=0.08)


@pytest.mark.parametrize("design", experiment.DESIGNS[:3])
def test_placebos_keep_their_level_under_news_and_a_trend(design):
    rng = np.random.default_rng(0)
    log = click_log(users=80, visits=80, days=35)
    news = rng.uniform(0.3, 1, len(DAYS)) * np.linspace(1, 0.5, len(DAYS))
    day = (log.groupby("visit")["time"].transform("min") - DAYS[0]).dt.days
    cohort = divided(
        log[rng.random(log["visit"].max() + 1)[log["visit"]] < news[day]][["user", "time"]],
        tz="UTC",
    )
    tables = [design(cohort.table["user"], DAYS, rng) for _ in range(40)]
    assert_rate([e.p_value < 0.05 for t in tables for e in cohort._comparison(t).effects], 0.05)


def test_a_change_for_everyone_is_ranked_among_other_dates(log):
    began = episodes_by_hand(log).assign(time=lambda own: own["start"])[["user", "time"]]
    fewer = began[(began["time"] < DAYS[20]) | (np.random.default_rng(0).random(len(began)) < 0.5)]
    calendar = pd.DataFrame({"start": [DAYS[20]], "after": True})
    with pytest.warns(JaxclemWarning, match=r"a trend .* Of 33 other dates, [0-2] show"):
        rate = divided(fewer, tz="UTC").effects(calendar).iloc[0]
    assert rate["lower"] < 0.5 < rate["upper"] < 0.7
    assert "trend" in rate["note"]


def test_outages_spans_and_the_zone_are_allowed_for():
    """Each user has an episode on every day that they were watched, so nothing changes."""
    noons = (DAYS + pd.Timedelta(hours=23, minutes=30)).tz_localize("America/New_York")
    log = pd.DataFrame(
        [(f"u{n}", time) for n in range(30) for time in noons], columns=["user", "time"]
    )
    starts = {f"u{n}": DAYS[n % 2 * 10] for n in range(30)}
    outage = pd.DataFrame({"start": [DAYS[20]], "end": [DAYS[25]]})
    wall = log["time"].dt.tz_localize(None)
    log = log[(wall >= log["user"].map(starts)) & ~wall.between(DAYS[20], DAYS[25])]
    cohort = divided(log, start=starts, unobserved=outage)
    late = pd.DataFrame({"user": list(starts), "late": np.arange(30) % 2})
    rollout = late[::3].assign(start=DAYS[18], late=1)
    for table in (late, rollout):
        assert cohort._comparison(table).effects[0].estimate == pytest.approx(0, abs=1e-6)


def test_twins_who_keep_a_quarter_of_their_episodes_at_half_the_length():
    log = click_log(users=200, visits=3, days=35)
    began = log.groupby("visit")["time"].transform("min")
    twins = log.assign(user="twin " + log["user"], time=began + (log["time"] - began) / 2)
    twins["time"] = twins["time"].dt.floor("s")
    both = pd.concat([log, twins[log["visit"] % 4 == 0]])[["user", "time"]]
    users = log["user"].unique().tolist()
    people = pd.DataFrame({"user": [*users, *(f"twin {user}" for user in users)]})
    people["twin"] = people["user"].str.startswith("twin")
    cohort = jaxclem.fit_many(
        both, model=Model.robust(), timeout="30min", covariates=people, tz="UTC"
    )
    table = cohort.effects().set_index("outcome")
    assert table.loc["episodes_per_day", "ratio"] == pytest.approx(0.25, abs=0.01)
    episodes = episodes_by_hand(both)
    own, twin = episodes["minutes"].groupby(episodes["user"].str.startswith("twin")).mean()
    assert table.loc["episode_minutes", "ratio"] == pytest.approx(twin / own)
    assert table.loc["episode_minutes", "lower"] < 0.5 < table.loc["episode_minutes", "upper"]
    of_population = cohort.population.effects.set_index("parameter").loc[OUTCOMES]
    np.testing.assert_allclose(np.exp(of_population["estimate"]), table["ratio"])


def test_saved_files_keep_the_effects(log, people, tmp_path):
    cohort = jaxclem.fit_many(
        log, model=Model.robust(), timeout="30min", covariates=people, tz="UTC"
    )
    cohort.save(tmp_path / "cohort.npz")
    cohort.population.save(tmp_path / "population.npz")
    pd.testing.assert_frame_equal(jaxclem.load(tmp_path / "cohort.npz").effects(), cohort.effects())
    loaded = jaxclem.load(tmp_path / "population.npz")
    pd.testing.assert_frame_equal(loaded.effects, cohort.population.effects)
    assert all(ax.has_data() for ax in plots.effects(loaded))
    pyplot.close()


@pytest.mark.slow
def test_a_models_own_division_has_effects_too(events):
    crowd = pd.concat([events.assign(user=user) for user in range(4)]).drop(columns="parent")
    crowd = crowd[(crowd["user"] < 2) | (crowd["time"] < 20)]
    cohort = jaxclem.fit_many(crowd, start=0, end=40)
    with pytest.warns(JaxclemWarning, match="too few users"):
        table = cohort.effects(pd.DataFrame({"user": range(4), "left": [0, 0, 1, 1]}))
    counts = cohort.episodes()["user"].value_counts()
    assert table["ratio"][0] == pytest.approx(counts["2"] / counts["0"])


def test_a_covariate_in_large_units_is_told_for_a_standard_deviation(cohort, people):
    table = people[["user"]].assign(followers=people["age"] * 1e5)
    assert "One standard deviation more of followers" in cohort.summary(table)
    assert cohort.effects(table)["note"].str.contains("For one standard deviation").all()


@pytest.mark.parametrize(
    "table, message",
    [
        ({"user": ["v00001", "v00002"], "x": [1, 1]}, "'x' does not vary"),
        ({"user": ["v00001", "v00001"], "x": [1, 2]}, "several rows"),
        ({"user": ["nobody", "else"], "x": [1, 2]}, "No covariates match"),
        ({"user": ["v00001", "v00002"]}, "no covariate to compare"),
        ({"user": ["v00001", "v00002"], "x": [1, 2], "y": [2, 4]}, "'y' follows from"),
        ({"start": DAYS[[0, 5]], "end": DAYS[[9, 12]], "x": [1, 2]}, "overlap"),
        ({"start": DAYS[[9]], "end": DAYS[[3]], "x": [1]}, "is empty"),
        ({"start": ["2030-01-01", "2031-01-01"], "x": [2, 3]}, "within the log"),
        ({"start": ["soon"], "x": [1]}, "the times are dates"),
    ],
)
def test_bad_covariates_are_refused(cohort, table, message):
    with pytest.raises(InputError, match=message):
        cohort.effects(pd.DataFrame(table))


def test_users_without_a_row_are_counted_in_a_warning(cohort, people):
    with pytest.warns(JaxclemWarning, match="no row for"):
        cohort.effects(people[["user", "arm"]][20:])


def test_the_picture_by_day_has_each_groups_means_and_the_change(log, cohort, people):
    rate, *_ = plots.by_day(cohort, pyplot.subplots()[1], covariates=people)
    of_b = people["user"][people["arm"] == "B"]
    by_hand = user_days(log, of_b).groupby("day")["number"].mean()
    np.testing.assert_allclose(rate.lines[1].get_ydata(), by_hand)
    rollout = pd.DataFrame({"user": of_b, "start": DAYS[9], "treated": 1})
    rate, *_ = plots.by_day(cohort, covariates=rollout)
    [[[day, _], _]] = rate.collections[0].get_segments()
    assert pd.Timestamp(day, unit="D") == DAYS[9]
    pyplot.close("all")


def test_the_command_reads_a_table_of_periods(log, people, tmp_path, command):
    rollout = pd.DataFrame({"User": people["user"][::2], "Start": "2026-03-20", "treated": "TRUE"})
    files = [
        write(tmp_path, f"{n}.csv", t.to_csv(index=False)) for n, t in enumerate([log, rollout])
    ]
    flags = "--model robust --timeout 30min --tz UTC --covariates".split()
    code, out, err = command("fit", files[0], *flags, files[1])
    assert code == 0, err
    assert "Within users, having treated multiplies episodes a day by" in " ".join(out.split())


@pytest.mark.slow
def test_the_shared_experiment_gives_its_ratio_by_hand(shared):
    folder = shared.parent / "inputs" / "effects"
    cohort = jaxclem.fit_many(folder / "ab_events.csv", timeout="30min", min_events=10**9, tz="UTC")
    rate = cohort.effects(pd.read_csv(folder / "ab_people.csv")).iloc[0]
    np.testing.assert_allclose(
        rate[["ratio", "lower", "upper"]].tolist(), [1.41, 1.31, 1.53], atol=0.005
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxclem.JaxclemWarning")
def test_changes_planted_in_congress_are_found(shared):
    events = experiment.read(shared / "congress_2020.csv")
    found = experiment.study(events, experiment.own_dates, 12, np.random.default_rng(0))
    np.testing.assert_allclose(found["found over planted"], 1, atol=0.03)
    assert found["planted significant"]["episodes_per_day"] >= 0.9
    assert found["placebos significant"].mean() < 0.15
