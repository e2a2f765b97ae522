import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from samples import dated_events
from scipy import ndimage

import jaxclem
from experiments.planted import planted_cohort, recovery
from jaxclem import InputError, analysis, plots


@pytest.fixture(scope="module")
def planted():
    events, truth = planted_cohort(240, days=120, seed=0)
    return jaxclem.fit_many(events), truth


def test_planted_components_groups_and_correlations_are_recovered(planted):
    found = recovery(*planted).set_index("what")["recovered"]
    assert found.filter(like="component").min() > 0.95
    assert found.filter(like="group").min() > 0.85
    cohort, truth = planted
    table = analysis.correlations(cohort, truth[["popularity", "noise"]], ["alpha"]).set_index(
        "covariate"
    )
    assert table.loc["popularity", "r"] == pytest.approx(
        truth["alpha"].corr(truth["popularity"]), abs=0.06
    )
    assert table.loc["noise", "lower"] < 0 < table.loc["noise", "upper"]
    assert table.loc["noise", "std_error"] == pytest.approx(240**-0.5, rel=0.15)


def test_three_means_are_the_best_split():
    values = np.sort(np.random.default_rng(0).lognormal(size=30))
    cuts = min(
        ((a, b) for b in range(2, 30) for a in range(1, b)),
        key=lambda c: sum(p.var() * len(p) for p in np.split(values, c)),
    )
    np.testing.assert_array_equal(analysis._three_means(values), values[list(cuts)])


def test_unidentified_estimates_are_left_out_and_counted():
    events = dated_events(users=6)
    cohort = jaxclem.fit_many(
        events.assign(kind=events["kind"].mask(events["user"] < "u0003", "original"))
    )
    assert analysis.features(cohort).attrs["left_out"]["mu0"] == 2
    given = pd.DataFrame({"user": cohort.table["user"], "x": range(6)})
    assert analysis.correlations(cohort, given, ["mu0"], replicates=50)[
        ["n", "left_out"]
    ].values.tolist() == [[4, 2]]
    with pytest.raises(InputError, match="No covariates match"):
        analysis.correlations(cohort, given.assign(user=range(6)))


def test_the_smooth_is_scipys_gaussian_filter_and_skips_what_is_missing():
    values = np.random.default_rng(0).normal(size=100)
    times = pd.date_range("2021-01-01", periods=100, freq="2D")
    smoothed = analysis.smooth(times, values, bandwidth=6)
    np.testing.assert_allclose(
        smoothed[30:70], ndimage.gaussian_filter1d(values, 3, truncate=9)[30:70]
    )
    patchy = analysis.smooth(times, np.where(np.arange(100) % 3, values, np.nan), 6)
    kept = np.arange(100) % 3 > 0
    np.testing.assert_allclose(patchy[kept], analysis.smooth(times[kept], values[kept], 6))


def test_plots_draw_on_the_axes_they_are_given(planted, fitted):
    cohort, truth = planted
    over_time = jaxclem.fit_many(dated_events(1, days=40), period="week")
    drawings = [
        (plots.timeline, fitted, 1),
        (plots.hazard, fitted, 1),
        (plots.goodness_of_fit, fitted.goodness_of_fit(), 6),
        (plots.residuals, fitted.filter().residual_checks(), 2),
        (plots.parameters_over_time, over_time, 9),
        (plots.hazard_over_time, over_time, 1),
        (plots.distributions, cohort, 3),
        (plots.components, analysis.hazard_components(cohort), 2),
        (plots.groups, analysis.activity_groups(cohort), 3),
        (plots.correlations, analysis.correlations(cohort, truth[["noise"]], replicates=50), 1),
    ]
    for draw, subject, count in drawings:
        axes = pyplot.subplots(count)[1]
        assert list(np.ravel(draw(subject, axes))) == list(np.ravel(axes))
        assert all(ax.has_data() for ax in np.ravel(axes))
        pyplot.close()
    assert "<table" in cohort._repr_html_() and "episodes a day" in fitted._repr_html_()
