"""Populations, covariates and newcomers."""

import zlib

import numpy as np
import pandas as pd
import pytest
from samples import EPISODE, PARAMS

import jaxclem
from experiments.pooling import CENTRE, DAYS, EFFECT, SPREAD, simulated
from jaxclem import InputError, JaxclemWarning, Model
from jaxclem.estimation import empirical_bayes
from jaxclem.estimation.population import PopulationFit

SPAN = {"start": 0, "end": DAYS}


@pytest.fixture(scope="module")
def crowd():
    return simulated(400, 0)


@pytest.fixture(scope="module")
def pooled(crowd):
    return jaxclem.fit_many(crowd[0], covariates=crowd[1], **SPAN)


def test_pooling_cuts_the_error_and_its_intervals_cover(crowd, pooled):
    events, _, truth = crowd
    alone = jaxclem.fit_many(events, min_events=2, **SPAN).table.set_index("user")[EPISODE]
    table, limits = pooled.table.set_index("user"), pooled.conf_int().set_index("user")
    squares = [
        (np.log(own.clip(1e-2) / truth) ** 2)[alone.notna()].mean()
        for own in (table[EPISODE], alone)
    ]
    assert (np.sqrt(squares[0] / squares[1]) < 0.7).all()
    covered = [
        truth[n][table.index].between(limits[f"lower_{n}"], limits[f"upper_{n}"]).mean()
        for n in EPISODE
    ]
    assert min(covered) > 0.9 and 0.92 < np.mean(covered) < 0.98
    assert table["status"].eq("converged").all() and table.filter(like="se_").notna().all().all()


def test_the_population_and_its_effects_are_recovered(pooled):
    population = pooled.population
    table, effects = (
        population.table.loc[EPISODE],
        population.effects.set_index(["covariate", "parameter"]),
    )
    assert (
        population.converged and (abs(table["centre"] - CENTRE[:6]) < 4 * table["se_centre"]).all()
    )
    np.testing.assert_allclose(table["spread"], SPREAD, atol=0.15)
    np.testing.assert_allclose(effects.loc["x"].loc[["mu1", "rho1"], "estimate"], EFFECT, atol=0.1)
    assert effects.loc[("x", "episode_size"), "lower"] > 0
    assert (abs(effects.loc["z=b", "estimate"]) < 3.5 * effects.loc["z=b", "std_error"]).all()


def test_covariates_may_be_missing_useless_or_of_nobody(crowd):
    events, people, _ = crowd
    untidy = people.assign(x=people["x"].mask(people.index % 5 == 0) * 100, same=1)[:-20]
    with pytest.warns(JaxclemWarning, match="'same' does not vary"):
        effects = jaxclem.fit_many(events, covariates=untidy, **SPAN).population.effects
    slopes = effects[effects["parameter"] == "rho1"].set_index("covariate")["estimate"]
    assert list(slopes.index) == ["x", "x missing", "z=b", "z missing"]
    assert slopes["x"] == pytest.approx(EFFECT / 100, rel=0.3)
    with pytest.raises(InputError, match="No covariates match"):
        jaxclem.fit_many(events, covariates=people.assign(user=people["user"] + "?"))
    with pytest.raises(InputError, match="pool=True"):
        jaxclem.fit_many(events, covariates=people, pool=False)


@pytest.mark.slow
def test_rescaling_time_rescales_the_result(crowd):
    few, model = crowd[0].query("user < 'u0040'"), Model(hazard="constant", priors=True)
    slow, fast = (
        jaxclem.fit_many(
            few.assign(time=few["time"] / k), model=model, pool=True, start=0, end=DAYS / k
        ).table
        for k in (1, 1000)
    )
    np.testing.assert_allclose(
        fast[["rho1", "episodes_per_day"]], 1000 * slow[["rho1", "episodes_per_day"]], rtol=1e-3
    )
    np.testing.assert_allclose(fast["mu1"], slow["mu1"], rtol=1e-3)


def test_five_users_and_a_single_event_are_enough(crowd):
    lone = pd.DataFrame({"user": ["lone"], "time": [3.5], "kind": [1]})
    events = pd.concat([crowd[0].query("user < 'u0005'"), lone])
    cohort = jaxclem.fit_many(events, pool=True, **SPAN)
    assert cohort.population.converged and cohort.table["status"].eq("converged").all()
    assert np.isfinite(cohort["lone"].conf_int()).all().all()
    assert (
        jaxclem.fit_many(events, pool=True, min_events=2, **SPAN)["lone"].status == "too_few_events"
    )


@pytest.mark.slow
def test_a_users_periods_do_not_count_as_so_many_users(crowd):
    events, people, _ = crowd
    again = pd.concat(events.assign(time=events["time"] + DAYS * k) for k in range(3))
    errors = [
        jaxclem.fit_many(own, covariates=people, period=DAYS, start=0).population.effects[
            "std_error"
        ]
        for own in (events, again)
    ]
    assert np.median(errors[1] / errors[0]) > 0.85


def test_a_saved_population_serves_newcomers(crowd, pooled, tmp_path):
    events, people, _ = crowd
    pooled.population.save(tmp_path / "population")
    pooled.save(tmp_path / "cohort")
    population, own = jaxclem.load(tmp_path / "population"), events.query("user == 'u0007'")
    pd.testing.assert_frame_equal(population.effects, pooled.population.effects)
    pd.testing.assert_frame_equal(
        jaxclem.load(tmp_path / "cohort")["u0007"].conf_int(), pooled["u0007"].conf_int()
    )
    newcomer = jaxclem.fit(
        own.time, own.kind, population=population, covariates=people.iloc[6].drop("user"), **SPAN
    )
    batch = jaxclem.fit_many(own, population=population, covariates=people, **SPAN)["u0007"]
    for fit in (newcomer, batch):
        assert fit.params["rho1"] == pytest.approx(pooled["u0007"].params["rho1"], rel=1e-3)
    first = jaxclem.fit([0.5], [1], population=population)
    assert first.params["rho1"] == pytest.approx(population.table.loc["rho1", "typical"], rel=0.2)
    with pytest.raises(InputError, match="Leave model out"):
        jaxclem.fit(own.time, own.kind, population=population, model=Model.flexible())


@pytest.mark.parametrize("pool", [False, True])
def test_fixed_parameters_stay(crowd, pool, tmp_path):
    few = crowd[0].query("user < 'u0030'")
    jaxclem.fit_many(few, fixed={"gamma": 0, "rho0": 99.0}, pool=pool, min_events=20, **SPAN).save(
        tmp_path / "saved"
    )
    table = jaxclem.load(tmp_path / "saved").table.dropna(subset="log_likelihood")
    assert (
        table["gamma"].eq(0).all()
        and table["se_gamma"].isna().all()
        and table["status"].eq("converged").all()
    )
    assert (
        table["rho0"].to_numpy() == pytest.approx(99)
        and table["flags"].str.contains("gamma: fixed").all()
    )


def test_a_warm_start_is_short_and_can_leave_a_boundary(events, fitted):
    warm = jaxclem.fit(events.time, events.kind, initial=fitted)
    cold = jaxclem.fit(events.time, events.kind, initial={**PARAMS, "gamma": 0.0})
    assert len(warm.trace) < 3 and cold.log_likelihood == pytest.approx(
        fitted.log_likelihood, abs=1e-5
    )
    with pytest.raises(InputError, match="'rho'"):
        jaxclem.fit(events.time, events.kind, fixed={"rho": 1})


def test_a_cohort_scores_and_forecasts_as_its_fits_do(crowd):
    events = crowd[0].query("user < 'u0006'")
    cohort = jaxclem.fit_many(events, pool=True, start=0, end=12)
    later = events.query("time >= 12 and user != 'u0001'")
    scores, own = cohort.score(later, start=12, end=DAYS), later.query("user == 'u0003'")
    assert np.isnan(scores[0])
    assert scores[2] == pytest.approx(cohort["u0003"].score(own.time, own.kind, start=12, end=DAYS))
    forecast = cohort.forecast(["6h", 7]).query("user == 'u0003'").drop(columns=["user", "period"])
    seed = [0, zlib.crc32(repr(("u0003", None)).encode())]  # each row has its own random numbers
    alone = cohort["u0003"].filter().forecast(["6h", 7], simulations=500, seed=seed)
    pd.testing.assert_frame_equal(forecast.reset_index(drop=True), alone.assign(now=12.0))


@pytest.mark.slow
def test_pooling_predicts_better(crowd):
    scores = [
        jaxclem.compare(crowd[0], models="paper", min_events=5, pool=pool).table["mean"][0]
        for pool in (False, True)
    ]
    assert scores[1] > scores[0] + 0.02


def test_a_pooled_run_resumes_from_its_last_round(crowd, tmp_path, monkeypatch):
    from jaxclem.fitting import pooling as rounds

    few, calls, real = crowd[0].query("user < 'u0100'"), [], rounds.approximate

    def counted(*arguments, **options):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    whole = jaxclem.fit_many(few, pool=True)
    monkeypatch.setattr(rounds, "approximate", counted)
    with pytest.raises(KeyboardInterrupt):
        jaxclem.fit_many(few, pool=True, out=tmp_path)
    resumed = jaxclem.fit_many(few, pool=True, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.table, whole.table)
    assert len(calls) == whole.population.rounds + 2


def test_users_who_pull_without_end_leave_the_population_finite():
    """As timers do, whose likelihood rises for as long as the daily rhythm sharpens."""
    layout, users, rng = jaxclem.Model(pooled=True).layout, 100, np.random.default_rng(0)
    free = layout.centre + rng.normal(size=(users, 1)) * rng.normal(size=layout.size)
    flat = np.zeros((users, layout.size, layout.size))
    found = empirical_bayes.Quadratics(
        free, 10 * (free - layout.centre), flat, np.zeros((users, 0))
    )
    own, design = PopulationFit.around(layout, layout.centre, ()), np.ones((users, 1))
    for _ in range(40):
        own = empirical_bayes.updated(
            own, found, design, np.arange(users), layout, layout.prior(1.0), 4
        )
    correlation = own.covariance / np.outer(own.spread, own.spread)
    assert own.spread.max() < 11 and np.linalg.eigvalsh(correlation)[0] > 1e-4
