"""The parts of `jaxclem fit` that need JAX."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxclem.analysis import checked_covariates
from jaxclem.batching.checkpoints import Checkpoints, data_digest
from jaxclem.errors import InputError
from jaxclem.estimation.options import Options
from jaxclem.events.clock import parse_moment
from jaxclem.events.log import Log
from jaxclem.events.selection import Scope
from jaxclem.fitting import SAVED_NAME, drifting, fit_source
from jaxclem.model.spec import Model
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.users import read_covariates
from jaxclem.results.cohort import Cohort
from jaxclem.results.storage import written_atomically
from jaxclem.results.summary import brief_table
from jaxclem.results.table import as_csv


class Extras(NamedTuple):
    """What the report is to add. Faults in it should show before the fit, not after."""

    covariates: pd.DataFrame | None
    marks: dict[str, Any]

    def check(self, log: Log) -> None:
        if self.covariates is not None:
            checked_covariates(self.covariates, log.names)
        for label, when in self.marks.items():
            moment = parse_moment("--mark", when, log.clock)
            self.marks[label] = when if log.clock else moment


def extras_of(arguments: Namespace) -> Extras:
    if (arguments.episodes or arguments.covariates or arguments.mark) and not arguments.out:
        raise InputError(
            "--episodes, --covariates and --mark add to the files of --out. Give --out DIR too."
        )
    marks = {
        label or when: when
        for label, _, when in (text.rpartition("=") for text in arguments.mark or [])
    }
    return Extras(arguments.covariates and read_covariates(arguments.covariates), marks)


def options_of(arguments: Namespace) -> Options:
    names = ("hazard", "knots", "gaps", "counts", "threads", "excitation", "weekday", "priors")
    changes = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if arguments.daily is not None:
        changes["daily"] = () if arguments.daily == "none" else tuple(arguments.daily.split(","))
    model = (Model.flexible if arguments.model == "flexible" else Model)(**changes)
    return Options(
        model,
        arguments.window,
        arguments.penalty,
        arguments.method,
        arguments.starts,
        arguments.max_iterations,
    )


def run(
    arguments: Namespace,
    events: Any,
    reading: ReadOptions,
    scope: Scope,
    options: Options,
    client: Any,
) -> Cohort:
    if arguments.drift is None:
        cohort = fit_source(
            events, reading, scope, options, arguments.min_events, arguments.out, client, None
        )
        if arguments.gof and cohort.table["log_likelihood"].notna().any():
            cohort.goodness_of_fit()
        return cohort
    if len(events.log.names) > 1 or scope.period or arguments.gof or arguments.episodes:
        raise InputError("--drift is for one user, without --period, --gof or --episodes.")
    cohort = drifting(events.log, scope, options, arguments.drift, None, strict=False)
    record = cohort._record
    Checkpoints(
        arguments.out,
        data_digest(record.histories, events.log.time),
        {**record.options.settings(), "drift": arguments.drift},
    )
    return cohort


def as_text(cohort: Cohort) -> str:
    if len(cohort) == 1:
        tested = (
            f"\nGoodness of fit: p = {cohort.table['gof_p_value'][0]:.2g}"
            if "gof_p_value" in cohort.table
            else ""
        )
        return cohort[next(iter(cohort))].summary() + tested
    return f"{brief_table(cohort.table).to_string(index=False)}\n\n{cohort.summary()}"


def write_results(
    cohort: Cohort, arguments: Namespace, extras: Extras, account: str, cautions: list[str]
) -> None:
    """The fits first, so that nothing later can lose them."""
    from jaxclem.report.page import write_report

    folder = Path(arguments.out)

    def write_csv(name: str, table: pd.DataFrame) -> None:
        text = as_csv(table)
        with written_atomically(folder / name) as file:
            # Spreadsheets need the mark to read names that are not ASCII.
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))

    cohort.save(folder / SAVED_NAME)
    write_csv("fits.csv", cohort.table)
    if arguments.episodes and cohort.table["log_likelihood"].notna().any():
        write_csv("episodes.csv", cohort.episodes())
    report = write_report(
        cohort,
        folder / "report.html",
        covariates=extras.covariates,
        marks=extras.marks,
        reading=account,
        warnings=cautions,
    )
    print(f"Wrote {report}, with fits.csv and {SAVED_NAME} beside it.", file=sys.stderr)
