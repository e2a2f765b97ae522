"""Putting the report's sections on a page."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import pandas as pd

from jaxclem import __version__
from jaxclem.arguments import Moment
from jaxclem.files import Location, written_atomically
from jaxclem.fitting.result import Result
from jaxclem.plots.sections import DISTRUST, Picture, Section, many_fits, one_fit
from jaxclem.results.cohort import Cohort
from jaxclem.results.fit import Fit
from jaxclem.results.summary import brief_table, model_name, row_noun
from jaxclem.wording import counted, duration

_ROWS = 100
_ALWAYS = "Episodes are inferred from the log alone, and missing or deleted events change them."


def _what_was_fitted(result: Result) -> str:
    spans = result.histories.spans
    config = result.config
    clocks = {span.clock for span in spans}
    whole = type(spans[0])(min(s.start for s in spans), max(s.end for s in spans), spans[0].clock)
    clock = (
        ""
        if None in clocks
        else " Times of day follow "
        f"{spans[0].clock if len(clocks) == 1 else 'the clock of each user'}."
    )
    windows = (
        f"sub-windows of {duration(config.window)}" if config.window else "the full likelihood"
    )
    return (
        f"From {whole}, {counted(len(set(result.subjects.users)), 'user')} had "
        f"{result.subjects.n_events.sum():,} "
        f"events.{clock} The fit used "
        f"{model_name(result.model)}{', pooled' * bool(result.population)}, with {windows}."
    )


def _listing(table: pd.DataFrame) -> Section:
    title = f"Each {row_noun(table)}"
    if len(table) <= _ROWS:
        return Section(title, [brief_table(table)])
    note = f"The {_ROWS} busiest of {len(table):,}. The cohort's table, or fits.csv, has them all."
    return Section(title, [note, brief_table(table.nlargest(_ROWS, "n_events"))])


def write_report(
    result: Fit | Cohort,
    path: Location,
    *,
    covariates: pd.DataFrame | None = None,
    marks: Mapping[str, Moment] | None = None,
    reading: str = "",
    warnings: Sequence[str] = (),
) -> Path:
    """Write one offline HTML file about a fit or a cohort.

    Args:
        covariates: a table as for `Cohort.effects`; by default the fit's own.
        marks: labels and dates to mark on plots over time.
        reading, warnings: an account of the input, and further cautions, to include.
    """
    fits = result._result
    cohort = result if isinstance(result, Cohort) else Cohort(fits)
    if len(cohort) == 1 and fits.estimates.fitted[0]:
        sections = one_fit(cohort, covariates, marks)
    else:
        sections = [*many_fits(cohort, covariates, marks), _listing(cohort.table)]
    cautions = [*dict.fromkeys([*fits.warnings, *warnings]), _ALWAYS]
    sections = [
        Section(title, [*items, *cautions] if title == DISTRUST else items)
        for title, items in sections
    ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxclem", "plots"), autoescape=True, trim_blocks=True
    )
    environment.tests["picture"] = lambda item: isinstance(item, Picture)
    page = environment.get_template("report.html").render(
        fitted=_what_was_fitted(fits), reading=reading, sections=sections, version=__version__
    )
    with written_atomically(path) as file:
        file.write(page.encode())
    return Path(path).expanduser()
