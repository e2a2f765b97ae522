import numpy as np
import pandas as pd
import pytest
from jax import monitoring
from oracles import finite_differences
from samples import EPISODE, PARAMS, SECOND
from scipy import stats

import jaxclem
from jaxclem import InputError, Model
from jaxclem.engine.tiles import Jobs
from jaxclem.estimation import steps
from jaxclem.estimation.loop import maximise
from jaxclem.estimation.search import objective_of


@pytest.mark.parametrize("window", [None, 3])
def test_clem_reaches_a_stationary_point_and_lbfgs_agrees(events, window):
    data, layout = (events.time, events.kind), Model().layout
    clem, lbfgs = (
        jaxclem.fit(*data, window=window, penalty=0, method=m) for m in ("clem", "lbfgs")
    )
    for fit in (clem, lbfgs):
        assert fit.converged and len(fit.trace) > 2 and np.all(np.diff(fit.trace) >= 0)
        assert fit.trace[-1] == pytest.approx(fit.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(
        layout.vector(clem.params), layout.vector(lbfgs.params), rtol=1e-3, atol=1e-3
    )
    slope = finite_differences(
        lambda v: jaxclem.log_likelihood(layout.named(v), *data, window=window),
        layout.vector(clem.params),
    )
    assert np.abs(slope * layout.vector(clem.std_errors)).max() < 1e-2


def test_plain_em_steps_never_fall_even_without_the_safeguard(fitted):
    result = fitted._result
    objective, bounds = (
        objective_of(result.histories, result.config, result.prior),
        Model().layout.bounds(np.zeros(20)),
    )
    free, values = Model().layout.centre + np.random.default_rng(0).normal(size=(20, 13)), []
    for _ in range(25):
        point = objective.evaluate(Jobs.of(Model(), free, np.zeros(20, int)), bounds)
        free = free + point.em_step
        values.append(point.objective)
    assert np.diff(values, axis=0).min() > -1e-8


def test_a_start_beside_a_boundary_leaves_it_sooner_than_by_em_alone(monkeypatch):
    events = jaxclem.simulate({**PARAMS, "gamma": 0.005}, end=30, n_users=100, seed=0)
    result, layout = jaxclem.fit_many(events, start=0, end=30)._result, Model().layout
    starts = result.estimates.free[:, None].copy()
    starts[..., at := layout.index("gamma")] = 1e-6
    objective = objective_of(result.histories, result.config, result.prior)

    def run():
        return maximise(objective, result.config, starts, layout.bounds(np.zeros(100)))

    helped = run()
    monkeypatch.setattr(steps, "_RARE", 0.0)
    unhelped = run()
    assert helped.converged.all() and all(np.all(np.diff(trace) >= 0) for trace in helped.trace)
    np.testing.assert_allclose(
        helped.iterate.log_likelihood, result.estimates.log_likelihood, rtol=0, atol=1e-3
    )
    leaving = result.estimates.free[:, at] > 0.01
    lengths = [list(map(len, optimum.trace[leaving])) for optimum in (helped, unhelped)]
    assert stats.wilcoxon(*lengths, alternative="less").pvalue < 0.001


def test_with_all_parents_known_the_estimates_are_ratios():
    own = jaxclem.simulate({**PARAMS, "rho1": 1e7, "rho0": 1e7}, end=60, seed=2)
    fit, offspring = jaxclem.fit(own.time, own.kind, pinned=own.parent), ~own.parent
    assert fit.params["alpha"] == pytest.approx(own.kind[own.parent].mean(), abs=1e-3)
    assert fit.params["gamma"] == pytest.approx(
        (offspring & (own.kind.diff() != 0)).sum() / own.parent.sum(), abs=1e-3
    )


def test_a_batch_equals_solo_fits_in_any_order():
    parts = [
        jaxclem.simulate(PARAMS, end=500, seed=seed).head(size).assign(user=f"u{size}")
        for seed, size in enumerate([3, 40, 5000, 300])
    ]
    span = {"start": 0, "end": 500}
    together = jaxclem.fit_many(pd.concat(parts), min_events=2, **span)
    shuffled = (
        pd.concat(parts).sample(frac=1, random_state=0).assign(user=lambda d: d.user.str[::-1])
    )
    reordered = jaxclem.fit_many(shuffled, min_events=2, **span)
    for part in parts:
        solo, user = jaxclem.fit(part.time, part.kind, **span), part.user[0]
        for fit in (together[user], reordered[user[::-1]]):
            assert fit.log_likelihood == pytest.approx(solo.log_likelihood, abs=1e-8)
            for name in solo.params:
                np.testing.assert_allclose(
                    fit.params[name], solo.params[name], rtol=1e-6, atol=1e-8
                )
                np.testing.assert_allclose(fit.std_errors[name], solo.std_errors[name], rtol=1e-5)


def test_every_user_gets_a_status_and_the_others_are_unaffected(events, fitted):
    odd = pd.DataFrame({"user": ["one", "late"], "time": [1.5, 99.0], "kind": [1, 1]})
    both = pd.concat([events, odd, events.assign(user="plain", kind=1)])
    cohort = jaxclem.fit_many(both, start=0, end=40)
    table = cohort.table.set_index("user")
    assert table["status"].to_dict() == {
        "late": "no_events",
        "one": "too_few_events",
        "plain": "converged",
        "u0001": "converged",
    }
    assert "too few events" in table.loc["one", "note"] and table.loc["one", EPISODE].isna().all()
    assert table.loc["u0001", "log_likelihood"] == pytest.approx(fitted.log_likelihood, abs=1e-9)
    plain = cohort["plain"]
    assert (plain.params["alpha"], plain.params["gamma"]) == (1, 0)
    assert plain.flags == {
        "alpha": "boundary",
        "gamma": "boundary",
        "mu0": "unidentified",
        "rho0": "unidentified",
    }
    assert (
        np.isnan([plain.params["rho0"], plain.std_errors["alpha"]]).all()
        and plain.std_errors["mu1"] > 0.01
    )
    assert jaxclem.log_likelihood(plain.params, events.time, np.ones(len(events))) == pytest.approx(
        plain.log_likelihood
    )
    with pytest.raises(InputError, match="too few events"):
        cohort["one"].episodes()


def test_no_kinds_means_the_one_kind_model(events):
    one, two = jaxclem.fit(events.time), jaxclem.fit(events.time, np.ones(len(events)))
    assert one.model.one_kind and one.flags["alpha"] == "fixed"
    assert one.log_likelihood == pytest.approx(two.log_likelihood, abs=1e-4)
    assert one.simulate(seed=0).kind.eq(1).all()


def test_the_iteration_cap_is_not_convergence(events):
    fit = jaxclem.fit(events.time, events.kind, max_iterations=2)
    assert not fit.converged and fit.status == "max_iterations" and "iteration cap" in fit.summary()


def test_moving_by_whole_days_changes_nothing(events, fitted):
    moved = jaxclem.fit(events.time + 100, events.kind)
    np.testing.assert_allclose(
        *(Model().layout.vector(fit.params) for fit in (moved, fitted)), rtol=1e-6
    )


def test_shuffled_rows_give_the_same_fit_and_their_own_order(events, fitted):
    shuffled = events.sample(frac=1, random_state=1)
    before = shuffled.copy()
    fit = jaxclem.fit(shuffled.time, shuffled.kind)
    assert fit.log_likelihood == fitted.log_likelihood
    np.testing.assert_array_equal(
        fit.parent_probabilities(), fitted.parent_probabilities()[shuffled.index]
    )
    jaxclem.fit_many(shuffled)
    pd.testing.assert_frame_equal(shuffled, before)


def test_ties_are_counted_and_keep_rho_finite():
    fit = jaxclem.fit(
        pd.to_datetime(["2021-03-01 09:00:00"] * 3 + ["2021-03-01 15:00:00"]),
        [1] * 4,
        resolution=SECOND,
    )
    assert (fit.n_events, fit.n_ties) == (4, 2) and "tied" in fit.summary()
    assert fit.params["rho1"] == pytest.approx(3 / SECOND) and fit.flags["rho1"] == "boundary"
    assert np.isnan(fit.std_errors["mu1"]) and "too few blocks" in fit.summary().lower().replace(
        "\n  ", " "
    )


@pytest.mark.parametrize("penalty", [None, 0])
def test_posting_on_the_hour_stays_finite(events, fitted, penalty):
    hourly = pd.DataFrame({"user": "bot", "time": np.arange(24, 24 * 30) / 24, "kind": 1})
    daily = pd.DataFrame({"user": "alarm", "time": np.arange(40) + 9 / 24, "kind": 0})
    table = jaxclem.fit_many(pd.concat([hourly, daily, events]), penalty=penalty).table
    assert np.isfinite(table["log_likelihood"]).all() and table["status"].notna().all()
    assert not (table.filter(like="se_") <= 0).any().any()


def test_threads_draw_a_warning_and_can_be_merged(events):
    threads = pd.concat(
        [events.assign(time=events.time + k * 2 * SECOND) for k in range(4)]
    ).assign(kind=1)
    assert "threads" in jaxclem.fit(threads.time, threads.kind).summary()
    merged = jaxclem.fit(threads.time, threads.kind, merge_within="3s")
    assert (
        merged.n_events == pytest.approx(len(events), abs=8) and "threads" not in merged.summary()
    )
    assert merged.parent_probabilities()[len(events) :].sum() == 0


def test_a_second_fit_of_similar_data_compiles_nothing():
    compiles = []

    def listen(event, seconds, **details):
        compiles.extend([details] * event.endswith("backend_compile_duration"))

    first, second = (
        jaxclem.simulate(PARAMS, end=end, n_users=users, seed=end)
        for end, users in ((20, 120), (25, 150))
    )
    assert len(jaxclem.fit_many(first).table) == 120
    monitoring.register_event_duration_secs_listener(listen)
    try:
        assert len(jaxclem.fit_many(second).table) == 150
    finally:
        monitoring.unregister_event_duration_listener(listen)
    assert not compiles


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jaxclem.fit([0.5, 3.5], [1, 0], end=2), r"Event 1, at day 3\.5"),
        (lambda: jaxclem.fit([0.5, np.nan], [1, 0]), r"times\[1\] is NaN"),
        (lambda: jaxclem.fit([0.5, 0.6], [1, 2]), r"kinds\[1\] is 2"),
        (lambda: jaxclem.fit([0.5, 0.6], [1]), "2 times but 1 kinds"),
        (lambda: jaxclem.fit([0.5], [1]), "at least two"),
        (lambda: jaxclem.fit([1700000000, 1700000001], [1, 1]), "Unix"),
        (lambda: jaxclem.fit([0.5, 0.6], [1, 1], window=-1), "window is -1"),
        (lambda: jaxclem.fit([0.5, 0.6], [1, 1], start="2021-01-01"), "numbers"),
        (lambda: jaxclem.fit([0.5, 0.6], [1, 1], model="flexible"), "Model"),
        (lambda: jaxclem.simulate({**PARAMS, "rho1": -1}, end=1), "rho1 is -1"),
        (lambda: jaxclem.log_likelihood({**PARAMS, "alpha": 1.2}, [0.5], [1]), r"alpha is 1\.2"),
        (
            lambda: jaxclem.log_likelihood({**PARAMS, "beta": [0, 0]}, [0.5], [1]),
            "beta has 2 values",
        ),
        (lambda: Model(hazard="splines"), "Did you mean 'spline'"),
        (lambda: Model(knots=2), "at least 4"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
