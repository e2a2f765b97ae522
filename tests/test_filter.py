import jax
import numpy as np
import pandas as pd
import pytest
from oracles import assert_rate
from samples import PARAMS, SECOND, dated_events, random_history, random_params
from scipy import stats

import jaxclem
from jaxclem import InputError, Model
from jaxclem.data.clock import Span
from jaxclem.data.histories import Histories
from jaxclem.model.values import to_free
from jaxclem.prediction.filtering import Filter


def filter_at(params, times, kinds, end, model=None):
    model = model or Model()
    history = Histories.single(
        np.asarray(times, float), np.asarray(kinds, np.int8), Span(0.0, end), 1e-12
    )
    return Filter(model, to_free(params, model)[None], history)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(Model(), id="paper"),
        pytest.param(Model.predictive(), id="predictive", marks=pytest.mark.slow),
        pytest.param(
            Model(daily=("alpha", "gamma", "mu", "gaps")), id="daily", marks=pytest.mark.slow
        ),
    ],
)
def test_the_intensity_rebuilds_the_unfinished_likelihood(model):
    rng = np.random.default_rng(0)
    params, (times, kinds) = random_params(model, rng), random_history(rng, 10)
    end = times[-1] + 0.004
    filtered, edges = filter_at(params, times, kinds, end, model), np.r_[0, times, end]
    # Gauss's rule on pieces that are short just after each event, and end at each midnight.
    cuts = (edges[:-1, None] + np.diff(edges)[:, None] * np.geomspace(1e-9, 1, 150)).ravel()
    cuts = np.unique(np.r_[edges, cuts, np.arange(0, end, 1 / 48)])
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(cuts)[:, None] / 2
    integral = (
        filtered.intensity((cuts[:-1, None] + half * (1 + nodes)).ravel())["total"]
        @ (half * weights).ravel()
    )
    at_events = filtered.intensity(times)
    rebuilt = np.log(np.where(kinds, at_events["original"], at_events["repost"])).sum() - integral
    options = {"model": model, "start": 0, "end": end}
    forward = jaxclem.log_likelihood(params, times, kinds, unfinished=True, **options)
    assert (
        rebuilt == pytest.approx(forward, abs=1e-6)
        and forward > jaxclem.log_likelihood(params, times, kinds, **options) + 0.01
    )
    with jax.enable_x64(True):
        traced = jax.jit(
            lambda p: jaxclem.log_likelihood(p, times, kinds, unfinished=True, **options)
        )(params)
    assert float(traced) == pytest.approx(forward, abs=1e-8)


@pytest.mark.slow
def test_forecasts_carry_on_the_pace_and_cannot_run_away():
    model = Model.predictive(hazard="constant")
    params = model.layout.named(model.layout.natural(model.layout.centre))
    params |= {"beta": [0.5], "pace": 2.0}
    times = np.r_[np.linspace(0.5, 10, 100), 14, 18]
    filtered = filter_at(params, times, np.ones(102), 18.5, model)
    found = filtered.forecast(wait := filtered.next_event().quantile(0.08), 0.9, simulations=4000)
    steady = filter_at(params | {"pace": 0.0}, times, np.ones(102), 18.5, model)
    assert wait > 2 * steady.next_event().quantile(0.08) and found["upper"][0] == 0
    assert found["coverage"][0] == pytest.approx(0.92, abs=0.015)
    params |= {"beta": [2.0], "excitation1": [1.0, 1.0, 1.0]}  # each event would cause twenty
    days = jaxclem.simulate(params, model=model, end=40, seed=0).time // 10
    assert days.value_counts()[3] < 1.3 * days.value_counts()[1]


def test_residuals_are_independent_unit_exponentials():
    own = jaxclem.simulate(PARAMS, end=600, seed=0)
    right = filter_at(PARAMS, own.time, own.kind, 600).residual_checks()
    assert right.ks_p_value > 0.05 and right.autocorrelation_p_value > 0.05
    assert (
        filter_at({**PARAMS, "rho1": 300.0}, own.time, own.kind, 600).residual_checks().ks_p_value
        < 1e-6
    )


def test_the_active_probability_is_calibrated_and_uses_only_the_past():
    own = jaxclem.simulate(PARAMS, end=600, seed=1)
    moments = own.time.to_numpy()[:-30] + 0.003
    chance = filter_at(PARAMS, own.time, own.kind, 600).active_probability(moments)
    active = ~own.parent.to_numpy()[np.searchsorted(own.time, moments)]
    for part in np.array_split(np.argsort(chance), 4):
        assert chance[part].mean() == pytest.approx(active[part].mean(), abs=0.04)
    past = own[own.time < moments[100]]
    assert filter_at(
        PARAMS, past.time, past.kind, moments[100]
    ).active_probability() == pytest.approx(chance[100], abs=1e-8)


@pytest.mark.slow
def test_forecasts_cover_and_the_next_event_is_calibrated():
    params = {**PARAMS, "mu1": 2.0}
    covered, claimed, errors, ranks, originals = [], [], [], [], []
    for seed, (_, own) in enumerate(
        jaxclem.simulate(params, end=5, n_users=250, seed=2).groupby("user")
    ):
        now = own.time.iloc[6] + 30 * SECOND  # just after an event, where the filter matters most
        past, future = own[own.time < now], own[own.time >= now]
        filtered = filter_at(params, past.time, past.kind, now)
        found = filtered.forecast([0.02, 0.5], simulations=256, seed=seed)
        counts = np.searchsorted(future.time, now + found["horizon"])
        covered.append((found["lower"] <= counts) & (counts <= found["upper"]))
        claimed.append(found["coverage"])
        errors.append(counts - found["mean"])
        coming = filtered.next_event()
        ranks.append(
            np.interp(future.time.iloc[0] - now, coming.table["wait"], coming.table["probability"])
        )
        originals.append(future.kind.iloc[0] - coming.original)
    assert np.mean(covered) >= 0.88 and np.mean(covered) == pytest.approx(
        np.mean(claimed), abs=0.03
    )
    assert np.all(np.abs(np.mean(errors, 0)) < 3.5 * stats.sem(errors))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01 and abs(
        np.mean(originals)
    ) < 3.5 * stats.sem(originals)


def test_updating_equals_filtering_afresh(fitted, events):
    early, late = events[events.time < 30], events[events.time >= 30]
    updated = fitted.filter(early.time, early.kind, start=0, end=30).update(
        late.time, late.kind, now=40
    )
    np.testing.assert_allclose(updated.residuals(), fitted.filter().residuals())
    assert (
        updated.update(40.2, 1).active_probability()
        > 0.3
        > updated.update(now=41).active_probability()
    )
    with pytest.raises(InputError, match="must not come before"):
        updated.update([3.0], [1])


def test_dates_work_throughout():
    own = dated_events(1)
    filtered = jaxclem.fit(own.time, own.kind).filter()
    assert filtered.now == pd.Timestamp("2021-02-23", tz="Europe/Berlin")
    later = filtered.update(["2021-02-23 10:00:00"], ["repost"])
    assert (
        later.active_probability("2021-02-23 10:01") > 0.3 and later.forecast("1h")["mean"][0] > 0.5
    )


def test_the_global_test_keeps_its_level_and_has_power():
    right = jaxclem.fit_many(
        jaxclem.simulate(PARAMS, end=20, n_users=100, seed=0, resolution=60 * SECOND)
    )
    rejected = right.goodness_of_fit(seed=0) <= 0.05
    assert_rate(rejected, 0.05)
    assert rejected.mean() <= 0.08 and "gof_p_value" in right.table
    params = {**PARAMS, "rho1": 500.0, "rho0": 500.0, "sigma1": 2.0, "sigma0": 2.0}
    wrong = jaxclem.simulate(params, model=Model(gaps="lognormal"), end=47, n_users=25, seed=0)
    assert (jaxclem.fit_many(wrong).goodness_of_fit(seed=0) <= 0.05).mean() >= 0.8


def test_the_weighted_distributions_follow_their_laws(fitted):
    found = fitted.goodness_of_fit(seed=1)
    assert found.p_value == fitted.goodness_of_fit(seed=1).p_value and list(found.envelopes) == [
        "all",
        "original",
        "repost",
    ]
    np.testing.assert_allclose(
        found.laws["F1"]["model"], stats.expon.cdf(found.laws["F1"]["gap"] * fitted.params["rho1"])
    )
    for name in ("F1", "F0", "F2"):
        assert (found.laws[name]["observed"] - found.laws[name]["model"]).abs().max() < 0.1
