import numpy as np
import pytest
from exactness import assert_exact
from samples import PARAMS, SECOND, boundary_f1, random_history, random_params

import jaxclem
from jaxclem import Model

VARIANTS = {
    "geometric": Model(counts="geometric"),
    "weibull": Model(gaps="weibull", counts="geometric"),
    "lognormal and threads": Model(gaps="lognormal", threads=True, counts="geometric"),
    "everything daily": Model(daily=("alpha", "gamma", "mu", "gaps")),
    "flexible": Model.flexible(),  # excitation, weekday, daily alpha and priors
    "predictive": Model.predictive(),  # negative binomial, Burr, pace and saturation too
}
TRUTH = {
    **{"shape1": 0.7, "shape0": 1.4, "sigma1": 0.9, "sigma0": 1.2},
    **{"wait_shape": 1.2, "wait_tail": 3.5, "pace": 0.9},
    **{"gamma_dispersion": 0.5, "mu1_dispersion": 1.5, "mu0_dispersion": 0.4},
    **{"thread_share1": 0.4, "thread_share0": 0.2, "thread_rho": 20000.0},
    **{
        "excitation1": [0.15, 0.04, 0.01],
        "excitation0": [0.1, 0.03, 0.01],
        "kind_memory": [0.3, 0.1, 0.03],
    },
    **{f"{name}_daily": [0.4, -0.3] for name in ("alpha", "gamma", "mu1", "mu0", "rho1", "rho0")},
    **{**PARAMS, "rho1": 300.0, "rho0": 400.0, "weekday": [0.1, 0, 0.2, 0, -0.5, -0.7]},
}


def truth(model):
    beta = 0.8 - np.cos(2 * np.pi * (np.arange(model.knots) / model.knots - 0.15))
    return {**{name: TRUTH[name] for name in model.layout.slices}, "beta": beta}


@pytest.mark.parametrize("model", VARIANTS.values(), ids=VARIANTS)
def test_variant_matches_enumeration_and_has_right_gradients(model):
    rng = np.random.default_rng(0)
    assert_exact(model, random_params(model, rng), *random_history(rng, days=8), end=8)


@pytest.mark.slow
@pytest.mark.parametrize("model", VARIANTS.values(), ids=VARIANTS)
def test_variant_recovers_itself(model, tmp_path):
    layout = model.layout
    events = jaxclem.simulate(truth(model), model=model, end=2000, seed=1)
    fit = jaxclem.fit(events.time, events.kind, model=model)
    z = (layout.vector(fit.params) - layout.vector(truth(model))) / layout.vector(fit.std_errors)
    assert fit.converged and np.all(np.diff(fit.trace) >= 0)
    assert np.abs(z).max() < 4, dict(zip(layout.names, z.round(1), strict=True))

    episodes = events.groupby(events.parent.cumsum()).time
    derived = fit.derived()
    lengths = 1440 * (episodes.max() - episodes.min())
    for name, values in (("episode_size", episodes.size()), ("episode_minutes", lengths)):
        estimate, error = derived.loc[name, ["estimate", "std_error"]]
        assert abs(estimate - values.mean()) < 2.58 * np.hypot(error, values.sem()), name
    assert derived.loc["episode_size", "estimate"] == pytest.approx(
        episodes.size().mean(), rel=0.05
    )
    assert derived.loc["episode_minutes", "estimate"] == pytest.approx(lengths.mean(), rel=0.12)
    assert fit.filter().residual_checks().ks_p_value > 0.01
    fit.save(tmp_path / "fit")
    assert jaxclem.load(tmp_path / "fit").score(events.time, events.kind) == pytest.approx(
        fit.log_likelihood, abs=1e-6
    )


@pytest.mark.slow
def test_flexible_model_finds_sittings_that_contain_threads():
    """The sittings are built here from gamma gaps and bursts, not by the model."""
    rng, times, first, lengths, now = np.random.default_rng(0), [], [], [], 0.0
    while now < 200:
        now += rng.exponential(1 / 8)
        gaps = [0.0]
        for step in range(rng.poisson(2.5) + 1):
            gaps += [rng.gamma(2, 2 / 1440)] * (step > 0)
            gaps += list(rng.uniform(1, 4, rng.integers(1, 5) * (rng.random() < 0.3)) * SECOND)
        times += list(now + np.cumsum(gaps))
        first += [True] + [False] * (len(gaps) - 1)
        lengths.append(sum(gaps) * 1440)
        now = times[-1]
    times, first = np.round(np.array(times) / SECOND) * SECOND, np.array(first)
    in_thread = np.diff(times, prepend=0) < 5 * SECOND
    kinds = in_thread | np.roll(in_thread, -1) | (rng.random(len(times)) < 0.6)
    fit = jaxclem.fit(times, kinds, model=Model.flexible())
    assert fit.derived().loc["episode_minutes", "estimate"] == pytest.approx(
        np.mean(lengths), rel=0.15
    )
    found = np.isin(np.arange(len(times)), np.cumsum([0, *fit.episodes()["size"]]))
    assert boundary_f1(found, first) > boundary_f1(np.diff(times, prepend=-1) > 30 / 1440, first)


@pytest.mark.slow
def test_drift_follows_a_change_and_smooths_over_none():
    early, late = (
        jaxclem.simulate({**PARAMS, "alpha": a}, start=s, end=s + 100, seed=s)
        for a, s in ((0.2, 0), (0.9, 100))
    )
    drift = jaxclem.fit_drift(np.r_[early.time, late.time], np.r_[early.kind, late.kind])
    assert drift.table["alpha"].iloc[[0, -1]].tolist() == pytest.approx([0.2, 0.9], abs=0.1)
    assert drift.table["episodes_per_day"].between(3, 6.5).all()
    steady = jaxclem.simulate(PARAMS, end=200, seed=3)
    assert drift.bandwidth < 40 < jaxclem.fit_drift(steady.time, steady.kind).bandwidth


@pytest.mark.slow
def test_a_very_wide_kernel_is_the_plain_fit(events):
    drift = jaxclem.fit_drift(events.time, events.kind, bandwidth=1e6, penalty=0).table
    plain = jaxclem.fit(events.time, events.kind, window=1, penalty=0)
    assert drift["mu1"][0] == pytest.approx(plain.params["mu1"], rel=1e-3)
