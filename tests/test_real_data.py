"""The real data sets, where they are at hand."""

import io

import numpy as np
import pandas as pd
import pytest
from oracles import two_means_cut
from scipy import stats

import jaxclem
from experiments.episodes import logs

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


def f1_of_two_means(log):
    """Of the usual threshold between two clusters of log gaps."""
    return logs.f1(log, log["gap"] > np.exp(two_means_cut(np.log(log["gap"][log["gap"] > 0]))))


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


@pytest.mark.filterwarnings("ignore::jaxclem.JaxclemWarning")
def test_label_beats_a_threshold_and_the_cutoffs_that_it_is_given(shared):
    unaided, given = [], []
    for log in (logs.load(shared / "episodes", name) for name in logs.NAMES):

        def score(log=log, **options):
            ids = jaxclem.label(log[["user", "time"]], **options)["episode_id"]
            return logs.f1(log, ids != ids.shift())

        unaided.append(score() - f1_of_two_means(log))
        for seconds in logs.best_cut(log) * np.array([1 / 3, 1, 3]):
            given.append(score(cutoff=seconds / 86400) - logs.f1(log, log["gap"] > seconds))
    assert np.mean(unaided) > 0 and min(given) > -0.15
    assert stats.wilcoxon(given, alternative="greater").pvalue < 0.01
