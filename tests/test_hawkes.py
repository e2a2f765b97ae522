import numpy as np
import pandas as pd
import pytest
from oracles import BUMP, hawkes_log_likelihood
from samples import PARAMS, SECOND
from scipy import stats
from scipy.interpolate import BSpline

import jaxclem
from experiments.misspecification import BRANCHING, TIME_SCALES, simulate_hawkes
from jaxclem.prediction.hawkes import rescaled_waits

SCALES = np.array([1, 10, 60, 600, 3600, 21600]) * SECOND


@pytest.fixture(scope="module")
def hawkes_events():
    return simulate_hawkes(1500, np.random.default_rng(0))


@pytest.mark.parametrize("variant", ["strong", "daily", "poisson"])
def test_the_likelihood_equals_a_direct_double_sum(hawkes_events, variant):
    times, kinds = hawkes_events
    fit = jaxclem.fit_hawkes(times, kinds, variant=variant)
    weights, own = fit.params, times < 1.5
    knots = weights["baseline"].shape[1]

    def baseline(time):
        return weights["baseline"] @ np.nan_to_num(
            BUMP((time * knots - np.arange(knots) + knots / 2) % knots - knots / 2)
        )

    def kernel(ages):
        if variant == "daily":
            splines = BSpline([0] * 4 + [0.01, 0.02] + [0.03] * 4, np.eye(6), 3, extrapolate=False)
            return weights["kernel"] @ np.nan_to_num(splines(ages)).T
        scales = SCALES[: weights["kernel"].shape[-1], None]
        return weights["kernel"] @ (np.exp(-ages / scales) / scales)

    lags = np.r_[np.geomspace(SECOND, 0.005, 8), 0.01, 0.02, 0.03]
    breaks = np.r_[np.arange(2 * knots) / knots, (times[own, None] + lags).ravel()]
    expected = hawkes_log_likelihood(baseline, kernel, times[own], kinds[own], 1.5, breaks)
    assert fit.score(times[own], kinds[own], start=0, end=1.5) == pytest.approx(
        expected, abs=1e-2 if variant == "daily" else 1e-6
    )


def test_fits_recover_the_papers_hawkes_process(hawkes_events):
    hours = np.array([2.0, 6, 10, 14, 22])
    for fit in (
        jaxclem.fit_hawkes(*hawkes_events, time_scales=TIME_SCALES),
        jaxclem.fit_hawkes(*hawkes_events),
    ):
        np.testing.assert_allclose(fit.branching, BRANCHING, atol=0.04)
        np.testing.assert_allclose(
            fit.baseline(hours), np.tile(4 + 4 * np.sin(hours * np.pi / 12), (2, 1)), atol=0.8
        )
        assert fit.residual_checks().ks_p_value > 0.01
    # The paper's kernels stop at 0.03 days, so they can see only the start of each decay.
    start = jaxclem.fit_hawkes(*hawkes_events, variant="daily").branching
    np.testing.assert_allclose(start, [[0.1 * 0.451, 0], [0.033 * 0.593, 0.2 * 0.259]], atol=0.015)


@pytest.mark.parametrize("variant", ["strong", "daily", "stationary"])
def test_simulations_have_the_models_own_residuals(events, variant):
    fit = jaxclem.fit_hawkes(events.time, events.kind, variant=variant)
    copies = fit._replicas(12, np.random.default_rng(0))
    waits = [rescaled_waits(fit._rival, fit._weights, copies.take(at))[:-1] for at in range(12)]
    assert stats.kstest(np.concatenate(waits), "expon").pvalue > 0.01
    assert fit.simulate(seed=0, n_users=2)["user"].nunique() == 2
    assert 0 < fit.goodness_of_fit(simulations=19).p_value <= 1


@pytest.mark.slow
def test_compare_prefers_the_true_model(hawkes_events):
    models = ["paper", "hawkes", "poisson"]
    own = jaxclem.simulate({**PARAMS, "mu1": 3.0}, end=200, n_users=2, seed=0)
    assert jaxclem.compare(own, models=models).table["model"].tolist() == models
    other = pd.DataFrame(dict(zip(["time", "kind"], hawkes_events, strict=True)))
    assert jaxclem.compare(other, models=models).table["model"][0] == "hawkes"


@pytest.mark.slow
def test_compare_scores_are_conditional_likelihoods_per_event(events):
    found = jaxclem.compare(events, models=["paper", "poisson"], period=20).scores.iloc[0]
    early, late = events[events.time < 20], events[events.time >= 20]
    poisson = jaxclem.fit_hawkes(early.time, early.kind, variant="poisson")
    assert found["poisson"] == pytest.approx(
        poisson.score(late.time, late.kind, start=20, end=40) / len(late), abs=1e-6
    )
    fit = jaxclem.fit(early.time, early.kind, model=jaxclem.Model(priors=True))
    whole, past = (fit.score(part.time, part.kind, unfinished=True) for part in (events, early))
    assert found["paper"] == pytest.approx((whole - past) / len(late), abs=1e-6)


def test_the_strong_rival_knows_the_weekdays():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 140, 4000))
    events = pd.DataFrame({"time": times[(times % 7 < 5) | (rng.random(4000) < 0.2)]})
    scores = jaxclem.compare(events, models=["hawkes", "poisson"]).scores.iloc[0]
    share = 0.4 / 5.4  # of the events, at weekends
    gain = (1 - share) * np.log(7 / 5.4) + share * np.log(0.2 * 7 / 5.4)
    assert scores["hawkes"] - scores["poisson"] == pytest.approx(gain, abs=0.03)
