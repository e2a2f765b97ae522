"""What was released keeps working. The releases themselves wrote `released/` and `saved/`."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import read

import jaxclem
from experiments.clicks import click_log
from jaxclem.cli.arguments import build_parser

HERE = Path(__file__).parent
EVENTS = HERE / "released/events.csv"
INTERFACES = {
    commit: json.loads((HERE / f"released/{name}.json").read_text())
    for commit, name in (("f340c40", "interface"), ("0534121", "interface_0534121"))
}
# Thirty is still the fewest events unless users are pooled, which a test below holds.
NOW_BY_POOLING = {("fit_many", "min_events"), ("fit", "--min-events"), ("compare", "--min-events")}


@pytest.fixture(scope="module")
def cohort():
    return jaxclem.fit_many(EVENTS)


@pytest.fixture(scope="module", params=INTERFACES)
def released(request):
    return INTERFACES[request.param]


@pytest.fixture(scope="module")
def taught():
    return jaxclem.load(HERE / "saved/v3_taught_cohort.npz")


def assert_accepts(name, function, arguments):
    now = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    by_name = {p.name: p for p in now}
    for at, (argument, kind, default) in enumerate(arguments):
        own = by_name[argument]
        assert own.kind.name == kind and (kind == "KEYWORD_ONLY" or now[at] is own), (
            name,
            argument,
        )
        if default is not None and (name, argument) not in NOW_BY_POOLING:
            assert repr(own.default) == default, (name, argument)
    added = by_name.keys() - {argument for argument, *_ in arguments}
    assert all(by_name[argument].default is not inspect.Parameter.empty for argument in added), name


def test_names_and_arguments(released):
    assert set(released["names"]) <= set(jaxclem.__all__)
    for name, arguments in released["calls"].items():
        module, _, inner = name.rpartition(".")
        assert_accepts(
            name, getattr(getattr(jaxclem, module) if module else jaxclem, inner), arguments
        )


def test_members(released, cohort, taught):
    fit = cohort["u0001"]
    own = {
        "Fit": fit,
        "Cohort": cohort,
        "Filter": fit.filter(),
        "HawkesFit": jaxclem.fit_hawkes(fit.events()),
        "Population": taught.population,
    }
    for kind, members in released["members"].items():
        for name, arguments in members.items():
            member = getattr(own[kind], name)
            if arguments is not None:
                assert_accepts(name, member, arguments)


def test_flags(released):
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, flags in released["flags"].items():
        now = {a.option_strings[0]: repr(a.default) for a in commands[command]._actions[2:]}
        for flag, default in flags.items():
            assert now[flag] == default or (command, flag) in NOW_BY_POOLING


def test_thirty_events_are_still_the_fewest():
    own = read(EVENTS).query("user == 'u0001'")
    both = pd.concat([own.head(29).assign(user="few"), own.head(30)])
    assert jaxclem.fit_many(both).table["log_likelihood"].notna().tolist() == [False, True]


def test_columns_keep_their_places(released, cohort, taught):
    fit = cohort["u0001"]
    filtered = fit.filter()
    clicks = click_log(users=60, visits=8, days=14)
    robust = jaxclem.fit_many(clicks, model=jaxclem.Model.robust())
    tables = {
        "table": cohort.table, "episodes": cohort.episodes(), "conf_int": cohort.conf_int(),
        "events": fit.events(), "derived": fit.derived(), "hazard": fit.hazard(),
        "forecast": filtered.forecast(), "intensity": filtered.intensity([filtered.now]),
        "next_event": filtered.next_event().table, "read_events": read(EVENTS),
        "simulate": fit.simulate(seed=0), "labels": cohort.labels(),
        "forecast of a cohort": cohort.forecast(simulations=5), "agreement": taught.agreement(),
        "label": jaxclem.label(clicks), "robust table": robust.table,
        "robust episodes": robust.episodes(), "population": robust.population.table,
        "effects": robust.population.effects,
    }  # fmt: skip
    for name, columns in released["columns"].items():
        assert list(tables[name])[: len(columns)] == columns, name


@pytest.mark.parametrize(
    "name, model", [("paper", jaxclem.Model()), ("flexible", jaxclem.Model.flexible())]
)
def test_estimates(name, model):
    table = jaxclem.fit_many(EVENTS, model=model).table
    for column, values in INTERFACES["f340c40"]["estimates"][name].items():
        np.testing.assert_allclose(table[column], values, rtol=1e-6)


def test_a_released_folder_opens_whole():
    folder = HERE / "saved/v1_out"
    cohort, table = jaxclem.load(folder), pd.read_csv(folder / "fits.csv")
    numbers = table.select_dtypes("number").dropna(axis=1, how="all")
    pd.testing.assert_frame_equal(cohort.table[numbers.columns], numbers, rtol=1e-12)
    np.testing.assert_allclose(
        cohort.episodes()["probability"], pd.read_csv(folder / "episodes.csv")["probability"]
    )
    assert cohort.kinds == ["repost", "original"] and "3 fits" in cohort.summary()


def test_files_of_format_2_open_whole():
    folder = HERE / "saved"
    cohort, population = (
        jaxclem.load(folder / f"v2_{name}.npz") for name in ("pooled_cohort", "population")
    )
    expected, labels = json.loads((folder / "v2.json").read_text()), cohort.labels()
    for column in ("rho_b", "se_switch_a_b", "observed_size"):
        np.testing.assert_allclose(cohort.table[column], expected[column], rtol=1e-9)
    assert (labels["episode"].nunique(), labels.index[-1]) == (
        expected["episodes"],
        expected["last_label"],
    )
    for own in (population, cohort.population):
        np.testing.assert_allclose(own.effects["estimate"], expected["effects"], rtol=1e-7)


def test_files_of_format_3_open_whole():
    folder = HERE / "saved"
    cohort = jaxclem.load(folder / "v3_taught_cohort.npz")
    expected = json.loads((folder / "v3.json").read_text())
    for column, values in expected["table"].items():
        np.testing.assert_allclose(cohort.table[column], values, rtol=1e-9)
    assert cohort.agreement()["f1"].tolist() == expected["f1"]
    assert cohort.episodes()["episode_id"].tolist() == expected["ids"]
    assert "less the unobserved periods" in " ".join(cohort.summary().split())
    new = pd.DataFrame(expected["new"])
    found = jaxclem.label(new.iloc[:, :-2], population=folder / "v3_population.npz")
    pd.testing.assert_frame_equal(found, new, check_dtype=False)


@pytest.mark.parametrize("name", ["model", "cutoff", "threads"])
def test_populations_of_format_3_give_the_labels_that_they_gave(name, tmp_path):
    rows = pd.read_csv(HERE / "saved/v3_labels.csv", dtype={f"{name}_id": str})
    saved = HERE / f"saved/v3_{name}_population.npz"
    jaxclem.load(saved).save(tmp_path / "again")
    for population in (saved, tmp_path / "again"):
        found = jaxclem.label(rows[["user", "time"]], population=population)
        assert found["episode_id"].tolist() == rows[f"{name}_id"].tolist()
        np.testing.assert_allclose(
            found["start_probability"], rows[f"{name}_probability"], atol=1e-6
        )


def test_a_population_without_kinds_takes_bare_times():
    times = click_log(users=1, visits=20, days=14)["time"]
    population = jaxclem.load(HERE / "saved/v3_cutoff_population.npz")
    assert jaxclem.fit(times, population=population).converged


def test_the_same_command_runs_again_into_a_released_folder(command, tmp_path):
    folder = shutil.copytree(HERE / "saved/v1_out", tmp_path / "out")
    pd.read_csv(EVENTS)[1:].to_csv(other := tmp_path / "other.csv", index=False)
    assert "other data" in command("fit", other, "--out", folder)[2]
    assert "other options" in command("fit", EVENTS, "--out", folder, "--window", 7)[2]
    assert command("fit", EVENTS, "--out", folder, "--episodes")[0] == 0
    assert pd.read_csv(folder / "fits.csv")["observed_size"].notna().all()  # so parts were refitted


@pytest.mark.parametrize("name", ["v3_taught_cohort", "v3_population", "v4_cohort"])
def test_saving_again_keeps_the_names_and_values(name, tmp_path):
    jaxclem.load(HERE / f"saved/{name}.npz").save(tmp_path / f"{name}.npz")
    old, new = (dict(np.load(folder / f"{name}.npz")) for folder in (HERE / "saved", tmp_path))
    before, after = (json.loads(arrays.pop("header").tobytes()) for arrays in (old, new))
    migrated = ["format_version", "rule"] if before["format_version"] == 3 else []
    for key in ("written_by", *migrated):
        before[key] = after[key]
    assert before == after
    np.testing.assert_equal(new, old)


def test_a_rule_of_format_3_is_whole_after_saving_again(taught, tmp_path):
    taught.save(tmp_path / "again")
    again = jaxclem.load(tmp_path / "again")
    assert again.summary() == taught.summary()
    assert again.cutoff == taught.cutoff
    pd.testing.assert_frame_equal(again.episodes(), taught.episodes())


@pytest.mark.parametrize("name", ["v4_cohort.npz", "v4_found_rule.json", "v4_taught_rule.json"])
def test_files_of_format_4_give_the_labels_that_they_gave(name):
    rows = pd.read_csv(HERE / "saved/v4_labels.csv", dtype=str)
    found = jaxclem.label(rows[["user", "time", "page"]], population=HERE / "saved" / name)
    assert found["episode_id"].tolist() == rows[name].tolist()
