import ast
import re
import shlex
from pathlib import Path

import jax
import jinja2
import numpy as np
import pandas as pd
import pytest
import sqlglot
from samples import write
from scipy import stats

import jaxclem
from experiments.clicks import click_log
from jaxclem.cli.arguments import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def write_examples(folder):
    """The files that the recipes speak of."""
    clicks = click_log(users=500, visits=6, days=28)  # as `make demo` does
    plain, early = clicks.drop(columns="visit"), clicks["time"] < "2026-03-16"
    tables = {
        "clicks": plain,
        "known": clicks.assign(visit=clicks["visit"].where(early)),
        "tomorrow": plain[~early],
        "patchy": plain[~plain["time"].between("2026-03-09", "2026-03-12")],
        "people": plain[["user"]].drop_duplicates().assign(plan=lambda own: own.index % 2 == 0),
    }
    for name, table in tables.items():
        write(folder, f"{name}.csv", table.to_csv(index=False))
    (folder / "events").mkdir()
    plain.to_parquet(folder / "events" / "all.parquet")


@pytest.mark.parametrize(
    "page", ["README.md", pytest.param("docs/recipes.md", marks=pytest.mark.slow)]
)
def test_the_examples_run_as_typed(page, tmp_path, monkeypatch, command, request):
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    distributed = pytest.importorskip("distributed")
    monkeypatch.chdir(tmp_path)
    if page != "README.md":  # which must need no file
        write_examples(tmp_path)
    names, printed = {}, []
    for block in blocks(ROOT / page, "python"):
        exec(block, names)
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(protocol="tcp://", **options) as cluster:
        for line in re.findall(r"^jaxclem (.*)", "\n".join(blocks(ROOT / page, "sh")), re.M):
            line = line.replace("tcp://HOST:8786", cluster.scheduler_address)
            code, out, err = command(*shlex.split(line, comments=True))
            assert code == 0, err
            printed.append(out + err)
    assert printed and names["sessions"]["episode_id"].notna().all()
    if "shop" in names:
        nights = pd.concat(map(pd.read_parquet, tmp_path.glob("sessions-*.parquet")))
        whole = names["shop"].transform(names["clicks"])
        assert nights["episode_id"].sort_index().equals(whole["episode_id"])
        model = jinja2.Template((tmp_path / "sessions.sql").read_text()).render(ref=str)
        assert sqlglot.parse_one(model, "postgres").find(sqlglot.exp.Window)
        assert names["change"]["p_value"].min() > 0.01
    else:
        assert names["cohort"].table["alpha"].mean() == pytest.approx(0.6, abs=0.03)
        assert np.isfinite(names["gradient"]["alpha"]).all()
        assert len((ROOT / page).read_text().splitlines()) <= 130


@pytest.mark.slow
def test_the_examples_of_functional_run_as_typed(x64):
    names = {}
    try:
        exec("\n".join(blocks(ROOT / "docs" / "functional.md", "python")), names)
    finally:
        jax.config.update("jax_enable_x64", False)
    assert np.isfinite(names["errors"][:, :6]).all()
    assert names["losses"].shape == (4,)


def test_the_gap_law_in_the_manual_works():
    names = {}
    exec(
        next(block for block in blocks(ROOT / "docs" / "model.md", "python") if "GapLaw" in block),
        names,
    )
    params = {"mu1": 1.0, "rho1": 50.0, "power1": 1.5, "beta": [0.0]}
    found = jaxclem.log_likelihood(
        params, [0.5, 0.51], model=jaxclem.Model(hazard="constant", gaps=names["model"].gaps)
    )
    alone, follows = -1 - 0.01, stats.fisk.logpdf(0.01, 1.5, scale=1 / 50)
    assert found == pytest.approx(-0.5 - 1 + np.logaddexp(alone, follows) - 0.49)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target
    for line in re.findall(r"^(?:\.venv/bin/)?jaxclem (\w.*)", "\n".join(blocks(page, "sh")), re.M):
        assert build_parser().parse_args(shlex.split(line, comments=True)).command


def test_everything_public_is_in_the_reference():
    text = (ROOT / "docs" / "api.md").read_text()
    members = [
        name
        for cls in (jaxclem.Fit, jaxclem.Cohort, jaxclem.Population, jaxclem.Sessionizer)
        for name in vars(cls)
        if name[0] != "_"
    ]
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = [action.option_strings[0] for parser in commands for action in parser._actions[2:]]
    names = [*jaxclem.__all__, *members, *jaxclem.analysis.__all__, *jaxclem.plots.__all__, *flags]
    assert [name for name in names if name not in text] == []
    text = (ROOT / "docs" / "functional.md").read_text()
    assert [name for name in jaxclem.functional.__all__ if name not in text] == []


def imported(node):
    """Wherever they stand, in functions too; but a result's method `plot` may call on `plots`."""
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif not (isinstance(node, ast.FunctionDef) and node.name == "plot"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_imports_follow_the_architecture():
    rows = re.findall(
        r"^\| (\d+) \| (.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.M
    )
    layer = {name: int(number) for number, names in rows for name in re.findall(r"`(\w+)", names)}
    parts = {
        path: path.relative_to(ROOT / "jaxclem").parts[0].removesuffix(".py")
        for path in (ROOT / "jaxclem").rglob("*.py")
    }
    assert set(layer) == set(parts.values()) - {"__init__", "__main__"}
    for path, part in parts.items():
        for name in imported(ast.parse(path.read_text())) if part in layer else ():
            package, _, inner = name.partition(".")
            if package == "jaxclem" and (other := inner.split(".")[0]) in layer:
                assert other == part or layer[other] < layer[part], f"{path.name} imports {name}"
            assert package not in ("jax", "optax") or layer[part] > layer["data"], path


def test_a_models_options_are_read_inside_its_package_alone():
    options = set(jaxclem.Model().settings())
    for path in set((ROOT / "jaxclem").rglob("*.py")) - set((ROOT / "jaxclem/model").glob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("model"):
                assert node.attr not in options, f"{path.name}, line {node.lineno}"


def test_the_architecture_names_files_and_functions_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text()
    for path in re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", text):
        assert (ROOT / "jaxclem" / path).exists() or (ROOT / path).exists(), path
    for path, function in re.findall(r"\| `([\w/]+\.py)` \| `(\w+)`", text):
        assert f"def {function}(" in (ROOT / "jaxclem" / path).read_text(), function
