"""Three or more kinds, the laws of waits, and laws from outside the package."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from exactness import assert_exact
from samples import PARAMS, random_history, random_params, read, write

import jaxclem
from experiments.common import kinds_params
from jaxclem import InputError, Model


class Lomax(jaxclem.GapLaw, name="lomax"):
    shapes = {"tail": 3.0}

    def log_survival(self, x, tail):
        return -tail * jnp.log1p(x)


class Triple(jaxclem.CountLaw, name="triple"):
    """The sum of three geometric counts."""

    def log_generating(self, z, mean, dispersion):
        return -3 * jnp.log1p(mean * (1 - z) / 3)

    def first_step(self, mean, dispersion):
        return mean / (1 + mean / 3)

    def taper(self, count, dispersion):
        return (count + 2) / (3 * count)


class Pareto(jaxclem.WaitLaw, name="pareto"):
    shapes = {"tail": 3.0}

    def log_survival(self, x, tail):
        return -tail * jnp.log1p(x)


OWN_LAWS = Model(gaps="lomax", counts="triple", waits="pareto", hazard="constant")
MODELS = {
    "three": Model(kinds="abc"),
    "five, sticky, weibull": Model(kinds="abcde", sticky=True, waits="weibull", counts="geometric"),
    "three, everything": Model.flexible(
        kinds="abc", counts="negative_binomial", daily=("alpha", "mu", "gaps")
    ),
    "two, sticky, lognormal": Model(sticky=True, waits="lognormal", counts="geometric"),
    "own laws": OWN_LAWS,
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow) if "everything" in n else n for n in MODELS]
)
def test_equals_enumeration_with_right_gradients(name):
    model, rng = MODELS[name], np.random.default_rng(1)
    params = random_params(model, rng)
    assert_exact(model, params, *random_history(rng, 9, kinds=model.axis.size), end=3)


TRUTHS = {
    "five, sticky, weibull": {**kinds_params(5), "stay": np.linspace(0, 2, 5), "wait_shape": 0.7},
    "two, sticky, lognormal": {
        **PARAMS,
        "stay": 1.0,
        "wait_sigma": 1.2,
        "rho1": 600.0,
        "rho0": 900.0,
    },
    "own laws": {**PARAMS, "beta": [0.5], "tail1": 3.0, "tail0": 2.5, "wait_tail": 3.0},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUTHS)
def test_fits_simulates_filters_and_saves(name, tmp_path):
    model, truth = MODELS[name], TRUTHS[name]
    events, layout = jaxclem.simulate(truth, model=model, end=1000, seed=2), model.layout
    fit = jaxclem.fit(events.time, events.kind, model=model)
    z = (layout.vector(fit.params) - layout.vector(truth)) / layout.vector(fit.std_errors)
    assert fit.converged and np.abs(z).max() < 4, dict(zip(layout.names, z.round(1), strict=True))
    size = len(events) / events["parent"].sum()
    assert fit.derived().loc["episode_size", "estimate"] == pytest.approx(size, rel=0.03)
    assert fit.filter().residual_checks().ks_p_value > 0.01
    assert fit.filter().forecast(100, simulations=100)["mean"][0] == pytest.approx(
        len(events) / 10, rel=0.1
    )
    fit.save(tmp_path / "fit")
    assert jaxclem.load(tmp_path / "fit").score(events.time, events.kind) == pytest.approx(
        fit.log_likelihood, abs=1e-6
    )


@pytest.fixture(scope="module")
def three():
    return jaxclem.simulate(kinds_params(3), model=Model(kinds="abc"), end=40, n_users=200, seed=0)


@pytest.fixture(scope="module")
def cohort(three):
    return jaxclem.fit_many(three)


@pytest.mark.slow
def test_intervals_cover(cohort):
    layout, limits = cohort.model.layout, cohort.conf_int()
    truth = pd.Series(layout.vector(kinds_params(3)), layout.names).filter(regex="^(?!beta)")
    covered = [
        ((limits[f"lower_{n}"] < v) & (v < limits[f"upper_{n}"])).mean() for n, v in truth.items()
    ]
    assert 0.93 < np.mean(covered) < 0.97 and min(covered) > 0.89


@pytest.mark.slow
def test_renaming_changes_nothing(three, cohort):
    own, fit = three[three["user"] == "u0001"], cohort["u0001"]
    renamed = jaxclem.fit(
        own.time, own.kind.map({"a": "Zoom", "b": "like", "c": "Mail"}).astype(str)
    )
    order = [2, 0, 1]
    assert renamed.kinds == ["like", "Mail", "Zoom"]
    assert renamed.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(renamed.params["rho"][order], fit.params["rho"], rtol=1e-5)
    np.testing.assert_allclose(
        renamed.params["switch"][np.ix_(order, order)], fit.params["switch"], atol=1e-5
    )
    assert (
        fit.params["switch"].sum(1) == pytest.approx(1)
        and not fit.params["switch"].diagonal().any()
    )


@pytest.mark.slow
def test_every_result_speaks_of_the_labels(three, cohort, tmp_path):
    fit = cohort["u0001"]
    filtered, checks = fit.filter(), fit.goodness_of_fit(simulations=19)
    assert list(filtered.intensity([41.0])) == ["time", "a", "b", "c", "total"]
    assert filtered.next_event().kinds.sum() == pytest.approx(1) and "“c”" in fit.summary()
    assert set(checks.envelopes) == {"all", "a", "b", "c"} and len(checks.plot()) == 6
    assert set(fit.episodes()["opening"]) == set(fit.simulate(seed=0)["kind"]) == {"a", "b", "c"}
    assert fit.test_difference(cohort["u0002"]).degrees_of_freedom == 9
    assert np.diag(fit.covariance()) ** 0.5 == pytest.approx(
        fit.model.layout.vector(fit.std_errors)
    )
    assert "original" not in jaxclem.write_report(fit, tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_rivals_take_many_kinds(three):
    own = three[three["user"] < "u0005"]
    ranked = jaxclem.compare(own, models=["paper", "hawkes", "poisson"]).table
    assert ranked["model"].tolist() == ["paper", "hawkes", "poisson"]
    one = own[own["user"] == "u0001"]
    hawkes = jaxclem.fit_hawkes(one.time, one.kind)
    assert hawkes.branching.shape == (3, 3) and hawkes.residual_checks().ks_p_value > 0.001
    assert len(hawkes.simulate(seed=0, n_users=50)) / 50 == pytest.approx(len(one), rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The times are plain numbers")
def test_the_rarest_kinds_are_joined_and_a_large_table_has_errors(tmp_path, capsys):
    truth = kinds_params(9)
    events = jaxclem.simulate(truth, end=300, seed=0)
    fit = jaxclem.fit(events.time, events.kind)
    z = (fit.params["switch"] - truth["switch"])[truth["switch"] > 0] / fit.std_errors["switch"][
        truth["switch"] > 0
    ]
    assert fit.model.layout.joint < fit.model.layout.size and 0.75 < z.std() < 1.3
    path = write(tmp_path, "e.csv", events.assign(kind="app" + events.kind.astype(str)).to_csv())
    kept = jaxclem.read_events(path, max_kinds=5)["kind"]
    assert "5 rarest kinds" in capsys.readouterr().err and kept.cat.categories[-1] == "(other)"
    assert set(read(path, original="app3")["kind"]) == {0, 1}
    with pytest.raises(InputError, match="not those of the fit"):
        fit.score([0.1, 0.2], ["x", "y"])


def test_two_kinds_keep_their_own_labels(events):
    frame = read(events.assign(kind=events.kind.map({1: "buy", 0: "sell"})))
    fit = jaxclem.fit_many(frame)["u0001"]
    legend = [
        text.get_text().strip() for text in jaxclem.plots.timeline(fit).get_legend().get_texts()
    ]
    assert fit.kinds == ["sell", "buy"] and legend[:2] == ["buy", "sell"]
    assert "“buy”" in fit.summary() and "original" not in fit.summary()
