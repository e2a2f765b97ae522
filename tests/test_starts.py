"""The choice of starts, and their pruning."""

import numpy as np
import pandas as pd
import pytest
from samples import PARAMS

import jaxclem
from jaxclem import Model, arrays
from jaxclem.estimation import search
from jaxclem.estimation.loop import maximise
from jaxclem.model.values import to_free

SPAN = {"start": 0, "end": 30}


@pytest.fixture(scope="module")
def two_scales():
    """Bursts of seconds among episodes of an hour, so that histories have rival optima."""
    rng = np.random.default_rng(0)
    events = jaxclem.simulate({**PARAMS, "rho1": 40.0, "rho0": 60.0}, n_users=40, seed=0, **SPAN)
    share = rng.uniform(0, 0.4, 40)[pd.factorize(events.user)[0]]
    echoes = events[(rng.random(len(events)) < share) & (events.time < 29.9)]
    echoes = echoes.assign(time=echoes.time + rng.exponential(1e-4, len(echoes)))
    return pd.concat([events, echoes]).drop(columns="parent")


def test_screened_starts_reach_the_best_of_twenty(two_scales):
    one, default, varied = (
        jaxclem.fit_many(two_scales, starts=starts, **SPAN).table.log_likelihood
        for starts in (1, None, 20)
    )
    assert (one < varied - 0.5).sum() >= 10
    assert (default < varied - 0.5).sum() <= 1


def test_further_starts_change_a_fit_only_by_finding_a_better_optimum():
    events = jaxclem.simulate(PARAMS, n_users=30, seed=0, **SPAN)
    one, default = (jaxclem.fit_many(events, starts=starts, **SPAN).table for starts in (1, None))
    same_optimum = default.log_likelihood < one.log_likelihood + 1e-4
    assert same_optimum.sum() >= 28
    pd.testing.assert_frame_equal(default[same_optimum], one[same_optimum], rtol=1e-8)


def test_rounding_in_the_starts_changes_no_fit(two_scales, monkeypatch):
    before, real = jaxclem.fit_many(two_scales, **SPAN).table, search.screened_starts

    def nudged(*arguments):
        points, behind = real(*arguments)
        return points * np.random.default_rng(0).normal(1, 1e-14, points.shape), behind

    monkeypatch.setattr(search, "screened_starts", nudged)
    pd.testing.assert_frame_equal(jaxclem.fit_many(two_scales, **SPAN).table, before, rtol=1e-5)


def test_working_a_row_at_a_time_changes_no_table(two_scales, monkeypatch):
    before = jaxclem.fit_many(two_scales, **SPAN).table
    monkeypatch.setattr(arrays, "_SLAB", 1)
    after = jaxclem.fit_many(two_scales, **SPAN).table
    pd.testing.assert_frame_equal(after, before, rtol=1e-9, atol=0)


@pytest.mark.parametrize("rate, runs", [(0.5, True), (100.0, False)])
def test_a_start_that_is_behind_runs_only_if_its_leader_swaps(fitted, rate, runs, monkeypatch):
    result, jobs = fitted._result, []
    objective = search.objective_of(result.histories, result.config, result.prior)
    leader = {**PARAMS, "rho1": rate, "rho0": rate, "beta": PARAMS["beta"] + 3 * runs}
    starts = np.array([[to_free(own, Model()) for own in (leader, PARAMS)]])
    real = type(objective).evaluate

    def counted(self, own, *rest):
        jobs.extend(own.free)
        return real(self, own, *rest)

    monkeypatch.setattr(type(objective), "evaluate", counted)
    bounds = Model().layout.bounds(np.zeros(1))
    optimum = maximise(objective, result.config, starts, bounds, dropped_for=np.array([[-1, 0]]))
    assert any(np.array_equal(free, starts[0, 1]) for free in jobs) == runs
    assert optimum.iterate.log_likelihood[0] == pytest.approx(fitted.log_likelihood, abs=1e-4)
