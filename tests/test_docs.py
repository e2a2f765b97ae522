import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from samples import dated_events
from scipy import stats

import jaxclem
from jaxclem.cli.arguments import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def test_the_readmes_examples_run(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    events = dated_events(users=2, days=25)
    events.assign(user=events["user"].replace("u0001", "ann")).to_csv("posts.csv", index=False)
    lines = [
        line
        for block in blocks(PAGES[0], "sh")
        for line in block.splitlines()
        if "jaxclem fit" in line
    ]
    for line in lines:
        assert command(*shlex.split(line, comments=True)[1:])[0] == 0
    names = {}
    for block in blocks(PAGES[0], "python"):
        exec(block, names)
    assert (
        lines
        and (tmp_path / "results" / "report.html").exists()
        and names["fit"].converged
        and names["events"]["episode"].notna().all()
    )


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
        for cls in (jaxclem.Fit, jaxclem.Cohort, jaxclem.Population)
        for name in vars(cls)
        if name[0] != "_"
    ]
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = [action.option_strings[0] for parser in commands for action in parser._actions[2:]]
    names = [*jaxclem.__all__, *members, *jaxclem.analysis.__all__, *jaxclem.plots.__all__, *flags]
    assert [name for name in names if name not in text] == []


def imported(path):
    """Wherever they stand, in functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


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
        for name in imported(path) if part in layer else ():
            package, _, inner = name.partition(".")
            if package == "jaxclem" and (other := inner.split(".")[0]) in layer:
                assert other == part or layer[other] < layer[part], f"{path.name} imports {name}"
            assert package not in ("jax", "optax") or layer[part] > layer["reading"], path
