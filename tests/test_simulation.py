import numpy as np
import pandas as pd
import pytest
from oracles import daily_hazard
from samples import PARAMS
from scipy import stats

import jaxclem
from jaxclem import Model
from jaxclem.data.reading.read import read
from jaxclem.data.selection import Scope, select
from jaxclem.model.moments import episode_moments
from jaxclem.model.values import to_free
from jaxclem.prediction.simulation import replicas

FIRST_ROW = {
    "alpha": 0.6,
    "gamma": 0.5,
    "mu1": 0.5,
    "mu0": 0.5,
    "rho1": 10.0,
    "rho0": 15.0,
    "beta": np.array([-2.0, -2, 2]),
}


def papers_formula(p, per_original, per_repost):
    """Equations 4 and 5 of the paper."""
    c = np.exp(-p["gamma"]) * (p["alpha"] - 0.5) * np.cosh(p["gamma"])
    one, zero = per_original * (1 + p["mu1"]), per_repost * (1 + p["mu0"])
    return (one + zero) * (p["gamma"] + 1) / 2 + c * (one - zero)


@pytest.mark.parametrize("params", [PARAMS, {**PARAMS, "alpha": 0.9, "gamma": 2.0, "mu1": 3.0}])
def test_sizes_and_lengths_match_the_formulas(params, x64):
    size, paper = (
        papers_formula(params, 1, 1),
        papers_formula(params, 1 / params["rho1"], 1 / params["rho0"]),
    )
    length = paper - params["alpha"] / params["rho1"] - (1 - params["alpha"]) / params["rho0"]
    found = episode_moments(Model(), params)
    names = ("episode_size", "episode_minutes", "paper_episode_minutes")
    np.testing.assert_allclose([found[name] for name in names], [size, 1440 * length, 1440 * paper])
    events = jaxclem.simulate(params, end=100, n_users=100, seed=0)
    times = events.groupby(events.parent.cumsum()).time
    whole = times.min() < 99
    for values, expected in ((times.size(), size), (times.max() - times.min(), length)):
        assert abs(values[whole].mean() - expected) < 4 * values[whole].sem()


def test_the_first_settings_two_lengths(x64):
    found = episode_moments(Model(hazard="fourier"), FIRST_ROW)
    assert [
        found["episode_minutes"] / 1440,
        found["paper_episode_minutes"] / 1440,
    ] == pytest.approx([0.1043, 0.1909], abs=1e-4)


def test_parents_follow_the_local_clock_across_a_change():
    params = {**FIRST_ROW, "gamma": 0.0, "mu1": 0.0, "mu0": 0.0, "beta": [1.0, 0.0, 3.0]}
    events = jaxclem.simulate(
        params,
        model=Model(hazard="fourier"),
        start="2021-03-01",
        end="2021-03-29",
        tz="America/New_York",
        n_users=50,
        seed=0,
    )
    angle = (
        2
        * np.pi
        * (events.time.dt.hour + events.time.dt.minute / 60 + events.time.dt.second / 3600)
        / 24
    )
    assert (
        stats.kstest((angle + np.pi / 2) % (2 * np.pi) - np.pi, stats.vonmises(3.0).cdf).pvalue
        > 0.01
    )


@pytest.mark.parametrize("start", ["2021-03-13 07:20", "2021-11-06 07:20"])
def test_replicas_follow_a_steep_hazard_across_a_clock_change(start):
    span = pd.date_range(start, periods=2 * 1440 + 1, freq="min", tz="America/New_York")
    beta = np.array([4.0, 0.0, 5.0, -30.0, 2.0, 3.0, 1.0])
    params = {**PARAMS, "gamma": 0.0, "mu1": 0.0, "mu0": 0.0, "beta": beta}
    events = jaxclem.simulate(PARAMS, start=span[0], end=span[-1], seed=0)
    scope = Scope("America/New_York", span[0], span[-1])
    like, copies = select(read(events).log, scope).histories, 2000
    found = replicas(
        Model(), to_free(params, Model())[None], like, copies, np.random.default_rng(0)
    )

    clock = (span.hour * 60 + span.minute + 0.5)[:-1] / 1440
    each_minute = np.array([daily_hazard(Model(), beta, own) for own in clock]) * copies / 1440
    expected = each_minute.reshape(-1, 30).sum(1)
    counts = np.bincount((found.time * 48).astype(int), minlength=len(expected))
    busy = expected > 10
    misfit = ((counts - expected) ** 2 / expected)[busy].sum()
    assert stats.chi2(busy.sum()).sf(misfit) > 0.001
    assert stats.poisson(expected[~busy].sum()).sf(counts[~busy].sum()) > 0.001


def test_a_seed_repeats():
    first, again, other = (
        jaxclem.simulate(PARAMS, end=5, n_users=3, seed=seed) for seed in (0, 0, 1)
    )
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert list(first) == ["user", "time", "kind", "parent"] and not first.equals(other)
