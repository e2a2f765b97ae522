"""`jaxclem fit`."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from jaxclem.cli import outputs
from jaxclem.cli.arguments import LAWS, SWITCHES
from jaxclem.cli.resources import choose_cache, connected, read_and_describe
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading, merged
from jaxclem.data.reading.sources import folder_files, parquet_folder
from jaxclem.data.selection import Scope
from jaxclem.errors import InputError
from jaxclem.estimation.config import Config
from jaxclem.fitting.cohort import fit_prepared
from jaxclem.fitting.dataset import Earlier
from jaxclem.fitting.drift import fit_drifting
from jaxclem.fitting.preparation import configure, prepare
from jaxclem.model.spec import Model
from jaxclem.results.cohort import Cohort
from jaxclem.results.population import earlier_of
from jaxclem.results.summary import brief_table
from jaxclem.sessions.division import Wishes
from jaxclem.wording import counted, printable

_PRESETS: dict[str, Callable[..., Model]] = {
    "paper": Model,
    "flexible": Model.flexible,
    "robust": Model.robust,
    "predictive": Model.predictive,
}
_FEW_ROWS = 6


def fit(arguments: Namespace, asked: ReadOptions, scope: Scope) -> Cohort:
    earlier = earlier_of(arguments.population)
    config = _config(arguments, asked, scope, earlier)
    pooled = config.pool or earlier.fit is not None
    extras = outputs.extras_of(arguments)
    cells = None
    source: Reading | Path | None = parquet_folder(arguments.file) if arguments.scheduler else None
    if isinstance(source, Path):
        files = len(folder_files(source, []))
        account = f"source:     {files:,} Parquet files, read by the cluster's workers"
        print(account, file=sys.stderr)
    else:
        source, account = read_and_describe(arguments, config.reading, scope)
        extras.check(source.log)
        cells = source.cells
    _check_flags(arguments, source)

    choose_cache(arguments)
    with connected(arguments.scheduler) as client:
        config = replace(
            config,
            covariates=extras.covariates if pooled else None,
            client=client,
            write_episodes=isinstance(source, Path) and arguments.episodes,
        )
        if arguments.drift is not None and isinstance(source, Reading):
            result = fit_drifting(source, config, arguments.drift, None, strict=False)
        else:
            result = fit_prepared(prepare(source, config, earlier))
    if isinstance(source, Path):
        notes = "\n".join(f"{'note:':<12}{printable(note)}" for note in merged(list(result.notes)))
        print(notes, file=sys.stderr)
        account += f"\n{notes}"

    cohort = Cohort(replace(result, covariates=extras.covariates))
    if arguments.gof and result.estimates.fitted.any():
        cohort.goodness_of_fit()
    if arguments.out:
        outputs.write_results(cohort, arguments, extras, account, cells)
    return cohort


def _config(arguments: Namespace, asked: ReadOptions, scope: Scope, earlier: Earlier) -> Config:
    given = {name: getattr(arguments, name) for name in (*LAWS, *SWITCHES)}
    changes = {name: value for name, value in given.items() if value is not None}
    if arguments.daily is not None:
        changes["daily"] = () if arguments.daily == "none" else tuple(arguments.daily.split(","))
    model = _PRESETS[arguments.model](**changes) if changes or "model_given" in arguments else None
    config = Config(
        window=arguments.window,
        penalty=arguments.penalty,
        method=arguments.method,
        starts=arguments.starts,
        max_iterations=arguments.max_iterations,
        reading=asked,
        scope=scope,
        wishes=Wishes.of(vars(arguments)),
        progress=None,
        out=arguments.out,
    )
    return configure(config, model, arguments.min_events, arguments.pool, earlier)


def _check_flags(arguments: Namespace, source: Reading | Path) -> None:
    drifts = arguments.drift is not None
    if isinstance(source, Path):
        if arguments.gof or arguments.labels or drifts:
            raise InputError(
                "--gof, --labels and --drift need the events in one process. Leave out --scheduler."
            )
    elif drifts:
        others = arguments.period or arguments.gof or arguments.episodes or arguments.labels
        others = others or Wishes.of(vars(arguments)).need_rule
        if others or len(source.log.names) > 1:
            raise InputError(
                "--drift is for one user, without --period, --gof, --episodes, --labels, "
                "--timeout or other rules."
            )


def as_text(cohort: Cohort, arguments: Namespace) -> str:
    """The summary and a few rows; with --format table, all of them."""
    if len(cohort) == 1 and not arguments.covariates:
        tested = cohort.table.get("gof_p_value")
        verdict = "" if tested is None else f"\nGoodness of fit: p = {tested[0]:.2g}"
        return cohort[next(iter(cohort))].summary() + verdict
    rows = cohort.table if "format_given" in arguments else cohort.table.head(_FEW_ROWS)
    lines = [cohort.summary(), "", brief_table(rows).to_string(index=False)]
    if more := len(cohort) - len(rows):
        where = f"{arguments.out}/fits.csv has" if arguments.out else "--format table or csv gives"
        lines.append(f"… and {counted(more, 'more row')}; {where} them all.")
    return "\n".join(lines)
