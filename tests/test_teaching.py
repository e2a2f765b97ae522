"""Finding the scale, and learning from known episodes."""

import numpy as np
import pandas as pd
import pytest
from samples import SECOND, boundary_f1, starts_of
from scipy import special

import jaxclem
from jaxclem import InputError, JaxclemWarning, Model

ROBUST = Model.robust()


def marked(users=40, events=300, seed=0):
    """Starts have longer gaps, but also a higher `signal`, and more often come from a `source`.

    `odds` are the true log odds of a start, given all three.
    """
    rng, count = np.random.default_rng(seed), users * events
    start = (rng.random(count) < 0.2) | (np.arange(count) % events == 0)
    log_gap, signal = rng.normal(4 + 1.5 * start), rng.normal(1.5 * start)
    outside = rng.random(count) < np.where(start, 0.6, 0.1)
    source = np.char.add(
        np.where(outside, "site", "page"), rng.integers(40, size=count).astype(str)
    )
    missing = rng.random(count) < 0.1
    odds = special.logit(0.2) + 1.5 * (log_gap - 4.75) + 1.5 * (signal - 0.75) * ~missing
    frame = pd.DataFrame({"user": np.repeat(range(users), events), "gap": np.exp(log_gap) * SECOND})
    return frame.assign(
        time=frame.groupby("user")["gap"].cumsum(),
        signal=np.where(missing, np.nan, signal),
        source=source,
        start=start,
        visit=np.cumsum(start),
        odds=odds + np.where(outside, np.log(6), np.log(4 / 9)),
    )


@pytest.fixture(scope="module")
def log():
    log = marked()
    return log.assign(known=log["visit"].where(log["user"] < 20))


@pytest.fixture(scope="module")
def taught(log):
    return jaxclem.fit_many(log, model=ROBUST, episode="known", evidence=["signal", "source"])


def f1_on(rows, log, starts):
    rows = rows & log["user"].duplicated()
    return boundary_f1(starts[rows], log["start"][rows])


def test_evidence_is_learnt_nearly_as_well_as_the_truth_allows(log, taught):
    labels, rest = taught.labels(), log["known"].isna()
    starts = starts_of(log.assign(episode_id=labels["episode"]))
    assert (starts == log["start"])[~rest].all()
    found = f1_on(rest, log, starts)
    assert found > f1_on(rest, log, log["odds"] > 0) - 0.02
    assert labels["parent_probability"][rest].sum() == pytest.approx(
        log["start"][rest].sum(), rel=0.1
    )
    agreement = taught.agreement()
    assert agreement.loc["model", "f1"] == pytest.approx(found, abs=0.03)
    assert agreement.loc["cutoff", "f1"] < found - 0.1
    assert list(agreement) == ["precision", "recall", "f1"]
    assert "What most marks a start" in taught.summary() and "'signal'" in taught.summary()


def test_what_is_learnt_lasts(log, taught, tmp_path, command):
    taught.save(tmp_path / "cohort")
    loaded, tomorrow = jaxclem.load(tmp_path / "cohort"), marked(seed=1).drop(columns="visit")
    pd.testing.assert_frame_equal(loaded.agreement(), taught.agreement())
    pd.testing.assert_frame_equal(loaded.episodes(), taught.episodes())
    tomorrow.loc[::50, "source"] = "never seen"
    found, everyone = jaxclem.label(tomorrow, population=loaded.population), tomorrow["user"] >= 0
    assert (
        f1_on(everyone, tomorrow, starts_of(found))
        > f1_on(everyone, tomorrow, tomorrow["odds"] > 0) - 0.02
    )
    tomorrow.to_csv(tmp_path / "new.csv", index=False)
    flags = ("--unit", "days", "--population", tmp_path / "cohort", "--output", tmp_path / "o.csv")
    assert command("label", tmp_path / "new.csv", *flags)[0] == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "o.csv")["start_probability"], found["start_probability"], atol=1e-6
    )
    with pytest.raises(InputError, match="no column 'signal'"):
        jaxclem.label(tomorrow.drop(columns="signal"), population=loaded.population)


def test_thirty_scattered_episodes_teach_and_noise_does_no_harm(log):
    rng = np.random.default_rng(0)
    known = log["visit"].isin(rng.choice(log["visit"].max(), 30, replace=False))
    noisy = log.assign(
        known=log["visit"].where(known), noise=rng.integers(500, size=len(log)).astype(str) + "x"
    )
    best = max(f1_on(~known, log, log["gap"] > cut * SECOND) for cut in np.geomspace(50, 1000, 50))
    for evidence, least in (("noise", best - 0.05), (["signal", "noise"], best + 0.05)):
        found = jaxclem.label(noisy, episode="known", evidence=evidence)
        assert f1_on(~known, log, starts_of(found)) > least


def with_tail(share, seed=0):
    """Gaps of about a second, and a `share` of about half a minute."""
    rng = np.random.default_rng(seed)
    start = rng.random(20_000) < share
    gaps = np.exp(np.where(start, rng.normal(3.4, 0.6, 20_000), rng.logistic(0, 0.3, 20_000)))
    return pd.DataFrame(
        {"user": np.arange(20_000) // 1000, "time": np.cumsum(gaps) * SECOND, "start": start}
    )


@pytest.mark.parametrize(
    "share, cutoff",
    [(0.02, None), (0.02, "3s"), (0.02, "25s"), (0.3, None), (0.3, "3s"), (0.3, "14s")],
)
def test_the_break_is_found_however_few_the_starts_and_rough_the_cutoff(share, cutoff):
    log = with_tail(share)
    best = max(boundary_f1(log["time"].diff() > cut * SECOND, log["start"]) for cut in range(3, 30))
    assert f1_on(log["user"] >= 0, log, starts_of(jaxclem.label(log, cutoff=cutoff))) > best - 0.03


def test_a_cutoff_stays_where_the_gaps_have_no_break_and_the_summary_says_so():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(
        {"user": np.arange(9000) // 900, "time": np.exp(rng.uniform(0, 9, 9000)).cumsum() * SECOND}
    )
    cohort = jaxclem.fit_many(log, model=ROBUST, cutoff="5s", start="first", end="last")
    assert cohort.cutoff.estimate == cohort.cutoff.given == pd.Timedelta("5s")
    assert "no break there" in " ".join(cohort.summary().split())


def test_habits_of_kind_do_not_move_the_scale():
    log = with_tail(0.03)
    habit = np.cumsum(np.random.default_rng(1).random(len(log)) < 0.2) % 5
    plain, with_kinds = (starts_of(jaxclem.label(own)) for own in (log, log.assign(kind=habit)))
    assert boundary_f1(plain, with_kinds) > 0.98


def test_starts_that_separate_cleanly_among_users_who_are_alike_are_learnt():
    """Each user's typical gap is then the same but for rounding."""
    gaps = np.tile([9000.0, 3, 50, 7, 11], 60)
    log = pd.DataFrame({"user": np.arange(300) // 10, "visit": np.arange(300) // 5})
    log["time"] = np.cumsum(gaps + np.arange(300) // 10 * 1e-9) * SECOND
    log["ref"] = np.where(gaps > 100, "outside", "inside")
    log["known"] = log["visit"].where(log["user"] < 20)
    found = jaxclem.label(log, episode="known", evidence="ref")
    assert starts_of(found).tolist() == (gaps > 100).tolist()


def flagged(events, seed=0):
    """One user, whose starts only a flag tells from the other events."""
    rng = np.random.default_rng(seed)
    start = (rng.random(events) < 0.15) | (np.arange(events) == 0)
    time = pd.Timestamp("2026-03-02") + pd.to_timedelta(rng.integers(1, 600, events).cumsum(), "s")
    return pd.DataFrame({"user": "ann", "time": time, "flag": start, "visit": np.cumsum(start)})


def test_known_episodes_teach_wherever_they_lie_in_a_long_history():
    log = flagged(45_000)
    log["visit"] = log["visit"].where(log["visit"] > log["visit"][43_000])
    found = jaxclem.label(log, episode="visit", evidence="flag")
    assert boundary_f1(starts_of(found), log["flag"]) == 1


@pytest.mark.parametrize(
    "taught_as, given_as",
    [
        ((True, False), ("True", "False")),
        ((True, False), (1, 0)),
        (("007", "012"), (7, 12)),
        ((7.0, 2.5), ("007", "2.50")),
    ],
)
def test_evidence_is_the_same_however_a_format_spells_it(taught_as, given_as):
    def spelled(log, words):
        return log.assign(flag=np.where(log["flag"], *words))

    rule = jaxclem.Sessionizer(episode="visit", evidence="flag").fit(
        spelled(flagged(600), taught_as)
    )
    new = flagged(300, seed=1).drop(columns="visit")
    assert starts_of(rule.transform(spelled(new, given_as))).tolist() == new["flag"].tolist()
    with pytest.warns(JaxclemWarning, match="Most values of 'flag' were not seen"):
        rule.transform(spelled(new, ("first", "later")))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"cutoff": "1min"}, "cutoff replaces"),
        ({"timeout": "1min"}, "timeout replaces"),
        ({"evidence": "gap"}, "not taught with 'gap'"),
    ],
)
def test_nothing_that_was_taught_is_dropped_in_silence(options, message, log, taught):
    with pytest.warns(JaxclemWarning, match=message):
        jaxclem.label(log, population=taught.population, **options)


def test_a_cutoff_eight_times_the_level_stands_and_the_level_is_named():
    sessionizer = jaxclem.Sessionizer(cutoff="25s").fit(with_tail(0.3))
    assert sessionizer.cutoff_ == pd.Timedelta("25s")
    assert "The gaps divide at about 3" in " ".join(sessionizer.summary().split())
