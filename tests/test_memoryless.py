"""The robust preset's flat path: against the general recursion, and on simulated cohorts."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from compiling import ROBUST
from oracles import Enumeration
from samples import PARAMS, SECOND, random_params

import jaxclem
from jaxclem import Model
from jaxclem.data.reading.read import read
from jaxclem.data.selection import Scope, select
from jaxclem.engine.tiles import Jobs
from jaxclem.estimation.config import Config
from jaxclem.estimation.hessian import curvature, daily_stretches
from jaxclem.estimation.memoryless import em, hessian, modes
from jaxclem.estimation.population import PopulationFit
from jaxclem.estimation.posterior import posterior_at
from jaxclem.model.blocks import build_blocks
from jaxclem.model.values import to_free

TWO = Model.robust(**ROBUST)
MODELS = {"two kinds": TWO, "three kinds": Model.robust(kinds="abc", **ROBUST)}
NAMES = ["two kinds", pytest.param("three kinds", marks=pytest.mark.slow)]
OUTAGE = ((None, "2021-03-26 10:00", "2021-03-26 17:30"),)


def problem_for(model):
    """Minutes and seconds as ticks, ties, a change of the clocks, an outage and a lone event."""
    rng = np.random.default_rng(0)
    params = [random_params(model, rng) for _ in range(3)]
    for own in params:
        own |= {name: 8 * value for name, value in own.items() if name.startswith("rho")}
    events = jaxclem.simulate(
        params, model=model, start="2021-03-24", end="2021-03-31", tz="Europe/Berlin", seed=1
    )
    utc = events["time"].dt.tz_convert("UTC")
    rounded = utc.dt.floor("s").mask(events["user"] == "u0001", utc.dt.floor("min"))
    events["time"] = rounded.dt.tz_convert("Europe/Berlin")
    events = events[~events["time"].between(*OUTAGE[0][1:])]
    events = events[(events["user"] != "u0003") | ~events["user"].duplicated()]
    histories = select(read(events).log, Scope(unobserved=OUTAGE)).histories
    starts = np.where(histories.pinned, 1.0, 0.5)
    problem = modes.Problem(histories, Config(model), starts, True, np.ones((3, 1)))
    return problem, np.stack([to_free(own, model) for own in params])


def derivatives_at(problem, free):
    return hessian.derivatives(problem, modes.Modes(problem.packed(), free, *[None] * 3))


@pytest.mark.parametrize("name", NAMES)
def test_it_is_the_general_recursions_likelihood(name):
    model = MODELS[name]
    problem, free = problem_for(model)
    histories, found = problem.histories, derivatives_at(problem, free)
    blocks = build_blocks(histories, model)
    general = posterior_at(model, free, blocks)
    np.testing.assert_allclose(
        hessian.log_likelihoods(problem, found), general.log_likelihood, rtol=1e-7
    )
    begin, extend = np.delete(found.rows, np.cumsum(histories.counts + 1) - 1, axis=1)
    chance = np.where(histories.is_first | histories.pinned, 1, 1 / (1 + np.exp(extend - begin)))
    np.testing.assert_allclose(chance, blocks.at_events(general.parent), atol=1e-5)
    if not model.kinds:
        wanted, _ = curvature(
            model, blocks, Jobs.of(model, free), daily_stretches(histories, blocks)
        )
        for ours, theirs in zip(found.curvature, wanted, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_its_gradient_and_hessian_match_finite_differences(name):
    problem, free = problem_for(MODELS[name])
    step = np.random.default_rng(1).normal(size=free.shape) * 1e-5
    below, found, above = (derivatives_at(problem, free + sign * step) for sign in (-1, 0, 1))
    change = hessian.log_likelihoods(problem, above) - hessian.log_likelihoods(problem, below)
    np.testing.assert_allclose(change / 2, (found.gradient * step).sum(1), rtol=1e-5)
    bent = -np.einsum("hpq,hq->hp", found.curvature.information, step)
    np.testing.assert_allclose((above.gradient - below.gradient) / 2, bent, rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_it_lowers_for_cuda(x64):
    problem, free = problem_for(TWO)
    passes, normal = (
        modes._Passes(problem, np.ones(3)),
        PopulationFit.around(TWO.layout, free[0], ()),
    )
    shared = passes.shared(normal.coefficients, modes._in_blocks(normal, problem.config))
    (chunk, users), free = passes._data[0], passes.chunks.by_slot(free)[0]
    calls = {
        em.chunk_step: (shared, chunk, users, free),
        hessian.chunk_derivatives: (chunk, free, np.True_),
    }
    for kernel, arguments in calls.items():
        jitted = jax.jit(partial(kernel.__wrapped__, TWO))
        text = jax.export.export(jitted, platforms=["cuda"])(*arguments).mlir_module()
        assert "custom_call" not in text


@pytest.mark.slow
@pytest.mark.parametrize("excited", [False, True])
def test_the_hazard_is_not_integrated_over_an_outage(excited):
    model = Model.flexible() if excited else Model()
    params = random_params(model, np.random.default_rng(2))
    times, kinds = np.array([0.3, 0.32, 0.9, 2.6, 2.61, 2.612]), np.array([1, 1, 0, 1, 0, 0])
    outages = pd.DataFrame({"start": [1.1, 2.602], "end": [2.4, 2.604]})

    class Observed(Enumeration):
        def hazard(self, time, past):
            hidden = ((outages["start"] < time) & (time < outages["end"])).any()
            return 0.0 if hidden else super().hazard(time, past)

    oracle = Observed(
        model, params, times, kinds, 0, 3, pinned=[3], breaks=outages.to_numpy().ravel()
    )
    fit = jaxclem.fit(times, kinds, model=model, fixed=params, unobserved=outages, resolution=1e-9)
    assert fit.log_likelihood == pytest.approx(
        np.logaddexp.reduce(oracle.labellings()[1]), abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("spread_of_rates", [0.3, 0.96])
def test_it_recovers_a_cohort_and_its_intervals_cover(spread_of_rates):
    rng, users = np.random.default_rng(3), 400
    centre = {"gamma": 0.5, "mu1": 1.0, "mu0": 0.7, "rho1": 900.0, "rho0": 1400.0}
    spread = pd.Series(
        dict.fromkeys(centre, 0.3) | {"rho1": spread_of_rates, "rho0": spread_of_rates}
    )
    logs = rng.normal(size=(users, 5))
    logs[:, 4] = 0.9 * logs[:, 3] + np.sqrt(0.19) * logs[:, 4]
    truth = pd.Series(centre) * np.exp(pd.DataFrame(logs, columns=list(centre)) * spread)
    shared = {"alpha": 0.6, "stay": 0.5, "sigma1": 0.8, "sigma0": 1.0}
    params = [
        own | shared | {"beta": PARAMS["beta"] - 0.7 + rng.normal(0, 0.3)}
        for own in truth.to_dict("records")
    ]
    events = jaxclem.simulate(params, model=TWO, end=30, seed=4, resolution=SECOND)
    cohort = jaxclem.fit_many(events, model=Model.robust())
    population, limits = cohort.population.table, cohort.conf_int()
    assert cohort.population.converged and (cohort.table["status"] == "converged").all()
    wanted = pd.concat([np.exp(np.log(truth).mean()), pd.Series(shared)])
    np.testing.assert_allclose(population["typical"][wanted.index], wanted, rtol=0.06)
    np.testing.assert_allclose(population["spread"][spread.index], spread, rtol=0.2)
    covered = [truth[n].between(limits[f"lower_{n}"], limits[f"upper_{n}"]) for n in truth]
    assert 0.93 <= np.mean(covered) <= 0.97
    # The saved log odds let the general recursion, which serves the filter, divide alike.
    result = cohort["u0001"]._result
    blocks = build_blocks(result.events, result.model)
    general = blocks.at_events(posterior_at(result.model, result.estimates.free, blocks).parent)
    np.testing.assert_allclose(general, result.events.probability, atol=1e-4)


@pytest.mark.slow
def test_a_fixed_parameter_is_held_and_the_others_are_fitted():
    events = jaxclem.simulate(PARAMS, end=20, n_users=6, seed=0, resolution=SECOND)
    table = jaxclem.fit_many(events, model=Model.robust(), fixed={"gamma": 0.25}).table
    assert table["gamma"].tolist() == pytest.approx([0.25] * 6) and table["se_mu1"].notna().all()
