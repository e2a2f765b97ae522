"""Inputs on which a fit could be wrong without a word."""

import numpy as np
import pandas as pd
import pytest
from jax.scipy import special
from oracles import Enumeration, assert_rate
from samples import PARAMS, SECOND, boundary_f1, dated_events

import jaxclem
from jaxclem import InputError, JaxclemWarning, Model

MINUTE = 60 * SECOND
SHORT_LOG = {"start": "first", "end": "last"}


def bursts(seed=0):
    rng = np.random.default_rng(seed)
    first = rng.random(1500) < 1 / 9
    return np.cumsum(rng.exponential(np.where(first, 70, 0.4))) * SECOND, first


@pytest.mark.parametrize("starts", [None, 1, 12])
@pytest.mark.parametrize(
    "model",
    [
        Model(hazard="constant"),
        pytest.param(Model.flexible(hazard="constant"), marks=pytest.mark.slow),
    ],
    ids=["paper", "flexible"],
)
def test_bursts_are_not_swapped(model, starts):
    times, first = bursts()
    fit = jaxclem.fit(times, model=model, starts=starts, **SHORT_LOG)
    assert fit.converged and boundary_f1(fit.parent_probabilities() > 0.5, first) > 0.85


def test_a_swapped_start_is_overruled_and_the_row_says_so():
    times, first = bursts()
    swapped = {"mu1": 0.12, "rho1": 1 / (70 * SECOND), "beta": [-np.log(0.4 * SECOND)]}
    fit = jaxclem.fit(times, model=Model(hazard="constant"), initial=swapped, **SHORT_LOG)
    assert boundary_f1(fit.parent_probabilities() > 0.5, first) > 0.85
    assert "push against the rule" in " ".join(fit.summary().split())


def test_the_nights_are_not_offspring():
    rng = np.random.default_rng(0)
    times = np.sort(rng.integers(40, size=800) + rng.uniform(9, 17, 800) / 24)
    for model in (Model(), Model(hazard="constant")):
        parent = jaxclem.fit(times, model=model, starts=12).parent_probabilities()
        assert parent[np.diff(times, prepend=0) > 0.5].min() > 0.99


def test_bots_in_the_file_change_nobody_else():
    person = dated_events(users=1)
    hours = pd.date_range(person["time"].min().ceil("h"), person["time"].max(), freq="h")
    bots = [pd.DataFrame({"user": f"bot{n}", "time": hours, "kind": "original"}) for n in range(6)]
    few = pd.DataFrame({"user": "few", "time": hours[:3], "kind": "original"})
    together, alone = jaxclem.fit_many(pd.concat([person, *bots, few])), jaxclem.fit_many(person)
    assert together["u0001"].log_likelihood == pytest.approx(
        alone["u0001"].log_likelihood, abs=1e-9
    )
    assert [together[user].resolution for user in ("u0001", "bot0", "few")] == [
        SECOND,
        1 / 24,
        1 / 24,
    ]


@pytest.mark.parametrize(
    "grid, zone", [("15min", "UTC"), ("30min", "UTC"), ("60min", "Asia/Kolkata")]
)
def test_coarse_grids_are_found(grid, zone):
    times = dated_events(users=1)["time"].dt.tz_localize(None).dt.floor(grid).dt.tz_localize(zone)
    assert jaxclem.fit(times, tz=zone).resolution == pytest.approx(
        pd.Timedelta(grid) / pd.Timedelta("1D")
    )


@pytest.mark.parametrize(
    "gaps, shape", [("exponential", {}), ("lognormal", {"sigma1": 1.2, "sigma0": 0.8})]
)
def test_censored_gaps_equal_enumeration(gaps, shape):
    model, params = (
        Model(gaps=gaps, censored=True),
        {**PARAMS, "rho1": 2000.0, "rho0": 500.0, **shape},
    )
    times, kinds = 0.4 + np.array([0, 0, 1, 3, 3, 9, 200, 201]) * MINUTE, [1, 1, 0, 1, 0, 0, 1, 1]
    total, parents = Enumeration(model, params, times, kinds, 0, 1, floor=MINUTE / 3).solve()
    options = {"model": model, "resolution": MINUTE}
    assert jaxclem.log_likelihood(params, times, kinds, **options) == pytest.approx(total, abs=2e-3)
    np.testing.assert_allclose(
        jaxclem.parent_probabilities(params, times, kinds, **options), parents, atol=5e-4
    )


@pytest.mark.slow
def test_gaps_shorter_than_the_tick_are_covered_or_flagged():
    truth = {"mu1": 2.0, "rho1": 1 / (29 * SECOND), "beta": PARAMS["beta"]}
    events = jaxclem.simulate(truth, end=30, n_users=1000, seed=0, resolution=MINUTE)
    limits = jaxclem.fit_many(events, model=Model(censored=True)).conf_int()
    assert_rate(
        (limits["lower_rho1"] < truth["rho1"]) & (truth["rho1"] < limits["upper_rho1"]), 0.95
    )
    floored = jaxclem.fit_many(events).table
    assert (
        floored["flags"].str.contains("rho1: unresolved").all() and floored["se_rho1"].isna().all()
    )
    assert floored["note"].str.contains("every 1 minute").all()


def test_a_cohorts_fit_keeps_the_order_of_the_input(tmp_path):
    events = dated_events()[::-1]
    jaxclem.fit_many(events).save(tmp_path / "saved")
    own = events[events["user"] == "u0002"]
    alone = jaxclem.fit(
        own["time"], own["kind"], start="2021-02-03", end="2021-02-23"
    ).parent_probabilities()
    np.testing.assert_allclose(
        jaxclem.load(tmp_path / "saved")["u0002"].parent_probabilities(), alone, atol=1e-6
    )


@pytest.mark.parametrize("fit", [jaxclem.fit, jaxclem.fit_hawkes])
def test_kinds_beside_a_frame_are_used(fit, events):
    assert (
        fit(events[["time"]], events.kind).log_likelihood
        == fit(events.time, events.kind).log_likelihood
    )


def test_whole_numbers_are_not_taken_for_times_in_silence():
    with pytest.warns(JaxclemWarning, match="no time of day"):
        jaxclem.fit(np.arange(40) * 3)
    with pytest.raises(InputError, match="indexed by time"):
        jaxclem.fit(pd.Series([0, 1] * 20, pd.date_range("2021", periods=40, freq="7h")))


def test_a_late_joiner_is_pointed_to_their_own_start(events):
    both = pd.concat([events.assign(user="late", time=events.time + 1000), events])
    with pytest.warns(JaxclemWarning, match='start="first"'):
        table = jaxclem.fit_many(both, end=1040).table.set_index("user")
    assert (
        'start="first"' in table.loc["late", "note"] and 'end="last"' in table.loc["u0001", "note"]
    )


def test_a_forecast_from_no_events_is_not_capped(fitted):
    mean = fitted.filter([], [], start=0, end=1).forecast(600, simulations=50)["mean"][0]
    assert mean == pytest.approx(600 * fitted.n_events / 40, rel=0.1)


def test_the_next_event_does_not_depend_on_the_spans_length(fitted):
    times = 0.5 + np.arange(3) * SECOND
    short, long = (
        fitted.filter(times, [1] * 3, start=start, end=0.5001).next_event()
        for start in (0.4999, -20)
    )
    levels = [0.1, 0.5, 0.99]
    np.testing.assert_allclose(short.quantile(levels), long.quantile(levels))
    assert np.isfinite(short.quantile(levels)).all()


def test_updates_are_merged_as_the_fit_was(events):
    fit = jaxclem.fit(events.time, events.kind, merge_within="10min")
    stepwise = fit.filter(events.time[:5], events.kind[:5], start=0, end=events.time[5])
    for time, kind in events[["time", "kind"]][5:60].to_numpy():
        stepwise = stepwise.update(time, int(kind))
    at_once = fit.filter(events.time[:60], events.kind[:60], start=0, end=events.time[60])
    np.testing.assert_allclose(stepwise.residuals(), at_once.residuals(), atol=1e-9)


def test_drift_fits_nothing_in_a_dormant_year(events):
    times, kinds = np.r_[events.time, events.time + 400], np.tile(events.kind, 2)
    table = jaxclem.fit_drift(times, kinds, bandwidth=5, every=40).table
    dormant = table[table["n_events"] == 0]
    assert (
        len(dormant) > 5 and dormant["status"].eq("no_events").all() and dormant["mu1"].isna().all()
    )
    assert table["status"].iloc[[0, -1]].eq("converged").all()


@pytest.mark.slow
def test_a_fit_that_feeds_on_itself_says_so():
    times = np.sort(np.log1p(np.random.default_rng(0).random(900) * np.expm1(5)) * 12)
    with pytest.warns(JaxclemWarning, match="feeds on itself"):
        jaxclem.fit(times, model=Model.flexible()).simulate(seed=0, n_users=20)


@pytest.mark.slow
def test_an_hourly_bot_gets_a_true_status():
    table = jaxclem.fit_many(
        pd.DataFrame({"time": np.arange(24, 24 * 30) / 24}), model=Model.flexible()
    ).table
    assert table["status"][0] == "converged" and "no evidence of episodes" in table["note"][0]


def test_the_warning_of_threads_follows_the_length():
    long = jaxclem.simulate(
        {"mu1": 30.0, "rho1": 1 / (50 * SECOND), "beta": PARAMS["beta"]}, end=10, seed=0
    )
    assert "seconds long" not in " ".join(jaxclem.fit(long.time).summary().split())


def test_a_law_without_second_derivatives_is_refused_when_the_model_is_made():
    import jax.numpy as jnp

    class Gamma(jaxclem.GapLaw, name="gamma"):
        shapes = {"shape": 1.0}

        def log_survival(self, x, shape):
            return jnp.log(special.gammaincc(shape, x))

    with pytest.raises(InputError, match="gammaincc"):
        Model(gaps="gamma")
