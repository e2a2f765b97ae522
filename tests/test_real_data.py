"""The real data sets, where they are at hand."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxclem
from experiments import difference
from experiments.episodes import logs, scores, simulated

pytestmark = pytest.mark.slow


@pytest.fixture
def table(command, shared):
    def fit(name, *flags):
        code, out, err = command("fit", shared / name, *flags, "--format", "csv")
        assert code == 0, err
        return pd.read_csv(io.StringIO(out))

    return fit


def test_trump_by_month(table):
    fits = table(
        "trump_2013_2017.csv", "--tz", "America/New_York", "--period", "month", "--window", 7
    )
    assert len(fits) == 60 and fits["status"].eq("converged").all()
    medians = [
        part[["alpha", "episode_size"]].median()
        for part in (fits[fits["period"] < "2015-06"], fits[fits["period"] >= "2017"])
    ]
    np.testing.assert_allclose(medians, [[0.64, 2.6], [0.94, 1.55]], rtol=0.05)


def test_congress_in_october(table):
    fits = table("congress_2020.csv", "--start", "2020-10-01", "--end", "2020-10-31")
    fitted = fits[fits["n_events"] >= 30]
    assert (len(fits), len(fitted), fitted["n_events"].sum()) == (1062, 728, 90_719)
    assert (
        np.isfinite(fitted["log_likelihood"]).all()
        and fits.drop(fitted.index)["note"].str.contains("too few events").all()
    )
    for name in [column.removeprefix("se_") for column in fits if column.startswith("se_")]:
        errors, flags = fitted[f"se_{name}"], fitted["flags"].fillna("")
        explained = (
            flags.str.contains(f"{name}:") if name in jaxclem.Model().layout.names else flags != ""
        )
        assert ((np.isfinite(errors) & (errors > 0)) | (errors.isna() & explained)).all(), name


def test_college_messages_have_one_kind(table):
    fitted = table("collegemsg.csv").query("n_events >= 30")
    assert (
        fitted["status"].eq("converged").all()
        and fitted["alpha"].eq(1).all()
        and fitted["rho0"].isna().all()
    )


def test_trades_with_ties(table):
    row = table(
        "trades_binance_2020.csv", "--hazard", "constant", "--start", "first", "--end", "last"
    ).iloc[0]
    assert (row["status"], row["n_events"], row["n_ties"]) == ("converged", 9999, 4351)
    assert np.isfinite(row[["log_likelihood", "rho1", "se_alpha"]].astype(float)).all()


def test_the_papers_model_finds_the_bursts_that_it_would_if_started_at_the_marked_ones(shared):
    log = logs.load(shared / "episodes", "retina")
    events = log[["user", "time"]]
    options = {"model": jaxclem.Model(hazard="constant"), "start": "first", "end": "last"}
    marked = jaxclem.fit_many(events.assign(pinned=log["starts"]), **options)
    unaided, started = (
        jaxclem.fit_many(events, initial=initial, **options).labels()["episode"]
        for initial in (None, marked)
    )
    pd.testing.assert_series_equal(unaided, started)
    assert logs.f1(log, unaided.diff() != 0) >= 0.85


@pytest.fixture(scope="module")
def recorded(shared):
    return {name: logs.load(shared / "episodes", name) for name in logs.NAMES}


def claimed(row):
    """The figures in a row of the tables of docs/episodes.md, found by its first cell."""
    text = (Path(__file__).parents[1] / "docs" / "episodes.md").read_text().replace("*", "")
    cells = next(line for line in text.splitlines() if line.startswith(f"| {row} |")).split("|")
    return [float(cell) for cell in cells[2:-1]]


@pytest.mark.filterwarnings("ignore::jaxclem.JaxclemWarning")
def test_label_scores_what_the_manual_claims_from_times_alone(recorded):
    table = pd.DataFrame({name: scores.from_times(log) for name, log in recorded.items()}).T
    table["given"] = table.filter(like="given").mean(axis=1)
    table.loc["Mean"] = table.mean()
    shown = ["unaided", "given", "30 minutes", "an hour", "Otsu", "cut at 1", "clarity"]
    for name, row in table.iterrows():
        np.testing.assert_allclose(row[shown], claimed(name), atol=0.006, err_msg=name)
    assert table.loc["Mean", "unaided"] >= 0.73
    assert table.loc["Mean", "given"] >= 0.75
    assert (table["30 minutes"] - table["unaided"])[list(logs.PEOPLE)].max() <= 0.10


@pytest.mark.filterwarnings("ignore::jaxclem.JaxclemWarning")
def test_teaching_scores_what_the_manual_claims(recorded):
    means = pd.DataFrame(map(scores.taught, recorded.values())).mean()
    for row, name in (("Half of them", "half"), ("100", "100"), ("30", "30")):
        np.testing.assert_allclose(means[[name, f"cut, {name}"]], claimed(row), atol=0.005)


def test_the_constants_matter_as_little_as_the_manual_claims(recorded):
    table = scores.constants(recorded.values())
    np.testing.assert_allclose(table.loc["all, left out"], claimed("Each log left out"), atol=0.005)
    np.testing.assert_allclose(table.loc["horizon = inf"], claimed("No horizon"), atol=0.005)


@pytest.mark.filterwarnings("ignore::jaxclem.JaxclemWarning")
def test_simulated_logs_give_what_the_manual_claims():
    assert (np.abs(simulated.visit_counts() - 1) <= 0.05).sum() >= 98
    assert simulated.false_levels(users=1, events=30) <= 0.01


@pytest.mark.filterwarnings("ignore::jaxclem.JaxclemWarning")
@pytest.mark.parametrize(
    "name, options, episodes",
    [
        ("app_batches.csv", {}, 38),
        ("window_switches.json", {}, 9),
        ("heartbeats.csv", {}, 24),
        ("echo_receivers.csv", {}, 15),
        ("one_sitting.csv", {}, 1),
        ("tonic.csv", {}, 1),
        ("exact30.csv", {"cutoff": "30min"}, 1),
        ("exact_timeout.csv", {"timeout": "30min"}, 55),
        ("teach_crash.csv", {"episode": "visit", "evidence": "ref"}, 49),
    ],
)
def test_logs_that_once_misled(name, options, episodes, shared):
    found = jaxclem.label(shared.parent / "inputs" / "scale" / name, **options)
    assert found["episode_id"].nunique() == episodes


@pytest.mark.parametrize("model", difference.MODELS)
def test_halves_of_one_account_do_not_differ(model, shared):
    logs, days = difference.dealt(shared / "congress_2020.csv", np.random.default_rng(1))
    pairs, *_ = difference.pairs_of(
        [log[log["user"] < "u0300"] for log in logs], days, difference.MODELS[model]
    )
    assert np.nanmean([difference.is_rejected(*pair) for pair in pairs]) <= 0.08
