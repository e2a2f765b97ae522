import os
import re
import shutil

import pandas as pd
import pytest
from matplotlib import pyplot
from samples import dated_events, write

import jaxclem
from experiments.clicks import click_log
from jaxclem import plots
from jaxclem.cli import main
from jaxclem.plots import examples

HOSTILE = '<img src=x onerror="console.error(1)">$\\x$'
CLIPPED = """[document.documentElement, ...document.querySelectorAll(".table, pre")]
    .filter(box => box.scrollWidth > box.clientWidth).length"""
SHAPES = {
    "one user": (1, [], 6),
    "over time": (1, ["--period", "week", "--mark", "<b>=2021-02-14"], 6),
    "cohort": (14, ["--episodes", "--covariates"], 10),
}


@pytest.fixture(scope="module", params=SHAPES)
def report(request, tmp_path_factory):
    users, flags, pictures = SHAPES[request.param]
    folder = tmp_path_factory.mktemp("report")
    events = dated_events(users, days=26)
    events["user"] = HOSTILE + events["user"]
    if users > 1:
        covariates = pd.DataFrame({"user": events["user"].unique(), HOSTILE: range(users)})
        flags = [*flags, str(write(folder, "more.csv", covariates.to_csv(index=False)))]
    source = write(folder, "<i>.csv", events.to_csv(index=False))
    assert main(["fit", str(source), "--out", str(folder / "out"), *flags]) == 0
    return folder / "out", pictures


def test_the_files_agree_and_users_text_is_escaped(report):
    folder, _ = report
    page, table = (folder / "report.html").read_text(), pd.read_csv(folder / "fits.csv")
    assert table["log_likelihood"].tolist() == pytest.approx(
        jaxclem.load(folder).table["log_likelihood"].tolist(), nan_ok=True
    )
    assert "<img src=x" not in page and "&lt;i&gt;.csv" in page and len(page) < 1_000_000
    assert all(
        title in page
        for title in (
            "What was read",
            "What was found",
            "How well the model fits",
            "What to distrust",
        )
    )
    if table["user"].nunique() > 1:
        assert pd.read_csv(folder / "episodes.csv")["size"].sum() == table["n_events"].sum()


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("chromium") or os.environ.get("JAXCLEM_NEEDS_BROWSER")),
    reason="needs Chromium",
)
def test_a_browser_shows_the_pictures_offline_and_without_errors(report):
    from playwright.sync_api import sync_playwright

    (folder, pictures), requests, errors = report, [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"],
        )
        page = browser.new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto((folder / "report.html").as_uri())
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        figures = page.locator("figure").count()
        for width in (390, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(CLIPPED) == 0
            # Panels are drawn four inches wide, so 10-point labels then have 11 pixels or more.
            assert min(page.evaluate("[...document.images].map(image => image.width)")) >= 320
        browser.close()
    assert figures == pictures and min(widths) > 300 and not errors
    assert [url for url in requests if not url.startswith("data:")] == [
        (folder / "report.html").as_uri()
    ]


def test_a_sparse_log_shows_real_episodes_and_only_the_splits_that_were_made(tmp_path):
    log = click_log(users=900, visits=0.5, days=60, pauses=0.2)[["user", "time"]]
    cohort = jaxclem.fit_many(log, model=jaxclem.Model.robust(), tz="UTC")
    inside, between = plots.gaps(cohort).containers
    assert sum(between.datavalues) == len(cohort.episodes()) - len(cohort)
    assert sum(inside.datavalues) == len(log) - len(cohort.episodes())

    episodes = examples.Episodes.of(cohort._result)
    assert examples.legible_timelines(episodes) == {}
    examples.close_ups(episodes, ax := pyplot.subplots()[1])
    assert len(ax.lines) == 12
    assert min(len(line.get_xdata()) for line in ax.lines) >= 2
    assert len(plots.sensitivity(cohort, pyplot.subplots()[1])) == 2
    pyplot.close("all")
    page = jaxclem.write_report(cohort, tmp_path / "report.html").read_text()
    assert "paper" not in re.sub(r"base64,[^\"]*", "", page)
