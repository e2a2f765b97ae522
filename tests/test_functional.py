"""`jaxclem.functional`, against the enumeration, finite differences and `fit_many`."""

import subprocess
import sys

import compiling
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from oracles import Enumeration, Shifted, finite_differences
from samples import PARAMS, SECOND, random_history, random_params
from scipy import special, stats

import jaxclem
from jaxclem import InputError, Model
from jaxclem import functional as jf

pytestmark = pytest.mark.usefixtures("x64")
SPAN = {"start": 0, "end": 3}
SIZES = (7, 1, 4, 8, 2)
slow = pytest.mark.slow
MODELS = [
    pytest.param(Model(), id="paper"),
    pytest.param(Model(kinds=("0", "1", "2"), counts="geometric", sticky=True), id="three kinds"),
    pytest.param(Model.predictive(), id="predictive", marks=slow),
    pytest.param(Model(daily=("alpha", "gamma", "mu", "gaps")), id="daily", marks=slow),
]


def ragged(model, seed=0):
    """Return shuffled events, and each user's parameters."""
    rng = np.random.default_rng(seed)
    histories = [random_history(rng, size, kinds=model.axis.size) for size in SIZES]
    events = pd.concat(
        pd.DataFrame({"user": f"u{at}", "time": time, "kind": kind})
        for at, (time, kind) in enumerate(histories)
    )
    events = events.sample(frac=1, random_state=seed).reset_index(drop=True)
    return events, [random_params(model, rng) for _ in SIZES]


def stacked(each):
    return jax.tree.map(lambda *values: np.stack(values), *each)


def users_of(events):
    return [own.sort_values("time") for _, own in events.groupby("user")]


def random_shifts(events):
    values = np.random.default_rng(1).normal(0, 0.7, (3, len(events)))
    return dict(zip(("hazard", "rho", "parent"), values, strict=True))


@pytest.fixture(scope="module")
def small():
    events, each = ragged(Model())
    return events, each, jf.pack(events, **SPAN)


@pytest.fixture(scope="module")
def simulated():
    events = jaxclem.simulate(PARAMS, end=40, n_users=6, seed=0).drop(columns="parent")
    return events, jaxclem.fit_many(events, tolerance=1e-11), jf.pack(events)


@pytest.mark.parametrize("model", MODELS)
def test_a_ragged_shuffled_cohort_equals_enumeration(model):
    events, each = ragged(model)
    events["pinned"] = events.index % 7 == 0
    batch = jf.pack(events, model=model, window=1.3, **SPAN)
    functions = (jf.log_likelihood, jf.parent_probabilities, jf.likeliest_parents)
    totals, chances, likeliest = (np.array(f(stacked(each), batch)) for f in functions)
    assert batch.users == ["u0", "u1", "u2", "u3", "u4"]
    for total, params, own in zip(totals, each, users_of(events), strict=True):
        pins = np.flatnonzero(own.pinned)
        labels, logs = Enumeration(model, params, own.time, own.kind, 0, 3, 1.3, pins).labellings()
        assert total == pytest.approx(special.logsumexp(logs), abs=1e-6)
        np.testing.assert_allclose(chances[own.index], special.softmax(logs) @ labels, atol=1e-6)
        np.testing.assert_array_equal(likeliest[own.index], labels[logs.argmax()])


@pytest.mark.parametrize("model", MODELS[::2])
def test_shifts_equal_enumeration_and_gradients_equal_finite_differences(model):
    events, each = ragged(model)
    batch, shifts = jf.pack(events, model=model, **SPAN), random_shifts(events)
    totals = jf.log_likelihood(stacked(each), batch, shifts)
    for total, params, own in zip(totals, each, users_of(events), strict=True):
        oracle = Shifted(model, params, own.time, own.kind, 0, 3)
        oracle.shifts = {name: values[own.index] for name, values in shifts.items()}
        assert total == pytest.approx(oracle.solve()[0], abs=1e-6)

    params = stacked(each) | {"rho1": each[0]["rho1"], "beta": each[0]["beta"]}  # two are shared
    point, unravel = ravel_pytree((params, shifts))

    @jax.jit
    def function(point):
        params, shifts = unravel(point)
        return jf.log_likelihood(params, batch, shifts) @ np.arange(1.0, 6.0)

    wanted = finite_differences(function, np.array(point))
    np.testing.assert_allclose(jax.grad(function)(point), wanted, rtol=1e-4, atol=1e-6)


def test_outages_merging_and_rows_outside_the_span_are_as_in_a_fit(simulated):
    events = simulated[0].query("not 10 <= time < 12")
    outage = pd.DataFrame({"start": [10], "end": [12]})
    options = {"start": 2, "end": 40, "unobserved": outage, "merge_within": "1min"}
    cohort, batch = jaxclem.fit_many(events, **options), jf.pack(events, **options)
    params = stacked([cohort[user].params for user in batch.users])
    np.testing.assert_allclose(jf.log_likelihood(params, batch), cohort.table["log_likelihood"])
    wanted = cohort.labels()["parent_probability"].to_numpy(float)
    np.testing.assert_allclose(jf.parent_probabilities(params, batch), wanted, atol=1e-7)


@pytest.mark.parametrize("model", MODELS[:2])
def test_draws_of_whole_divisions_have_the_posteriors_frequencies(model):
    events, each = ragged(model)
    batch, count = jf.pack(events, model=model, **SPAN), 20_000
    keys = jax.random.split(jax.random.key(0), count)
    draws = np.array(jax.vmap(lambda key: jf.sample_parents(key, stacked(each), batch))(keys))
    for at in (0, 3):
        own = users_of(events)[at]
        labels, logs = Enumeration(model, each[at], own.time, own.kind, 0, 3).labellings()
        seen = (draws[:, None, own.index] == labels).all(2).sum(0)
        expected = count * special.softmax(logs)
        cell = np.where(expected < 5, expected.argmax(), np.arange(len(seen)))
        seen, expected = (np.bincount(cell, v)[np.unique(cell)] for v in (seen, expected))
        assert len(seen) > 3
        assert stats.chisquare(seen, expected).pvalue > 0.01


def climbed(params, batch, steps, shifts=None):
    def step(params, _):
        return jf.em_step(params, batch, shifts), jf.objective(params, batch, shifts)

    return jax.jit(lambda params: jax.lax.scan(step, params, length=steps))(params)


def test_em_under_scan_reaches_the_optimum_of_fit_many(simulated):
    _, cohort, batch = simulated
    params, objectives = climbed(jf.initial(batch), batch, 150)
    assert np.diff(objectives, axis=0).min() > -1e-9
    wanted = stacked([cohort[user].params for user in batch.users])
    np.testing.assert_allclose(objectives[-1], jf.objective(wanted, batch), rtol=0, atol=1e-6)
    for name in wanted:
        np.testing.assert_allclose(params[name], wanted[name], rtol=1e-3, atol=1e-3)


@slow
@pytest.mark.parametrize("model", MODELS)
def test_em_climbs_with_shifts_and_shared_parameters(model):
    events, each = ragged(model)
    batch, shifts = jf.pack(events, model=model, **SPAN), random_shifts(events)
    start = stacked(each) | {"gamma": each[0]["gamma"], "beta": each[0]["beta"]}
    params, objectives = climbed(start, batch, 30, shifts)
    assert jax.tree.map(np.shape, params) == jax.tree.map(np.shape, start)
    assert np.diff(objectives.sum(1)).min() > -1e-9
    assert objectives[-1].sum() > objectives[0].sum() + 10


@slow
def test_em_with_shifts_and_all_parameters_shared_ends_where_the_gradient_vanishes(simulated):
    events, _, batch = simulated
    shifts = random_shifts(events)
    params, _ = climbed(jax.tree.map(np.asarray, PARAMS), batch, 150, shifts)
    gradient = jax.grad(lambda params: jf.objective(params, batch, shifts).sum())(params)
    assert np.abs(ravel_pytree(gradient)[0]).max() < 1e-3


def test_covariance_is_that_of_the_fits(simulated):
    few = pd.DataFrame({"user": "x", "time": np.arange(35) + 0.5, "kind": 1})  # has flags
    events = pd.concat([simulated[0], few])
    cohort, batch = jaxclem.fit_many(events), jf.pack(events)
    fits = [cohort[user] for user in batch.users]
    found = jf.covariance(stacked([fit.params for fit in fits]), batch)
    np.testing.assert_allclose(found, [fit.covariance() for fit in fits], rtol=1e-5, atol=1e-9)


@slow
@pytest.mark.parametrize("model", [Model(kinds="abc"), Model(kinds="abcdefgh"), Model.flexible()])
def test_covariance_is_that_of_other_models(model, simulated):
    events = simulated[0].head(1500)
    if model.kinds:
        events = events.assign(kind=np.random.default_rng(0).choice(model.kinds, len(events)))
    cohort, batch = jaxclem.fit_many(events, model=model), jf.pack(events, model=model)
    fits = [cohort[user] for user in batch.users]
    found = jf.covariance(stacked([fit.params for fit in fits]), batch)
    np.testing.assert_allclose(found, [fit.covariance() for fit in fits], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("model", MODELS[:2])
def test_constrain_undoes_unconstrain_and_takes_any_value(model):
    events, each = ragged(model)
    batch, params = jf.pack(events, model=model, **SPAN), stacked(each) | {"gamma": np.array(0.3)}
    free = jf.unconstrain(params, batch)
    jax.tree.map(np.testing.assert_allclose, jf.constrain(free, batch), params)
    moved = jf.constrain(jax.tree.map(lambda value: 3 - 2 * value, free), batch)
    assert np.isfinite(jf.log_likelihood(moved, batch)).all()


def test_a_cap_that_is_too_small_gives_nan_for_that_user_alone():
    long = pd.DataFrame({"user": "a", "time": 0.5 + np.arange(40) * SECOND, "kind": 1})
    short = pd.DataFrame({"user": list("bbbcc"), "time": [0.1, 0.2, 1, 1, 2], "kind": 0})
    events = pd.concat([long, short, long.assign(user="d").head(3)])
    exact, capped = (jf.pack(events, max_age=age, **SPAN) for age in (None, 8))
    params, key = jf.initial(exact), jax.random.key(0)
    wanted = np.array(jf.log_likelihood(params, exact))
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(jf.log_likelihood(params, capped), [np.nan, *wanted[1:]])
    is_long = events["user"] == "a"
    np.testing.assert_array_equal(np.isnan(jf.parent_probabilities(params, capped)), is_long)
    assert not jf.sample_parents(key, params, capped)[:40].any()
    gradient = jax.grad(lambda params: jf.log_likelihood(params, capped).sum())(params)
    assert np.isnan(gradient["mu1"]).tolist() == [True, False, False, False]


def test_one_users_nan_spoils_no_other(simulated):
    batch = jf.pack(simulated[0].query("user == user.min() or time < 3"))
    assert batch.lanes < len(batch.users)
    params = jf.initial(batch)
    of_scale = jax.jit(lambda by: jf.log_likelihood(params | {"rho1": by * params["rho1"]}, batch))
    for user in range(6):
        spoilt = np.where(np.arange(6) == user, np.nan, 1.0)
        np.testing.assert_allclose(of_scale(spoilt), of_scale(np.ones(6)) * spoilt)


def test_parts_of_one_shape_give_the_wholes_results(small):
    events, each, batch = small
    params, shifts, parts = stacked(each), random_shifts(events), jf.split(batch, 2)

    def of_part(part):
        own = jax.tree.map(lambda value: jnp.asarray(value)[part.user_index], params)
        moved = jax.tree.map(lambda value: jnp.asarray(value)[part.row_index], shifts)
        return jf.log_likelihood(own, part, moved), jf.parent_probabilities(own, part, moved)

    totals, chances = jax.vmap(of_part)(parts)
    wanted = np.append(jf.log_likelihood(params, batch, shifts), 0)  # padding adds nothing
    np.testing.assert_allclose(totals, wanted[parts.user_index])
    wanted = np.append(jf.parent_probabilities(params, batch, shifts), 0)
    np.testing.assert_allclose(chances, wanted[parts.row_index], atol=1e-12)
    assert sorted(parts[0].users + parts[1].users) == batch.users
    assert jax.tree.structure(parts[0]) == jax.tree.structure(parts[1])


def every_function(params, batch):
    return (
        jax.grad(lambda params: jf.log_likelihood(params, batch).sum())(params),
        jf.parent_probabilities(params, batch),
        jf.likeliest_parents(params, batch),
        jf.sample_parents(jax.random.key(0), params, batch),
        jf.em_step(params, batch),
        jf.covariance(params, batch),
        jf.constrain(jf.unconstrain(jf.initial(batch), batch), batch),
    )


def test_there_is_no_callback_and_all_lowers_for_cuda(small):
    _, each, batch = small
    leaves, structure = jax.tree.flatten((stacked(each), batch))
    flat = jax.jit(lambda *leaves: every_function(*jax.tree.unflatten(structure, leaves)))
    assert "callback" not in str(jax.make_jaxpr(flat)(*leaves))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)


SHARDED = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import jaxclem
from jaxclem import functional as jf
from samples import PARAMS

batch = jf.pack(jaxclem.simulate(PARAMS, end=10, n_users=11, seed=0))
mesh = jax.sharding.Mesh(jax.devices(), "part")
parts = jax.device_put(jf.split(batch, 4), jax.NamedSharding(mesh, jax.P("part")))

def of_batch(batch):
    params = jf.em_step(jf.initial(batch), batch)
    return jf.log_likelihood(params, batch), jf.covariance(params, batch)

real = np.array(parts.user_index) >= 0
for found, wanted in zip(jax.jit(jax.vmap(of_batch))(parts), of_batch(batch)):
    assert len(found.sharding.device_set) == 4
    wanted = np.array(wanted)[np.array(parts.user_index)[real]]
    np.testing.assert_allclose(np.array(found)[real], wanted, rtol=1e-6)
"""


@slow
def test_sharding_over_devices_changes_nothing():
    subprocess.run([sys.executable, "-c", compiling.PREAMBLE + "\n" + SHARDED], check=True)


def test_without_64_bits_plain_calls_work_and_traces_are_refused(small):
    _, each, batch = small
    wanted = jf.log_likelihood(stacked(each), batch)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(jf.log_likelihood(stacked(each), batch), wanted)
        assert jf.initial(batch)["alpha"].dtype == np.float64
        with pytest.raises(InputError, match="jax_enable_x64"):
            jax.jit(jf.log_likelihood)(PARAMS, batch)


@pytest.mark.parametrize(
    "params, shifts, remedy",
    [
        (PARAMS | {"alpha": np.full(4, 0.5)}, None, r"Give \(5,\) for a value for each user"),
        (PARAMS | {"mu1": -np.ones(5)}, None, "zero or more"),
        (PARAMS, {"rate": np.zeros(22)}, "hazard"),
        (PARAMS, {"rho": np.zeros(5)}, "each of the batch's 22 rows"),
    ],
)
def test_bad_arguments_get_a_remedy(params, shifts, remedy, small):
    with pytest.raises(InputError, match=remedy):
        jf.log_likelihood(params, small[2], shifts)
