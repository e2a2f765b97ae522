import jax
import numpy as np
import pandas as pd
import pytest
from exactness import assert_matches
from oracles import Enumeration, finite_differences, one_kind_log_likelihood
from samples import PARAMS, SECOND, random_history, random_params

import jaxclem
from jaxclem import InputError, Model

HAZARDS = [Model(), Model(hazard="fourier"), Model(hazard="constant"), Model(knots=4)]


@pytest.mark.parametrize("window", [None, 0.7])
@pytest.mark.parametrize("model", HAZARDS, ids=repr)
def test_equals_enumeration(model, window):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        params, (times, kinds) = random_params(model, rng), random_history(rng)
        oracle = Enumeration(model, params, times, kinds, 0.02, 3.3, window)
        assert_matches(
            oracle, params, times, kinds, model=model, start=0.02, end=3.3, window=window
        )


def test_pinned_parents_and_ties():
    times, kinds = 0.4 + np.array([0, 0, 5, 5, 5, 300, 900]) * SECOND, [1, 1, 0, 0, 1, 1, 0]
    oracle = Enumeration(Model(), PARAMS, times, kinds, 0, 1, pinned=[3], floor=SECOND / 3)
    assert_matches(oracle, PARAMS, times, kinds, pinned=[3])


@pytest.mark.parametrize("day, shift", [("2023-11-04", -1), ("2023-03-11", 1)])
@pytest.mark.parametrize("model", [Model(), Model.flexible()], ids=["paper", "flexible"])
def test_clock_changes(model, day, shift):
    rng, start = np.random.default_rng(1), pd.Timestamp(day, tz="America/New_York")
    params, (times, kinds) = random_params(model, rng), random_history(rng, days=2.5)
    stamps = (start + pd.to_timedelta(times, unit="D")).round("ms")
    times, change = (stamps - start) / pd.Timedelta(days=1), 26 / 24
    oracle = Enumeration(
        model, params, times, kinds, 0, 3 - shift / 24, breaks=[change],
        clock=lambda t: 5 + t + shift / 24 * (t >= change),
    )  # fmt: skip
    end = pd.Timestamp(day) + pd.Timedelta(days=3)
    assert_matches(oracle, params, stamps, kinds, model=model, start=day, end=end)


@pytest.mark.parametrize("mu", [0.5, 280.0])
def test_an_episode_of_300_events_is_exact(mu):
    rng = np.random.default_rng(0)
    times = np.cumsum(
        np.concatenate(
            [rng.exponential(0.3, 40), rng.exponential(1e-4, 300), rng.exponential(0.3, 40)]
        )
    )
    params = {"mu1": mu, "rho1": 1e4, "beta": [0.0]}
    found = jaxclem.log_likelihood(params, times, model=Model(hazard="constant"), start=0, end=50)
    assert found == pytest.approx(one_kind_log_likelihood(1.0, mu, 1e4, times, 50), abs=1e-6)


def test_a_history_that_spans_tiles_equals_one_plain_recursion(x64):
    long = jaxclem.simulate({**PARAMS, "mu1": 3.0}, end=1200, seed=1)
    assert len(long) > 2 * 128 * 64
    data = (long.time, long.kind)
    for function in (jaxclem.log_likelihood, jaxclem.parent_probabilities):
        plain = jax.jit(lambda p, f=function: f(p, *data, max_age=96))(PARAMS)
        np.testing.assert_allclose(function(PARAMS, *data), plain, atol=1e-7, rtol=0)


def test_gradient_and_hessian_equal_finite_differences(x64):
    times, kinds = random_history(np.random.default_rng(2), 20)
    layout = Model().layout

    def function(vector):
        return jaxclem.log_likelihood(layout.named(vector), times, kinds, window=1)

    point, gradient = layout.vector(PARAMS), jax.jit(jax.grad(function))
    np.testing.assert_allclose(
        gradient(point), finite_differences(function, point), rtol=1e-5, atol=1e-7
    )
    np.testing.assert_allclose(
        jax.jit(jax.hessian(function))(point),
        finite_differences(gradient, point),
        rtol=1e-5,
        atol=1e-6,
    )
    np.testing.assert_allclose(
        jax.jit(jax.vmap(function))(np.stack([point, point * 1.1])),
        [function(point), function(point * 1.1)],
    )


def test_times_may_be_traced_in_float64(x64):
    times, kinds = random_history(np.random.default_rng(3))
    traced = jax.jit(lambda t, k: jaxclem.log_likelihood(PARAMS, t, k, start=0, end=4))(
        times, kinds
    )
    assert traced == pytest.approx(
        jaxclem.log_likelihood(PARAMS, times, kinds, start=0, end=4), abs=1e-9
    )


def test_the_times_have_no_silent_gradient(x64):
    with pytest.raises(InputError, match="no gradient"):
        jax.grad(lambda t: jaxclem.log_likelihood(PARAMS, t, [1, 0], start=0, end=4))(np.ones(2))


@pytest.mark.parametrize("padding", [np.nan, 0.0])
def test_padded_users_are_pointed_to_pack(padding, x64):
    def function(times):
        return jaxclem.log_likelihood(PARAMS, times, [1, 0, 1, 1], start=0, end=4)

    times = np.array([[0.1, 0.2, 0.3, 0.4], [0.1, 0.2, padding, padding]])
    with pytest.raises(InputError, match="functional.pack"):
        function(times[1])
    with pytest.raises(Exception, match="functional.pack"):  # JAX wraps a callback's error
        jax.block_until_ready(jax.vmap(function)(times))


def test_a_traced_end_is_pointed_to_pack(x64):
    with pytest.raises(InputError, match="functional.pack"):
        jax.jit(lambda end: jaxclem.log_likelihood(PARAMS, [0.1], [1], start=0, end=end))(4.0)


def test_a_trace_never_approximates(x64):
    times = 0.5 + np.arange(40) * SECOND
    assert np.isnan(
        jax.jit(lambda p: jaxclem.log_likelihood(p, times, np.ones(40), max_age=8))(PARAMS)
    )


def test_float32_is_refused_with_a_remedy():
    times = np.array([300.5, 300.5 + SECOND])
    with pytest.raises(InputError, match="jax_enable_x64"):
        jax.jit(lambda t: jaxclem.log_likelihood(PARAMS, t, [1, 1], start=0, end=301))(times)
    with pytest.raises(InputError, match="float64"):
        jaxclem.log_likelihood(PARAMS, times.astype(np.float32), [1, 1])
    assert not jax.config.jax_enable_x64


def test_impossible_and_empty_histories():
    never = {**PARAMS, "alpha": 1.0, "gamma": 0.0}
    assert jaxclem.log_likelihood(never, [0.2, 0.3], [1, 0]) == -np.inf
    flat = {**PARAMS, "beta": np.zeros(7)}
    assert jaxclem.log_likelihood(flat, [], [], start=0, end=2.5) == pytest.approx(-2.5)


def test_one_kind_is_the_special_case():
    times, own = (
        random_history(np.random.default_rng(4))[0],
        {n: PARAMS[n] for n in ("mu1", "rho1", "beta")},
    )
    both = jaxclem.log_likelihood({**PARAMS, "alpha": 1, "gamma": 0}, times, np.ones(len(times)))
    assert jaxclem.log_likelihood(own, times) == pytest.approx(both, abs=1e-10)


def test_likeliest_episodes_equal_enumeration():
    own = jaxclem.simulate({**PARAMS, "rho1": 20.0}, end=30, seed=5)
    fit = jaxclem.fit(own.time, own.kind, window=1)
    day = own.time.astype(int).value_counts().loc[lambda n: n <= 11].idxmax()
    part = own[own.time.astype(int) == day]
    labels, weights = Enumeration(
        Model(), fit.params, part.time, part.kind, day, day + 1
    ).labellings()
    found, firsts = (
        fit.episodes().query("@day <= start < @day + 1"),
        np.flatnonzero(labels[weights.argmax()]),
    )
    np.testing.assert_allclose(found["start"], part.time.to_numpy()[firsts])
    chance = np.exp(weights - weights.max()) / np.exp(weights - weights.max()).sum()
    closed = np.column_stack([labels, np.ones(len(labels))])
    for first, size, probability in zip(firsts, found["size"], found["probability"], strict=True):
        same = (closed[:, first : first + size + 1] == [1, *[0] * (size - 1), 1]).all(1)
        assert probability == pytest.approx(chance[same].sum(), abs=1e-6)
