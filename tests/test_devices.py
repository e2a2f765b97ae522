"""The path for other devices, forced on the CPU."""

import jax
import numpy as np
import pandas as pd
import pytest
from samples import PARAMS

import jaxclem
from jaxclem import Model
from jaxclem.arrays import solved
from jaxclem.engine import compiled, lanes, tiles
from jaxclem.estimation import estep, loop, steps
from jaxclem.estimation.mstep import Sums
from jaxclem.estimation.objective import iterate_from
from jaxclem.model.moments import episode_moments


@pytest.fixture
def force(monkeypatch):
    def switch():
        monkeypatch.setenv("JAXCLEM_DEVICE_PATH", "1")
        monkeypatch.setattr(lanes, "DEVICE_TILES", (64,))  # each size costs a compile
        lanes.on_cpu.cache_clear()

    yield switch
    lanes.on_cpu.cache_clear()


@pytest.mark.slow
def test_events_are_sent_once_the_host_takes_no_step_and_the_table_is_the_same(force, monkeypatch):
    # Some episodes here outgrow the first cap on age.
    events = jaxclem.simulate({**PARAMS, "mu1": 3.0}, end=8, n_users=11, seed=0)
    table, sent, plans = jaxclem.fit_many(events).table, [], []
    force()
    real_send, real_plan, real_terms = tiles.to_device, tiles.plan_tiles, estep.tile_terms

    def terms(model, tile):
        assert all(isinstance(field, jax.Array) for field in jax.tree.leaves(tile.rows))
        return real_terms(model, tile)

    monkeypatch.setattr(tiles, "to_device", lambda a: sent.append(a) or real_send(a))
    monkeypatch.setattr(tiles, "plan_tiles", lambda *a: plans.append(a) or real_plan(*a))
    monkeypatch.setattr(estep, "tile_terms", terms)
    monkeypatch.setattr(loop, "iterate_on_host", None)
    pd.testing.assert_frame_equal(jaxclem.fit_many(events).table, table, rtol=1e-5)
    fields = [a for a in sent if isinstance(a, np.ndarray)]  # the plans are lists
    assert len(fields) == len(jax.tree.leaves(plans[0][0].rows))
    assert max(cap.max() for *_, cap in plans) > tiles.FIRST_CAP


@pytest.mark.parametrize(
    "model, method",
    [(Model(kinds=list("abcdefghijkl"), pooled=True), "clem"), (Model.predictive(), "lbfgs")],
    ids=["many kinds", "predictive"],
)
def test_a_compiled_step_is_the_hosts(model, method, x64):
    rng, layout = np.random.default_rng(0), model.layout
    state = steps.initial_state(model, method, np.tile(layout.centre, (3, 1)), np.full(3, -1))
    bounds = layout.bounds(np.full(3, 1e-6))

    def step(prior, old, sums, bounds):
        tried = iterate_from(model, prior, old.trial, sums, bounds, old.active)
        return steps.advance(model, method, 1e-8, old, tried, bounds)

    for gain in range(5):
        sums = rng.uniform(1, 2, (3, Sums.width(model)))
        sums[:, 0] = gain * np.array([100, 0, -100])
        given = (layout.prior(1.0), state, sums, bounds)
        on_device, state = jax.jit(step)(*given), step(*given)
        for ours, theirs in zip(*map(jax.tree.leaves, (state, on_device)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    assert "lapack" not in jax.jit(step).lower(*given).as_text()  # see `arrays.solved`


@pytest.mark.parametrize("model", [Model(), Model.robust()], ids=["paper", "robust"])
@pytest.mark.parametrize("setting", ["jax_disable_jit", "jax_transfer_guard"])
def test_a_fit_works_under_strict_settings(setting, model, events):
    wanted = jaxclem.fit_many(events, model=model).table
    jax.config.update(setting, {"jax_disable_jit": True}.get(setting, "disallow"))
    try:
        found = jaxclem.fit_many(events, model=model).table
    finally:
        jax.config.update(setting, {"jax_disable_jit": False}.get(setting, "allow"))
    pd.testing.assert_frame_equal(found, wanted)


def test_the_compiled_solver_and_its_gradient_are_numpys(x64):
    rng = np.random.default_rng(0)
    chains = rng.dirichlet(np.full(6, 0.2), (4, 6))
    matrix, vector, weights = np.eye(6) - chains + 1, *rng.normal(size=(2, 4, 6))
    found, back = jax.vjp(jax.jit(solved), matrix, vector)
    inverse = np.linalg.inv(matrix)
    wanted, pulled = (
        np.einsum("jpq,jq->jp", inverse, vector),
        np.einsum("jpq,jp->jq", inverse, weights),
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-9)
    np.testing.assert_allclose(back(weights)[0], -pulled[..., None] * wanted[:, None], rtol=1e-9)


def test_no_kernel_of_a_sticky_models_moments_calls_lapack(x64):
    model = Model(kinds=list("abc"), sticky=True)
    moments = jax.jit(lambda free: episode_moments(model, model.layout.params(free)))
    assert "lapack" not in moments.lower(model.layout.centre).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("model", [Model(), Model.predictive()], ids=["paper", "predictive"])
def test_every_kernel_of_a_fit_lowers_for_cuda(model, events, force, monkeypatch):
    lowered = set()

    def only_lower(function, key, tuning, args):
        @jax.jit  # to trace it once
        def of_arrays(*arrays):
            return function(*key.static, *arrays)

        flat = jax.jit(lambda *leaves: jax.tree.leaves(of_arrays(*key.structure.unflatten(leaves))))
        exported = jax.export.export(flat, platforms=["cuda"])(*jax.tree.leaves(args))
        lowered.add((function.__name__, *exported.platforms))
        if function.__name__ == "device_step":  # nobody moves, and nobody needs another pass
            return lambda _, held, cap, *rest: (held, 1.0 * cap, 0 * cap)
        shapes = jax.eval_shape(of_arrays, *args)
        return lambda *_: jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)

    force()
    monkeypatch.setattr(compiled, "_compiled", only_lower)
    monkeypatch.setattr(compiled, "_known", {})
    monkeypatch.setattr("jaxclem.estimation.search._swapped", lambda _: np.empty(0, int))
    with np.errstate(all="ignore"):
        jaxclem.fit_many(events, model=model, starts=2)
    wanted = [
        "tile_terms",
        "expectations",
        "_tile_sums",
        "device_step",
        "direct_part",
        "indirect_part",
    ]
    assert lowered >= {(name, "cuda") for name in wanted}
