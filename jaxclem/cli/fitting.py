"""The parts of `jaxclem fit` that need JAX."""

import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jaxclem.api.drifting import drifting
from jaxclem.api.preparing import prepare_folder, prepare_log
from jaxclem.api.run import Run, check_cluster
from jaxclem.api.running import fit_prepared
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading, merged
from jaxclem.data.selection import Scope
from jaxclem.errors import InputError
from jaxclem.estimation.config import Options
from jaxclem.model.spec import Model
from jaxclem.results.cohort import Cohort
from jaxclem.results.summary import brief_table
from jaxclem.wording import counted, printable

_PRESETS: dict[str, Any] = {
    "paper": Model,
    "flexible": Model.flexible,
    "robust": Model.robust,
    "predictive": Model.predictive,
}
_FEW_ROWS = 6
_LAWS = ("hazard", "knots", "gaps", "counts", "waits")
_SWITCHES = (
    "threads",
    "excitation",
    "weekday",
    "priors",
    "sticky",
    "censored",
    "pace",
    "saturating",
)


def options_of(arguments: Namespace, run: Run) -> Options:
    given = {name: getattr(arguments, name) for name in (*_LAWS, *_SWITCHES)}
    changes = {name: value for name, value in given.items() if value is not None}
    if arguments.daily is not None:
        changes["daily"] = () if arguments.daily == "none" else tuple(arguments.daily.split(","))
    options = Options(
        _PRESETS[arguments.model](**changes),
        arguments.window,
        arguments.penalty,
        arguments.method,
        arguments.starts,
        arguments.max_iterations,
    )
    return run.options(options, bool(changes) or "model_given" in arguments)


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        for name in ("distributed", "tornado"):  # we say in one line what these would log in many
            logging.getLogger(name).setLevel(logging.CRITICAL)
        client = Client(address, timeout=20, set_as_default=False)
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. In the jaxclem folder, run: pip install ".[dask]"'
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address."
        ) from None
    try:
        check_cluster(Run(client=client))
        yield client
    finally:
        with suppress(OSError):  # the scheduler may be gone
            client.close(timeout=2)


def fit_on_workers(
    arguments: Namespace, reading: ReadOptions, scope: Scope, options: Options, run: Run
) -> tuple[Cohort, str]:
    """The cohort, and the notes of its reading."""
    if arguments.gof or arguments.labels or arguments.drift:
        raise InputError(
            "--gof, --labels and --drift need the events in one process. Leave out --scheduler."
        )
    record, notes = fit_prepared(prepare_folder(arguments.file, reading, scope, options, run), run)
    print(
        account := "\n".join(f"{'note:':<12}{printable(note)}" for note in merged(notes)),
        file=sys.stderr,
    )
    return Cohort(record), account


def fit_here(
    arguments: Namespace, reading: Reading, scope: Scope, options: Options, run: Run
) -> Cohort:
    if arguments.drift is None:
        cohort = Cohort(fit_prepared(prepare_log(reading, scope, options, run), run, reading)[0])
        if arguments.gof and cohort.table["log_likelihood"].notna().any():
            cohort.goodness_of_fit()
        return cohort
    if (
        len(reading.log.names) > 1
        or scope.period
        or arguments.gof
        or arguments.episodes
        or arguments.labels
    ):
        raise InputError(
            "--drift is for one user, without --period, --gof, --episodes or --labels."
        )
    return drifting(reading.log, scope, options, arguments.drift, None, False, arguments.out)


def as_text(cohort: Cohort, arguments: Namespace) -> str:
    """The summary and a few rows; with --format table, all of them."""
    if len(cohort) == 1:
        tested = cohort.table.get("gof_p_value")
        verdict = "" if tested is None else f"\nGoodness of fit: p = {tested[0]:.2g}"
        return cohort[next(iter(cohort))].summary() + verdict
    rows = cohort.table if "format_given" in arguments else cohort.table.head(_FEW_ROWS)
    lines = [cohort.summary(), "", brief_table(rows).to_string(index=False)]
    if more := len(cohort) - len(rows):
        where = f"{arguments.out}/fits.csv has" if arguments.out else "--format table or csv gives"
        lines.append(f"… and {counted(more, 'more row')}; {where} them all.")
    return "\n".join(lines)
