"""The hazard ratio, against processes whose ratio is known, and the scale that is read from it."""

import numpy as np
import pandas as pd
import pytest
from samples import SECOND

import jaxclem
from experiments.clicks import click_log
from jaxclem import JaxclemWarning, Sessionizer

START = pd.Timestamp("2026-03-02 08:00:01")


def log_of(seconds_by_user):
    frames = [
        pd.DataFrame({"user": user, "time": START + pd.to_timedelta(np.sort(seconds), unit="s")})
        for user, seconds in enumerate(seconds_by_user)
    ]
    return pd.concat(frames, ignore_index=True)


def curve_of(events):
    return Sessionizer(cutoff="10min").fit(events)._fitted.rule.scale.curve


def episodes(events, **options):
    return jaxclem.label(events, **options)["episode_id"].nunique()


def words(summary):
    return " ".join(summary.split())


def test_the_ratio_is_that_of_a_renewal_process_with_two_rates():
    share, quick, slow = 0.7, 1 / 20, 1 / 2000
    rng = np.random.default_rng(0)
    rates = np.where(rng.random((4, 30_000)) < share, quick, slow)
    curve = curve_of(log_of(rng.exponential(1 / rates).cumsum(1)))

    def survival(gap):
        return share * np.exp(-quick * gap) + (1 - share) * np.exp(-slow * gap)

    def idle(gap):
        return share * np.exp(-quick * gap) / quick + (1 - share) * np.exp(-slow * gap) / slow

    seconds = curve.gap / SECOND
    low, high = seconds / np.sqrt(2), seconds * np.sqrt(2)
    observed = survival(low) - survival(high)
    expected = survival(low) / idle(np.minimum(low, 1e5)) * (idle(low) - idle(high))
    kernel = np.exp(-(np.subtract.outer(*[np.log2(seconds)] * 2) ** 2) / (2 * 0.5**2))
    checked = (seconds > 1) & (seconds < 5000)
    ratio = (kernel @ observed)[checked] / (kernel @ expected)[checked]
    assert ratio.max() > 10
    np.testing.assert_allclose(curve.ratio[checked], ratio, rtol=0.05)


def test_the_ratio_is_one_for_noise_with_unequal_users_and_their_own_daily_rhythms():
    rng = np.random.default_rng(0)
    users = []
    for _ in range(200):
        count = rng.poisson(rng.uniform(150, 600))
        hours = rng.normal(rng.uniform(0, 24), 3.5, count) % 24
        users.append(rng.integers(60, size=count) * 86400 + hours * 3600)
    curve = curve_of(log_of(users))
    np.testing.assert_allclose(curve.ratio[curve.observed > 2000], 1, atol=0.1)


def visits(rng, count, days, steps, pause, burst, tick):
    """Visits of some steps, each a burst of events a `tick` apart."""
    arrivals = rng.permutation(days * 3)[:count] * 28_800 + rng.uniform(0, 7200, count)
    within = np.cumsum(pause * rng.uniform(0.4, 1.6, (count, steps)), axis=1)
    bursts = np.cumsum(tick * rng.uniform(0.8, 1.2, (count, steps, burst)), axis=2)
    return (arrivals[:, None, None] + within[..., None] + bursts).ravel()


@pytest.mark.parametrize(
    "users, count, days, shape",
    [
        (40, 1, 1, (4, 20, 4, 0.004)),  # batches for each tap, and people who come once
        (1, 8, 3, (12, 60, 3, 0.015)),  # switches between windows
        (4, 6, 5, (5, 500, 5, 10)),  # heartbeats
        (3, 5, 5, (10, 90, 3, 2)),  # echoes
    ],
)
def test_the_coarsest_level_is_taken_and_a_cutoff_chooses_the_finer(users, count, days, shape):
    rng = np.random.default_rng(1)
    log = log_of([visits(rng, count, days, *shape) for _ in range(users)])
    steps, *_, tick = shape
    found = Sessionizer().fit(log)
    assert found.transform(log)["episode_id"].nunique() == users * count
    assert len(found.levels_) == 2
    assert found.levels_[-1] == found.cutoff_
    assert episodes(log, cutoff=f"{3 * tick}s") == users * count * steps


@pytest.fixture(scope="module")
def shop():
    """Most people come once, and many clicks are logged twice."""
    clicks = click_log(users=12_000, visits=1.2, days=14, pauses=0.1)[["user", "time"]]
    rng = np.random.default_rng(0)
    again = clicks[rng.random(len(clicks)) < 0.3]
    again = again.assign(
        time=again["time"] + pd.to_timedelta(rng.integers(20, 120, len(again)), "ms")
    )
    return pd.concat([clicks, again], ignore_index=True)


def test_each_day_of_a_shop_divides_as_the_fortnight_does(shop):
    whole = jaxclem.label(shop)
    for _, day in whole.groupby(whole["time"].dt.date):
        alone = episodes(day[["user", "time"]])
        assert alone == pytest.approx(day["episode_id"].nunique(), rel=0.05)


def test_the_verdict_tells_given_cutoffs_apart(shop):
    def verdict(cutoff):
        return words(Sessionizer(cutoff=cutoff).fit(shop).summary())

    assert "your choice: it splits the log" in verdict("1min")
    assert "The cut-off of 30 minutes was given. The division is" in verdict("30min")
    assert "your choice: it joins episodes" in verdict("30h")


def test_a_cutoff_that_moves_says_so_and_names_the_exact_rule(shop, capsys):
    jaxclem.label(shop, cutoff="15min")
    said = words(capsys.readouterr().err)
    assert "A cut-off of 15 minutes was given, and the gaps moved it to" in said
    assert "pass timeout" in said


@pytest.mark.parametrize(
    "gaps",
    [lambda rng: rng.exponential(40, 30), lambda rng: rng.normal(0.05, 0.004, 200)],
    ids=["one sitting", "a regular train"],
)
def test_a_log_without_episodes_says_so_and_is_cut_at_half_an_hour(gaps):
    log = log_of([gaps(np.random.default_rng(0)).cumsum()])
    with pytest.warns(JaxclemWarning, match="shows no episodes"):
        found = Sessionizer().fit(log)
    assert found.cutoff_ == pd.Timedelta("30min")
    assert found.levels_ == []
    assert found.transform(log)["episode_id"].nunique() == 1


def test_people_who_leave_do_not_stretch_the_cutoff():
    clicks = click_log(users=200, visits=30, days=10)
    joined = pd.to_timedelta(clicks["user"].str[1:].astype(int) % 2 * 300, "D")
    regular = click_log(users=20, visits=300, days=310, seed=1).assign(
        user=lambda d: "r" + d["user"]
    )
    log = pd.concat([clicks.assign(time=clicks["time"] + joined), regular])
    assert Sessionizer().fit(log).cutoff_ < pd.Timedelta("1h")


def test_episodes_may_last_weeks():
    rng = np.random.default_rng(0)
    start = rng.random((30, 80)) < 0.2
    days = np.where(start, 60 + rng.exponential(300, start.shape), rng.exponential(3, start.shape))
    assert episodes(log_of(days.cumsum(1) * 86400)) == pytest.approx(
        30 + start[:, 1:].sum(), rel=0.02
    )


def test_the_probabilities_rise_with_the_gap_through_one_half_and_add_up(shop):
    found = Sessionizer().fit(shop)
    rows = found.transform(shop).sort_values(["user", "time"])
    rows = rows.assign(gap=rows.groupby("user")["time"].diff()).dropna().sort_values("gap")
    assert rows["start_probability"].is_monotonic_increasing
    assert ((rows["start_probability"] > 0.5) == (rows["gap"] > found.cutoff_)).all()
    assert rows["start_probability"].sum() == pytest.approx(
        (rows["gap"] > found.cutoff_).sum(), rel=0.07
    )
