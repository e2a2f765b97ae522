import jax
import numpy as np
import pandas as pd
import pytest
from oracles import assert_mean, assert_rate, daily_hazard, finite_differences
from samples import EPISODE, PARAMS
from scipy import optimize

import jaxclem
from jaxclem import JaxclemWarning, Model
from jaxclem.model.moments import episode_moments

LAYOUT = Model().layout


@pytest.fixture(scope="module")
def crowd():
    return jaxclem.simulate(PARAMS, end=30, n_users=400, seed=0)


@pytest.fixture(scope="module")
def cohort(crowd):
    return jaxclem.fit_many(crowd, start=0, end=30)


def test_default_intervals_cover(cohort, x64):
    limits, table = cohort.conf_int(), cohort.table
    covered = [
        (limits[f"lower_{n}"] <= PARAMS[n]) & (PARAMS[n] <= limits[f"upper_{n}"]) for n in EPISODE
    ]
    for hits in (*covered, np.ravel(covered)):
        assert_rate(hits, 0.95)
    for name in ("episodes_per_day", *episode_moments(Model(), PARAMS)):
        assert table[f"se_{name}"].mean() == pytest.approx(table[name].std(), rel=0.15)


def test_the_test_of_difference_keeps_its_level_and_has_power(cohort):
    fits = [cohort[user] for user in cohort]
    pairs = zip(fits[::2], fits[1::2], strict=True)
    assert_rate([a.test_difference(b).p_value < 0.05 for a, b in pairs], 0.05)
    other = jaxclem.simulate({**PARAMS, "alpha": 0.15}, end=30, seed=1)
    found = fits[0].test_difference(jaxclem.fit(other.time, other.kind), "all")
    assert found.p_value < 1e-4 and found.table["p_value"].idxmin() == "alpha"


def test_the_test_of_difference_is_the_same_both_ways_round(cohort):
    there, back = (
        cohort[a].test_difference(cohort[b]) for a, b in (("u0001", "u0002"), ("u0002", "u0001"))
    )
    assert there.p_value == back.p_value
    np.testing.assert_allclose(there.table["z"], -back.table["z"])
    clear = there.table[there.table["z"].abs() > 0.7]
    assert (np.sign(clear["z"]) == np.sign(clear["second"] - clear["first"])).all()


@pytest.mark.slow
def test_days_that_differ_from_one_another_make_no_difference():
    """Each day has a pace of its own, so the estimates vary more than the model says."""
    rng, days = np.random.default_rng(0), []
    for pace in np.geomspace(30, 30_000, 6):
        own = jaxclem.simulate({**PARAMS, "rho1": pace, "rho0": pace}, end=1, n_users=400, seed=rng)
        days += [day for _, day in own.groupby("user")]
    dealt = [
        days[at].assign(user=n // 15, time=lambda own, n=n: own["time"] + n % 15)
        for n, at in enumerate(rng.permutation(len(days))[:1800])
    ]
    cohort = jaxclem.fit_many(pd.concat(dealt).drop(columns="parent"), start=0, end=15)
    fits = [cohort[user] for user in cohort]
    pairs = zip(fits[::2], fits[1::2], strict=False)
    assert_rate([a.test_difference(b).p_value < 0.05 for a, b in pairs], 0.05)


def test_hessian_and_window_sandwich_equal_their_definitions(events, x64):
    fit = jaxclem.fit(events.time, events.kind, window=2, penalty=0)
    point = LAYOUT.vector(fit.params)

    def between(start, end):
        own = events[(events.time >= start) & (events.time < end)]
        return lambda v: jaxclem.log_likelihood(
            LAYOUT.named(v), own.time, own.kind, start=start, end=end, window=2
        )

    bread = np.linalg.inv(-jax.jit(jax.hessian(between(0, 40)))(point))
    np.testing.assert_allclose(fit.covariance("hessian"), bread, rtol=2e-3, atol=1e-6)
    scores = np.array(
        [finite_differences(between(start, start + 2), point) for start in range(0, 40, 2)]
    )
    np.testing.assert_allclose(
        fit.covariance("windows"), bread @ scores.T @ scores @ bread, rtol=5e-3, atol=1e-5
    )


@pytest.mark.parametrize("method", ["simulation", "bootstrap", "hessian"])
def test_methods_agree_when_the_model_is_right(fitted, method):
    ratio = np.sqrt(np.diag(fitted.covariance(method)) / np.diag(fitted.covariance()))
    assert np.all((ratio[:6] > 0.6) & (ratio[:6] < 1.4))


def test_too_few_windows_are_reported(events, fitted):
    with pytest.warns(JaxclemWarning, match="1 sub-window"):
        assert fitted.covariance("windows").isna().all().all()
    weekly = jaxclem.fit(events.time, events.kind, window=7)
    with pytest.warns(JaxclemWarning, match="6 sub-window"):
        weekly.covariance("windows")
    assert weekly.std_errors["alpha"] == pytest.approx(fitted.std_errors["alpha"], rel=0.1)


def test_a_boundary_estimate_gets_a_profile_interval():
    own = jaxclem.simulate({**PARAMS, "mu0": 0.0, "rho0": 3000.0}, end=30, seed=3)
    fit = jaxclem.fit(own.time, own.kind, penalty=0)
    limits = fit.conf_int()
    assert fit.flags == {"mu0": "boundary"} and limits.loc["mu0", "lower"] == 0
    assert (
        limits.loc["alpha"].between(0, 1).all()
        and fit.covariance().drop(index="mu0", columns="mu0").notna().all().all()
    )

    def loss(change):
        params = {
            **LAYOUT.named(
                LAYOUT.vector(fit.params) + change * np.nan_to_num(LAYOUT.vector(fit.std_errors))
            ),
            "mu0": limits.loc["mu0", "upper"],
        }
        return fit.log_likelihood - jaxclem.log_likelihood(params, own.time, own.kind)

    assert optimize.minimize(
        loss, np.zeros(13), method="L-BFGS-B", bounds=[(-3, 3)] * 13, tol=1e-4
    ).fun == pytest.approx(1.92, abs=0.03)


def test_the_hazards_band_covers(cohort):
    bands = pd.concat(cohort[user].hazard([9.0, 14.4]) for user in cohort)
    for hour, band in bands.groupby("hour"):
        true = daily_hazard(Model(), PARAMS["beta"], hour / 24)
        assert_rate((band["lower"] < true) & (true < band["upper"]), 0.95)


def test_information_criteria_count_the_parameters_that_wilks_theorem_sees(crowd, cohort):
    gains = []
    for user, own in list(crowd.groupby("user"))[:100]:
        fit = cohort[user]
        true = jaxclem.log_likelihood(PARAMS, own.time, own.kind, start=0, end=30)
        gains.append(2 * (fit.log_likelihood - true))
    count = fit.aic / 2 + fit.log_likelihood
    assert_mean(gains, count)
    assert fit.bic - fit.aic == pytest.approx(count * (np.log(len(own)) - 2))


@pytest.mark.slow
def test_automatic_choices_find_the_true_knots():
    own = jaxclem.simulate(
        {**PARAMS, "beta": [0, 2.5, 0, 2.5, 0.0]}, model=Model(knots=5), end=100, seed=0
    )
    fit = jaxclem.fit(own.time, model=Model(knots="auto", counts="geometric"), window="auto")
    assert (fit.model.knots, fit.window) == (5, 5.0)
