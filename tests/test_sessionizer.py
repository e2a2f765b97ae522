"""`Sessionizer`, its saved rules, and the exact timeout."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from samples import starts_of, write

import jaxclem
from experiments.clicks import click_log
from jaxclem import InputError, Model, Sessionizer


@pytest.fixture(scope="module")
def clicks():
    return click_log(users=60, visits=8, days=14, pauses=0.2)


def plain_starts(log, timeout):
    return ~(log.groupby("user")["time"].diff() <= pd.Timedelta(timeout))


@pytest.mark.parametrize("model", [None, Model.robust(), Model()], ids=["label", "robust", "paper"])
def test_a_timeout_is_exact(model, clicks):
    if model is None:
        found = jaxclem.label(clicks, timeout="2min")
    else:
        cohort = jaxclem.fit_many(clicks, model=model, timeout="2min", min_events=2)
        found = cohort.labels().set_axis(["episode_id", "start_probability"], axis=1)
        assert cohort.cutoff.estimate == pd.Timedelta("2min")
    assert starts_of(found).equals(plain_starts(clicks, "2min"))
    np.testing.assert_allclose(found["start_probability"], starts_of(found), atol=1e-9)


@pytest.mark.parametrize("option", ["timeout", "cutoff"])
@pytest.mark.parametrize("first", [pd.Timestamp("2026-01-05 09:00"), 0.0, 31_415_926.0])
def test_a_gap_of_exactly_the_cutoff_starts_nothing(option, first):
    steps = np.arange(13) * 1800
    dated = isinstance(first, pd.Timestamp)
    log = pd.DataFrame({"time": first + (pd.to_timedelta(steps, unit="s") if dated else steps)})
    assert jaxclem.label(log, unit="s", **{option: "30min"})["episode_id"].nunique() == 1


def test_one_nanosecond_more_starts_an_episode():
    time = pd.to_datetime(
        1_767_600_000_000_000_001 + np.cumsum([0, 1800 * 10**9, 1800 * 10**9 + 1])
    )
    found = jaxclem.label(pd.DataFrame({"time": time}), timeout="30min")
    assert found["start_probability"].tolist() == [1, 0, 1]


def test_transform_keeps_the_fitted_rule(clicks):
    fitted = Sessionizer().fit(clicks)
    assert fitted.transform(clicks).equals(jaxclem.label(clicks))
    slower = clicks.assign(time=clicks["time"][0] + 20 * (clicks["time"] - clicks["time"][0]))
    assert starts_of(fitted.transform(slower)).equals(plain_starts(slower, fitted.cutoff_))


def test_label_tells_its_summary_unless_quiet(clicks, capsys):
    jaxclem.label(clicks, quiet=True)
    summary = Sessionizer().fit(clicks).summary()
    assert capsys.readouterr().err == ""
    jaxclem.label(clicks)
    assert capsys.readouterr().err == f"{summary}\n"


def test_it_is_not_fitted_until_it_is(clicks):
    sessionizer = Sessionizer(cutoff="1h")
    assert not hasattr(sessionizer, "cutoff_")
    with pytest.raises(InputError, match="Call fit"):
        sessionizer.transform(clicks)
    assert sessionizer.fit(clicks) is sessionizer
    assert repr(sessionizer) == "Sessionizer(cutoff='1h')"
    assert not hasattr(sessionizer.set_params(cutoff="2h"), "cutoff_")


def test_scikit_learn_clones_it_and_runs_it_in_a_pipeline(clicks):
    sklearn = pytest.importorskip("sklearn")
    from sklearn.pipeline import make_pipeline

    pipeline = sklearn.clone(make_pipeline(Sessionizer(cutoff="1h")))
    pipeline.set_params(sessionizer__cutoff="20min").fit(clicks)
    assert pipeline.transform(clicks).equals(jaxclem.label(clicks, cutoff="20min"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"timeout": pd.Timedelta("90s"), "tz": "Asia/Tokyo"},
        {"episode": "visit", "kind": "page"},
        {"unobserved": {"start": ["2026-01-01"], "end": [pd.Timestamp("2026-01-02")]}},
    ],
    ids=["found", "timeout", "taught", "outage"],
)
def test_a_saved_rule_gives_the_same_labels_by_every_route(options, clicks, tmp_path, command):
    named = clicks.rename(columns={"user": "who"})
    fitted = Sessionizer(user="who", **options).fit(named)
    fitted.save(path := tmp_path / "rule.json")
    assert json.loads(path.read_text())["format_version"] == 4
    new = click_log(users=20, visits=8, days=14, seed=1).drop(columns="visit")
    new = new.rename(columns={"user": "who"})
    wanted = fitted.transform(new)
    loaded = jaxclem.load(path)
    assert (loaded.cutoff_, loaded.levels_) == (fitted.cutoff_, fitted.levels_)
    assert loaded.transform(new).equals(wanted)
    assert jaxclem.label(new, population=path).equals(wanted)
    assert jaxclem.label(new, population=fitted).equals(wanted)
    source = write(tmp_path, "new.csv", new.to_csv(index=False))
    assert command("label", source, "--population", path, "--output", tmp_path / "o.csv")[0] == 0
    assert pd.read_csv(tmp_path / "o.csv", dtype=str)["episode_id"].equals(wanted["episode_id"])
    if "kind" not in options:
        cohort = jaxclem.fit_many(new, model=Model.robust(), population=path)
        assert set(cohort.episodes()["episode_id"]) == set(wanted["episode_id"])


def test_the_command_saves_its_rule(clicks, tmp_path, command):
    source = write(tmp_path, "log.csv", clicks.to_csv(index=False))
    code, _, err = command(
        "label", source, "--timeout", "5min", "--save", tmp_path / "r", "--quiet"
    )
    assert (code, err) == (0, "")
    assert jaxclem.load(tmp_path / "r").cutoff_ == pd.Timedelta("5min")


@pytest.mark.parametrize(
    "text, message",
    [("{", "damaged"), ('{"format": "jaxclem", "format_version": 99}', "Upgrade jaxclem")],
)
def test_a_bad_rule_file_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        jaxclem.load(write(tmp_path, "rule.json", text))


def test_labelling_imports_neither_jax_nor_the_model(clicks, tmp_path):
    source = write(tmp_path, "log.csv", clicks.to_csv(index=False))
    code = (
        "import sys, jaxclem, jaxclem.cli; jaxclem.label(sys.argv[1]); "
        "jaxclem.cli.main(['label', sys.argv[1], '--output', sys.argv[2]]); print(*sys.modules)"
    )
    line = [sys.executable, "-c", code, source, tmp_path / "out.csv"]
    modules = subprocess.run(line, capture_output=True, text=True, check=True).stdout.split()
    assert "jaxclem.sessions.scale" in modules
    heavy = {"jax", *(f"jaxclem.{name}" for name in ("model", "engine", "estimation", "fitting"))}
    assert heavy.isdisjoint(modules)
