"""The files of `--out`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import pyarrow as pa

from jaxclem.data.clock import parse_moment
from jaxclem.data.log import Log
from jaxclem.data.reading.cells import Cells
from jaxclem.data.reading.users import read_covariates
from jaxclem.data.writing import write_table
from jaxclem.errors import InputError, noted_warnings
from jaxclem.files import SAVED_NAME, is_result, write_csv

if TYPE_CHECKING:
    from jaxclem.results.cohort import Cohort


class Extras(NamedTuple):
    """What the report is to add. Faults in it should show before the fit, not after."""

    covariates: pd.DataFrame | None
    marks: dict[str, Any]

    def check(self, log: Log) -> None:
        from jaxclem.effects.periods import periods_of

        if self.covariates is not None:
            periods_of(self.covariates, log.names, log.clock)
        for label, when in self.marks.items():
            moment = parse_moment("--mark", when, log.clock)
            self.marks[label] = when if log.clock else moment


def extras_of(arguments: Namespace) -> Extras:
    if (arguments.episodes or arguments.labels or arguments.mark) and not arguments.out:
        raise InputError(
            "--episodes, --labels and --mark add to the files of --out. Give --out DIR too."
        )
    marks = {
        label or when: when
        for label, _, when in (text.rpartition("=") for text in arguments.mark or [])
    }
    return Extras(arguments.covariates and read_covariates(arguments.covariates), marks)


def refuse_to_overwrite(arguments: Namespace) -> None:
    """Only an earlier run's results may be replaced, and not if they are this run's input."""
    folder = Path(arguments.out).expanduser()
    names = [SAVED_NAME, "fits.csv", "report.html", "parts/manifest.json"]
    if arguments.episodes:
        names.append("episodes.csv")
    if arguments.labels:
        names.append("labels.csv")
    written = [folder / name for name in names]
    if arguments.episodes:
        written += folder.glob("episodes/??????.csv")
    given = (
        arguments.file,
        arguments.users,
        arguments.covariates,
        arguments.unobserved,
        vars(arguments).get("timeout_file"),
    )
    inputs = [
        Path(name).expanduser() for name in given if name and Path(name).expanduser().is_file()
    ]
    for path in (path for path in written if path.exists()):
        if any(map(path.samefile, inputs)):
            raise InputError(
                f"{path} is an input, and --out would overwrite it. Choose another --out."
            )
        if not is_result(path):
            raise InputError(
                f"{path} is not an earlier run's result, and --out would overwrite it. Choose "
                "another --out."
            )


def write_results(
    cohort: "Cohort",
    arguments: Namespace,
    extras: Extras,
    account: str,
    cells: Cells | None,
) -> None:
    """The fits first, so that nothing later can lose them."""
    from jaxclem.plots.report import write_report

    folder = Path(arguments.out).expanduser()
    result = cohort._result
    cohort.save(folder / SAVED_NAME)
    write_csv(folder / "fits.csv", cohort.table)
    if result.estimates.fitted.any() and result.subjects.has_events:
        if arguments.episodes:
            write_csv(folder / "episodes.csv", cohort.episodes())
        if cells is not None:
            labels = cohort.labels()
            columns = {name: pa.array(labels[name], from_pandas=True) for name in labels}
            write_table(cells.with_columns(columns), folder / "labels.csv", arguments.verbatim)
    report = write_report(
        cohort,
        folder / "report.html",
        marks=extras.marks,
        reading=account,
        warnings=noted_warnings(),
    )
    print(f"Wrote {report}, with fits.csv and {SAVED_NAME} beside it.", file=sys.stderr)
